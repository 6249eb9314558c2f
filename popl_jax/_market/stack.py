"""Many markets, described so that a device can make them and the host need not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._util import Floats
from popl_jax._util.memory import empty
from popl_jax.core._problem import AnyArray

from . import factors
from .estimators import Estimator
from .factors import MOST_TRACED_WHOLE


class Recipe(NamedTuple):
    """`make(*shared, *own)` gives one market's mean and covariance, from NumPy or JAX arrays.

    A market that is too large to be traced whole is made on the host, and may come as factors.
    """

    make: Callable[..., tuple[Any, Any]]
    shared: tuple[Any, ...]
    scratch: int = 0  # the numbers that making one market holds, beyond a few n × n


def as_given(cov: AnyArray, mean: AnyArray) -> tuple[Any, Any]:
    return mean, cov


def _estimated_factors(rule: Any, returns: Floats, rows: np.ndarray) -> Any:
    return rule.as_factors(returns[rows])


class Estimates(NamedTuple):
    """Markets from `length` rows each. The user's own estimator runs on the host."""

    returns: Floats
    estimator: Estimator
    length: int

    @property
    def recipe(self) -> Recipe:
        if self.estimator.own is not None:
            return Recipe(as_given, ())
        if self.returns.shape[1] > MOST_TRACED_WHOLE:
            return Recipe(_estimated_factors, (self.estimator.rule, self.returns))
        return Recipe(self.estimator.rule, (self.returns,), 3 * self.length * self.returns.shape[1])

    def own(self, rows: np.ndarray) -> tuple[Any, ...]:
        """The arrays that belong to the market of these rows alone."""
        if self.estimator.own is None:
            return (rows,)
        return self.estimator.by_user(self.returns, rows)[::-1]


def made(make: Callable[..., Any], arguments: tuple, order: Any, horizon: Any) -> tuple[Any, Any]:
    mean, cov = make(*arguments)
    if order is not None:
        mean, cov = mean[order], factors.only(cov, order)
    return mean * horizon, cov * horizon


@dataclass(frozen=True, eq=False)
class Stack:
    recipe: Recipe
    own: Callable[[int], tuple[Any, ...]]
    numbers: np.ndarray  # the argument of `own` for each market
    n: int
    order: np.ndarray | None = None  # of the assets
    horizon: float = 1.0
    rules: MixRules | None = None
    width: int | None = None  # if the host makes the markets: the most assets of any like them

    @classmethod
    def on_host(
        cls,
        moments: Callable[[int], tuple[Floats, factors.Risk]],
        count: int,
        n: int,
        rules: MixRules | None,
        width: int | None = None,
    ) -> "Stack":
        """Markets that need no kernel of their own, so that all of one `width` share a solver."""
        own = lambda i: moments(i)[::-1]  # noqa: E731
        return cls(Recipe(as_given, ()), own, np.arange(count), n, rules=rules, width=width or n)

    def market(self, position: int) -> tuple[Floats, factors.Risk]:
        arguments = (*self.recipe.shared, *self.own(int(self.numbers[position])))
        return made(self.recipe.make, arguments, self.order, self.horizon)

    def batch(self, span: slice, size: int) -> list[np.ndarray]:
        """Each of the `own` arrays of these markets, padded to `size` with the last."""
        arrays: list[np.ndarray] = []
        for row, number in enumerate(numbers := self.numbers[span].tolist()):
            parts = self.own(number)
            arrays = arrays or [empty((size, *x.shape), x.dtype) for x in parts]
            for array, part in zip(arrays, parts, strict=True):
                array[row] = part
        for array in arrays:
            array[len(numbers) :] = array[len(numbers) - 1]
        return arrays
