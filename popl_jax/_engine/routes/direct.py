"""Each point on its own, by the gradient or the barrier method."""

import copy
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from popl_jax._engine import kernels
from popl_jax._engine.batching import (
    Fields,
    flattened,
    padded_assets,
    padded_market,
)
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import PerDevice
from popl_jax._engine.problem import Problem
from popl_jax._engine.progress import Advance, silent
from popl_jax._engine.working_set import (
    Pilot,
    Pricing,
    WorkingSet,
    first_set,
    looks_dense,
    solve_on_sets,
    width_for,
)
from popl_jax._market.factors import MOST_TRACED_WHOLE
from popl_jax._market.normal import risk_multiple
from popl_jax._util import MAX_ASSETS, Floats, load_lapack, serial_blas
from popl_jax.core._problem import Solution

from .route import Fill, Route, Shape

_CHUNK_WORK = 2**25  # points × n² that a direct solver gets through in a second or two
_USUAL_SET = 128
_LEAST_WORK = 2**18  # points × n² under which finding a working set saves nothing


class _PointSolver:
    """An iterative solver on one working set."""

    reports_progress = False

    def __init__(self, route: "DirectRoute", working: WorkingSet) -> None:
        self._problem, self._options, self._solver = route.problem, route.options, route.solver
        self.working, self._shared, n = working, PerDevice(), working.assets.size
        # The barrier's time grows as n³, so padding would cost it more than compiling does.
        self._width = padded_assets(n) if working.is_whole and self._solver != "barrier" else n
        priced, placement = 0 if working.is_whole else 2 * route.problem.n, route.options.placement
        if self._solver == "barrier":
            self.most_lanes = placement.most_lanes(3 * n * n + 64 * n + priced, on_cpu=64)
        else:  # wide even for a large market, since lanes share each pass over the covariance
            self.most_lanes = max(placement.most_lanes(16 * self._width + priced, on_cpu=128), 64)

    def at(self, options: RunOptions) -> "_PointSolver":
        """The same prepared market, for another tolerance."""
        other = copy.copy(self)
        other._options = options
        return other

    def _prepare(self) -> tuple[Any, Any, Any]:
        """The solver's data for the working set, the set's caps, and the data to price the rest."""
        problem, working, dtype = self._problem, self.working, self._options.dtype
        part, scale = problem.only(working.assets), dtype.type(problem.scale)
        market = padded_market(part.mean, part.cov, self._width, dtype)
        prepared, cap = kernels.prepare(self._solver, *market, part.n, scale), part.cap
        if self._solver != "barrier" and working.is_whole:  # caps of 0 keep the padding out
            cap = np.pad(np.full(part.n, np.inf) if cap is None else cap, (0, self._width - part.n))
        if working.is_whole:
            return prepared, cap, None
        inside = working.widened(np.ones(part.n, bool))
        whole = problem.mean.astype(dtype), working.spread(problem.risk, dtype), inside, scale
        return prepared, cap, jax.device_put(whole)

    def solve(self, device: jax.Device, *lanes: Floats) -> tuple[Solution, Pricing | None]:
        prepared, own_cap, whole = self._shared.get(device, self._prepare)
        own_cap, cap, *shared = jax.tree.map(
            lambda value: np.asarray(value, self._options.dtype),
            (own_cap, self._problem.cap, self._problem.deposit_rate, self._options.tol),
        )
        found = kernels.points(self._solver, prepared, *lanes, own_cap, *shared)
        solution, *pricing = (
            found[:1] if whole is None else kernels.price_points(whole, found, *lanes, cap, *shared)
        )
        weights = self.working.widened(np.asarray(solution.weights))
        return solution._replace(weights=weights), Pricing.of(*pricing) if pricing else None


class DirectRoute(Route):
    def __init__(
        self, problem: Problem, options: RunOptions, solver: str, pilot: Pilot | None = None
    ) -> None:
        """Without a `pilot` to choose a working set, the route works on the whole market."""
        super().__init__(problem, options)
        self.solver, self._pilot = solver, pilot
        self._whole = _PointSolver(self, WorkingSet.whole(problem.n))

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        busy = 2 * self._whole.most_lanes * self.options.placement.count
        quick = _CHUNK_WORK // min(self.problem.n, _USUAL_SET) ** 2
        return max(min(super().chunk_points(shapes, weights), quick, 2**14), busy)

    def _first_set(self, alpha: Floats, limit: Floats) -> WorkingSet:
        """The pilot's assets; or the whole market, where a set would save nothing."""
        n, cap = self.problem.n, self.problem.cap
        is_small = alpha.size * n**2 < _LEAST_WORK
        if n <= _USUAL_SET:  # a set saves less here, and takes as long to compile
            is_small = cap is not None or alpha.size * n**2 < 4 * _LEAST_WORK
        if self._pilot is None or width_for(1, n) == n or (is_small and n <= MOST_TRACED_WHOLE):
            return self._whole.working
        if looks_dense(self.problem, risk_multiple(alpha.min(keepdims=True))[0]):
            return self._whole.working
        with serial_blas():
            return first_set(self._pilot.scores(alpha), cap, 1 + limit.max())

    def solve_chunk(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        (alpha, rate, limit), flat = flattened((alpha, rate, limit), out)
        if self.solver == "barrier":
            load_lapack()
        first, placement = self._first_set(alpha, limit), self.options.placement

        @lru_cache(1)
        def solver_on(working: WorkingSet) -> _PointSolver:
            return self._whole.at(self.options) if working.is_whole else _PointSolver(self, working)

        pilots = placement.batch_size(alpha.size, solver_on(first).most_lanes)
        pilots *= self.problem.cap is not None
        lanes = [risk_multiple(alpha), rate, limit]
        with serial_blas() if not first.is_whole else nullcontext():
            solve_on_sets(first, solver_on, lanes, flat, placement, pilots, advance)


def by_barrier(problem: Problem, options: RunOptions, pilot: Pilot | None = None) -> list[Fill]:
    """The attempts for `retry`: the barrier method, unless the market is too large for it."""
    if pilot is None and problem.n > MAX_ASSETS:
        return []
    return [DirectRoute(problem, options.in_float64(), "barrier", pilot).solve_chunk]
