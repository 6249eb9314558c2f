"""Ways to make scenario number i. Each depends on i and the seed alone, never on the chunk.

The host draws only a scenario's `own` numbers, so that a seed means the same on any device. The
`recipe` that makes a market of them takes NumPy or JAX arrays, and runs where the solver does.

Stores know a source by its class name and fields.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from popl_jax._util import Floats
from popl_jax.core._problem import AnyArray

from . import factors
from .estimators import Estimator
from .factors import MOST_TRACED_WHOLE, Factors, Risk, root_of
from .stack import Estimates, Recipe, as_given

Moments = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Source(ABC):
    @property
    @abstractmethod
    def recipe(self) -> Recipe: ...

    @abstractmethod
    def own(self, index: int) -> tuple[Any, ...]: ...

    def only(self, numbers: np.ndarray) -> "tuple[Source, np.ndarray]":
        """The smallest source that has these scenarios, and their numbers in it."""
        return self, numbers

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore only the fields from a pickle. Before 0.5, `shrink` stood for the estimator."""
        if "shrink" in state:
            state = state | {"estimator": Estimator.of(None, state["shrink"])}
        vars(self).update({name: state[name] for name in self.__dataclass_fields__})

    def identity(self) -> list[Any]:
        """The value that a store compares: the class's name and its fields."""
        given = {name: getattr(self, name) for name in self.__dataclass_fields__}
        if "estimator" in given:
            given["estimator"] = given["estimator"].identity(given["returns"])
        if "cov" in given:
            given["cov"] = factors.identity(given["cov"])
        return [type(self).__name__, *given.values()]


@dataclass(frozen=True, eq=False)
class Seeded(Source):
    seed: int
    stream: int

    def generator(self, index: int) -> np.random.Generator:
        words = [self.seed, self.stream, index]
        # The same entropy either way; NumPy takes an array of 32-bit words in half the time.
        return np.random.default_rng(np.array(words, np.uint32) if max(words) < 2**32 else words)

    def independent(self) -> "Seeded":
        return replace(self, stream=self.stream + 1)


@dataclass(frozen=True, eq=False)
class Explicit(Source):
    mean: Floats
    cov: Floats

    @property
    def recipe(self) -> Recipe:
        return Recipe(as_given, (self.cov,) if self.cov.ndim == 2 else ())

    def own(self, index: int) -> tuple[Any, ...]:
        return (self.mean[index],) if self.cov.ndim == 2 else (self.cov[index], self.mean[index])

    def only(self, numbers: np.ndarray) -> tuple[Source, np.ndarray]:
        cov = self.cov if self.cov.ndim == 2 else self.cov[numbers]
        return Explicit(self.mean[numbers], cov), np.arange(len(numbers))


def _shocked(mean: AnyArray, cov: AnyArray, shock: Any) -> Moments:
    """Correlations move toward all 1 or all 0: a blend of valid matrices, so it stays valid."""
    (shift, factor, pull), xp = shock, mean.__array_namespace__()
    sigma = xp.sqrt(cov.diagonal())
    if isinstance(cov, Factors):
        loadings = np.c_[cov.loadings * (1 - abs(pull)) ** 0.5, sigma * max(pull, 0) ** 0.5]
        specific = (1 - abs(pull)) * cov.specific + max(-pull, 0) * sigma**2
        return mean + shift, Factors(factor * loadings, factor**2 * specific)
    extreme = xp.where(pull > 0, xp.outer(sigma, sigma), xp.diag(sigma**2))
    return mean + shift, factor**2 * ((1 - abs(pull)) * cov + abs(pull) * extreme)


@dataclass(frozen=True, eq=False)
class ShockGrid(Source):
    mean: Floats
    cov: Risk
    shocks: Floats  # scenarios by (mean shift, volatility factor, correlation shift)

    @property
    def recipe(self) -> Recipe:
        return Recipe(_shocked, (self.mean, self.cov))

    def own(self, index: int) -> tuple[Any, ...]:
        return (self.shocks[index],)

    def only(self, numbers: np.ndarray) -> tuple[Source, np.ndarray]:
        return replace(self, shocks=self.shocks[numbers]), np.arange(len(numbers))


@dataclass(frozen=True, eq=False)
class RandomShocks(Seeded):
    mean: Floats
    cov: Risk
    low: Floats
    high: Floats

    @property
    def recipe(self) -> Recipe:
        return Recipe(_shocked, (self.mean, self.cov))

    def own(self, index: int) -> tuple[Any, ...]:
        return (self.generator(index).uniform(self.low, self.high),)


def _resampled(
    mean: AnyArray, root: AnyArray, observations: Any, places: Any, normal: Any, chi: Any
) -> Moments:
    """One resampled estimate, by Bartlett's decomposition, which draws no single rows."""
    xp = mean.__array_namespace__()
    factor = root @ xp.concat([normal, xp.sqrt(chi), xp.zeros(1)])[places]
    shift = root @ normal[: mean.size] / xp.sqrt(observations)
    if mean.size > MOST_TRACED_WHOLE:
        return mean + shift, Factors(factor / np.sqrt(observations - 1), np.zeros(mean.size))
    return mean + shift, factor @ factor.T / (observations - 1)


@dataclass(frozen=True, eq=False)
class EstimationError(Seeded):
    """The sample mean is normal and the sample covariance Wishart, independently."""

    mean: Floats
    cov: Risk
    observations: int

    @cached_property
    def _freedoms(self) -> Floats:
        rank = min(self.mean.size, self.observations - 1)
        return np.asarray(self.observations - 1 - np.arange(rank), float)

    @cached_property
    def _normals(self) -> int:
        n, rank = self.mean.size, self._freedoms.size
        return n + n * rank - rank * (rank + 1) // 2

    @cached_property
    def recipe(self) -> Recipe:
        """Each covariance is a Wishart draw, by Bartlett's decomposition."""
        # Where each entry of the triangle is found: among the normals, the χ, or the last 0.
        n, rank = self.mean.size, self._freedoms.size
        places = np.full((n, rank), self._normals + rank, np.int32)
        places[np.tri(n, rank, -1, dtype=bool)] = np.arange(n, self._normals)
        np.fill_diagonal(places, self._normals + np.arange(rank))
        root = root_of(self.cov)
        return Recipe(_resampled, (self.mean, root, float(self.observations), places))

    def own(self, index: int) -> tuple[Any, ...]:
        generator = self.generator(index)
        return generator.standard_normal(self._normals), generator.chisquare(self._freedoms)


@dataclass(frozen=True, eq=False)
class Bootstrap(Seeded):
    """Blocks wrap around the end, so that every period is drawn equally often."""

    returns: Floats
    block: int
    estimator: Estimator

    @property
    def _estimates(self) -> Estimates:
        return Estimates(self.returns, self.estimator, len(self.returns))

    @property
    def recipe(self) -> Recipe:
        return self._estimates.recipe

    def own(self, index: int) -> tuple[Any, ...]:
        periods = len(self.returns)
        starts = self.generator(index).integers(periods, size=-(-periods // self.block))
        rows = (starts[:, None] + np.arange(self.block)).ravel()[:periods] % periods
        return self._estimates.own(rows)


@dataclass(frozen=True, eq=False)
class Rolling(Source):
    returns: Floats
    window: int
    step: int
    estimator: Estimator

    @property
    def _estimates(self) -> Estimates:
        return Estimates(self.returns, self.estimator, self.window)

    @property
    def recipe(self) -> Recipe:
        return self._estimates.recipe

    def own(self, index: int) -> tuple[Any, ...]:
        return self._estimates.own(index * self.step + np.arange(self.window))
