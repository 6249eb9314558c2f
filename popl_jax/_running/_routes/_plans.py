"""Plans over several periods, a batch of (α, L, M) at a time."""

import threading
from typing import Any

import numpy as np

from ..._base import Floats, load_lapack, risk_multiple, serial_blas
from ...core._planning import Terms
from .._batching import Fields, padded, spans
from .._options import RunOptions
from .._progress import progress_bar
from . import _kernels


def fill_plans(
    mean: Floats, cov: Floats, terms: Terms, points: list[Floats], options: RunOptions, out: Fields
) -> None:
    """`points` are flat α, L and M; `out` has one row for each."""
    load_lapack()
    placement, count, lock = options.placement, len(points[0]), threading.Lock()
    size = placement.batch_size(
        count, placement.most_lanes(3 * cov.size + 200 * mean.size, on_cpu=1)
    )
    lanes, prepared = [risk_multiple(points[0]), *points[1:]], dict[Any, Any]()
    with progress_bar(count, "plans", options.progress) as advance, serial_blas():

        def work(span: slice, device: Any) -> None:
            with lock:
                if device not in prepared:
                    prepared[device] = _kernels.periods(mean, cov)
            batch = (padded(lane[span], size, options.dtype) for lane in lanes)
            found = _kernels.plans(prepared[device], terms, *batch, options.tol)
            for name, array in out.items():
                array[span] = np.asarray(getattr(found, name))[: span.stop - span.start]
            advance(span.stop - span.start)

        placement.run(work, spans(count, size))
