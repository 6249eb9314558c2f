"""Which bounds a derivative holds, under rules.

Where more bounds meet than the mix has freedom for, as when caps fill the budget, they cannot all
move with it. A small linear program then loosens the caps a little, and the groups by less, and
finds the best move. The bounds that stop it are held, so the derivative is that of the looser side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._problem import Moments, Rules, Scalar, Solution, Vector, volatility
from ._solvers import cheapest_vertex


class Held(NamedTuple):
    """Which bounds bind: those of the shares, followed by those of the sums of the rows."""

    low: Bool[Array, " n+m"]
    high: Bool[Array, " n+m"]


def nearness(dtype: jnp.dtype) -> float:
    """The distance within which a weight is at its bound.

    It is relatively smaller in float32, where it would otherwise hide real holdings.
    """
    return 4 * float(jnp.finfo(dtype).eps) ** 0.5 / (1 if jnp.finfo(dtype).bits == 64 else 100)


def mix_of(solution: Solution) -> Vector:
    return solution.weights / jnp.where(solution.loan > -1, 1 + solution.loan, 1)


def held_bounds(market: Moments, k: Scalar, rules: Rules, mix: Vector) -> Held:
    """The bounds and rows that bind at this mix."""
    n, near = mix.size, nearness(mix.dtype)
    values = jnp.concatenate([mix, rules.rows @ mix])
    at_low = values <= jnp.concatenate([rules.lower, rules.least]) + near
    at_high = values >= jnp.concatenate([rules.upper, rules.most]) - near

    place = jnp.arange(values.size)
    reach = jnp.where(place < n, 1 / n, 1).astype(mix.dtype)  # more than all the loosening needs
    loosening = jnp.where(place < n, 1, (place > n) / 4).astype(mix.dtype) / (4 * n * n)
    low = jnp.where(at_low, -loosening * (place > n), -reach)
    high = jnp.where(at_high, loosening, reach)
    risk, by_risk = jax.value_and_grad(volatility, argnums=1)(market, mix)
    slope = (market.mean - k * by_risk) / market.scale
    moves = Rules(low[:n], high[:n], rules.rows, low[n:], high[n:])
    best = cheapest_vertex(jnp.max(slope) - slope, moves)

    stops = Held(at_low & ~best.at_upper & ~best.is_basic, at_high & best.at_upper & ~best.is_basic)
    is_known = best.possible & (risk > 0)  # a riskless mix has no slope to go by
    return Held(jnp.where(is_known, stops.low, at_low), jnp.where(is_known, stops.high, at_high))
