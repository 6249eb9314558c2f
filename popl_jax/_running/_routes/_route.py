"""What every route offers, and the batching that they share."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np

from ..._base import Floats
from .._batching import (
    Fields,
    allocate,
    box_shape,
    boxes,
    field_types,
    padded,
    padded_assets,
    padded_market,
    part,
    spans,
    unpadded,
)
from .._options import RunOptions
from .._problem import Problem
from .._progress import Advance, progress_bar, silent
from . import _kernels

Shape = tuple[int, ...]

_CHUNK_POINTS = 2**20  # 41 MB of results
_CHUNK_WEIGHTS = 2**22  # 34 MB


class Route(ABC):
    """Solves one market. A route supplies `fill`, and callers ask for `mixes` or `points`."""

    def __init__(self, problem: Problem, options: RunOptions, solver: str) -> None:
        self.problem, self.options, self._solver = problem, options, solver
        # The barrier's time grows as n³, so padding would cost it more than compiling does.
        self._width = problem.n if solver == "barrier" else padded_assets(problem.n)
        self._prepared: dict[Any, Any] = {}  # by device
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_prepared": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @abstractmethod
    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        """Solve one chunk into `out`: contiguous arrays, to whose shape the inputs broadcast."""

    def begin(self) -> None:  # noqa: B027
        """Set a device to the work that all points share, so that the host need not wait for it."""

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        """How many points to ask `fill` for at once, given the shapes of α, L and M."""
        return min(_CHUNK_POINTS, _CHUNK_WEIGHTS // self.problem.n) if weights else _CHUNK_POINTS

    def points(self, shape: Shape, *inputs: Floats) -> Fields:
        """The optimum at (α, L, M), which broadcast to `shape`. Warns of any not certified."""
        grid = shape or (1,)
        mend = "Ask for fewer points, or use sweep, which can leave out weights or use a store."
        out = allocate(field_types(self.options.dtype, weights=True), grid, self.problem.n, mend)
        self.begin()
        operands = [x.reshape((1,) * (len(grid) - x.ndim) + x.shape) for x in inputs]
        most = self.chunk_points([x.shape for x in operands], weights=True)
        with progress_bar(prod(grid), "points", self.options.progress) as advance:
            for box in boxes(grid, box_shape(grid, most)):
                alpha, rate, limit = (part(operand, box) for operand in operands)
                self.fill(alpha, rate, limit, {name: x[box] for name, x in out.items()}, advance)
        self.options.report(
            int(np.count_nonzero(~out["converged"])), prod(grid), self.problem.rules
        )
        return {name: x.reshape(shape + x.shape[len(grid) :]) for name, x in out.items()}

    def mixes(self, alpha: Floats) -> Fields:
        """The best mix at each α, with its proof: the optimum with no loan."""
        return self.points(alpha.shape, alpha, np.zeros(()), np.zeros(()))

    def _prepare(self) -> Any:
        """What all batches on the current device share."""
        problem = self.problem
        market = padded_market(problem.mean, problem.cov, self._width, self.options.dtype)
        return _kernels.prepare(self._solver, *market, problem.n, *self._tracing())

    def _prepared_on(self, device: Any) -> Any:
        with self._lock:
            if device not in self._prepared:
                self._prepared[device] = self._prepare()
            return self._prepared[device]

    def _tracing(self) -> tuple[Any, ...]:
        return ()

    def _run(
        self,
        kernel: Callable[..., Any],
        lanes: Sequence[Floats],
        most_lanes: int,
        out: Fields,
        advance: Advance = silent,
        order: np.ndarray | None = None,
    ) -> None:
        """Fill the flat arrays `out` with `kernel(prepared market, *lanes)`, batch by batch."""
        placement, count = self.options.placement, len(lanes[0])
        size = placement.batch_size(count, most_lanes)

        def work(span: slice, device: Any) -> None:
            prepared = self._prepared_on(device)
            batch = span if order is None else order[span]
            values = [lane[batch] for lane in lanes]
            arguments = (padded(lane, size, placement.dtype) for lane in values)
            result = kernel(prepared, *arguments)
            for name, array in out.items():
                array[batch] = unpadded(getattr(result, name), (len(values[0]), *array.shape[1:]))
            advance(len(values[0]))

        placement.run(work, spans(count, size))
