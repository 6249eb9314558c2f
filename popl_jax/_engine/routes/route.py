"""What every route offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from math import prod

import numpy as np

from popl_jax._engine.batching import Fields, allocate, box_shape, boxes, field_types, part
from popl_jax._engine.leverage import expand
from popl_jax._engine.options import RunOptions
from popl_jax._engine.problem import Problem
from popl_jax._engine.progress import Advance, progress_bar, silent
from popl_jax._market.normal import quantile_like_tail, risk_multiple
from popl_jax._util import Floats
from popl_jax.core._problem import allowed_gap, plain_rounding
from popl_jax.core._solvers import Mix, is_better

Shape = tuple[int, ...]
Fill = Callable[[Floats, Floats, Floats, Fields], None]  # from α, L and M into the fields

_CHUNK_POINTS = 2**20  # 41 MB of results
_CHUNK_WEIGHTS = 2**22  # 34 MB


class Route(ABC):
    """One way to solve a market. It supplies `solve_chunk`; callers ask for `points` or `mixes`."""

    def __init__(self, problem: Problem, options: RunOptions) -> None:
        self.problem, self.options = problem, options

    @abstractmethod
    def solve_chunk(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        """Write the optima into `out`: contiguous arrays, to whose shape the inputs broadcast."""

    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        """`solve_chunk`, for either measure of risk."""
        if self.problem.is_cvar and self.problem.outcomes is None:
            alpha = quantile_like_tail(alpha)  # the mean of a normal tail is a quantile further out
        self.solve_chunk(alpha, rate, limit, out, advance)

    def begin(self) -> None:  # noqa: B027
        """Start on a device the work that all points share, so that the host need not wait."""

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        """How many points to ask `fill` for at once, given the shapes of α, L and M."""
        return min(_CHUNK_POINTS, _CHUNK_WEIGHTS // self.problem.n) if weights else _CHUNK_POINTS

    def solve(self, shape: Shape, *inputs: Floats) -> Fields:
        """The optimum at (α, L, M), which broadcast to `shape`."""
        grid = shape or (1,)
        hint = "Ask for fewer points, or use sweep, which can leave out weights or use a store."
        out = allocate(field_types(self.options.dtype, weights=True), grid, self.problem.n, hint)
        self.begin()
        operands = [x.reshape((1,) * (len(grid) - x.ndim) + x.shape) for x in inputs]
        most = self.chunk_points([x.shape for x in operands], weights=True)
        with progress_bar(prod(grid), "points", self.options.progress) as advance:
            for box in boxes(grid, box_shape(grid, most)):
                alpha, rate, limit = (part(operand, box) for operand in operands)
                self.fill(alpha, rate, limit, {name: x[box] for name, x in out.items()}, advance)
        return {name: x.reshape(shape + x.shape[len(grid) :]) for name, x in out.items()}

    def points(self, shape: Shape, *inputs: Floats) -> Fields:
        """`solve`, with a warning of any point that is not certified."""
        found = self.solve(shape, *inputs)
        failed = int(np.count_nonzero(~found["converged"]))
        self.options.report(failed, prod(shape), self.problem.rules)
        return found

    def mixes(self, alpha: Floats) -> Fields:
        """The best mix at each α, with its proof: the optimum with no loan."""
        return self.points(alpha.shape, alpha, np.zeros(()), np.zeros(()))


def empty_mixes(count: int, n: int | None) -> Fields:
    """Buffers for `count` mixes, with weights if the number of assets `n` is given."""
    mixes = {name: np.empty(count) for name in Mix._fields if name != "weights"}
    return mixes if n is None else mixes | {"weights": np.empty((count, n))}


def keep_better(out: Fields, index: np.ndarray, again: Fields) -> None:
    """Put the rows of a second try at `index` of `out`, where they have the better proof."""
    better = is_better(again["gap"], again.get("converged", False), out["gap"][index])
    for name, array in out.items():
        array[index[better]] = again[name][better]


def retry(
    problem: Problem,
    options: RunOptions,
    lanes: list[Floats],
    out: Fields,
    attempts: Iterable[Fill],
) -> None:
    """Solve the uncertified points of `out` again in float64, and keep what is better.

    `lanes` are their α, L and M, and each of the `attempts` gets those that are still uncertified.
    """
    for attempt in attempts:
        allowed = allowed_gap(options.tol, problem.scale, lanes[2])
        index = np.flatnonzero(~out.get("converged", out["gap"] <= allowed))
        if not index.size:
            return
        again = allocate(field_types(np.dtype(float), "weights" in out), index.shape, problem.n)
        alpha, rate, limit = (lane[index] for lane in lanes)
        attempt(alpha, rate, limit, again)
        if options.dtype == np.float32:
            rounding = plain_rounding(np.float32, problem.scale, risk_multiple(alpha))
            again["gap"] += rounding * (1 + limit)
            again["converged"] &= again["gap"] <= allowed[index]
        keep_better(out, index, again)


class SeparatedRoute(Route):
    """A route without caps, where the mix does not depend on the loan and each α is solved once."""

    @abstractmethod
    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        """Fill the fields of `Mix` for a flat array of α, and the weights if `mixes` has them."""

    def solve_chunk(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        n, shape, mixes = self.problem.n, out["gap"].shape, empty_mixes(alpha.size, None)
        if "weights" in out:
            # With one point for each α the mixes are written, then levered, where they will stay.
            buffer = out["weights"] if alpha.shape == shape else np.empty((*alpha.shape, n))
            mixes["weights"] = buffer.reshape(-1, n)
        self.fill_mixes(alpha.ravel(), mixes)
        mixes = {name: x.reshape(alpha.shape + x.shape[1:]) for name, x in mixes.items()}
        terms = self.options.tol, self.problem.scale, self.problem.deposit_rate
        expand(*terms, mixes, rate, limit, out)
        advance(prod(shape))
