"""Ways to make scenario number i. Each depends on i and the seed alone, never on the chunk."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base import Floats, covariance

Moments = tuple[Floats, Floats]


@dataclass(frozen=True, eq=False)
class Source(ABC):
    @abstractmethod
    def draw(self, index: int) -> Moments: ...

    def identity(self) -> list[Any]:
        return [type(self).__name__, *(getattr(self, name) for name in self.__dataclass_fields__)]


@dataclass(frozen=True, eq=False)
class Seeded(Source):
    seed: int
    stream: int

    def generator(self, index: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.stream, index])

    def independent(self) -> "Seeded":
        return replace(self, stream=self.stream + 1)


@dataclass(frozen=True, eq=False)
class Explicit(Source):
    mean: Floats
    cov: Floats

    def draw(self, index: int) -> Moments:
        return self.mean[index], self.cov if self.cov.ndim == 2 else self.cov[index]


def _shocked(mean: Floats, cov: Floats, shift: float, factor: float, pull: float) -> Moments:
    """Correlations move toward all 1 or all 0: a blend of valid matrices, so it stays valid."""
    sigma = np.sqrt(np.diagonal(cov))
    extreme = np.outer(sigma, sigma) if pull > 0 else np.diag(sigma**2)
    return mean + shift, factor**2 * ((1 - abs(pull)) * cov + abs(pull) * extreme)


@dataclass(frozen=True, eq=False)
class ShockGrid(Source):
    mean: Floats
    cov: Floats
    shocks: Floats  # scenarios by (mean shift, volatility factor, correlation shift)

    def draw(self, index: int) -> Moments:
        return _shocked(self.mean, self.cov, *self.shocks[index])


@dataclass(frozen=True, eq=False)
class RandomShocks(Seeded):
    mean: Floats
    cov: Floats
    low: Floats
    high: Floats

    def draw(self, index: int) -> Moments:
        return _shocked(self.mean, self.cov, *self.generator(index).uniform(self.low, self.high))


@dataclass(frozen=True, eq=False)
class EstimationError(Seeded):
    """The sample mean is normal and the sample covariance Wishart, independently."""

    mean: Floats
    cov: Floats
    observations: int

    @cached_property
    def _root(self) -> Floats:
        return covariance.root(self.cov)

    @cached_property
    def _below_diagonal(self) -> np.ndarray:
        n = self.mean.size
        return np.tri(n, min(n, self.observations - 1), -1, dtype=bool)

    def draw(self, index: int) -> Moments:
        generator, freedom, below = (
            self.generator(index),
            self.observations - 1,
            self._below_diagonal,
        )
        mean = self.mean + self._root @ generator.standard_normal(len(below)) / np.sqrt(
            self.observations
        )
        # Bartlett's decomposition: the cost does not grow with the number of observations.
        triangle = np.zeros(below.shape)
        triangle[below] = generator.standard_normal(np.count_nonzero(below))
        np.fill_diagonal(
            triangle, np.sqrt(generator.chisquare(freedom - np.arange(below.shape[1])))
        )
        factor = self._root @ triangle
        return mean, factor @ factor.T / freedom


@dataclass(frozen=True, eq=False)
class Bootstrap(Seeded):
    """Blocks wrap around the end, so that every period is drawn equally often."""

    returns: Floats
    block: int
    shrink: bool

    def draw(self, index: int) -> Moments:
        periods = len(self.returns)
        starts = self.generator(index).integers(periods, size=-(-periods // self.block))
        rows = (starts[:, None] + np.arange(self.block)).ravel()[:periods] % periods
        return covariance.estimate(self.returns[rows], self.shrink)


@dataclass(frozen=True, eq=False)
class Rolling(Source):
    returns: Floats
    window: int
    step: int
    shrink: bool

    def draw(self, index: int) -> Moments:
        start = index * self.step
        return covariance.estimate(self.returns[start : start + self.window], self.shrink)
