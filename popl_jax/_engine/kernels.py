"""Every compiled function. Market data are arguments, so only a new shape compiles again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from popl_jax._market.stack import made
from popl_jax.core._control import in_turn_on_cpu
from popl_jax.core._general import Answer, Program, optimum, optimum_near
from popl_jax.core._planning import (
    Path,
    Periods,
    Planner,
    PlanTerms,
    SolvedPlan,
    WholeMarket,
    prepare_periods,
    priced,
)
from popl_jax.core._problem import (
    Flag,
    Index,
    Mask,
    Matrix,
    Moments,
    Region,
    Rules,
    Scalar,
    Solution,
    Spread,
    Vector,
    Witness,
    allowed_gap,
    judged_whole,
    scores,
    upper_bound,
    volatility,
)
from popl_jax.core._solvers import (
    MODELS,
    SOLVERS,
    Choice,
    Frontier,
    Mix,
    best_mix,
    relax,
    row_prices,
    solve_directly,
    trace,
)

from .compiling import each, kernel

Lanes = Float[Array, " lanes"]


@kernel()
def frontier(mean: Vector, cov: Matrix, assets: Index, *tracing: Any) -> Frontier:
    """`tracing` are the further arguments of `trace`."""
    return trace(Moments.of(mean, cov, assets), *tracing)


@kernel(0)
def prepare(method: str, mean: Vector, cov: Matrix, assets: Index, scale: Scalar) -> Any:
    """Compute what all points of one market share. A working set uses the market's `scale`."""
    market = Moments.of(mean, cov, assets)._replace(scale=scale)
    return market, SOLVERS[method].prepare(market)


def _mixes(weights: bool, frontier: Frontier, k: Lanes) -> Mix:
    mix = jax.vmap(best_mix, (None, 0))(frontier, k)
    return mix if weights else mix._replace(weights=None)  # type: ignore[arg-type]


mixes = kernel(0)(_mixes)


@kernel(0, 1, 2, 3)
def stack(
    in_turn: bool,
    make: Callable[..., Any],
    width: int,
    dtype: np.dtype,
    shared: Any,
    own: list[Array],
    used: Index,
) -> tuple[Array, Array, dict[str, Array]]:
    """Padded means and covariances, with each market's scale and its figures for `held` mixes."""

    def one(own: list[Array]) -> tuple[Vector, Matrix, dict[str, Array]]:
        arguments, order, horizon, held = shared
        mean, cov = made(make, (*arguments, *own), order, horizon)
        market = Moments.of(mean, cov)
        facts = {"scale": market.scale}
        if held is not None:
            facts["held_mean"] = held @ mean
            facts["held_volatility"] = jax.vmap(volatility, (None, 0))(market, held)
        mean, cov = (jnp.pad(x, (0, width - mean.size), "edge").astype(dtype) for x in (mean, cov))
        return mean, cov, facts

    return each(in_turn, one, used, own)


@kernel(0, 1)
def stacked_mixes(
    in_turn: bool,
    weights: bool,
    mean: Float[Array, "markets n"],
    cov: Float[Array, "markets n n"],
    assets: Index,
    k: Lanes,
    rules: Rules | None,
    used: Index,
) -> Mix:
    def one(mean: Vector, cov: Matrix) -> Mix:
        return _mixes(weights, trace(Moments.of(mean, cov, assets), rules, k.max()), k)

    return each(in_turn, one, used, mean, cov)


@kernel()
def node_mixes(
    mean: Float[Array, "nodes n"],
    cov: Float[Array, "nodes n n"],
    rules: Rules,
    k: Scalar,
    ridge: Scalar,
) -> tuple[Mix, Array]:
    """The best mix and its rows' prices, for nodes that each have assets and rules of their own."""

    def one(mean: Vector, cov: Matrix, rules: Rules, k: Scalar, ridge: Scalar) -> tuple[Mix, Array]:
        frontier = trace(Moments.of(mean, cov), rules, k, ridge)
        mix = best_mix(frontier, k)
        gamma = jnp.where(frontier.best > -jnp.inf, mix.gamma, -jnp.inf)
        return mix._replace(gamma=gamma), row_prices(frontier, k)

    return jax.vmap(in_turn_on_cpu(one), (0, 0, 0, None, None))(mean, cov, rules, k, ridge)


periods = kernel()(prepare_periods)
begin_plan, finish_plan = kernel()(Planner.begin), kernel()(Planner.finish)


@kernel()
def advance_plan(planner: Planner, progress: Any, steps: Index) -> tuple[Any, Array]:
    """Take at most `steps` steps.

    Also return whether the plan is unfinished, its error and the error that is allowed.
    """
    last = progress.steps + steps
    progress = jax.lax.while_loop(
        lambda x: planner.is_open(x) & (x.steps < last), planner.advance, progress
    )
    return progress, jnp.stack([planner.is_open(progress), progress.error, planner.wanted])


def _each_plan(one: Callable[..., Any], *lanes: Any) -> Any:
    if lanes[0].size == 1:  # as on a CPU, where a plan is work enough for a thread
        return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], lanes)))
    return jax.vmap(one)(*lanes)


@kernel()
def plans(
    markets: Periods, terms: PlanTerms, k: Lanes, rate: Lanes, limit: Lanes, tol: Scalar
) -> SolvedPlan:
    return _each_plan(lambda *x: Planner.of(markets, terms.at(*x), tol).solve(), k, rate, limit)


@kernel()
def price_plans(
    whole: WholeMarket,
    terms: PlanTerms,
    found: SolvedPlan,
    k: Lanes,
    rate: Lanes,
    limit: Lanes,
    tol: Scalar,
) -> tuple[Path, Array, Vector]:
    path, is_open, by_lane = _each_plan(
        lambda *x: priced(whole, terms.at(*x[:3]), tol, x[3]), k, rate, limit, found
    )
    return path, is_open, by_lane.max(axis=0)


# Its passes over wide arrays are what the newer emitters run faster.
relaxed_nodes = jax.jit(jax.vmap(relax, (None, 0, 0, 0, 0, 0)))


@kernel()
def on_base(
    weights: Float[Array, "markets lanes n"], mean: Vector, cov: Matrix
) -> dict[str, Array]:
    """The mean and volatility of each market's mixes, evaluated in the base market."""
    market = Moments.of(mean, cov)
    risk = jax.vmap(in_turn_on_cpu(jax.vmap(volatility, (None, 0))), (None, 0))(market, weights)
    return {"base_mean": jnp.sum(weights * mean[None, None], axis=-1), "base_volatility": risk}


@kernel(0)
def points(
    method: str,
    prepared: tuple[Moments, Any],
    k: Lanes,
    rate: Lanes,
    limit: Lanes,
    cap: Vector | None,
    deposit_rate: Scalar | None,
    tol: Scalar,
) -> tuple[Solution, Witness, Lanes]:
    """Solve each point, and also return its dual point and the upper bound that this gives."""

    def one(k: Scalar, rate: Scalar, limit: Scalar) -> tuple[Solution, Witness, Scalar]:
        region = Region(rate, limit, cap, deposit_rate)
        solution, witness = solve_directly(method, *prepared, k, region, tol)
        return solution, witness, upper_bound(prepared[0], k, region, witness)

    return jax.vmap(one)(k, rate, limit)


@kernel()
def price_points(
    whole: tuple[Vector, Spread, Mask, Scalar],
    found: tuple[Solution, Witness, Lanes],
    k: Lanes,
    rate: Lanes,
    limit: Lanes,
    cap: Vector | None,
    deposit_rate: Scalar | None,
    tol: Scalar,
) -> tuple[Solution, Array, Vector]:
    """Extend the certificates that `points` found on a working set to the whole market.

    Also return which points need more assets, and each asset's score.
    """
    mean, spread, inside, scale = whole

    def one(found: tuple, k: Scalar, rate: Scalar, limit: Scalar) -> tuple[Solution, Flag, Vector]:
        (own, witness, own_bound), region = found, Region(rate, limit, cap, deposit_rate)
        slope = mean - k * spread.exposure(witness.exposure)
        bound = region.linear_maximum(slope, witness.price)
        solution, is_open = judged_whole(own, own_bound, bound, allowed_gap(tol, scale, limit))
        surplus = jnp.where(inside, 0, region.surplus(slope, witness.price, inside))
        return solution, is_open, scores(surplus, spread.sigma, is_open)

    solution, is_open, by_lane = jax.vmap(one)(found, k, rate, limit)
    return solution, is_open, by_lane.max(axis=0)


@kernel(0)
def choices(
    model: str, frontier: Frontier, parameter: Lanes, rate: Lanes, limit: Lanes, tol: Scalar
) -> Choice:
    def one(parameter: Scalar, rate: Scalar, limit: Scalar) -> Choice:
        return MODELS[model](frontier, parameter, Region(rate, limit), tol)

    return jax.vmap(one)(parameter, rate, limit)


@kernel(0)
def general(
    in_turn: bool, program: Program, scale: Scalar, lanes: dict[str, Lanes], used: Index
) -> Answer:
    """Run the general solver on a batch of problems.

    Each lane has its `allowed` gap. It may have its own `alpha`, `rate` and `limit`, and its own
    value of any number in the program.
    """

    def one(lane: dict[str, Any]) -> Answer:
        own = program._replace(**{name: x for name, x in lane.items() if name in Program._fields})
        if "alpha" in lane and own.hinges is not None:
            own = own._replace(hinges=own.hinges._replace(caps=own.hinges.caps / lane["alpha"]))
        if own.region is not None:
            own = own._replace(
                region=own.region._replace(rate=own.region.rate + lane["rate"], limit=lane["limit"])
            )
        return optimum(own, scale, lane["allowed"])

    return each(in_turn, one, used, lanes)


@kernel(0)
def general_near(
    in_turn: bool, program: Program, scale: Scalar, lanes: dict[str, Array], used: Index
) -> Answer:
    """Run the active-set solver on a batch, each lane with its `k`, `allowed` gap and `start`."""
    scaled = program.over(scale)
    cov = jnp.matmul(scaled.root.loadings[0], scaled.root.loadings[0].T, precision="highest")

    def one(lane: dict[str, Array]) -> Answer:
        own = scaled._replace(k=lane["k"])
        return optimum_near(own, cov, lane["start"], scale, lane["allowed"])

    return each(in_turn, one, used, lanes)
