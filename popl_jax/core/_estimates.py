"""A mean and a covariance from rows of returns. The functions take NumPy or JAX arrays.

The rules that shrink the means move each sample mean part of the way to a common one, because the
differences between sample means are mostly noise, and an optimiser believes them.
"""

from collections.abc import Callable
from typing import Any

from ._problem import AnyArray

RIDGE = 1e-10  # of the mean variance, so that a singular covariance can be inverted
_USUAL_COVARIANCE = {"sample": "sample", "shrunk": "correlations", "bayes-stein": "ledoit-wolf"}
_KEPT = 0.25  # of each mean's distance from the common one
_QUIET = 0.5  # of the median volatility: under it a mean is known better, and keeps more


def units(variance: AnyArray) -> Any:
    return (variance + (variance == 0)) ** 0.5


def centre(returns: AnyArray) -> tuple[Any, Any, int]:
    """The mean, the deviations from it, and their number."""
    return (mean := returns.mean(axis=0)), returns - mean[None], len(returns)


def estimate(returns: AnyArray, shrink: bool = False) -> tuple[Any, Any]:
    """Mean and covariance of NumPy or JAX returns: sample (n − 1) or Ledoit-Wolf (2004)."""
    mean, centred, periods = centre(returns)
    scatter = centred.T @ centred
    if not shrink:
        return mean, scatter / (periods - 1)
    sample = scatter / periods
    weight, level = shrinkage(centred, sample, periods)
    return mean, (1 - weight) * sample + weight * level * _identity(mean)


def shrinkage(centred: AnyArray, products: Any, periods: Any) -> tuple[Any, Any]:
    """The weight and the variance of the target. `products` is XᵀX or XXᵀ, over the periods."""
    n, xp = centred.shape[1], centred.__array_namespace__()
    level, size = xp.trace(products) / n, xp.sum(products**2)
    dispersion = size - n * level**2
    noise = (xp.sum(xp.sum(centred**2, axis=1) ** 2) / periods - size) / periods
    return xp.clip(noise / xp.where(dispersion > 0, dispersion, xp.inf), 0, 1), level


def _identity(mean: AnyArray) -> Any:
    return mean.__array_namespace__().eye(mean.size, dtype=mean.dtype)


def toward_average(mean: AnyArray, variance: AnyArray) -> Any:
    """An asset keeps τ²/(τ² + σ²) of its distance, but at least a quarter. Cash keeps all."""
    xp = mean.__array_namespace__()
    spread = _QUIET**2 * xp.median(variance) * _KEPT / (1 - _KEPT)
    lost = xp.minimum(variance / xp.where(variance > 0, variance + spread, 1), 1 - _KEPT)
    common = lost @ mean / xp.where(lost.sum() > 0, lost.sum(), 1)
    return mean + lost * (common - mean)


def bayes_stein(mean: AnyArray, solve: Callable[[Any], Any], periods: Any, is_sample: bool) -> Any:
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


def covariance_rule(estimator: str, shrinkage: object) -> str:
    """The covariance that goes with an estimator, unless `shrinkage` asks for another."""
    if shrinkage is None:
        return _USUAL_COVARIANCE[estimator]
    return "ledoit-wolf" if shrinkage else "sample"


def estimated(returns: AnyArray, means: str, risk: str) -> tuple[Any, Any]:
    """`risk` is "sample", "ledoit-wolf", or "correlations", which keeps the variances."""
    if means == "sample":
        return estimate(returns, risk != "sample")
    (mean, centred, periods), xp = centre(returns), returns.__array_namespace__()
    variance = (centred**2).sum(axis=0) / (periods - 1)
    if risk == "correlations":
        scaled = centred / units(variance)[None]
        products = scaled.T @ scaled / periods
        weight = shrinkage(scaled, products, periods)[0]
        sigma = units(variance) * (variance > 0) * (periods / (periods - 1)) ** 0.5
        cov = (1 - weight) * products * xp.outer(sigma, sigma) + weight * xp.diag(variance)
    else:
        cov = estimate(returns, risk != "sample")[1]
    if means == "shrunk":
        return toward_average(mean, variance), cov
    ridge = max(RIDGE, 16 * float(xp.finfo(cov.dtype).eps))
    ridged = cov + ridge * units(xp.trace(cov) / mean.size) ** 2 * _identity(mean)
    return bayes_stein(mean, lambda x: xp.linalg.solve(ridged, x), periods, risk == "sample"), cov
