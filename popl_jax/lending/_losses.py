"""Closed forms for a return g on own capital, with mean m and volatility v.

The borrower's equity is gone at g = −1, and below that the lender loses, up to the debt B:

    E[min(B, max(0, −1 − g))] = put(−1) − put(−1 − B),    put(K) = E[max(0, K − g)].

For g = m + c·Z and z = (K − m)/c, put(K) = c·(z·F(z) + h(z)). Under the normal law c = v and h is
the density; under Student's t, c = v·√((ν − 2)/ν) and h = (ν + z²)·f(z)/(ν − 1).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._base import Floats


@dataclass(frozen=True)
class Law:
    """Normal, or Student's t of the same variance with `df` degrees of freedom."""

    df: float | None = None

    def _standardised(
        self, mean: Floats, volatility: Floats, level: Floats | float
    ) -> tuple[Floats, Floats]:
        spread = volatility if self.df is None else volatility * np.sqrt(1 - 2 / self.df)
        return (level - mean) / np.where(spread > 0, spread, 1), spread

    def _cdf(self, z: Floats) -> Floats:
        return special.ndtr(z) if self.df is None else special.stdtr(self.df, z)

    def below(
        self, mean: Floats, volatility: Floats, level: Floats | float, rounding: Floats | float = 0
    ) -> Floats:
        """Pr(g < level). A riskless return must fall short by more than `rounding`."""
        z, spread = self._standardised(mean, volatility, level)
        return np.where(spread > 0, self._cdf(z), z > rounding)

    def _put(self, mean: Floats, volatility: Floats, strike: Floats | float) -> Floats:
        z, spread = self._standardised(mean, volatility, strike)
        if (df := self.df) is None:
            tail = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        else:
            height = np.sqrt(df) / ((df - 1) * special.beta(0.5, df / 2))
            tail = height * np.exp((1 - df) / 2 * np.log1p(z**2 / df))
        return np.where(spread > 0, spread * (z * self._cdf(z) + tail), np.maximum(z, 0))

    def expected_loss(self, mean: Floats, volatility: Floats, debt: Floats) -> Floats:
        loss = self._put(mean, volatility, -1.0) - self._put(mean, volatility, -1 - debt)
        return np.clip(loss, 0, debt)
