"""Which solver a problem takes, one certified point by that solver, and the retry if it fails."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from popl_jax._util import InputError

from .._control import in_sorted_blocks, in_turn_on_cpu, select
from .._problem import (
    AnyArray,
    Candidate,
    Moments,
    Region,
    Rules,
    Scalar,
    Solution,
    Vector,
    Witness,
    certify,
)
from . import _barrier, _gradient
from ._frontier import trace
from ._loop import Solver, iterate
from ._separation import best_mix, with_loan
from ._working_set import LEAST_ASSETS, warm_start

SOLVERS: dict[str, Solver] = {"gradient": _gradient, "barrier": _barrier}

# Long enough to carry a weight that is really 0 onto its bound, too short to disturb the rest.
_SETTLING_STEP = 1e-2

_BLOCK = 64  # lanes that share a working set

# In units of rounding. Under rules, a frontier that fails is traced again with each.
RIDGES = (1e3, 1e5, 1e7)


class Strategy(NamedTuple):
    """The solver to try first, and the one for the points that it cannot certify."""

    first: str  # "frontier", "general", or one of SOLVERS
    retry: str | None  # "barrier", or "frontier" with each of RIDGES


def strategy_for(
    method: str, has_caps: bool, has_rules: bool, is_general: bool = False
) -> Strategy:
    """Choose the solver and its retry, for both `core` and the host.

    The general solver takes whatever the special ones cannot.
    """
    if has_rules and method == "gradient":
        raise InputError(
            "method='gradient' cannot handle constraints. Use method='auto' or 'barrier'."
        )
    if is_general or (has_rules and (has_caps or method == "barrier")):
        return Strategy("general", None)
    if method != "auto":
        return Strategy(method, None)
    return Strategy("gradient" if has_caps else "frontier", "frontier" if has_rules else "barrier")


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
    method: str,
    market: Moments,
    model: Any,
    k: Scalar,
    region: Region,
    tol: Scalar,
    start: Any = None,
) -> tuple[Solution, Witness]:
    """`model` is what `SOLVERS[method].prepare` made of the market."""
    found = iterate(SOLVERS[method], market, model, k, region, tol, start)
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
    """Solve by separation, so that a point costs O(n) and no product with the covariance."""
    mix = best_mix(trace(market, rules, ridge=ridge), k)
    return Outcome(with_loan(mix, region, tol, market.scale), mix.gamma)


def _by_gradient(
    k: Scalar, market: Moments, model: Any, region: Region, tol: Scalar
) -> tuple[Solution, Witness]:
    start = warm_start(market, k, region, tol) if market.mean.size >= LEAST_ASSETS else None
    return solve_directly("gradient", market, model, k, region, tol, start)


def solve_with(
    solver: str, market: Moments, k: Scalar, region: Region, tol: Scalar, rules: Rules | None
) -> Outcome:
    """One point by "frontier", or by one of `SOLVERS`."""

    def solve(market: Moments, rules: Any, k: Scalar, region: Region, tol: Scalar) -> Outcome:
        if solver == "frontier":
            return _solve_by_frontier(market, k, region, tol, rules)
        model = SOLVERS[solver].prepare(market)
        if solver == "gradient":
            found = in_sorted_blocks(_by_gradient, _BLOCK)(k, market, model, region, tol)
        else:
            found = solve_directly(solver, market, model, k, region, tol)
        slope = market.mean - k * found[1].exposure
        return Outcome(found[0], jnp.max(slope) if region.cap is None else slope)

    return in_turn_on_cpu(solve, shared=2)(market, rules, k, region, tol)


def is_better(gap: AnyArray, converged: AnyArray | bool, first_gap: AnyArray) -> AnyArray:
    """Whether a second try replaces the first: if it is certified, or has the smaller gap."""
    return (gap < first_gap) | (first_gap != first_gap) | converged  # the second is for NaN


def _better(first: Outcome, again: Outcome) -> Outcome:
    new, old = again.solution, first.solution
    return select(is_better(new.gap, new.converged, old.gap), again, first)


def _retry_by_barrier(first: Outcome, problem: tuple) -> Outcome:
    with jax.default_matmul_precision("highest"):
        return _better(first, solve_with("barrier", *problem))


def _retry_with_ridges(first: Outcome, problem: tuple) -> Outcome:
    """Trace the frontier again with each ridge, until one is certified."""

    def attempt(best: Outcome, ridge: Scalar) -> tuple[Outcome, None]:
        market, k, region, tol, rules = problem
        again = _better(best, _solve_by_frontier(market, k, region, tol, rules, ridge))
        return select(best.solution.converged, best, again), None

    dtype = first.solution.gap.dtype
    with jax.default_matmul_precision("highest"):
        return jax.lax.scan(attempt, first, jnp.array(RIDGES, dtype) * jnp.finfo(dtype).eps)[0]


RETRIES = {"barrier": _retry_by_barrier, "frontier": _retry_with_ridges}
