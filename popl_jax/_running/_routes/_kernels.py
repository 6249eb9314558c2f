"""Every compiled function. Market data are arguments, so only a new shape compiles again."""

from functools import partial
from typing import Any

import jax
from jaxtyping import Array, Float

from ...core._problem import Matrix, Moments, Region, Scalar, Solution, Vector
from ...core._solvers import (
    MODELS,
    SOLVERS,
    Choice,
    Frontier,
    Mix,
    best_mix,
    in_turn_on_cpu,
    solve_directly,
    trace,
)

Lanes = Float[Array, " lanes"]


@partial(jax.jit, static_argnums=0)
def prepare(method: str, mean: Vector, cov: Matrix) -> Any:
    """What all points of one market share."""
    market = Moments.of(mean, cov)
    return trace(market) if method == "frontier" else (market, SOLVERS[method].prepare(market))


def _mixes(weights: bool, frontier: Frontier, k: Lanes) -> Mix:
    mix = jax.vmap(best_mix, (None, 0))(frontier, k)
    return mix if weights else mix._replace(weights=None)  # type: ignore[arg-type]


mixes = jax.jit(_mixes, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def stacked_mixes(
    weights: bool,
    mean: Float[Array, "markets n"],
    cov: Float[Array, "markets n n"],
    k: Lanes,
) -> Mix:
    def one(mean: Vector, cov: Matrix, k: Lanes) -> Mix:
        return _mixes(weights, trace(Moments.of(mean, cov)), k)

    return jax.vmap(in_turn_on_cpu(one), (0, 0, None))(mean, cov, k)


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
