"""Each point by an iterative solver; and the barrier's retry of what another route failed."""

from typing import Any

import jax
import numpy as np

from ..._base import MAX_ASSETS, Floats, load_lapack, risk_multiple
from ...core._problem import allowed_gap, plain_rounding
from .._batching import Fields, allocate, field_types, flattened, keep_better
from .._options import RunOptions
from .._problem import Problem
from .._progress import Advance, silent
from . import _kernels
from ._route import Route, Shape

_CHUNK_WORK = 2**25  # points × n² that a direct solver gets through in a second or two


class DirectRoute(Route):
    def _most_lanes(self) -> int:
        n, placement = self._width, self.options.placement
        if self._solver == "barrier":
            return placement.most_lanes(3 * n * n + 64 * n, on_cpu=64)
        # Large markets keep wide batches all the same: they share each pass over the covariance.
        return max(placement.most_lanes(16 * n, on_cpu=128), 64)

    def _caps(self) -> Floats | None:
        """Caps of 0 keep the padding out."""
        cap, n = self.problem.cap, self.problem.n
        if self._solver == "barrier":
            return cap
        return np.pad(np.full(n, np.inf) if cap is None else cap, (0, self._width - n))

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        busy = 2 * self._most_lanes() * self.options.placement.count
        most = min(super().chunk_points(shapes, weights), _CHUNK_WORK // self.problem.n**2, 2**14)
        return max(most, busy)

    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        (alpha, rate, limit), flat = flattened((alpha, rate, limit), out)
        if self._solver == "barrier":
            load_lapack()
        shared = jax.tree.map(
            lambda value: np.asarray(value, self.options.dtype),
            (self._caps(), self.problem.deposit_rate, self.options.tol),
        )

        def kernel(*arguments: Any) -> Any:
            return _kernels.points(self._solver, *arguments, *shared)

        # A batch runs until its slowest lane ends, and like k take like numbers of steps.
        order = np.argsort(k := risk_multiple(alpha), kind="stable")
        self._run(kernel, (k, rate, limit), self._most_lanes(), flat, advance, order)


def retry_by_barrier(
    problem: Problem, options: RunOptions, failed: np.ndarray, lanes: list[Floats], out: Fields
) -> None:
    """Solve the failed points again by the barrier in float64, and keep what is better."""
    (index,) = np.nonzero(failed)
    if not index.size or problem.n > MAX_ASSETS:
        return
    again = allocate(field_types(np.dtype(float), "weights" in out), index.shape, problem.n)
    alpha, rate, limit = (lane[index] for lane in lanes)
    DirectRoute(problem, options.in_float64(), "barrier").fill(alpha, rate, limit, again)
    if options.dtype == np.float32:
        rounding = plain_rounding(np.float32, problem.scale, risk_multiple(alpha))
        again["gap"] += rounding * (1 + limit)
        again["converged"] &= again["gap"] <= allowed_gap(options.tol, problem.scale, limit)
    keep_better(out, index, again)
