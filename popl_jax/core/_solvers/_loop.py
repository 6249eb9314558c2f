"""The one loop that drives the iterative solvers.

It keeps the best weights and the best witness seen, which need not come from the same step, and
stops when they close the gap. A step that breaks down therefore loses nothing.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax

from .._control import select
from .._problem import (
    Candidate,
    Flag,
    Index,
    Moments,
    Region,
    Scalar,
    Vector,
    allowed_gap,
    gamma,
    upper_bound,
)

# Aim under the tolerance, so that rounding in the final check cannot tip a point over it.
_MARGIN = 0.9


class Solver(Protocol):
    """A module with these names. `prepare` does the work that all points of a market share."""

    MAX_STEPS: int

    def prepare(self, market: Moments) -> Any: ...
    def init(self, model: Any, k: Scalar, region: Region) -> Any: ...
    def step(self, model: Any, k: Scalar, region: Region, state: Any) -> Any: ...
    def candidate(self, model: Any, k: Scalar, region: Region, state: Any) -> Candidate: ...


class _Progress(NamedTuple):
    state: Any
    best: Candidate
    value: Scalar
    bound: Scalar
    alive: Flag
    steps: Index


def iterate(
    solver: Solver,
    market: Moments,
    model: Any,
    k: Scalar,
    region: Region,
    tol: Scalar,
    state: Any = None,
    most_steps: int | None = None,
) -> Candidate:
    """Step until the gap is small enough or stalls, and return the best candidate."""
    target = _MARGIN * allowed_gap(tol, market.scale, region.limit)

    def score(weights: Vector) -> Scalar:
        return jnp.where(region.contains(weights), gamma(market, k, region, weights), -jnp.inf)

    def advance(progress: _Progress) -> _Progress:
        state = solver.step(model, k, region, progress.state)
        new = solver.candidate(model, k, region, state)
        value, bound = score(new.weights), upper_bound(market, k, region, new.witness)
        # γ is flat at its peak, so among values equal to rounding the later weights are truer.
        rounding = 4 * jnp.finfo(value.dtype).eps * market.scale * (1 + region.limit)
        better, tighter = value >= progress.value - rounding, bound < progress.bound
        return _Progress(
            state,
            Candidate(
                jnp.where(better, new.weights, progress.best.weights),
                select(tighter, new.witness, progress.best.witness),
            ),
            jnp.where(better, value, progress.value),
            jnp.where(tighter, bound, progress.bound),
            ~jnp.isnan(bound),
            progress.steps + 1,
        )

    def unfinished(progress: _Progress) -> Flag:
        is_open = progress.bound - progress.value > target
        return is_open & progress.alive & (progress.steps < (most_steps or solver.MAX_STEPS))

    state = solver.init(model, k, region) if state is None else state
    first = solver.candidate(model, k, region, state)
    value, bound = score(first.weights), upper_bound(market, k, region, first.witness)
    start = _Progress(state, first, value, bound, jnp.array(True), jnp.array(0))
    return lax.while_loop(unfinished, advance, start).best
