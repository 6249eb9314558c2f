"""One point by a named method, certified."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._base import InputError
from .._control import in_turn_on_cpu, select
from .._problem import (
    Candidate,
    Moments,
    Region,
    Scalar,
    Solution,
    Vector,
    allowed_gap,
    best_loan,
    certify,
)
from . import _barrier, _gradient
from ._frontier import trace
from ._loop import Solver, iterate
from ._separation import best_mix

SOLVERS: dict[str, Solver] = {"gradient": _gradient, "barrier": _barrier}

# Long enough to carry a weight that is really 0 onto its bound, too short to disturb the rest.
_SETTLING_STEP = 1e-2


class Outcome(NamedTuple):
    """`slope` is the witness's μ − k·Cu; without caps only its largest entry matters."""

    solution: Solution
    slope: Vector | Scalar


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
    slope = market.mean - k * found.witness.exposure
    return Outcome(solution, jnp.max(slope) if region.cap is None else slope)


def _solve_by_frontier(market: Moments, k: Scalar, region: Region, tol: Scalar) -> Outcome:
    """By separation, so that a point costs O(n) and no product with the covariance."""
    mix = best_mix(trace(market), k)
    loan = best_loan(mix.gamma, region.rate, region.limit, region.deposit_rate)
    total, interest = 1 + loan, region.interest(loan)
    # The true ceiling is at most `gap` higher; each unit of that adds the amount then invested.
    gap = mix.gap * (1 + (mix.gamma + mix.gap > region.rate) * region.limit)
    solution = Solution(
        total * mix.gamma - interest,
        total * mix.weights,
        loan,
        total * mix.expected_return - interest,
        total * mix.volatility,
        gap,
        gap <= allowed_gap(tol, market.scale, region.limit),
    )
    return Outcome(solution, mix.gamma)


def solve_first(method: str, market: Moments, k: Scalar, region: Region, tol: Scalar) -> Outcome:
    """The named method, or what `auto` tries first."""

    def solve(market: Moments, k: Scalar, region: Region, tol: Scalar) -> Outcome:
        if method == "auto" and region.cap is None:
            return _solve_by_frontier(market, k, region, tol)
        name = "gradient" if method == "auto" else method
        return solve_directly(name, market, SOLVERS[name].prepare(market), k, region, tol)

    return in_turn_on_cpu(solve, shared=1)(market, k, region, tol)


def retry_by_barrier(first: Outcome, problem: tuple[Moments, Scalar, Region, Scalar]) -> Outcome:
    with jax.default_matmul_precision("highest"):
        again = solve_first("barrier", *problem)
    keep = ~again.solution.converged & (first.solution.gap <= again.solution.gap)
    return select(keep, first, again)
