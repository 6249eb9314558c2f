"""The exact frontier, by the critical line.

The minimiser of ½wᵀCw − t·μᵀw on the simplex, or under linear rules, is piecewise linear in t.
`_line` finds its corners. Here they are recorded with their proofs, and points are read off them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._control import repeat_while
from .._problem import Flag, Index, Matrix, Moments, Rules, Scalar, Vector, resolved_volatility
from ._line import Block, Line, pivot, ruled_start, start, values_on

_BLOCK = 32

PerCorner = Float[Array, " capacity"]
CornerVectors = Float[Array, "capacity n"]


class Frontier(NamedTuple):
    """Corners from the best mean down to the least variance; the first `corners` are real.

    `support` bounds (t·(μ − best) − C·w)·y over all allowed mixes y. It is convex along a segment,
    so its values at the corners bound it between them, and each point is certified in O(1). It is
    computed from the covariance itself, so any error of the pivots shows in the gap.
    """

    best: Scalar  # the greatest mean of an allowed mix; −∞ if there is none
    scale: Scalar
    corners: Index
    t: PerCorner
    weights: CornerVectors
    support: PerCorner
    shortfall: PerCorner  # best − μ·w, which is exactly 0 on a tie for the best mean
    variance: PerCorner
    overlap: PerCorner  # covariance with the corner before
    gross: PerCorner  # σ·|w|
    prices: Float[Array, "capacity m"] | None  # of the rules' rows, in the units of `support`


def trace(
    market: Moments,
    rules: Rules | None = None,
    largest_k: Scalar | None = None,
    ridge: Scalar | float = 0.0,
) -> Frontier:
    """Trace the efficient frontier, stopping once any `largest_k` is passed.

    A `ridge` on the pivots separates near-duplicate assets under constraints. The certificate is
    still for the true covariance.
    """
    n, dtype = market.mean.size, market.mean.dtype
    if rules is not None and rules.has_kinks:
        linear, saved = rules.in_pieces()
        count = saved.size // n
        pieces = Moments.of(
            jnp.tile(market.mean, count) + saved, jnp.tile(market.cov, (count, count))
        )
        found = trace(pieces._replace(scale=market.scale), linear, largest_k, ridge)
        weights = found.weights.reshape(-1, count, n).sum(axis=1)
        return found._replace(weights=jnp.clip(weights, rules.lower[None], rules.upper[None]))
    unit = jnp.max(market.sigma) ** 2
    unit = jnp.where(unit > 0, unit, market.scale**2)
    top = jnp.max(market.mean)
    below_top = top - market.mean
    if rules is None:
        (tableau, line), possible = start(market, unit), jnp.array(True)
        first, lost = (1 - line.side) / 2, jnp.zeros((), dtype)
    else:
        tableau, line, possible = ruled_start(market, unit, rules, ridge)
        first = values_on(line, rules)
        lost = first[:n] @ below_top
    # Markets have fewer than 1.5·n corners in practice, and twice that under upper bounds. Points
    # past a cut-short trace fail their certificate.
    capacity = 1 + _BLOCK * ((2 if rules is None else 4) * first.size // _BLOCK + 1)

    def record(frontier: Frontier, t: Array, values: Array, filled: Index | int) -> Frontier:
        t, weights = t * (unit / market.scale), values[:, :n]
        if rules is None:
            total = jnp.sum(weights, axis=1, keepdims=True)
            weights = weights / jnp.where(total > 0, total, jnp.nan)
        else:  # the rows after `filled` are no mixes
            weights = rules.repaired(jnp.where(jnp.arange(len(t))[:, None] < filled, weights, 0))
        pull = weights @ market.cov
        slope = -t[:, None] * below_top[None] - pull
        before = jnp.concatenate([frontier.weights[frontier.corners - 1][None], weights[:-1]])
        rows = {
            "t": t,
            "weights": weights,
            "support": jnp.max(slope, axis=1),
            "shortfall": weights @ below_top,
            "variance": jnp.sum(weights * pull, axis=1),
            "overlap": jnp.sum(before * pull, axis=1),
            "gross": jnp.abs(weights) @ market.sigma,
        }
        if rules is not None:
            prices = unit * values[:, n:]
            support = jax.vmap(rules.linear_maximum)(slope, prices) + t * lost
            rows["support"] = jnp.where(jax.vmap(rules.hold_for)(weights), support, jnp.nan)
            rows["shortfall"] = (weights - first[None, :n]) @ below_top
            rows["prices"] = prices.at[:, 0].add(t * lost)
        updated = {
            name: lax.dynamic_update_slice_in_dim(getattr(frontier, name), new, frontier.corners, 0)
            for name, new in rows.items()
        }
        return frontier._replace(corners=frontier.corners + filled, **updated)

    Carry = tuple[Matrix, Line, Frontier]

    def unfinished(carry: Carry) -> Flag:
        _, line, frontier = carry
        going = (line.t > 0) & (frontier.corners < capacity) & possible
        if largest_k is None:
            return going
        last = frontier.corners - 1
        return going & (frontier.variance[last] <= (largest_k * frontier.t[last]) ** 2)

    def trace_block(carry: Carry) -> Carry:
        tableau, line, frontier = carry
        rows, ones = jnp.zeros((_BLOCK, first.size), dtype), jnp.ones(_BLOCK, dtype)
        block = repeat_while(
            lambda block: (block.line.t > 0) & (block.filled < _BLOCK),
            partial(pivot, tableau, rules),
            Block(line, jnp.array(0), rows, ones, ones, rows + 1),
            _BLOCK,
        )
        tableau = lax.cond(
            block.line.t > 0,
            lambda: tableau - (block.columns.T / block.pivots[None]) @ block.columns,
            lambda: tableau,
        )
        return tableau, block.line, record(frontier, block.t, block.corners, block.filled)

    values, vectors = jnp.zeros(capacity, dtype), jnp.zeros((capacity, n), dtype)
    prices = None if rules is None else jnp.zeros((capacity, first.size - n), dtype)
    best = jnp.where(possible, top - lost, -jnp.inf)
    empty = Frontier._make(
        [best, market.scale, jnp.array(0), values, vectors, *[values] * 5, prices]
    )
    frontier = record(empty, line.t[None], first[None], 1)
    return lax.while_loop(unfinished, trace_block, (tableau, line, frontier))[2]


class Spot(NamedTuple):
    """A point of the frontier: a share `up` of the way from corner `low` to the one before it."""

    frontier: Frontier
    low: Index
    up: Scalar

    def blend(self, values: PerCorner | CornerVectors) -> Scalar | Vector:
        return (1 - self.up) * values[self.low] + self.up * values[self.low - 1]

    def weights(self) -> Vector:
        """Between the two corners to the last bit, so that a share at its bound stays there."""
        ends = self.frontier.weights[self.low], self.frontier.weights[self.low - 1]
        return jnp.clip(self.blend(self.frontier.weights), jnp.minimum(*ends), jnp.maximum(*ends))

    def mean(self) -> Scalar:
        return self.frontier.best - self.blend(self.frontier.shortfall)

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
    # As a loop, since XLA would copy an unrolled search into everything that uses its result.
    found = jnp.searchsorted(rising, level, side="right", method="scan")
    return jnp.clip(found, 1, frontier.corners - 1)


def share(low: Scalar, high: Scalar) -> Scalar:
    """Where a linear function, `low` at 0 and `high` at 1, crosses zero; clipped to [0, 1]."""
    return jnp.clip(jnp.where(low == high, 0, low / jnp.where(low == high, 1, low - high)), 0, 1)
