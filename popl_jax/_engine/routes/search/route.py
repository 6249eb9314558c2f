"""`auto` with `max_assets` or `min_position`. Each α starts from its neighbours' best mixes."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from popl_jax._engine.batching import Fields
from popl_jax._engine.options import RunOptions
from popl_jax._engine.problem import Problem
from popl_jax._engine.progress import status_line
from popl_jax._engine.routes.route import SeparatedRoute, empty_mixes
from popl_jax._market.normal import risk_multiple
from popl_jax._util import Floats, InputError, serial_blas
from popl_jax.core._problem import plain_rounding

from .tree import LowerRiskMultiples, Search

MOST_ASSETS = 2000
_NEIGHBOURS = 4
_HIGHER_ALPHA = np.array([0.02, 0.06, 0.2, 0.6])  # of the way from α to a half


class SearchRoute(SeparatedRoute):
    def __init__(
        self, problem: Problem, options: RunOptions, linear_route: Callable[..., SeparatedRoute]
    ) -> None:
        super().__init__(problem, options)
        assert problem.rules is not None
        if problem.n > MOST_ASSETS:
            raise InputError(
                f"max_assets and min_position work on at most {MOST_ASSETS:,} assets, not "
                f"{problem.n:,}. Solve without them, and then keep only the assets that this "
                "solution holds (columns=)."
            )
        self._rules, self._exact = problem.rules, options.in_float64()
        self._linear = linear_route(replace(problem, rules=problem.rules.linear()), self._exact)
        self._found: dict[float, Fields] = {}  # by α, since the chunks of a grid may share one

    def _search(self, alpha: float, linear: Fields) -> Fields:
        """Branch and bound at one α, from the mix that keeps the `linear` rules."""
        problem, scale, tol = self.problem, self.problem.scale, self.options.tol
        deadline = time.monotonic() + self._rules.time_limit
        k = float(risk_multiple(np.array([alpha]))[0])
        bound = np.nan_to_num(linear["gamma"] + linear["gap"], nan=problem.mean.max())
        higher = alpha + (0.5 - alpha) * _HIGHER_ALPHA
        self._linear.fill_mixes(higher, mixes := empty_mixes(higher.size, None))
        ceilings = LowerRiskMultiples(risk_multiple(higher), mixes["gamma"] + mixes["gap"])
        search = Search(problem, k, tol * scale, float(bound), ceilings)
        nearest = sorted(self._found, key=lambda other: abs(other - alpha))[:_NEIGHBOURS]
        search.try_near(
            [np.nan_to_num(linear["weights"]), *(self._found[x]["weights"] for x in nearest)]
        )
        if "weights" not in search.best and (possible := self._rules.some_mix()) is not None:
            search.try_near([possible])
        with status_line(self.options.progress) as show:

            def report(search: Search) -> None:
                gap = (search.bound() - search.best["gamma"]) / scale
                show(f"alpha {alpha:.4g}: {search.nodes:,} nodes, relative gap {gap:.1e}")

            search.run(deadline, report)
        if "weights" not in search.best:
            return {name: np.full_like(values, np.nan) for name, values in linear.items()}
        gap = max(search.bound() - search.best["gamma"], 0) + plain_rounding(float, scale, k)
        return search.best | {"gap": gap}

    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        distinct, places = np.unique(alpha, return_inverse=True)
        found, placement = empty_mixes(distinct.size, self.problem.n), self._exact.placement
        self._linear.fill_mixes(distinct, found)
        settled = self._rules.allows_count(found["weights"]) & np.isfinite(found["gap"])
        with placement.computing(placement.devices[0]), serial_blas():
            for i in np.flatnonzero(~settled)[::-1]:  # a high α holds few assets, and is easier
                if (risk := float(distinct[i])) not in self._found:
                    self._found[risk] = self._search(
                        risk, {name: x[i] for name, x in found.items()}
                    )
                for name, values in found.items():
                    values[i] = self._found[risk][name]
        if self.options.dtype == np.float32:
            found["gap"] += plain_rounding(np.float32, self.problem.scale, risk_multiple(distinct))
        for name, values in mixes.items():
            values[...] = found[name][places]
