"""Closed forms for a return g on own capital, with mean m and volatility v.

The borrower's equity is gone at g = −1, and below that the lender loses, up to the debt B:

    E[min(B, max(0, −1 − g))] = put(−1) − put(−1 − B),    put(K) = E[max(0, K − g)].

For g = m + c·Z and z = (K − m)/c, put(K) = c·(z·F(z) + h(z)). If Z is normal, c = v and h is
the density; under Student's t, c = v·√((ν − 2)/ν) and h = (ν + z²)·f(z)/(ν − 1).
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc, ndtr
from jaxtyping import Array

from ._problem import AnyArray


def _peak(df: float) -> float:
    """The density of Student's t at 0."""
    if df > 1e4:  # where the two logarithms would cancel
        return (1 - 1 / (4 * df) + 1 / (32 * df**2)) / math.sqrt(2 * math.pi)
    return math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(df * math.pi)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _student(df: float, z: Array) -> Array:
    beyond = betainc(*(jnp.asarray(x, z.dtype) for x in (df / 2, 0.5, df / (df + z**2)))) / 2
    return jnp.where(z < 0, beyond, 1 - beyond)


@_student.defjvp
def _student_jvp(df: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    density = _peak(df) * (1 + primals[0] ** 2 / df) ** (-(df + 1) / 2)
    return _student(df, *primals), tangents[0] * density


class Distribution:
    """Normal, or Student's t with `df` degrees of freedom. The host's subclass works in NumPy."""

    xp: Any = jnp

    def __init__(self, df: float | None = None) -> None:
        self.df = df

    def _standardised(
        self, mean: AnyArray, volatility: AnyArray, level: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        spread = volatility if self.df is None else volatility * math.sqrt(1 - 2 / self.df)
        return (level - mean) / self.xp.where(spread > 0, spread, 1), spread

    def _cdf(self, z: AnyArray) -> AnyArray:
        return ndtr(z) if self.df is None else _student(self.df, z)

    def below(
        self, mean: AnyArray, volatility: AnyArray, level: AnyArray, rounding: AnyArray = 0
    ) -> AnyArray:
        """Pr(g < level). A riskless return must fall short by more than `rounding`."""
        z, spread = self._standardised(mean, volatility, level)
        return self.xp.where(spread > 0, self._cdf(z), z > rounding)

    def _tail(self, z: AnyArray) -> AnyArray:
        if (df := self.df) is None:
            return self.xp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        height = _peak(df) * df / (df - 1)
        return height * self.xp.exp((1 - df) / 2 * self.xp.log1p(z**2 / df))

    def put(self, mean: AnyArray, volatility: AnyArray, strike: AnyArray) -> AnyArray:
        z, spread = self._standardised(mean, volatility, strike)
        return self.xp.where(
            spread > 0, spread * (z * self._cdf(z) + self._tail(z)), self.xp.maximum(z, 0)
        )

    def expected_loss(self, mean: AnyArray, volatility: AnyArray, debt: AnyArray) -> AnyArray:
        loss = self.put(mean, volatility, -1.0) - self.put(mean, volatility, -1 - debt)
        return self.xp.clip(loss, 0, debt)
