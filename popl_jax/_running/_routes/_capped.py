"""`auto` under caps on the holdings, where the mix depends on the loan."""

from ..._base import Floats
from .._batching import Fields, flattened
from .._progress import Advance, silent
from ._direct import DirectRoute, retry


class CappedRoute(DirectRoute):
    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        super().fill(alpha, rate, limit, out, advance)
        lanes, flat = flattened((alpha, rate, limit), out)
        retry(self.problem, self.options, ~flat["converged"], lanes, flat)
