"""What all routes without caps share: find each α's mix, and add the loan."""

from abc import abstractmethod
from math import prod

import numpy as np

from ..._base import Floats
from ...core._solvers import Mix
from .._batching import Fields
from .._progress import Advance, silent
from ._leverage import expand
from ._route import Route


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
