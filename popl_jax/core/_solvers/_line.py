"""The critical line between two corners, and the pivot that turns a corner.

Each variable has one unknown, y = a + t·b: minus its distance from its `anchor` if it is free, else
its reduced cost. As t falls the first y to reach a bound marks a corner, where one symmetric pivot
swaps that variable's role. Without rules the variables are the shares, and every anchor is 0. With
them, the sums of the rows are variables too, and a reduced cost of theirs is the row's price.

A pivot is a rank-one update of a square tableau, but only one column is needed to find the next.
Updates are therefore queued and applied a block at a time, as one matrix product.

Degenerate markets need two rules. Ties for the best mean are broken by less than rounding. An
asset that the held ones replicate has a zero pivot, but also a = 0, so it never needs to enter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._problem import Flag, Index, Matrix, Moments, Rules, Scalar, Vector
from ._vertex import bounds, cheapest_vertex

_NOISE_ULPS = 64  # of the largest variance: what a few dozen pivots leave in place of a zero


class Line(NamedTuple):
    a: Vector
    b: Vector
    diagonal: Vector
    side: Vector  # −1 if free, else 1
    t: Scalar
    anchor: Vector | None = None  # the bound at which a variable stands, or last stood


class Block(NamedTuple):
    line: Line
    filled: Index
    columns: Float[Array, "block n"]
    pivots: Float[Array, " block"]
    t: Float[Array, " block"]
    corners: Float[Array, "block n"]  # the shares, then any prices


class _Corner(NamedTuple):
    line: Line  # as it stands at the corner, before the pivot
    turning: Index
    values: Vector


def _next_corner(line: Line) -> _Corner:
    """Follow the line down to where an asset next enters or leaves."""
    a, b, diagonal, side, t, _ = line
    noise = _NOISE_ULPS * jnp.finfo(a.dtype).eps
    crossing = (side * a < -noise) & (side * b > 0) & ((side < 0) | (diagonal > noise))
    times = jnp.where(crossing, -a / b, 0)
    j = jnp.argmax(times)
    t = jnp.minimum(t, times[j])
    shares, leaves = -a - t * b, (jnp.arange(a.size) == j) & (t > 0)
    return _Corner(
        line._replace(t=t), j, jnp.where((side < 0) & (shares > noise) & ~leaves, shares, 0)
    )


def values_on(line: Line, rules: Rules) -> Vector:
    """The shares, then the rows' prices."""
    assert line.anchor is not None
    (low, high), free, y = bounds(rules), line.side < 0, line.a + line.t * line.b
    noise = _NOISE_ULPS * jnp.finfo(y.dtype).eps
    shares = jnp.where(free, line.anchor - y, line.anchor)
    shares = jnp.where(shares < low + noise, low, jnp.where(shares > high - noise, high, shares))
    return jnp.where(jnp.arange(y.size) < rules.lower.size, shares, jnp.where(free, 0, -y))


def _next_ruled_corner(line: Line, rules: Rules) -> _Corner:
    """The next corner under constraints, where any bound or row may become binding."""
    a, b, diagonal, side, t, anchor = line
    assert anchor is not None
    (low, high), eps, free = bounds(rules), jnp.finfo(a.dtype).eps, side < 0
    noise, bound_ahead = _NOISE_ULPS * eps, jnp.where(free, jnp.where(b > 0, high, low), anchor)
    a_ahead = a + (bound_ahead - anchor)
    facing = jnp.where(free, jnp.sign(b), jnp.where(anchor == low, 1, -1) * (high > low))
    # A free variable that the bounds of the others pin down has a zero pivot, and cannot move.
    movable = jnp.where(free, diagonal < -(eps**0.5), diagonal > noise)
    times = jnp.where((facing * a_ahead < -noise) & (facing * b > 0) & movable, -a_ahead / b, 0)
    j = jnp.argmax(times)
    t = jnp.minimum(t, times[j])
    turns = (jnp.arange(a.size) == j) & (t > 0)
    line = line._replace(
        a=jnp.where(turns, a_ahead, a), anchor=jnp.where(turns, bound_ahead, anchor), t=t
    )
    return _Corner(line, j, values_on(line, rules))


def pivot(tableau: Matrix, rules: Rules | None, block: Block) -> Block:
    """Go to the next corner, and record the pivot that turns the line there."""
    corner = _next_corner(block.line) if rules is None else _next_ruled_corner(block.line, rules)
    (a, b, diagonal, side, t, anchor), j = corner.line, corner.turning
    is_j = jnp.arange(a.size) == j
    size = jnp.where(t > 0, diagonal[j], 1)
    column = tableau[j] - (block.columns[:, j] / block.pivots) @ block.columns
    line = Line(
        jnp.where(is_j, side, -column) * (a[j] / size) + jnp.where(is_j, 0, a),
        jnp.where(is_j, side, -column) * (b[j] / size) + jnp.where(is_j, 0, b),
        jnp.where(is_j, -1 / size, diagonal - column**2 / size),
        jnp.where(is_j, -side, side),
        t,
        anchor,
    )

    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, block.filled, 0)

    return Block(
        line,
        block.filled + 1,
        put(block.columns, jnp.where(is_j, size - side, column)),
        put(block.pivots, size),
        put(block.t, t),
        put(block.corners, corner.values),
    )


def start(market: Moments, unit: Scalar) -> tuple[Matrix, Line]:
    """The tableau and line with only the best asset held, for a largest variance of 1."""
    n, eps = market.mean.size, jnp.finfo(market.mean.dtype).eps
    top, real = jnp.argmax(market.mean), market.real
    is_top = jnp.arange(n) == top
    with_top = market.cov[top] / unit
    a = with_top - with_top[top]
    tableau = market.cov / unit - with_top[None] - a[:, None]
    tableau = jnp.where(is_top[None] | is_top[:, None], 1, tableau)
    # Padding starts with a zero pivot, and pivots only shrink it, so it never enters.
    diagonal = jnp.where(is_top | ~real, 0, market.sigma**2 / unit - with_top - a)
    tie_break = eps * (1 + jnp.arange(n, dtype=a.dtype) / jnp.sum(real, dtype=a.dtype))
    b = jnp.maximum((market.mean[top] - market.mean) / market.scale, tie_break)
    side = jnp.where(is_top, -1, 1).astype(a.dtype)
    beyond_every_corner = jnp.asarray(8 / eps, a.dtype)
    return tableau, Line(
        jnp.where(is_top, -1, a), jnp.where(is_top, 0, b), diagonal, side, beyond_every_corner
    )


def ruled_start(
    market: Moments, unit: Scalar, rules: Rules, ridge: Scalar | float
) -> tuple[Matrix, Line, Flag]:
    """The frontier's start at the best vertex of the constraints, and whether they have one."""
    (m, n), (low, high), eps = rules.rows.shape, bounds(rules), jnp.finfo(market.mean.dtype).eps
    vertex = cheapest_vertex((jnp.max(market.mean) - market.mean) / market.scale, rules)
    basic, basis = vertex.is_basic, vertex.basis
    anchor = jnp.where(vertex.at_upper, high, low)
    values = anchor.at[basis].set(vertex.basic_values(low, high))
    cov = market.cov / unit
    cov = jnp.pad(cov + jnp.diag(ridge * jnp.maximum(jnp.diagonal(cov), 1e-4)), (0, m))
    # A unit of a variable moves the basic ones by −falls: its curvature is that of the whole move.
    falls = jnp.where(basic[None], 0, vertex.tableau)
    is_basis = (basis[:, None] == jnp.arange(n + m)[None]).astype(cov.dtype)
    half = cov[basis] - cov[basis][:, basis] @ falls / 2
    cross = falls.T @ (is_basis - jnp.where(basic[None], 0, half))
    tableau = jnp.where(basic[None] | basic[:, None], 0, cov) + cross + cross.T
    pull = values @ cov
    facing = jnp.where(anchor == low, 1, -1)
    tie_break = eps * (1 + jnp.arange(n + m, dtype=cov.dtype) / (n + m))
    b = jnp.where(high > low, facing * jnp.maximum(facing * vertex.costs, tie_break), vertex.costs)
    line = Line(
        jnp.where(basic, anchor - values, pull - pull[basis] @ falls),
        jnp.where(basic, 0, b),
        jnp.diagonal(tableau),
        jnp.where(basic, -1, 1).astype(cov.dtype),
        jnp.asarray(8 / eps, cov.dtype),
        anchor,
    )
    return tableau, line, vertex.possible
