"""One point by a named method, certified."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from ..._base import InputError
from .._problem import (
    Candidate,
    Flag,
    Moments,
    Region,
    Scalar,
    Solution,
    Witness,
    best_loan,
    certify,
)
from . import _barrier, _gradient
from ._frontier import trace
from ._loop import Solver, iterate, select
from ._separation import optimal_spot, witness_at

SOLVERS: dict[str, Solver] = {"gradient": _gradient, "barrier": _barrier}

# Long enough to carry a weight that is really 0 onto its bound, too short to disturb the rest.
_SETTLING_STEP = 1e-2

Outcome = tuple[Solution, Witness]


def check_method(method: str) -> None:
    if method not in ("auto", *SOLVERS):
        raise InputError(f"method={method!r} is unknown; choose 'auto', 'gradient' or 'barrier'.")


def _settled(market: Moments, k: Scalar, region: Region, interior: Candidate) -> Candidate:
    """One projected step, which turns an interior point's 1e-10 into an exact 0."""
    weights, (exposure, price) = interior
    reach = jnp.full_like(weights, _SETTLING_STEP * (1 + region.limit) / market.scale)
    moved = weights + reach * (market.mean - k * exposure - price)
    return interior._replace(weights=region.project(moved, reach, price).weights)


def solve_directly(
    method: str, market: Moments, model: Any, k: Scalar, region: Region, tol: Scalar
) -> Outcome:
    """`model` is what `SOLVERS[method].prepare` made of the market."""
    found = iterate(SOLVERS[method], market, model, k, region, tol)
    solution = certify(market, k, region, tol, found)
    if method == "barrier":
        settled = certify(market, k, region, tol, _settled(market, k, region, found))
        solution = select(settled.converged, settled, solution)
    return solution, found.witness


def _solve_by_frontier(market: Moments, k: Scalar, region: Region, tol: Scalar) -> Outcome:
    spot = optimal_spot(trace(market), k)
    ceiling = spot.mean() - k * spot.volatility()
    total = 1 + best_loan(ceiling, region.rate, region.limit, region.deposit_rate)
    witness, norm = witness_at(spot, k)
    exposure = witness.blend(spot.frontier.weights) @ market.cov / norm
    found = Candidate(total * spot.blend(spot.frontier.weights), Witness(exposure, ceiling))
    return certify(market, k, region, tol, found), found.witness


def solve_point(method: str, market: Moments, k: Scalar, region: Region, tol: Scalar) -> Outcome:
    if method != "auto":
        return solve_directly(method, market, SOLVERS[method].prepare(market), k, region, tol)
    if region.cap is None:
        first = _solve_by_frontier(market, k, region, tol)
    else:
        first = solve_point("gradient", market, k, region, tol)

    def retry(carry: tuple[Flag, Outcome]) -> tuple[Flag, Outcome]:
        again = solve_point("barrier", market, k, region, tol)
        keep = ~again[0].converged & (carry[1][0].gap <= again[0].gap)
        return jnp.array(False), select(keep, carry[1], again)

    # A loop of at most one turn: under vmap, `cond` would run the barrier every time.
    return lax.while_loop(lambda carry: carry[0], retry, (~first[0].converged, first))[1]
