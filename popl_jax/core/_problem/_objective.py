"""The return that is met with probability 1 − α:

γ(x) = μ·x − interest(Σx) − k·σ(x),    σ(x) = √(xᵀCx),    k = −Φ⁻¹(α)
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._control import in_turn_on_cpu
from ._region import Region
from ._types import Flag, Index, Mask, Matrix, Scalar, Vector

# Each covariance entry is known only to a few units in its last place.
_ENTRY_ULPS = 4


class Moments(NamedTuple):
    """A market, with the two summaries that every tolerance is measured in.

    Markets of like sizes share compiled code by repeating their last asset; `real` marks the rest.
    """

    mean: Vector
    cov: Matrix
    sigma: Vector
    scale: Scalar
    real: Mask

    @classmethod
    def of(cls, mean: Vector, cov: Matrix, assets: Index | None = None) -> "Moments":
        sigma = safe_sqrt(jnp.diagonal(cov))
        scale = jnp.max(jnp.maximum(jnp.abs(mean), sigma))
        real = jnp.arange(mean.size) < (mean.size if assets is None else assets)
        return cls(mean, cov, sigma, jnp.where(scale > 0, scale, 1), real)


@jax.custom_jvp
def variance(weights: Vector, cov: Matrix) -> Scalar:
    return weights @ (weights @ cov)


def _variance_jvp(
    primals: tuple[Vector, Matrix], tangents: tuple[Vector, Matrix]
) -> tuple[Scalar, Scalar]:
    """The derivative of xᵀCx."""
    # Symmetry lets value and gradient share one product with C, which is most of their cost.
    (weights, cov), (d_weights, d_cov) = primals, tangents
    pull = weights @ cov
    change = jnp.zeros((), pull.dtype)
    if not isinstance(d_weights, SymbolicZero):
        change += 2 * pull @ d_weights
    if not isinstance(d_cov, SymbolicZero):
        change += weights @ d_cov @ weights
    return weights @ pull, change


variance.defjvp(_variance_jvp, symbolic_zeros=True)


def safe_sqrt(value: Scalar | Vector) -> Scalar | Vector:
    """√max(value, 0), with derivative 0 at the kink."""
    riskless = value <= 0
    return jnp.where(riskless, 0, jnp.sqrt(jnp.where(riskless, 1, value)))


@in_turn_on_cpu
def is_covariance(cov: Matrix) -> Flag:
    """Whether it is symmetric and positive semidefinite, up to rounding."""
    sigma = safe_sqrt(jnp.diagonal(cov))
    unit = jnp.where(sigma > 0, sigma, 1)
    correlation = cov / unit[None] / unit[:, None]
    rounding = 16 * len(cov) * jnp.finfo(cov.dtype).eps
    lower = jnp.linalg.cholesky(correlation + rounding * jnp.eye(len(cov), dtype=cov.dtype))
    # Loose enough for a finite-difference step in one entry, which is averaged with its mirror.
    return jnp.all(jnp.isfinite(lower) & (jnp.abs(correlation - correlation.T) < 1e-2))


def variance_noise(gross: Any) -> Any:
    """Rounding error of xᵀCx, where `gross` = Σ xᵢσᵢ is the risk before any of it cancels."""
    return _ENTRY_ULPS * jnp.finfo(gross.dtype).eps * gross**2


def resolved_volatility(var: Scalar, gross: Scalar) -> Scalar:
    """σ, or 0 for a variance lost in rounding, whose root would be noise 10⁸ times larger."""
    return safe_sqrt(jnp.where(var <= variance_noise(gross), 0, var))


def volatility(market: Moments, weights: Vector) -> Scalar:
    return resolved_volatility(variance(weights, market.cov), market.sigma @ jnp.abs(weights))


def expected_return(market: Moments, region: Region, weights: Vector) -> Scalar:
    return market.mean @ weights - region.interest(region.loan(weights))


def gamma(market: Moments, k: Scalar, region: Region, weights: Vector) -> Scalar:
    return expected_return(market, region, weights) - k * volatility(market, weights)
