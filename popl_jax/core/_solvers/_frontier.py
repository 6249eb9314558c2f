"""The exact long-only frontier, by the critical line.

The minimiser of ½wᵀCw − t·μᵀw on the simplex is piecewise linear in t. Between two corners each
asset has one unknown, y = a + t·b: minus its weight if it is held, else its reduced cost. As t
falls the first y to reach zero marks a corner, where one symmetric pivot swaps that asset's role.

A pivot is a rank-one update of an n × n tableau, but only one column is needed to find the next.
Updates are therefore queued and applied a block at a time, as one matrix product.

Degenerate markets need two rules. Ties for the best mean are broken by less than rounding. An
asset that the held ones replicate has a zero pivot, but also a = 0, so it never needs to enter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._control import repeat_while
from .._problem import Flag, Index, Matrix, Moments, Scalar, Vector, resolved_volatility

_BLOCK = 32
_NOISE_ULPS = 64  # of the largest variance: what a few dozen pivots leave in place of a zero

PerCorner = Float[Array, " capacity"]
CornerVectors = Float[Array, "capacity n"]


class Frontier(NamedTuple):
    """Corners from the best mean down to the least variance; the first `corners` are real.

    `support` is max(t·(μ − max μ) − C·w) over the assets. It is convex along a segment, so its
    values at the corners bound it between them, and each point is certified in O(1). It is
    computed from the covariance itself, so any error of the pivots shows in the gap.
    """

    mean: Vector
    sigma: Vector
    scale: Scalar
    corners: Index
    t: PerCorner
    weights: CornerVectors
    support: PerCorner
    shortfall: PerCorner  # max μ − μ·w, which is exactly 0 on a tie for the best mean
    variance: PerCorner
    overlap: PerCorner  # covariance with the corner before
    gross: PerCorner  # σ·w


class _Line(NamedTuple):
    a: Vector
    b: Vector
    diagonal: Vector
    side: Vector  # −1 if held, else 1
    t: Scalar


class _Block(NamedTuple):
    line: _Line
    filled: Index
    columns: Float[Array, "block n"]
    pivots: Float[Array, " block"]
    t: Float[Array, " block"]
    weights: Float[Array, "block n"]


def _pivot(tableau: Matrix, block: _Block) -> _Block:
    a, b, diagonal, side, t = block.line
    noise = _NOISE_ULPS * jnp.finfo(a.dtype).eps
    crossing = (side * a < -noise) & (side * b > 0) & ((side < 0) | (diagonal > noise))
    times = jnp.where(crossing, -a / b, 0)
    j = jnp.argmax(times)
    t = jnp.minimum(t, times[j])
    is_j = jnp.arange(a.size) == j
    corner = -a - t * b
    corner = jnp.where((side < 0) & (corner > noise) & ~(is_j & (t > 0)), corner, 0)

    pivot = jnp.where(t > 0, diagonal[j], 1)
    column = tableau[j] - (block.columns[:, j] / block.pivots) @ block.columns
    line = _Line(
        jnp.where(is_j, side, -column) * (a[j] / pivot) + jnp.where(is_j, 0, a),
        jnp.where(is_j, side, -column) * (b[j] / pivot) + jnp.where(is_j, 0, b),
        jnp.where(is_j, -1 / pivot, diagonal - column**2 / pivot),
        jnp.where(is_j, -side, side),
        t,
    )

    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, block.filled, 0)

    return _Block(
        line,
        block.filled + 1,
        put(block.columns, jnp.where(is_j, pivot - side, column)),
        put(block.pivots, pivot),
        put(block.t, t),
        put(block.weights, corner),
    )


def _start(market: Moments, unit: Scalar) -> tuple[Matrix, _Line]:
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
    return tableau, _Line(
        jnp.where(is_top, -1, a), jnp.where(is_top, 0, b), diagonal, side, beyond_every_corner
    )


def trace(market: Moments) -> Frontier:
    n, dtype = market.mean.size, market.mean.dtype
    # Markets have fewer than 1.5·n corners in practice. Points past a cut-short trace fail
    # their certificate.
    capacity = 1 + _BLOCK * (2 * n // _BLOCK + 1)
    unit = jnp.max(market.sigma) ** 2
    unit = jnp.where(unit > 0, unit, market.scale**2)
    tableau, line = _start(market, unit)
    below_best = jnp.max(market.mean) - market.mean

    def record(frontier: Frontier, t: Array, weights: Array, filled: Index | int) -> Frontier:
        total = jnp.sum(weights, axis=1, keepdims=True)
        weights = weights / jnp.where(total > 0, total, jnp.nan)
        pull, t = weights @ market.cov, t * (unit / market.scale)
        before = jnp.concatenate([frontier.weights[frontier.corners - 1][None], weights[:-1]])
        rows = {
            "t": t,
            "weights": weights,
            "support": jnp.max(-t[:, None] * below_best[None] - pull, axis=1),
            "shortfall": weights @ below_best,
            "variance": jnp.sum(weights * pull, axis=1),
            "overlap": jnp.sum(before * pull, axis=1),
            "gross": weights @ market.sigma,
        }
        updated = {
            name: lax.dynamic_update_slice_in_dim(getattr(frontier, name), new, frontier.corners, 0)
            for name, new in rows.items()
        }
        return frontier._replace(corners=frontier.corners + filled, **updated)

    Carry = tuple[Matrix, _Line, Frontier]

    def unfinished(carry: Carry) -> Flag:
        return (carry[1].t > 0) & (carry[2].corners < capacity)

    def trace_block(carry: Carry) -> Carry:
        tableau, line, frontier = carry
        rows, ones = jnp.zeros((_BLOCK, n), dtype), jnp.ones(_BLOCK, dtype)
        block = repeat_while(
            lambda block: (block.line.t > 0) & (block.filled < _BLOCK),
            lambda block: _pivot(tableau, block),
            _Block(line, jnp.array(0), rows, ones, ones, rows + 1),
            _BLOCK,
        )
        tableau = lax.cond(
            block.line.t > 0,
            lambda: tableau - (block.columns.T / block.pivots[None]) @ block.columns,
            lambda: tableau,
        )
        return tableau, block.line, record(frontier, block.t, block.weights, block.filled)

    values, vectors = jnp.zeros(capacity, dtype), jnp.zeros((capacity, n), dtype)
    empty = Frontier(
        market.mean,
        market.sigma,
        market.scale,
        jnp.array(0),
        values,
        vectors,
        *[values] * 5,
    )
    first = record(empty, line.t[None], (1 - line.side[None]) / 2, 1)
    return lax.while_loop(unfinished, trace_block, (tableau, line, first))[2]


class Spot(NamedTuple):
    """A point of the frontier: a share `up` of the way from corner `low` to the one before it."""

    frontier: Frontier
    low: Index
    up: Scalar

    def blend(self, values: PerCorner | CornerVectors) -> Scalar | Vector:
        return (1 - self.up) * values[self.low] + self.up * values[self.low - 1]

    def mean(self) -> Scalar:
        return jnp.max(self.frontier.mean) - self.blend(self.frontier.shortfall)

    def volatility(self) -> Scalar:
        frontier, low, up = self
        variance = (
            (1 - up) ** 2 * frontier.variance[low]
            + 2 * up * (1 - up) * frontier.overlap[low]
            + up**2 * frontier.variance[low - 1]
        )
        return resolved_volatility(variance, self.blend(frontier.gross))


def corner_volatility(frontier: Frontier) -> PerCorner:
    return resolved_volatility(frontier.variance, frontier.gross)


def first_reaching(frontier: Frontier, rising: PerCorner, level: Scalar) -> Index:
    """The first corner after the top one at which `rising` exceeds `level`, or else the last."""
    rising = jnp.where(jnp.arange(rising.size) < frontier.corners, rising, jnp.inf)
    found = jnp.searchsorted(rising, level, side="right", method="scan_unrolled")
    return jnp.clip(found, 1, frontier.corners - 1)


def share(low: Scalar, high: Scalar) -> Scalar:
    """Where a linear function, `low` at 0 and `high` at 1, crosses zero; clipped to [0, 1]."""
    return jnp.clip(jnp.where(low == high, 0, low / jnp.where(low == high, 1, low - high)), 0, 1)
