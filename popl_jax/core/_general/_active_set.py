"""The best mix from that of a nearby k, by a primal-dual active-set method.

The best mix also minimises ½wᵀCw − (t·gain + s·C·benchmark)·w over the linear rules, for some t and
s. With the binding rules known it is affine in both, and they follow from one equation in ρ = σ/k.
A step solves that, holds what has left its bounds, and frees what has a price of the wrong sign.
This may cycle or break down; the general certificate then fails, and the caller starts afresh.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._problem import Index, Matrix, Scalar, Vector
from .._solvers import Point
from ._program import Conic, Slacks

_MOST_STEPS, _ROOT_STEPS = 12, 8
_TOUCHING = 1e-9


class _Guess(NamedTuple):
    mix: Vector
    is_free: Bool[Array, "pieces n"]  # at most one piece of each asset
    side: Float[Array, " m"]  # −1 for a row at its least, 1 at its most, and else 0
    row_prices: Float[Array, " m"]
    cone_price: Scalar  # of the tracking error, divided by it


def _tilts(
    k: Scalar, risk: Scalar, products: Float[Array, "3 3"], allowance: Scalar
) -> tuple[Scalar, Scalar]:
    """t and s. `products` are the covariances of the face's least risky mix and of its moves in t
    and s, and `allowance` is the squared tracking error that those moves may add."""
    least, tt, ts, ss = products[0, 0], products[1, 1], products[1, 2], products[2, 2]

    def at(ratio: Scalar) -> tuple[Scalar, Scalar]:
        apart = jnp.maximum(ratio**2 * tt - 2 * ratio * ts + ss, 1e-30)
        kept = jnp.sqrt(jnp.clip(allowance / apart, 1e-6, 1))
        return kept * ratio, 1 - kept

    def missed(ratio: Scalar) -> Scalar:
        t, s = at(ratio)
        return jnp.sqrt(least + t * t * tt + 2 * t * s * ts + s * s * ss) - k * ratio

    def newton(_: int, ratio: Scalar) -> Scalar:
        off, slope = jax.jvp(missed, (ratio,), (jnp.ones_like(ratio),))
        return jnp.maximum(ratio - off / jnp.minimum(slope, -1e-3 * k), ratio / 4)

    return at(jax.lax.fori_loop(0, _ROOT_STEPS, newton, risk / k))


def from_neighbour(conic: Conic, cov: Matrix, start: Vector) -> tuple[Vector, Scalar]:
    """A mix and an upper bound, for one period with no loan. `cov` is the program's root,
    squared."""
    program, shape = conic.program, conic.shape[1:]
    rules, pieces = jax.tree.map(lambda x: x[0], (program.rules, conic.pieces))
    width, gain = conic.width.reshape(shape), conic.gain.reshape(shape)
    tops = pieces.lower.reshape(shape).sum(axis=0)[None] + jnp.cumsum(width, axis=0)
    bottoms, rows, k = tops - width, pieces.rows.reshape(-1, *shape), program.k
    is_equation, tracks = pieces.most - pieces.least <= 8 * program.eps, rules.benchmark is not None
    benchmark = rules.benchmark if tracks else 0 * start
    limit = rules.max_tracking_error + program.leeway / 2 if tracks else jnp.inf
    pull = cov @ benchmark
    assert k is not None

    def sums(mix: Vector) -> Float[Array, " m"]:
        return pieces.rows @ (pieces.lower + jnp.clip(mix[None] - bottoms, 0, width).ravel())

    def step(carry: tuple[_Guess, Index]) -> tuple[_Guess, Index]:
        (mix, is_free, side, _, _), steps = carry
        free, binds = jnp.any(is_free, axis=0), (side != 0) | is_equation
        own_gain = jnp.sum(jnp.where(is_free, gain, 0), axis=0)
        own_rows = jnp.sum(jnp.where(is_free[None] & binds[:, None, None], rows, 0), axis=1)
        identity, exposure = jnp.eye(mix.size, dtype=mix.dtype), cov @ mix
        factor = jax.lax.linalg.cholesky(
            jnp.where(free[None] & free[:, None], cov, identity), symmetrize_input=False
        )
        forces = jnp.where(free[None], jnp.stack([-exposure, own_gain, pull]), 0)
        half = solve_triangular(factor, jnp.concatenate([forces, own_rows]).T, lower=True).T
        inner, wanted = half[3:] @ half.T, jnp.where(side > 0, pieces.most, pieces.least)
        lacking = jnp.where(binds, wanted - sums(mix), 0)
        ridge = program.eps * (jnp.diagonal(inner, 3) + 1)
        prices = jnp.linalg.solve(
            inner[:, 3:] + jnp.diag(ridge), inner[:, :3].at[:, 0].add(-lacking)
        ).T
        moves = solve_triangular(factor, (half[:3] - prices @ half[3:]).T, lower=True, trans=1).T
        moves = moves.at[0].add(mix)
        products, active = moves @ (exposures := moves @ cov).T, moves[0] - benchmark
        allowance = limit**2 - active @ (exposures[0] - pull) + products[2, 2]
        t, s = _tilts(k, jnp.sqrt(mix @ exposure), products, allowance)
        shares = jnp.stack([jnp.ones_like(t), t, s])
        moved, prices = shares @ moves, shares @ prices

        surplus = t * gain + (s * pull - shares @ exposures)[None] - jnp.tensordot(prices, rows, 1)
        stays = is_free & (bottoms <= moved[None]) & (moved[None] <= tops)
        next_to = jnp.abs(mix[None] - jnp.where(surplus > 0, bottoms, tops)) < _TOUCHING
        enters = next_to & ~free[None] & (width > _TOUCHING) & (jnp.abs(surplus) > 1e-13)
        enters &= jnp.cumsum(enters, axis=0) == 1
        inside = jnp.sum(jnp.where(is_free, jnp.clip(moved[None], bottoms, tops), 0), axis=0)
        reached = sums(moved)
        broken = jnp.sign(reached - jnp.clip(reached, pieces.least, pieces.most))
        new_side = jnp.where(binds, jnp.where(side * prices > 0, side, 0), broken)
        is_done = jnp.all((stays | enters) == is_free) & jnp.all(new_side == side)
        found = _Guess(jnp.where(free, inside, mix), stays | enters, new_side, prices / t, s / t)
        return found, jnp.where(is_done | jnp.isnan(t), _MOST_STEPS, steps + 1)

    reached = sums(start)
    side = jnp.where(
        reached > pieces.most - _TOUCHING, 1, -1 * (reached < pieces.least + _TOUCHING)
    )
    side = jnp.where(is_equation, 0, side).astype(start.dtype)
    is_free = (start[None] > bottoms + _TOUCHING) & (start[None] < tops - _TOUCHING)
    first = _Guess(start, is_free, side, 0 * side, 0 * k), jnp.array(0)
    found = jax.lax.while_loop(lambda carry: carry[1] < _MOST_STEPS, step, first)[0]

    zero = jnp.zeros(conic.gain.size + conic.extras, start.dtype)
    slacks, own = conic.slacks(zero), program.root.exposures(found.mix[None])[0]
    active = program.root.exposures((found.mix - benchmark)[None])[0]
    tails = -jnp.stack([own / jnp.linalg.norm(own), found.cone_price * active][: 1 + tracks])
    of_rows = jnp.concatenate([-found.row_prices, jnp.where(is_equation, 0, found.row_prices)])
    prices = Slacks(0 * slacks.bounds, of_rows, slacks.excess, Point(0 * tails[:, 0], tails))
    return found.mix, conic.upper_bound(zero, prices)
