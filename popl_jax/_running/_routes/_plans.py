"""Plans over several periods, a batch of (α, L, M) at a time.

A compiled call cannot be interrupted. So a large plan is taken a step at a time, and between steps
the host shows its progress and heeds Ctrl-C.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base import Floats, load_lapack, risk_multiple, serial_blas
from ...core._planning import Path, Periods, Planner, Terms, plan_scale
from .._batching import Fields, padded, spans
from .._options import RunOptions
from .._progress import Advance, progress_bar
from . import _kernels

_STEP_WORK = 2**31  # periods × assets³ that take a CPU a few tenths of a second
_PERIOD_WORK = 2**18  # what even a period of few assets costs, in those units
_PREPARING = 0.15  # of a plan's time


class _Stepper:
    def __init__(self, advance: Advance, stop: threading.Event) -> None:
        self._advance, self._stop = advance, stop

    def _call(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        if self._stop.is_set():
            raise CancelledError
        result = kernel(*arguments)
        try:
            return jax.block_until_ready(result)
        except KeyboardInterrupt:  # BLAS would crash if its threads were reset while it works
            jax.block_until_ready(result)
            raise

    def periods(self, mean: Floats, cov: Floats, at_once: int) -> Periods:
        scale, parts = plan_scale(jnp.asarray(mean), jnp.asarray(cov.diagonal(0, 1, 2))), []
        for span in spans(len(mean), at_once):
            parts.append(self._call(_kernels.periods, mean[span], cov[span], scale)[:-1])
            self._advance(_PREPARING * (span.stop - span.start) / len(mean))
        return Periods._make([*map(jnp.concatenate, zip(*parts, strict=True)), scale])

    def path(self, planner: Planner, shown: float) -> Path:
        """The bar stands at the share of the digits that are won, from `shown` on."""
        progress, first = self._call(_kernels.begin_plan, planner), shown
        while planner.is_open(progress):
            progress = self._call(_kernels.advance_plan, planner, progress)
            won = np.log(float(progress.error) / 10 + 1e-300) / np.log(float(planner.wanted) / 10)
            now = max(first + (1 - first) * min(won, 0.99), shown)
            self._advance(now - shown)
            shown = now
        self._advance(1 - shown)
        return jax.tree.map(lambda x: x[None], self._call(_kernels.finish_plan, planner, progress))


def fill_plans(
    mean: Floats, cov: Floats, terms: Terms, points: list[Floats], options: RunOptions, out: Fields
) -> None:
    """`points` are flat α, L and M; `out` has one row for each."""
    load_lapack()
    placement, count = options.placement, len(points[0])
    periods_at_once = max(_STEP_WORK // (mean.shape[1] ** 3 + _PERIOD_WORK), 1)
    is_large = periods_at_once < len(mean) or mean.shape[1] ** 3 > _STEP_WORK
    most = 1 if is_large else placement.most_lanes(3 * cov.size + 200 * mean.size, on_cpu=1)
    size = placement.batch_size(count, most)
    lanes, prepared = [risk_multiple(points[0]), *points[1:]], dict[Any, Any]()
    lock, stop = threading.Lock(), threading.Event()
    with progress_bar(count, "plans", options.progress) as advance, serial_blas():
        stepper = _Stepper(advance, stop)

        def work(span: slice, device: Any) -> None:
            with lock:
                if is_first := device not in prepared:
                    prepared[device] = (
                        stepper.periods(mean, cov, periods_at_once)
                        if is_large
                        else _kernels.periods(mean, cov)
                    )
            batch = [padded(lane[span], size, options.dtype) for lane in lanes]
            if is_large:
                own = terms.at(*(lane[0] for lane in batch))
                planner = Planner.of(prepared[device], *jax.device_put((own, options.tol)))
                found = stepper.path(planner, _PREPARING * is_first)
            else:
                found = _kernels.plans(prepared[device], terms, *batch, options.tol)
            for name, array in out.items():
                array[span] = np.asarray(getattr(found, name))[: span.stop - span.start]
            advance(0 if is_large else span.stop - span.start)

        placement.run(work, spans(count, size), stop)
