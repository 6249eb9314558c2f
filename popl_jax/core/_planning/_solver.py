"""A primal-dual interior point for the plan, with Mehrotra's predictor and corrector.

The risk is one cone, as in `_solvers/_barrier.py`, and each trade has a bound u ≥ |trade| that is
paid for. With u eliminated, the Newton matrix is block tridiagonal, less the cone's rank-one spike.
One sweep over the periods factors it, so the time is linear in their number.

Each constraint yields a little, in proportion to the change in its multiplier. That caps the
weights of the matrix, and lets a limit or a cap of 0, which has no interior, be no special case.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._control import select
from .._problem import Flag, Index, Matrix, Moments, Scalar, Vector, allowed_gap
from .._solvers import SOLVERS, Point, Scaling
from ._problem import (
    ByPeriod,
    Holdings,
    Path,
    Periods,
    Proof,
    Terms,
    back_difference,
    certify,
    settled,
    upper_bound,
)

_MAX_STEPS = 80
_WHOLE_BLOCK = 24
_YIELD = 1e-9
_FAR, _NEAR, _CENTRING = 0.8, 0.995, 0.3
_MARGIN = 0.1  # of the tolerance, so that weights that are really 0 stand clear of the others


class Sides(NamedTuple):
    """One number for each constraint."""

    empty: Holdings
    full: Holdings
    buy: Holdings
    sell: Holdings
    least: ByPeriod
    most: ByPeriod


class State(NamedTuple):
    weights: Holdings
    turnover: Holdings
    risk: Point
    slack: Sides
    multiplier: Sides
    witness: Vector


def each(function: Callable[..., Array], *sides: Sides) -> Sides:
    return jax.tree.map(function, *sides)


def _flat(sides: Sides) -> Array:
    return jnp.concatenate([side.ravel() for side in sides])


def prepare_periods(mean: Holdings, cov: Float[Array, "periods n n"]) -> Periods:
    markets = jax.vmap(Moments.of)(mean, cov)
    scale = jnp.maximum(jnp.abs(mean).sum(axis=0), jnp.linalg.norm(markets.sigma, axis=0)).max()
    scale = jnp.where(scale > 0, scale, 1)
    models = lax.map(
        lambda market: SOLVERS["barrier"].prepare(market._replace(scale=scale)), markets
    )
    return Periods(models.mean, models.sigma, cov / scale**2, models.factor, models.gram, scale)


def _moved(terms: Terms, weights: Holdings, turnover: Holdings) -> Sides:
    """The linear part of each constraint. Without caps, `full` has no columns."""
    trades, total = jnp.diff(weights, axis=0, prepend=0), jnp.sum(weights, axis=1)
    full = -weights[:, : 0 if terms.cap is None else None]
    return Sides(weights, full, turnover - trades, turnover + trades, total, -total)


def _room(terms: Terms, weights: Holdings, turnover: Holdings) -> Sides:
    empty, full, buy, sell, least, most = _moved(terms, weights, turnover)
    full = full if terms.cap is None else full + terms.cap[None]
    buy, sell = buy.at[0].add(terms.start), sell.at[0].add(-terms.start)
    return Sides(empty, full, buy, sell, least - 1, most + 1 + terms.limit)


def _live(terms: Terms, like: Sides) -> Sides:
    """A trade that is free needs no bound."""
    return each(jnp.ones_like, like)._replace(
        buy=1.0 * (terms.cost > 0), sell=1.0 * (terms.cost > 0)
    )


def _tail(markets: Periods, k: Scalar, weights: Holdings) -> Vector:
    return k * jnp.sum(weights[..., None] * markets.factor, axis=1).ravel()


def _pull(markets: Periods, tail: Vector) -> Holdings:
    return jnp.sum(markets.factor * tail.reshape(markets.mean.shape)[:, None], axis=2)


def _start(markets: Periods, terms: Terms) -> State:
    (periods, n), total = markets.mean.shape, 1 + terms.limit / 2
    share = jnp.ones(n) if terms.cap is None else terms.cap + 1e-3 / n
    weights = jnp.tile(total * share / jnp.sum(share), (periods, 1))
    tail = _tail(markets, terms.k, weights)
    length = jnp.linalg.norm(tail)
    level = _CENTRING * (0.1 * total + length) / weights.size
    turnover = jnp.abs(terms.trades(weights)) + jnp.minimum(
        2 * level / (terms.cost + 1e-300), total
    )
    slack = each(lambda room: jnp.maximum(room, total / (2 * n)), _room(terms, weights, turnover))
    multiplier = each(lambda slack, live: live * level / slack, slack, _live(terms, slack))
    head = weights.size * level / 2 + jnp.hypot(weights.size * level / 2, length)
    return State(weights, turnover, Point(head, tail), slack, multiplier, -tail / head)


def _inverted(lower: Matrix) -> Matrix:
    """By halves, which skips the zeros that a triangular solve would work through."""
    if (n := len(lower)) <= _WHOLE_BLOCK:
        return lax.linalg.triangular_solve(lower, jnp.eye(n), left_side=True, lower=True)
    cut = n // 2
    first, second = _inverted(lower[:cut, :cut]), _inverted(lower[cut:, cut:])
    corner = -second @ (lower[cut:, :cut] @ first)
    return jnp.block([[first, jnp.zeros((cut, n - cut))], [corner, second]])


def _factorised(
    gram: Array, bend: Scalar, own: Holdings, budget: ByPeriod, link: Holdings
) -> Callable[[Holdings], Holdings]:
    """Solves bend·gram + diag(own) + budget·11ᵀ in each period, `link`ed to the one before."""
    eye, later = jnp.eye(own.shape[1]), jnp.pad(link[1:], ((0, 1), (0, 0)))

    def eliminate(
        before: Matrix, given: tuple[Matrix, Vector, Scalar, Vector]
    ) -> tuple[Matrix, Matrix]:
        gram, diagonal, budget, link = given
        block = bend * gram + budget + eye * diagonal[None] - before * jnp.outer(link, link)
        lower = lax.linalg.cholesky(block.T, symmetrize_input=False)
        # XLA's product of a transpose takes longer than the copy that the barrier forces.
        half = _inverted(lower)
        return (inverse := lax.optimization_barrier(half.T) @ half), inverse

    diagonal = own + link + later
    # A ridge at the level of rounding keeps the factorisation alive along flat directions.
    diagonal += (
        64
        * jnp.finfo(own.dtype).eps
        * (diagonal + bend * jnp.diagonal(gram, 0, 1, 2) + budget[:, None])
    )
    inverses = lax.scan(eliminate, 0 * eye, (gram, diagonal, budget, link))[1]

    def forward(before: Array, given: tuple[Matrix, Vector, Array]) -> tuple[Array, Array]:
        inverse, link, side = given
        return (solved := inverse @ (side + link * before)), solved

    def backward(after: Array, given: tuple[Matrix, Vector, Array]) -> tuple[Array, Array]:
        inverse, link, solved = given
        return (solved := solved + inverse @ (link * after)), solved

    def solve(side: Holdings) -> Holdings:
        halfway = lax.scan(forward, 0 * side[0], (inverses, link, side))[1]
        return lax.scan(backward, 0 * side[0], (inverses, later, halfway), reverse=True)[1]

    return solve


def _step(markets: Periods, terms: Terms, state: State, least_gap: Scalar) -> State:
    k, (weights, turnover, risk, slack, multiplier, witness) = terms.k, state
    live = _live(terms, slack)
    missed = each(jnp.subtract, _room(terms, weights, turnover), slack)
    give = each(lambda s, z: s + _YIELD * z, slack, multiplier)
    stiff = each(jnp.divide, multiplier, give)
    traded = stiff.buy + stiff.sell + (1 - live.buy)
    lean = (stiff.sell - stiff.buy) / traded
    cone = Scaling.of(risk, Point(jnp.ones_like(k), witness))
    axis, eta_squared = cone.axis, cone.eta**2
    bend = 2 / (1 + 2 * axis.tail @ axis.tail)
    own = stiff.empty + (0 if terms.cap is None else stiff.full)
    link = 4 * stiff.buy * stiff.sell / traded
    solve = _factorised(markets.gram, k**2 / eta_squared, own, stiff.least + stiff.most, link)
    spike = k * _pull(markets, axis.tail) * jnp.sqrt(bend / eta_squared)
    per_spike = solve(spike)
    unbent = jnp.maximum(1 - jnp.sum(spike * per_spike), bend / 2)
    gain = markets.mean - terms.rate[:, None]

    def cone_response(tail: Vector) -> Vector:
        return (tail - bend * (axis.tail @ tail) * axis.tail) / eta_squared

    def solved(side: Holdings) -> Holdings:
        straight = solve(side)
        return straight + per_spike * jnp.sum(spike * straight) / unbent

    def refined(side: Holdings) -> Holdings:
        """The inverses lose digits, which the multipliers of a perfect hedge cannot spare."""
        first = solved(side)
        met = own * first + ((stiff.least + stiff.most) * jnp.sum(first, axis=1))[:, None]
        met += back_difference(link * jnp.diff(first, axis=0, prepend=0))
        met += k * _pull(markets, cone_response(_tail(markets, k, first)))
        return first + solved(side - met)

    def newton(
        solver: Callable[[Holdings], Holdings], products: Sides, cone_product: Point
    ) -> tuple[State, Point, Point, Scalar, Scalar]:
        scaled_sum = cone_product.over(cone.scaled, cone.determinant)
        aim = cone.apply(scaled_sum)
        push = each(
            lambda p, z, r, g, live: live * (p - z * r) / g,
            products,
            multiplier,
            missed,
            give,
            live,
        )
        force = each(jnp.add, multiplier, push)
        on_turnover = force.buy + force.sell - terms.cost
        side = gain + force.empty - (0 if terms.cap is None else force.full)
        side += (force.least - force.most)[:, None] + k * _pull(
            markets, witness + cone_response(aim.tail)
        )
        side += back_difference(force.sell - force.buy - lean * on_turnover)
        d_weights = solver(side)
        d_turnover = on_turnover / traded - lean * jnp.diff(d_weights, axis=0, prepend=0)
        moved = _moved(terms, d_weights, d_turnover)
        d_multiplier = each(lambda push, stiff, moved: push - stiff * moved, push, stiff, moved)
        d_slack = each(
            lambda m, r, dz, live: live * (m + r + _YIELD * dz), moved, missed, d_multiplier, live
        )
        d_tail = _tail(markets, k, d_weights)
        d_risk = Point(aim.head - bend * axis.head * (axis.tail @ (aim.tail - d_tail)), d_tail)
        scaled_risk = cone.invert(d_risk)
        scaled_witness = Point(
            scaled_sum.head - scaled_risk.head, scaled_sum.tail - scaled_risk.tail
        )
        primal = jnp.maximum(jnp.max(-_flat(d_slack) / _flat(slack)), cone.shrinkage(scaled_risk))
        dual = jnp.max(-_flat(d_multiplier) / (_flat(multiplier) + 1e-300))
        change = State(
            d_weights, d_turnover, d_risk, d_slack, d_multiplier, cone_response(aim.tail - d_tail)
        )
        return (
            change,
            scaled_risk,
            scaled_witness,
            primal,
            jnp.maximum(dual, cone.shrinkage(scaled_witness)),
        )

    products, square = each(jnp.multiply, slack, multiplier), cone.scaled.times(cone.scaled)
    guess, scaled_risk, scaled_witness, primal, dual = newton(
        solved, each(jnp.negative, products), Point(-square.head, -square.tail)
    )
    # As in one period, the cone's barrier weighs as much as the bounds of all the holdings.
    count = jnp.sum(_flat(live)) + weights.size
    average = (jnp.sum(_flat(products)) + square.head) / count
    reached = 1 / jnp.maximum(jnp.maximum(primal, dual), 1)
    level = average * (1 - reached) ** 2 * (1 - (1 - _CENTRING) * reached)
    # To go further would only spoil the matrix, while the multipliers may still need mending.
    level = jnp.maximum(level, least_gap / count)
    trust, bias = jnp.sqrt(reached), scaled_risk.times(scaled_witness)
    change, _, _, primal, dual = newton(
        refined,
        each(
            lambda p, ds, dz: level - p - trust * ds * dz, products, guess.slack, guess.multiplier
        ),
        Point(
            weights.size * level - square.head - trust * bias.head, -square.tail - trust * bias.tail
        ),
    )
    approach = _FAR + (_NEAR - _FAR) / jnp.maximum(jnp.maximum(primal, dual), 1)
    primal, dual = (approach / jnp.maximum(shrinkage, approach) for shrinkage in (primal, dual))
    return State(
        *jax.tree.map(lambda x, dx: x + primal * dx, state[:4], change[:4]),
        *jax.tree.map(lambda x, dx: x + dual * dx, state[4:], change[4:]),
    )


class _Progress(NamedTuple):
    state: State
    best: State
    error: Scalar
    bound: Scalar
    steps: Index


def solve_plan(markets: Periods, terms: Terms, tol: Scalar) -> Path:
    scale = markets.scale
    terms = terms._replace(rate=terms.rate / scale, cost=terms.cost / scale)
    # No one borrows above all that a unit could earn or save; more would spoil the scaling.
    tame = terms._replace(rate=jnp.minimum(terms.rate, 2 + 2 * jnp.max(terms.cost)))

    wanted = _MARGIN * allowed_gap(tol, 1, terms.limit)

    def advance(progress: _Progress) -> _Progress:
        state = _step(markets, tame, progress.state, wanted / 2)
        price = state.multiplier
        exposure = -_pull(markets, state.witness / jnp.maximum(jnp.linalg.norm(state.witness), 1))
        proof = Proof(exposure, price.buy - price.sell, tame.rate + price.most - price.least)
        bound = jnp.fmin(progress.bound, upper_bound(markets, terms, proof))
        weights = state.weights
        value = jnp.sum(markets.mean * weights - terms.cost * jnp.abs(terms.trades(weights)))
        value -= tame.rate @ (jnp.sum(weights, axis=1) - 1) + jnp.linalg.norm(state.risk.tail)
        outside = -jnp.min(_flat(_room(terms, weights, jnp.full_like(weights, jnp.inf))))
        error = jnp.maximum(jnp.abs(bound - value), outside)
        better = error < progress.error
        best, error = select(better, (state, error), (progress.best, progress.error))
        return _Progress(state, best, error, bound, progress.steps + 1)

    def unfinished(progress: _Progress) -> Flag:
        is_open = progress.error > wanted
        return is_open & (progress.steps < _MAX_STEPS) & jnp.isfinite(progress.state.risk.head)

    far = jnp.asarray(jnp.inf, scale.dtype)
    start = _start(markets, tame)
    _, best, _, bound, _ = lax.while_loop(
        unfinished, advance, _Progress(start, start, far, far, jnp.array(0))
    )

    def finished(size: Scalar) -> Path:
        slack, price = best.slack, best.multiplier
        still = (slack.buy < size * price.buy) & (slack.sell < size * price.sell)
        weights = settled(terms, best.weights, slack.empty < size * price.empty, still)
        return certify(markets, terms, tol, weights, bound)

    # A slack far under its multiplier is really 0. The boldest rounding that keeps the proof wins.
    trials = lax.map(finished, jnp.array([1.0, 1e-3, 0.0]) * len(terms.rate))
    choice = jnp.where(trials.converged.any(), jnp.argmax(trials.converged), 2)
    path = jax.tree.map(lambda field: field[choice], trials)
    in_scale = ("gamma", "cost", "expected_return", "volatility", "gap")
    return path._replace(**{name: scale * getattr(path, name) for name in in_scale})
