"""The proof of optimality.

For any u with uᵀCu ≤ 1, Cauchy-Schwarz gives σ(y) ≥ Cu·y for every y, so

    γ* ≤ max over the region of (μ − k·Cu)·y − interest(y).

Each solver hands in weights and such a Cu, its `exposure`. The gap is the bound less γ(weights).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from ._objective import Moments, expected_return, variance_noise, volatility
from ._region import Region
from ._types import AnyArray, Flag, Scalar, Vector


class Witness(NamedTuple):
    exposure: Vector
    price: Scalar


class Candidate(NamedTuple):
    weights: Vector
    witness: Witness


class Solution(NamedTuple):
    """One certified point. The optimal γ lies between `gamma` and `gamma + gap`."""

    gamma: Scalar
    weights: Vector
    loan: Scalar
    expected_return: Scalar
    volatility: Scalar
    gap: Scalar
    converged: Flag


def default_tolerance(dtype: jnp.dtype) -> float:
    """A little under the root of the type's precision, the accuracy that a kink allows."""
    return 1e-8 if jnp.finfo(dtype).bits == 64 else 1e-4


def allowed_gap(tol: AnyArray, scale: AnyArray, limit: AnyArray) -> AnyArray:
    return tol * scale * (1 + limit)


def upper_bound(market: Moments, k: Scalar, region: Region, witness: Witness) -> Scalar:
    return region.linear_maximum(market.mean - k * witness.exposure, witness.price)


def plain_rounding(dtype: DTypeLike, scale: AnyArray, k: AnyArray) -> AnyArray:
    """The rounding of inputs, sums and outputs, per unit invested. No gap is less than this."""
    return 8 * float(jnp.finfo(dtype).eps) * scale * (1 + k)


def rounding_allowance(scale: Scalar, k: Scalar, risk: Scalar, gross: Scalar) -> Scalar:
    """Float32 also allows for risk that its data cannot resolve, so its gap holds in float64."""
    allowance = plain_rounding(risk.dtype, scale, k)
    if jnp.finfo(risk.dtype).bits == 64:
        return allowance
    return allowance + k * (jnp.sqrt(risk**2 + 2 * variance_noise(gross)) - risk)


def certify(
    market: Moments, k: Scalar, region: Region, tol: Scalar, candidate: Candidate
) -> Solution:
    """A candidate's figures, its gap, and whether that is within the tolerance."""
    weights = candidate.weights
    loan = region.loan(weights)
    mean, risk = expected_return(market, region, weights), volatility(market, weights)
    gamma = mean - k * risk
    invested = jnp.where(loan > -1, 1 + loan, 1)
    allowance = rounding_allowance(
        market.scale, k, risk / invested, market.sigma @ weights / invested
    )
    gap = jnp.maximum(upper_bound(market, k, region, candidate.witness) - gamma, 0)
    gap += allowance * (1 + region.limit)
    converged = region.contains(weights) & (gap <= allowed_gap(tol, market.scale, region.limit))
    return Solution(gamma, weights, loan, mean, risk, gap, converged)
