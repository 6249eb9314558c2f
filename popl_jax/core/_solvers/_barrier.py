"""Primal-dual log-barrier interior point, with Mehrotra's predictor and corrector.

With C = AAᵀ, and z = (holdings, unused loan, deposit)/(1 + M), the problem is the cone program

    maximise c·z − τ    subject to  Σz = 1,  0 ≤ z ≤ width,  τ ≥ ‖k·Aᵀx‖.

The cone has a barrier of its own, so σ = 0 is no special case, and its multiplier (1, λ) is the
certificate's witness: the exposure is −Aλ. Each step factors one n × n matrix.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._control import in_turn_on_cpu
from .._problem import Candidate, Matrix, Moments, Region, Scalar, Vector, Witness
from . import _mehrotra as mehrotra
from ._cone import Point, Scaling, Turn

MAX_STEPS = 60
_NEAR = 0.998
_EIGENVALUE_ULPS = 8  # of the largest: smaller ones are the eigensolver's noise
_RIDGE_ULPS = 16  # keeps the factorisation alive along flat directions, such as duplicate assets

Extended = Float[Array, " n+2"]
Sides = Float[Array, "2 n+2"]  # lower bounds, then upper bounds


class Model(NamedTuple):
    """The market in units of its scale."""

    mean: Vector
    sigma: Vector
    factor: Matrix
    gram: Matrix
    scale: Scalar


class State(NamedTuple):
    slack: Sides
    multiplier: Sides
    price: Scalar
    risk: Point
    witness: Vector


class _Problem(NamedTuple):
    gain: Extended
    width: Extended
    bounded: Bool[Array, "2 n+2"]


class _Goal(NamedTuple):
    """A wanted change in the complementarity products, reduced to one right-hand `side`."""

    products: Sides
    scaled_sum: Point
    aim: Point
    force: Extended
    budget: Scalar
    side: Vector


class _Move(NamedTuple):
    change: State
    turn: Turn
    primal_shrinkage: Scalar
    dual_shrinkage: Scalar


def prepare(market: Moments) -> Model:
    """The market in units of its scale, with a square root of its covariance."""
    # The correlations are factored, so that a quiet asset keeps its digits beside a wild one.
    unit = jnp.where(market.sigma > 0, market.sigma, 1)
    values, vectors = jnp.linalg.eigh(market.cov / unit[None] / unit[:, None])
    noise = _EIGENVALUE_ULPS * jnp.finfo(values.dtype).eps * values[-1]
    sigma = market.sigma / market.scale
    factor = sigma[:, None] * vectors * jnp.sqrt(jnp.where(values > noise, values, 0))[None]
    return Model(market.mean / market.scale, sigma, factor, factor @ factor.T, market.scale)


def _problem(model: Model, region: Region) -> _Problem:
    """The region as a simplex in a box, scaled to a total of 1."""
    box = region.box(model.mean.size)
    # No one borrows above the best mean; a still higher rate would only spoil the scaling.
    bank = jnp.minimum(box.bank_rates / model.scale, jnp.max(model.mean) + 1)
    width = box.widths / (1 + region.limit)
    movable = width > jnp.finfo(width.dtype).eps
    bounded = jnp.stack([movable, movable & jnp.isfinite(width)])
    return _Problem(jnp.concatenate([model.mean, bank]), width, bounded)


def init(model: Model, k: Scalar, region: Region) -> State:
    """A point well inside the box, with centred multipliers."""
    problem, n = _problem(model, region), model.mean.size
    widths = jnp.where(jnp.isfinite(problem.width), problem.width, 2 / n)
    point = widths / jnp.sum(widths)
    # Caps that just reach the least total leave no interior: start a hair inside them.
    headroom = jnp.maximum(widths - point, jnp.finfo(widths.dtype).eps ** 0.5 * widths)
    slack = jnp.stack([point, jnp.where(problem.bounded[1], headroom, 1)])
    tail = k * (point[:n] @ model.factor)
    level = mehrotra.CENTRING * (0.1 + jnp.linalg.norm(tail)) / n
    risk = mehrotra.central_risk(tail, n * level)
    multiplier = jnp.where(problem.bounded, level / jnp.where(problem.bounded, slack, 1), 0)
    price = jnp.max(model.mean) + level * n / 2
    return State(slack, multiplier, price, risk, -tail / risk.head)


def _substitute(upper: Matrix, side: Vector) -> Vector:
    solve = partial(lax.linalg.triangular_solve, upper.T, left_side=True, lower=True)
    return solve(solve(side), transpose_a=True)


@in_turn_on_cpu
def _factorise_and_solve(
    gram: Matrix,
    weight: Scalar,
    spike: Vector,
    tie: Scalar,
    free: Vector | None,
    diagonal: Vector,
    sides: Float[Array, "2 n"],
) -> tuple[Matrix, Float[Array, "2 n"]]:
    """The Cholesky factor of the Newton matrix, and the solutions for `sides`."""
    # tie − spike·spikeᵀ as a product: XLA's CPU code for the broadcasts is slower than its GEMM.
    ones = jnp.ones_like(spike)
    matrix = weight * gram + jnp.stack([spike, ones], axis=1) @ jnp.stack([-spike, tie * ones])
    if free is not None:
        matrix *= jnp.outer(free, free)
    matrix += jnp.eye(len(gram), dtype=gram.dtype) * diagonal[None]
    # LAPACK works on columns; the transposes make that free.
    upper = lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    return upper, _substitute(upper, sides.T).T


def step(model: Model, k: Scalar, region: Region, state: State) -> State:
    """One predictor-corrector step of the interior-point method."""
    problem, n = _problem(model, region), model.mean.size
    bounded, movable = problem.bounded, problem.bounded[0]
    point, multiplier = state.slack[0], state.multiplier
    slack = jnp.where(bounded, state.slack, 1)
    signs = jnp.array([[1], [-1]], point.dtype)
    cone = Scaling.of(state.risk, Point(jnp.ones_like(k), state.witness))
    eta_squared = cone.eta**2

    def through_factor(vector: Vector) -> Vector:
        return k * (model.factor @ vector)

    # The two bank variables are eliminated. γ is flat along x, so the budget row is folded into
    # the matrix with the weight `tie`, which keeps it definite.
    curvature = jnp.sum(multiplier / slack, axis=0)
    bank_give = jnp.where(movable[n:], 1 / jnp.where(movable[n:], curvature[n:], 1), 0)
    give = jnp.sum(bank_give)
    full_tie = (k * (model.sigma @ point[:n]) / jnp.sum(point)) ** 2 / eta_squared
    untied = 1 / (1 + full_tie * give)
    tie = full_tie * untied
    free = movable[:n].astype(point.dtype)
    spike = through_factor(cone.axis.tail) * jnp.sqrt(cone.bend / eta_squared)
    ridge = _RIDGE_ULPS * jnp.finfo(point.dtype).eps * ((k * model.sigma) ** 2 / eta_squared + tie)
    diagonal = jnp.where(movable[:n], curvature[:n] + ridge, 1)
    stationarity = problem.gain - state.price + jnp.sum(signs * multiplier, axis=0)

    def goal_for(products: Sides, cone_product: Point) -> _Goal:
        scaled_sum, aim = cone.wanted(cone_product)
        force = stationarity + jnp.sum(signs * products / slack, axis=0)
        budget = 1 - jnp.sum(point) - bank_give @ force[n:]
        risk_force = through_factor(state.witness + cone.response(aim.tail))
        side = free * (force[:n] + risk_force + tie * budget)
        return _Goal(products, scaled_sum, aim, force, budget, side)

    def newton(goal: _Goal, solved: Vector) -> _Move:
        products, scaled_sum, aim, force, budget, _ = goal
        d_price = (jnp.sum(solved) - budget) / (untied * jnp.sum(per_price) + give)
        d_holdings = solved - untied * d_price * per_price
        d_point = jnp.concatenate([d_holdings, bank_give * (force[n:] - d_price)])
        d_slack = jnp.where(bounded, signs * d_point[None], 0)
        d_multiplier = (products - multiplier * d_slack) / slack
        turn = cone.turn(scaled_sum, aim, k * (d_holdings @ model.factor))
        dual_fall = jnp.max(-d_multiplier / jnp.where(bounded, multiplier, 1))
        return _Move(
            State(d_slack, d_multiplier, d_price, turn.risk, turn.witness),
            turn,
            jnp.maximum(jnp.max(-d_slack / slack), cone.shrinkage(turn.scaled_risk)),
            jnp.maximum(dual_fall, cone.shrinkage(turn.scaled_witness)),
        )

    products, square = slack * multiplier, cone.scaled.times(cone.scaled)
    goal = goal_for(-products, Point(-square.head, -square.tail))
    mask = None if region.cap is None else free  # only a cap of 0 removes a holding
    upper, (per_price, solved) = _factorise_and_solve(
        model.gram, k**2 / eta_squared, spike, tie, mask, diagonal, jnp.stack([free, goal.side])
    )
    guess = newton(goal, solved)
    # The cone's barrier weighs as much as all n bounds together. At weight 1 the path hugs the
    # cone's curved wall, which takes half as many steps again.
    average = (jnp.sum(products) + square.head) / (jnp.sum(bounded, dtype=point.dtype) + n)
    reached = mehrotra.reach(guess.primal_shrinkage, guess.dual_shrinkage)
    level = mehrotra.next_level(average, reached)
    # The correction grows as 1/reached², and taken whole after a short predictor it can stall.
    trust = jnp.minimum(jnp.sqrt(reached), 4 * reached**2)
    bias = guess.change.slack * guess.change.multiplier
    goal = goal_for(
        jnp.where(bounded, level - products - trust * bias, 0),
        mehrotra.corrected(square, guess.turn, n * level, trust),
    )
    move = newton(goal, in_turn_on_cpu(_substitute)(upper, goal.side))
    primal, dual = mehrotra.step_lengths(move.primal_shrinkage, move.dual_shrinkage, _NEAR)
    change = move.change
    return State(
        state.slack + primal * change.slack,
        multiplier + dual * change.multiplier,
        state.price + dual * change.price,
        Point(
            state.risk.head + primal * change.risk.head,
            state.risk.tail + primal * change.risk.tail,
        ),
        state.witness + dual * change.witness,
    )


def candidate(model: Model, k: Scalar, region: Region, state: State) -> Candidate:
    point = state.slack[0]
    weights = region.clip(point[: model.mean.size] * ((1 + region.limit) / jnp.sum(point)))
    direction = state.witness / jnp.maximum(jnp.linalg.norm(state.witness), 1)
    exposure = -model.scale * (model.factor @ direction)
    return Candidate(weights, Witness(exposure, model.scale * state.price))
