"""A first working set for the iterative solvers, from a few mixes of the frontier."""

import numpy as np

from popl_jax._engine.options import RunOptions
from popl_jax._engine.problem import Problem
from popl_jax._engine.working_set import ranked, slopes_at
from popl_jax._market.normal import risk_multiple
from popl_jax._util import Floats

from .large_market import LargeMarketRoute, linear_route
from .route import empty_mixes

_PILOTS = 64
_MOST_HELD = 0.25  # of a large market, beyond which the frontier costs more than it can save


class FrontierPilot:
    """Chooses a first working set. No solver starts from its weights, or is given its proof."""

    def __init__(self, problem: Problem, options: RunOptions) -> None:
        self._route = linear_route(Problem(problem.mean, problem.risk), options)
        if isinstance(self._route, LargeMarketRoute) and isinstance(problem.risk, np.ndarray):
            self._route.most_held = _MOST_HELD * problem.n

    def scores(self, alpha: Floats) -> Floats:
        """Each asset's best slope against the mixes, per unit of risk; infinite if it is held."""
        problem = self._route.problem
        pilots = np.sort(alpha)[np.linspace(0, alpha.size - 1, _PILOTS).round().astype(int)]
        self._route.read_mixes(pilots, mixes := empty_mixes(_PILOTS, problem.n))
        (held,) = np.nonzero(mixes["weights"].any(axis=0))
        if isinstance(self._route, LargeMarketRoute) and held.size > self._route.most_held:
            return np.full(problem.n, np.inf)
        slopes = slopes_at(problem, risk_multiple(pilots), mixes["weights"], mixes["volatility"])
        scores = ranked(problem, slopes - mixes["gamma"][:, None])
        scores[held] = np.inf
        return scores
