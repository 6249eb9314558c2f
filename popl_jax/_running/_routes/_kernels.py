"""Every compiled function. Market data are arguments, so only a new shape compiles again."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core._control import in_turn_on_cpu
from ...core._planning import Path, Periods, Planner, Terms, prepare_periods
from ...core._problem import (
    Index,
    Matrix,
    Moments,
    Region,
    Rules,
    Scalar,
    Solution,
    Vector,
    volatility,
)
from ...core._solvers import (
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
from .._stack import made

Lanes = Float[Array, " lanes"]


@partial(jax.jit, static_argnums=0)
def prepare(method: str, mean: Vector, cov: Matrix, assets: Index, *tracing: Any) -> Any:
    """What all points of one market share. `tracing` are the further arguments of `trace`."""
    market = Moments.of(mean, cov, assets)
    if method == "frontier":
        return trace(market, *tracing)
    return market, SOLVERS[method].prepare(market)


def _mixes(weights: bool, frontier: Frontier, k: Lanes) -> Mix:
    mix = jax.vmap(best_mix, (None, 0))(frontier, k)
    return mix if weights else mix._replace(weights=None)  # type: ignore[arg-type]


mixes = jax.jit(_mixes, static_argnums=0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def stack(
    make: Callable[..., Any], width: int, dtype: Any, shared: Any, own: list[Array]
) -> tuple[Array, Array, dict[str, Array]]:
    """Padded means and covariances; and each market's scale, and what it makes of `held` mixes."""

    def one(shared: Any, own: list[Array]) -> tuple[Vector, Matrix, dict[str, Array]]:
        arguments, order, horizon, held = shared
        mean, cov = made(make, (*arguments, *own), order, horizon)
        market = Moments.of(mean, cov)
        facts = {"scale": market.scale}
        if held is not None:
            facts["held_mean"] = held @ mean
            facts["held_volatility"] = jax.vmap(volatility, (None, 0))(market, held)
        mean, cov = (jnp.pad(x, (0, width - mean.size), "edge").astype(dtype) for x in (mean, cov))
        return mean, cov, facts

    return jax.vmap(in_turn_on_cpu(one), (None, 0))(shared, own)


@partial(jax.jit, static_argnums=0)
def stacked_mixes(
    weights: bool,
    mean: Float[Array, "markets n"],
    cov: Float[Array, "markets n n"],
    assets: Index,
    k: Lanes,
    rules: Rules | None = None,
) -> Mix:
    def one(mean: Vector, cov: Matrix, assets: Index, k: Lanes, rules: Rules | None) -> Mix:
        return _mixes(weights, trace(Moments.of(mean, cov, assets), rules), k)

    return jax.vmap(in_turn_on_cpu(one), (0, 0, None, None, None))(mean, cov, assets, k, rules)


@jax.jit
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


periods = jax.jit(prepare_periods)
begin_plan, advance_plan = jax.jit(Planner.begin), jax.jit(Planner.advance)
finish_plan = jax.jit(Planner.finish)


@jax.jit
def plans(markets: Periods, terms: Terms, k: Lanes, rate: Lanes, limit: Lanes, tol: Scalar) -> Path:
    def one(
        markets: Periods, terms: Terms, k: Scalar, rate: Scalar, limit: Scalar, tol: Scalar
    ) -> Path:
        return Planner.of(markets, terms.at(k, rate, limit), tol).solve()

    if k.size == 1:  # as on a CPU, where a plan is work enough for a thread
        return jax.tree.map(lambda x: x[None], one(markets, terms, k[0], rate[0], limit[0], tol))
    return jax.vmap(one, (None, None, 0, 0, 0, None))(markets, terms, k, rate, limit, tol)


relaxed_nodes = jax.jit(jax.vmap(relax, (None, 0, 0, 0, 0, 0)))


@jax.jit
def on_base(
    weights: Float[Array, "markets lanes n"], mean: Vector, cov: Matrix
) -> dict[str, Array]:
    """What each market's mixes are worth in another."""
    market = Moments.of(mean, cov)
    risk = jax.vmap(in_turn_on_cpu(jax.vmap(volatility, (None, 0))), (None, 0))(market, weights)
    return {"base_mean": jnp.sum(weights * mean[None, None], axis=-1), "base_volatility": risk}


@partial(jax.jit, static_argnums=0)
def points(
    method: str,
    prepared: tuple[Moments, Any],
    k: Lanes,
    rate: Lanes,
    limit: Lanes,
    cap: Vector | None,
    deposit_rate: Scalar | None,
    tol: Scalar,
) -> Solution:
    def one(k: Scalar, rate: Scalar, limit: Scalar) -> Solution:
        return solve_directly(method, *prepared, k, Region(rate, limit, cap, deposit_rate), tol)[0]

    return jax.vmap(one)(k, rate, limit)


@partial(jax.jit, static_argnums=0)
def choices(
    model: str, frontier: Frontier, parameter: Lanes, rate: Lanes, limit: Lanes, tol: Scalar
) -> Choice:
    def one(parameter: Scalar, rate: Scalar, limit: Scalar) -> Choice:
        return MODELS[model](frontier, parameter, Region(rate, limit), tol)

    return jax.vmap(one)(parameter, rate, limit)
