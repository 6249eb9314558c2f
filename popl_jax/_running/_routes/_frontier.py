"""`auto` without caps: trace the frontier once, read each α off it, and add the loan."""

from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..._base import Floats, risk_multiple
from ...core._solvers import Mix
from .._batching import Fields, flattened
from .._options import RunOptions
from .._problem import Problem
from .._progress import Advance, silent
from . import _kernels
from ._direct import retry_mixes
from ._leverage import expand
from ._route import Route


class FrontierRoute(Route):
    def __init__(self, problem: Problem, options: RunOptions) -> None:
        super().__init__(problem, options, "frontier")

    @property
    def _most_lanes(self) -> int:
        return max(self.options.placement.most_lanes(2 * self._width, on_cpu=1024), 256)

    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        weights, n, shape, risks = "weights" in out, self.problem.n, out["gap"].shape, alpha.ravel()
        mixes: Fields = {name: np.empty(risks.size) for name in Mix._fields if name != "weights"}
        if weights:
            # With one point for each α the mixes are written, then levered, where they will stay.
            room = out["weights"] if alpha.shape == shape else np.empty((*alpha.shape, n))
            mixes["weights"] = room.reshape(-1, n)
        self._run(partial(_kernels.mixes, weights), [risk_multiple(risks)], self._most_lanes, mixes)
        retry_mixes(self.problem, self.options, risks, mixes)
        mixes = {name: x.reshape(alpha.shape + x.shape[1:]) for name, x in mixes.items()}
        expand(self.problem, self.options.tol, mixes, rate, limit, out)
        advance(prod(shape))

    def fill_model(self, model: str, inputs: list[Floats], out: Fields) -> None:
        """One of the paper's other models, at (its parameter, L, M)."""

        def kernel(*arguments: Any) -> Any:
            return _kernels.choices(model, *arguments, np.float64(self.options.tol))

        lanes, flat = flattened(inputs, out)
        self._run(kernel, lanes, self._most_lanes, flat)
