"""Rules that shrink a history's means. They take NumPy or JAX arrays.

Both move each sample mean part of the way to a common one, because the differences between sample
means are mostly noise, and an optimiser believes them.
"""

from collections.abc import Callable
from typing import Any

_KEPT = 0.25  # of each mean's distance from the common one
_QUIET = 0.5  # of the median volatility: under it a mean is known better, and keeps more


def toward_average(mean: Any, variance: Any) -> Any:
    """An asset keeps τ²/(τ² + σ²) of its distance, but at least a quarter. Cash keeps all."""
    xp = mean.__array_namespace__()
    spread = _QUIET**2 * xp.median(variance) * _KEPT / (1 - _KEPT)
    lost = xp.minimum(variance / xp.where(variance > 0, variance + spread, 1), 1 - _KEPT)
    common = lost @ mean / xp.where(lost.sum() > 0, lost.sum(), 1)
    return mean + lost * (common - mean)


def bayes_stein(mean: Any, solve: Callable[[Any], Any], periods: Any, is_sample: bool) -> Any:
    """Jorion (1986): toward the mean of the least-variance portfolio. `solve` applies C⁻¹.

    The inverse of a sample covariance is too large by (T − 1)/(T − N − 2), which he corrects. That
    is not the bias of a shrunk covariance, so such a one is taken as it is.
    """
    xp = mean.__array_namespace__()
    of_ones, of_mean = solve(xp.stack([xp.ones_like(mean), mean], axis=1)).T
    common = of_mean.sum() / of_ones.sum()
    distance = xp.maximum((mean - common) @ (of_mean - common * of_ones), 0)
    if is_sample:
        distance = distance * xp.maximum(periods - mean.size - 2, 0) / (periods - 1)
    return mean + (mean.size + 2) / (mean.size + 2 + periods * distance) * (common - mean)
