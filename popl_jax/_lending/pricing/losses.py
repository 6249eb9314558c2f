"""What a lender expects to lose and earn, and the least rate that covers it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from popl_jax._engine import Fields
from popl_jax._market.empirical import EmpiricalDistribution
from popl_jax._util import Floats, InputError, checks
from popl_jax.core._losses import Distribution

_TINY_LIMIT = 1e-6  # under it the two puts cancel, and the limit at 0 is as good
_MOST_STEPS = 100


@dataclass(frozen=True)
class ReturnDistribution(Distribution):
    """Normal, or Student's t of the same variance with `df` degrees of freedom."""

    df: float | None = None
    xp = np

    @classmethod
    def of(cls, tail_df: float | None) -> "ReturnDistribution":
        if tail_df is not None and (tail_df := checks.scalar("tail_df", tail_df)) <= 2:
            raise InputError(f"tail_df = {tail_df:g} has no finite variance; it must be above 2.")
        return cls(tail_df)

    def _cdf(self, z: Floats) -> Floats:
        return special.ndtr(z) if self.df is None else special.stdtr(self.df, z)


class ScenarioDistribution(ReturnDistribution):
    """The distribution of each mix's own scenarios, which leverage only shifts and scales."""

    def __init__(self, outcomes: EmpiricalDistribution, mixes: Fields) -> None:
        shape, count = mixes["volatility"].shape, outcomes.chances.size
        weights = mixes["weights"].reshape(-1, len(outcomes.by_asset)).astype(float)
        checks.fits_in_memory(64 * len(weights) * count, "Give fewer alphas.", "The lender's loss")
        earned, risk = weights @ outcomes.by_asset, mixes["volatility"].reshape(-1, 1)
        z = (earned - (earned @ outcomes.chances)[:, None]) / np.where(risk > 0, risk, 1)
        order = np.argsort(z, axis=1)
        z, chances = np.take_along_axis(z, order, 1), outcomes.chances[order]
        self._mix, self._count = np.arange(len(z)).reshape(shape), count
        # Complex numbers sort by their real part first, so one search serves every mix.
        self._keys = (self._mix.reshape(-1, 1) + 1j * z).ravel()
        self._sums = np.pad(np.cumsum([chances, chances * z], axis=2), ((0, 0), (0, 0), (1, 0)))

    def _under(self, z: Floats) -> Floats:
        """The probability of a value below z, and the partial expectation below z."""
        mix, z = np.broadcast_arrays(self._mix, np.nan_to_num(z))
        return self._sums[:, mix, np.searchsorted(self._keys, mix + 1j * z) - mix * self._count]

    def _cdf(self, z: Floats) -> Floats:
        return self._under(z)[0]

    def _tail(self, z: Floats) -> Floats:
        return -self._under(z)[1]


def distribution_for(
    tail_df: float | None, outcomes: EmpiricalDistribution | None, mixes: Fields
) -> ReturnDistribution:
    if outcomes is None:
        return ReturnDistribution.of(tail_df)
    if tail_df is not None:
        raise InputError("The scenarios have their own tails. Leave tail_df out.")
    return ScenarioDistribution(outcomes, mixes)


@dataclass(frozen=True)
class Lender:
    """One who pays `funding` for money, and lends against a mix of this mean and volatility."""

    distribution: ReturnDistribution
    mean: Floats
    volatility: Floats
    funding: Floats

    def _own_return(self, rate: Floats, limit: Floats) -> tuple[Floats, Floats]:
        return (1 + limit) * self.mean - limit * rate, (1 + limit) * self.volatility

    def margin(self, rate: Floats, limit: Floats) -> Floats:
        """The expected profit on each unit lent: it rises with the rate, falls with the limit."""
        size = np.maximum(limit, _TINY_LIMIT)
        loss = (
            self.distribution.expected_loss(*self._own_return(rate, size), size * (1 + rate)) / size
        )
        return rate - self.funding - loss

    def repaid(self, rate: Floats, limit: Floats) -> Floats:
        """The probability of full repayment, which is the margin's slope in the rate."""
        return 1 - self.distribution.below(
            *self._own_return(rate, np.maximum(limit, _TINY_LIMIT)), -1.0
        )

    def floor(self, limit: Floats) -> Floats:
        """The least rate, from 0 up, with no negative margin; infinite if there is none.

        The margin is concave in the rate, so Newton's method climbs to it from below.
        """
        size = np.maximum(limit, _TINY_LIMIT)
        # At any rate the lender gets at most all the assets.
        assets = 1 + self.mean + self.distribution.put(self.mean, self.volatility, -1.0)
        hopeless = (1 + size) * assets <= size * (1 + self.funding)
        rate = np.maximum(self.funding, 0) + np.zeros(hopeless.shape)
        for _ in range(_MOST_STEPS):
            repaid = self.repaid(rate, size)
            step = np.where(hopeless, 0, -self.margin(rate, size) / np.maximum(repaid, 1e-12))
            rate = rate + np.maximum(step, 0)
            if (step <= 1e-13 * (1 + rate)).all():
                break
        return np.where(hopeless, np.inf, rate)

    def safe_limit(self, ceiling: Floats) -> Floats:
        """The largest limit whose floor is under `ceiling`, by bisection on M/(1 + M)."""
        low = np.zeros(np.broadcast(ceiling, self.funding).shape)
        high = low + 1
        for _ in range(50):
            middle = (low + high) / 2
            safe = (self.margin(ceiling, middle / (1 - middle)) > 0) & (ceiling > 0)
            low, high = np.where(safe, middle, low), np.where(safe, high, middle)
        return np.where(high == 1, np.inf, low / (1 - low))
