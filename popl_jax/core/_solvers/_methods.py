"""One point by a named method, certified."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._control import in_turn_on_cpu, select
from .._problem import (
    Candidate,
    Moments,
    Region,
    Rules,
    Scalar,
    Solution,
    Vector,
    Witness,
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

# In units of rounding. Under rules there is no barrier, so a frontier that fails is traced again.
RIDGES = (1e3, 1e5, 1e7)


class Outcome(NamedTuple):
    """`slope` is the witness's μ − k·Cu; without caps only its largest entry matters."""

    solution: Solution
    slope: Vector | Scalar


def _settled(market: Moments, k: Scalar, region: Region, interior: Candidate) -> Candidate:
    """One projected step, which turns an interior point's 1e-10 into an exact 0."""
    weights, (exposure, price) = interior
    reach = jnp.full_like(weights, _SETTLING_STEP * (1 + region.limit) / market.scale)
    moved = weights + reach * (market.mean - k * exposure - price)
    return interior._replace(weights=region.project(moved, reach, price).weights)


def solve_directly(
    method: str, market: Moments, model: Any, k: Scalar, region: Region, tol: Scalar
) -> tuple[Solution, Witness]:
    """`model` is what `SOLVERS[method].prepare` made of the market."""
    found = iterate(SOLVERS[method], market, model, k, region, tol)
    solution = certify(market, k, region, tol, found)
    if method == "barrier":
        settled = certify(market, k, region, tol, _settled(market, k, region, found))
        solution = select(settled.converged, settled, solution)
    return solution, found.witness


def _solve_by_frontier(
    market: Moments,
    k: Scalar,
    region: Region,
    tol: Scalar,
    rules: Rules | None = None,
    ridge: Any = 0.0,
) -> Outcome:
    """By separation, so that a point costs O(n) and no product with the covariance."""
    mix = best_mix(trace(market, rules, ridge=ridge), k)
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


def solve_first(
    method: str, market: Moments, k: Scalar, region: Region, tol: Scalar, rules: Rules | None
) -> Outcome:
    """The named method, or what `auto` tries first."""

    def solve(market: Moments, rules: Any, k: Scalar, region: Region, tol: Scalar) -> Outcome:
        if method == "auto" and region.cap is None:
            return _solve_by_frontier(market, k, region, tol, rules)
        name = "gradient" if method == "auto" else method
        found = solve_directly(name, market, SOLVERS[name].prepare(market), k, region, tol)
        slope = market.mean - k * found[1].exposure
        return Outcome(found[0], jnp.max(slope) if region.cap is None else slope)

    return in_turn_on_cpu(solve, shared=2)(market, rules, k, region, tol)


def _better(first: Outcome, again: Outcome) -> Outcome:
    keep = ~again.solution.converged & ~(again.solution.gap < first.solution.gap)
    return select(keep & ~jnp.isnan(first.solution.gap), first, again)


def retry_by_barrier(first: Outcome, problem: tuple) -> Outcome:
    with jax.default_matmul_precision("highest"):
        return _better(first, solve_first("barrier", *problem))


def retry_with_ridges(first: Outcome, problem: tuple) -> Outcome:
    def attempt(best: Outcome, ridge: Scalar) -> tuple[Outcome, None]:
        market, k, region, tol, rules = problem
        again = _better(best, _solve_by_frontier(market, k, region, tol, rules, ridge))
        return select(best.solution.converged, best, again), None

    dtype = first.solution.gap.dtype
    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(attempt, first, jnp.array(RIDGES, dtype) * jnp.finfo(dtype).eps)[0]
