"""What every route offers."""

from abc import ABC, abstractmethod
from math import prod

import numpy as np

from popl_jax._engine.batching import Fields, allocate, box_shape, boxes, field_types, part
from popl_jax._engine.leverage import expand
from popl_jax._engine.options import RunOptions
from popl_jax._engine.problem import Problem
from popl_jax._engine.progress import Advance, progress_bar, silent
from popl_jax._util import Floats
from popl_jax.core._solvers import Mix

Shape = tuple[int, ...]

_CHUNK_POINTS = 2**20  # 41 MB of results
_CHUNK_WEIGHTS = 2**22  # 34 MB


class Route(ABC):
    """Solves one market. A route supplies `fill`, and callers ask for `mixes` or `points`."""

    def __init__(self, problem: Problem, options: RunOptions) -> None:
        self.problem, self.options = problem, options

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


def room_for_mixes(count: int, n: int | None) -> Fields:
    mixes = {name: np.empty(count) for name in Mix._fields if name != "weights"}
    return mixes if n is None else mixes | {"weights": np.empty((count, n))}


class SeparatedRoute(Route):
    @abstractmethod
    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        """The fields of `Mix` for a flat array of α; the weights only if there is room for them."""

    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        n, shape, mixes = self.problem.n, out["gap"].shape, room_for_mixes(alpha.size, None)
        if "weights" in out:
            # With one point for each α the mixes are written, then levered, where they will stay.
            room = out["weights"] if alpha.shape == shape else np.empty((*alpha.shape, n))
            mixes["weights"] = room.reshape(-1, n)
        self.fill_mixes(alpha.ravel(), mixes)
        mixes = {name: x.reshape(alpha.shape + x.shape[1:]) for name, x in mixes.items()}
        expand(self.problem, self.options.tol, mixes, rate, limit, out)
        advance(prod(shape))
