"""A start for the gradient method on a large market, found on the few assets that look best.

Under `vmap` the lanes share one set, so that they still share each product with the covariance.
The start proves nothing: the method goes on from it in the whole market, if a gap is left.
"""

import jax.numpy as jnp
from jax import lax

from .._control import largest_over_lanes
from .._problem import Flag, Index, Moments, Region, Scalar, Vector, allowed_gap, gamma
from . import _gradient as gradient
from ._loop import iterate

LEAST_ASSETS = 129  # in a smaller market a set saves nothing
_MOST_ROUNDS, _STEPS_A_ROUND = 8, 4

_Round = tuple[Vector, Scalar, Vector, Flag, Index]


def warm_start(market: Moments, k: Scalar, region: Region, tol: Scalar) -> gradient.State:
    n = market.mean.size
    width, unit = max(n // 64 * 16, 64), market.sigma + 1e-4 * market.scale

    def slope_at(weights: Vector) -> Vector:
        return market.mean - k * gradient.smooth_risk(weights, market)[1]

    def one_round(carry: _Round) -> _Round:
        weights, price, slope, is_open, rounds = carry
        gains = region.surplus(slope, price, weights > 0) / unit
        scores = jnp.where((weights > 0) & (rounds > 0), jnp.inf, gains)
        scores = jnp.where(is_open, jnp.nan_to_num(scores, nan=-jnp.inf), -jnp.inf)
        assets = lax.top_k(largest_over_lanes(scores), width)[1]
        part = Moments.of(market.mean[assets], market.cov[assets][:, assets])
        part = part._replace(scale=market.scale)
        own = region._replace(cap=None if region.cap is None else region.cap[assets])
        start = gradient.resumed(weights[assets], price)
        found = iterate(gradient, part, gradient.prepare(part), k, own, tol, start, _STEPS_A_ROUND)
        weights, price = jnp.zeros_like(weights).at[assets].set(found.weights), found.witness.price
        gap = region.linear_maximum(slope := slope_at(weights), price) - gamma(
            market, k, region, weights
        )
        return (
            weights,
            price,
            slope,
            gap > 0.9 * allowed_gap(tol, market.scale, region.limit),
            rounds + 1,
        )

    equal = region.clip(jnp.full_like(market.mean, 1 / n))
    first = equal, jnp.median(slope := slope_at(equal)), slope, jnp.isfinite(k), jnp.array(0)
    found = lax.while_loop(lambda x: x[3] & (x[4] < _MOST_ROUNDS), one_round, first)
    return gradient.resumed(*found[:2])
