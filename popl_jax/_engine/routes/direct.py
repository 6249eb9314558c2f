"""Each point by an iterative solver; and the barrier's retry of what another route failed."""

import threading
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from popl_jax._engine import kernels
from popl_jax._engine.batching import (
    Fields,
    allocate,
    field_types,
    flattened,
    keep_better,
    padded,
    padded_assets,
    padded_market,
    spans,
)
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import PerDevice
from popl_jax._engine.problem import Problem
from popl_jax._engine.progress import Advance, silent
from popl_jax._engine.working_set import (
    Pilot,
    Priced,
    WorkingSet,
    first_set,
    looks_dense,
    settle,
    width_for,
)
from popl_jax._market.factors import MOST_TRACED_WHOLE
from popl_jax._market.normal import risk_multiple
from popl_jax._util import MAX_ASSETS, Floats, load_lapack, serial_blas
from popl_jax.core._problem import allowed_gap, plain_rounding

from .route import Route, Shape

_CHUNK_WORK = 2**25  # points × n² that a direct solver gets through in a second or two
_USUAL_SET = 128
_LEAST_WORK = 2**20  # points × n² under which finding a working set saves nothing


class _Batches:
    """One solver on one working set."""

    def __init__(self, route: "DirectRoute", working: WorkingSet) -> None:
        self._problem, self._options, self._solver = route.problem, route.options, route.solver
        self.working, self._shared, n = working, PerDevice(), working.assets.size
        # The barrier's time grows as n³, so padding would cost it more than compiling does.
        self._width = n if self._solver == "barrier" else padded_assets(n)

    def most_lanes(self) -> int:
        n, placement = self._width, self._options.placement
        priced = 0 if self.working.is_whole else 2 * self._problem.n
        if self._solver == "barrier":
            return placement.most_lanes(3 * n * n + 64 * n + priced, on_cpu=64)
        # Large markets keep wide batches all the same: they share each pass over the covariance.
        return max(placement.most_lanes(16 * n + priced, on_cpu=128), 64)

    def _prepare(self) -> tuple[Any, Any, Any]:
        problem, working, dtype = self._problem, self.working, self._options.dtype
        part, scale = problem.only(working.assets), dtype.type(problem.scale)
        market = padded_market(part.mean, part.cov, self._width, dtype)
        prepared, cap = kernels.prepare(self._solver, *market, part.n, scale), part.cap
        if self._solver != "barrier":  # caps of 0 keep the padding out
            cap = np.pad(np.full(part.n, np.inf) if cap is None else cap, (0, self._width - part.n))
        if working.is_whole:
            return prepared, cap, None
        inside = working.widened(np.ones(part.n, bool))
        whole = problem.mean.astype(dtype), working.spread(problem.risk, dtype), inside, scale
        return prepared, cap, jax.device_put(whole)

    def solve(self, device: Any, lanes: list[Floats], tol: float) -> tuple[Any, ...]:
        """The solutions; and on a set, which of them want more assets, and the scores."""
        prepared, own_cap, whole = self._shared.get(device, self._prepare)
        own_cap, cap, *shared = jax.tree.map(
            lambda value: np.asarray(value, self._options.dtype),
            (own_cap, self._problem.cap, self._problem.deposit_rate, tol),
        )
        found = kernels.points(self._solver, prepared, *lanes, own_cap, *shared)
        if whole is None:
            return found[:1]
        return kernels.price_points(whole, found, *lanes, cap, *shared)


class DirectRoute(Route):
    def __init__(
        self, problem: Problem, options: RunOptions, solver: str, pilot: Pilot | None = None
    ) -> None:
        """Without a `pilot` it works on the whole market."""
        super().__init__(problem, options)
        self.solver, self._pilot = solver, pilot
        self._whole = _Batches(self, WorkingSet.whole(problem.n))

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        busy = 2 * self._whole.most_lanes() * self.options.placement.count
        quick = _CHUNK_WORK // min(self.problem.n, _USUAL_SET) ** 2
        return max(min(super().chunk_points(shapes, weights), quick, 2**14), busy)

    def _first_set(self, alpha: Floats, limit: Floats) -> WorkingSet:
        n, cap = self.problem.n, self.problem.cap
        is_small = alpha.size * n**2 < _LEAST_WORK or (cap is not None and n <= _USUAL_SET)
        if self._pilot is None or width_for(1, n) == n or (is_small and n <= MOST_TRACED_WHOLE):
            return self._whole.working
        if looks_dense(self.problem, risk_multiple(alpha.min(keepdims=True))[0]):
            return self._whole.working
        with serial_blas():
            return first_set(self._pilot.scores(alpha), cap, 1 + limit.max())

    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        (alpha, rate, limit), flat = flattened((alpha, rate, limit), out)
        if self.solver == "barrier":
            load_lapack()
        k, placement, n = risk_multiple(alpha), self.options.placement, self.problem.n
        lock = threading.Lock()

        @lru_cache(1)
        def on(working: WorkingSet) -> _Batches:
            return self._whole if working.is_whole else _Batches(self, working)

        def solve(working: WorkingSet, lanes: np.ndarray) -> Priced:
            batches, priced = on(working), Priced.empty(lanes.size, n)
            # The size is that for all the lanes, so that a second round compiles nothing.
            size = placement.batch_size(alpha.size, batches.most_lanes())

            def work(span: slice, device: Any) -> None:
                index = lanes[span]
                given = [padded(x[index], size, placement.dtype) for x in (k, rate, limit)]
                found, *shown = batches.solve(device, given, self.options.tol)
                fields = {name: np.asarray(x)[: index.size] for name, x in found._asdict().items()}
                fields["weights"] = working.widened(fields["weights"])
                for name, array in flat.items():
                    array[index] = fields[name]
                with lock:
                    advance(priced.add(span, fields["weights"], *shown) if shown else index.size)

            placement.run(work, spans(lanes.size, size))
            return priced

        # A batch runs until its slowest lane ends, and like k take like numbers of steps.
        order, working = np.argsort(k, kind="stable"), self._first_set(alpha, limit)
        pilots = placement.batch_size(alpha.size, on(working).most_lanes())
        with serial_blas() if not working.is_whole else nullcontext():
            settle(working, order, solve, pilots * (self.problem.cap is not None))


def retry_by_barrier(
    problem: Problem,
    options: RunOptions,
    failed: np.ndarray,
    lanes: list[Floats],
    out: Fields,
    pilot: Pilot | None = None,
) -> None:
    """Solve the failed points again by the barrier in float64, and keep what is better."""
    (index,) = np.nonzero(failed)
    if not index.size or (pilot is None and problem.n > MAX_ASSETS):
        return
    again = allocate(field_types(np.dtype(float), "weights" in out), index.shape, problem.n)
    alpha, rate, limit = (lane[index] for lane in lanes)
    DirectRoute(problem, options.in_float64(), "barrier", pilot).fill(alpha, rate, limit, again)
    if options.dtype == np.float32:
        rounding = plain_rounding(np.float32, problem.scale, risk_multiple(alpha))
        again["gap"] += rounding * (1 + limit)
        again["converged"] &= again["gap"] <= allowed_gap(options.tol, problem.scale, limit)
    keep_better(out, index, again)
