"""Returns as a list of scenarios, each with its probability."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popl_jax._util import Floats, InputError, checks
from popl_jax._util.argument_types import RiskMeasure, check_choice
from popl_jax._util.memory import empty

_AT_ONCE = 2**20  # numbers
_SUM_ROUNDING = 1e-3  # of probabilities that were typed


def is_cvar(risk: Any) -> bool:
    check_choice("risk", risk, RiskMeasure)
    return risk == "cvar"


def worst_share(returns: Floats, chances: Floats, alpha: float) -> tuple[float, float]:
    """The α-quantile of one portfolio's returns, and the mean of its worst α."""
    order = np.argsort(returns)
    place = int(np.searchsorted(np.cumsum(chances[order]), alpha * (1 - 1e-12)))
    level = returns[order[min(place, returns.size - 1)]]
    return float(level), float(level + chances @ np.minimum(returns - level, 0) / alpha)


def checked_chances(given: Any, count: int) -> Floats:
    """Probabilities that sum to 1; equal if none are given."""
    if given is None:
        return np.full(count, 1 / count)
    if (chances := checks.non_negative("probabilities", given)).shape != (count,):
        raise InputError(
            f"probabilities has shape {chances.shape}; give {count:,}, one for each scenario."
        )
    if abs((total := chances.sum()) - 1) > _SUM_ROUNDING:
        raise InputError(f"The probabilities sum to {total:.6g}. Divide them by that.")
    return chances.copy() if abs(total - 1) < 1e-12 else chances / total


def compounded(returns: Floats, rows: int, count: int, block: int, seed: int) -> Floats:
    """`count` scenarios that each compound `rows` returns, from a circular block bootstrap."""
    checks.refuse("returns", returns, returns < -1, "is under −100%, and cannot be compounded.")
    checks.fits_in_memory(24 * count * returns.shape[1], "Ask for fewer scenarios.")
    logs = np.log(np.maximum(1 + returns[np.arange(len(returns) + block) % len(returns)], 1e-300))
    sums = np.pad(logs.cumsum(axis=0), ((1, 0), (0, 0)))
    draw, total = np.random.default_rng(seed), np.zeros((count, returns.shape[1]))
    for first in range(0, rows, block):
        # Every start equally often, so that the draw adds little noise to the means.
        starts = draw.permutation(np.resize(draw.permutation(len(returns)), count))
        total += (sums[min(block, rows - first) :][: len(returns)] - sums[: len(returns)])[starts]
    return np.expm1(total, out=total)


@dataclass(frozen=True, eq=False)
class EmpiricalDistribution:
    by_asset: Floats  # assets by scenarios, so that a few assets' are quick to take
    chances: Floats

    @classmethod
    def of(cls, returns: Floats, chances: Floats) -> "EmpiricalDistribution":
        by_asset = empty(returns.shape[::-1], np.dtype(float))
        for first in range(0, len(returns), 1024):  # which keeps the transposing in the cache
            by_asset[:, first : first + 1024] = returns[first : first + 1024].T
        by_asset.flags.writeable = chances.flags.writeable = False
        return cls(by_asset, chances)

    @classmethod
    def saved(cls, returns: Any, probabilities: Any, mean: Floats) -> "EmpiricalDistribution":
        """The scenarios of a saved market, whose means must be those of its scenarios."""
        values = checks.finite("scenarios", returns)
        if values.ndim != 2 or values.shape[1] != mean.size:
            raise InputError(f"The scenarios must have {mean.size} returns each. Save it again.")
        found = cls.of(values, checked_chances(probabilities, len(values)))
        if np.abs(found.chances @ values - mean).max() > 1e-6 * np.abs(values).max():
            raise InputError(
                "The means are not those of the scenarios. Make the market again with "
                "from_scenarios."
            )
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.by_asset.T, self.chances.copy())

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and covariance. With equal probabilities, this is the sample covariance."""
        (n, count), chances = self.by_asset.shape, self.chances
        likeliest = self.by_asset[:, chances.argmax(), None]  # so that a riskless asset is exact
        cuts = [slice(i, i + max(_AT_ONCE // n, 1)) for i in range(0, count, max(_AT_ONCE // n, 1))]
        mean = likeliest[:, 0] + sum((self.by_asset[:, x] - likeliest) @ chances[x] for x in cuts)
        cov = np.zeros((n, n))
        for cut in cuts:
            weighted = (self.by_asset[:, cut] - mean[:, None]) * np.sqrt(chances[cut])
            cov += weighted @ weighted.T
        return mean, cov / max(1 - float(chances @ chances), 1e-12)

    def in_tail(self, alpha: float) -> float:
        """About how many scenarios the worst α are."""
        return float(alpha / (self.chances @ self.chances))
