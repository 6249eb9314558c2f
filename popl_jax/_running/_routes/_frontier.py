"""`auto` without caps: trace the frontier once, and read each α off it."""

from functools import partial
from typing import Any

import numpy as np

from ..._base import Floats, risk_multiple
from ...core._problem import plain_rounding
from ...core._solvers import RIDGES
from .._batching import Fields, flattened, keep_better
from .._options import RunOptions
from .._problem import Problem
from . import _kernels
from ._direct import retry_by_barrier
from ._separated import SeparatedRoute, room_for_mixes


class FrontierRoute(SeparatedRoute):
    def __init__(self, problem: Problem, options: RunOptions, ridge: float = 0.0) -> None:
        super().__init__(problem, options, "frontier")
        self._ridge = ridge

    def begin(self) -> None:
        placement = self.options.placement
        with placement.computing(device := placement.devices[0]):
            self._prepared_on(device)

    def _tracing(self) -> tuple[Any, ...]:
        rules, dtype = self.problem.rules, self.options.dtype
        if rules is None:
            return ()
        return rules.padded(self._width, dtype), None, dtype.type(self._ridge)

    @property
    def _most_lanes(self) -> int:
        return max(self.options.placement.most_lanes(2 * self._width, on_cpu=1024), 256)

    def read_mixes(self, alpha: Floats, mixes: Fields) -> None:
        kernel = partial(_kernels.mixes, "weights" in mixes)
        self._run(kernel, [risk_multiple(alpha)], self._most_lanes, mixes)

    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        self.read_mixes(alpha, mixes)
        retry_mixes(self.problem, self.options, alpha, mixes, type(self))

    def fill_model(self, model: str, inputs: list[Floats], out: Fields) -> None:
        """One of the paper's other models, at (its parameter, L, M)."""

        def kernel(*arguments: Any) -> Any:
            return _kernels.choices(model, *arguments, np.float64(self.options.tol))

        lanes, flat = flattened(inputs, out)
        self._run(kernel, lanes, self._most_lanes, flat)


def retry_mixes(
    problem: Problem,
    options: RunOptions,
    alpha: Floats,
    mixes: Fields,
    route: type[FrontierRoute] = FrontierRoute,
) -> None:
    """Mend, in place and in float64, the mixes that the frontier could not certify."""

    def failed() -> np.ndarray:
        return ~(mixes["gap"] <= options.tol * problem.scale)

    if problem.rules is None:
        no_loan = [alpha, np.zeros_like(alpha), np.zeros_like(alpha)]
        retry_by_barrier(Problem(problem.mean, problem.risk), options, failed(), no_loan, mixes)
        return
    for ridge in (0, *RIDGES)[options.dtype == np.float64 :]:
        if not (index := np.flatnonzero(failed())).size:
            return
        again = room_for_mixes(index.size, problem.n if "weights" in mixes else None)
        exact = route(problem, options.in_float64(), ridge * np.finfo(float).eps)
        exact.read_mixes(alpha[index], again)
        again["gap"] += plain_rounding(options.dtype, problem.scale, risk_multiple(alpha[index]))
        keep_better(mixes, index, again)
