"""Accelerated projected gradient (FISTA with restart) on the band.

σ(x) ≤ σ(y)/2 + xᵀCx/(2σ(y)) for all x, so k·C/σ(y) bounds the curvature of −γ from y and no line
search is needed. In turn

    C ≤ diag(1/reach) + stiffness·11ᵀ,

where the rank-one term takes the market factor, which would otherwise set the step, and the
diagonal evens out unlike volatilities. `Region.project` works in this metric.

γ has no curvature along the ray through x, where gradient steps crawl. After every few of them
comes an exact line search along that ray.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._control import select
from .._problem import (
    Candidate,
    Moments,
    PriceSearch,
    Region,
    Scalar,
    Vector,
    Witness,
    best_loan,
    quick_sum,
    variance,
    variance_noise,
    volatility,
)

MAX_STEPS = 2000
_ITERATIONS_PER_STEP = 10  # a certificate costs about two iterations
_PROJECTION_STEPS = 2  # in each iteration: one to find the price, and one to confirm it
_POWER_ITERATIONS = 24
_SPLIT = 0.25  # θ in ‖a + b‖² ≤ (1 + θ)‖a‖² + (1 + 1/θ)‖b‖²; also covers a low power estimate
_LEAST_VARIANCE = 1e-4  # of the largest: a riskless asset needs a finite step too
_LONGEST_STEP = 1e3  # of the total: a longer one only loses digits in the projection


class Model(NamedTuple):
    market: Moments
    reach: Vector
    stiffness: Scalar


class State(NamedTuple):
    weights: Vector
    lookahead: Vector
    momentum: Scalar
    price: Scalar
    search: PriceSearch  # of a projection that is under way


def prepare(market: Moments) -> Model:
    """Each asset's step length, from its variance and the market's curvature."""
    variances = market.sigma**2
    eps = jnp.finfo(variances.dtype).eps
    least = jnp.maximum(_LEAST_VARIANCE * jnp.max(variances), eps * market.scale**2)
    reach = 1 / jnp.maximum(variances, least)
    own = jnp.where(market.real, reach, 0)  # padding is capped at 0, and must not slow the rest
    centre, root = own / jnp.sum(own), jnp.sqrt(own)

    def power_step(_: int, vector: Vector) -> Vector:
        move = root * vector / jnp.maximum(jnp.linalg.norm(vector), eps)
        pull = (move - centre * jnp.sum(move)) @ market.cov
        return root * (pull - centre @ pull)

    start = jnp.cos(jnp.arange(reach.size, dtype=reach.dtype) ** 2)
    largest = jnp.linalg.norm(lax.fori_loop(0, _POWER_ITERATIONS, power_step, start))
    curvature = (1 + _SPLIT) * jnp.maximum(largest, _LEAST_VARIANCE)
    stiffness = (1 + 1 / _SPLIT) * jnp.maximum(variance(centre, market.cov), 0)
    return Model(market, reach / curvature, stiffness)


def init(model: Model, k: Scalar, region: Region) -> State:
    """Equal holdings, and their mean slope as the price, which spares the first projection."""
    widths = jnp.ones_like(model.reach) if region.cap is None else region.tight_cap()
    weights = region.clip(widths / jnp.maximum(jnp.sum(widths), 1))
    slope = model.market.mean - k * smooth_risk(weights, model.market)[1]
    return resumed(weights, quick_sum(weights * slope))


def resumed(weights: Vector, price: Scalar) -> State:
    return State(weights, weights, jnp.ones_like(price), price, PriceSearch.fresh(price.dtype))


def smooth_risk(weights: Vector, market: Moments) -> tuple[Scalar, Vector]:
    """√(σ² + ε²) and its gradient, for finite steps at the kink σ = 0.

    ε² exceeds the rounding error of σ², so the gradient is a valid exposure even at a hedge.
    """
    least = jnp.finfo(weights.dtype).eps ** 0.65 * market.scale
    smoothing, pull = least**2 + variance_noise(market.sigma @ weights), weights @ market.cov
    risk = jnp.sqrt(jnp.maximum(squared := quick_sum(weights * pull), 0) + smoothing)
    return risk, pull * ((squared > 0) / risk)


def _working_floor(region: Region) -> Scalar | None:
    """A floor on the iterates with a deposit, since no gradient at x = 0 shows the best mix."""
    if region.deposit_rate is None:
        return None
    smallest_cap = 1.0 if region.cap is None else jnp.min(jnp.where(region.cap > 0, region.cap, 1))
    return jnp.clip(smallest_cap, 1e-4, 1.0).astype(region.limit.dtype) / 8


def _ray_factor(
    market: Moments, k: Scalar, region: Region, weights: Vector, floor: Scalar | None = None
) -> Scalar:
    """The best feasible multiple of `weights`."""
    total = jnp.sum(weights)
    total = jnp.where(total > 0, total, 1)
    value = (market.mean @ weights - k * volatility(market, weights)) / total
    wanted = 1 + best_loan(value, region.rate, region.limit, region.deposit_rate)
    factor = (wanted if floor is None else jnp.maximum(wanted, floor)) / total
    if region.cap is None:
        return factor
    return jnp.minimum(factor, jnp.min(jnp.where(weights > 0, region.cap / weights, jnp.inf)))


def step(model: Model, k: Scalar, region: Region, state: State) -> State:
    """A block of accelerated projected gradient iterations.

    Each has a fixed number of the projection's steps, so that no lane and no GPU waits on a loop
    within it. A projection that needs more goes on in the next iteration, from the same point.
    """
    market, floor = model.market, _working_floor(region)
    longest = _LONGEST_STEP * (1 + region.limit) / (jnp.max(model.reach) * market.scale)
    least, metric, fresh = jnp.min(model.reach), 1 / model.reach, PriceSearch.fresh(k.dtype)

    def iteration(_: int, state: State) -> State:
        weights, lookahead, momentum, price, search = state
        risk, exposure = smooth_risk(lookahead, market)
        length = jnp.minimum(risk / k, longest)
        reach, pull = length * model.reach, (model.stiffness / length, quick_sum(lookahead), floor)
        ascent = lookahead + reach * (market.mean - k * exposure - price)
        for _ in range(_PROJECTION_STEPS):
            search = region.refined(search, ascent, reach, price, length * least, *pull)
        new = region.clip(ascent - search.shift * reach)
        overshot = ((lookahead - new) * (new - weights)) @ metric > 0
        momentum = jnp.where(overshot, 1, momentum)
        following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        ahead = new + (momentum - 1) / following * (new - weights)
        moved = State(new, ahead, following, price + search.shift, fresh)
        return select(search.done, moved, state._replace(search=search))

    state = lax.fori_loop(0, _ITERATIONS_PER_STEP, iteration, state)
    factor = _ray_factor(market, k, region, state.weights, floor)
    moves = jnp.abs(factor - 1) > region.rounding
    scaled = State(
        region.clip(factor * state.weights), factor * state.lookahead, *state[2:4], fresh
    )
    return select(moves, scaled, state)


def candidate(model: Model, k: Scalar, region: Region, state: State) -> Candidate:
    weights = state.weights
    witness = Witness(smooth_risk(weights, model.market)[1], state.price)
    if region.deposit_rate is not None:
        weights = region.clip(_ray_factor(model.market, k, region, weights) * weights)
    return Candidate(weights, witness)
