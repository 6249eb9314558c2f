"""`auto` under caps on the holdings, where the mix depends on the loan.

The best γ for a given loan is concave in that loan. So at one α the optimum at (L, M) is

- that at (L, the largest M), if its loan is within M; or else
- that at (the lowest L, M), which takes the whole loan and only pays more for it.

A grid then needs #α × (#L + #M) solves. In the first case the gap carries over, since a lower limit
allows nothing better. In the second, concavity puts every loan under M within the first solve's gap
of the whole one, and the second solve bounds that: the gap is the sum of the two.
"""

import copy
from dataclasses import replace
from math import prod

import numpy as np

from popl_jax._engine.batching import Fields, allocate, field_types, flattened
from popl_jax._engine.progress import Advance, silent
from popl_jax._util import Floats
from popl_jax.core._problem import allowed_gap, plain_rounding

from .direct import DirectRoute, by_barrier
from .route import Route, Shape, retry

# A shared solve is tightened no further than these; a point that needs more gets its own.
_TIGHTEST_ULPS, _TIGHTEST_SHARE = 256, 1 / 64


def _points_a_solve(alpha: Shape, rate: Shape, limit: Shape) -> int:
    """How many points share each solve along the two edges; 1 if that saves nothing."""
    edges = prod(np.broadcast_shapes(alpha, rate)) + prod(np.broadcast_shapes(alpha, limit))
    return max(prod(np.broadcast_shapes(alpha, rate, limit)) // max(edges, 1), 1)


class CappedRoute(DirectRoute):
    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        solves = super().chunk_points(shapes, weights)
        most = Route.chunk_points(self, shapes, weights)
        return max(solves, min(solves * _points_a_solve(*shapes), most))

    def solve_chunk(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        if _points_a_solve(alpha.shape, rate.shape, limit.shape) > 1:
            self._fill_from_edges(alpha, rate, limit, out)
            self._fill_where(~out["converged"], alpha, rate, limit, out)
            advance(out["gap"].size)
        else:
            super().solve_chunk(alpha, rate, limit, out, advance)
        if not out["converged"].all():
            lanes, flat = flattened((alpha, rate, limit), out)
            attempts = by_barrier(self.problem, self.options, self._pilot)
            retry(self.problem, self.options, lanes, flat, attempts)

    def _fill_where(
        self, wanted: np.ndarray, alpha: Floats, rate: Floats, limit: Floats, out: Fields
    ) -> None:
        """Solve the `wanted` points of the grid, each on its own."""
        if count := int(np.count_nonzero(wanted)):
            found = allocate({name: x.dtype for name, x in out.items()}, (count,), self.problem.n)
            alpha, rate, limit = (
                np.broadcast_to(x, wanted.shape)[wanted] for x in (alpha, rate, limit)
            )
            super().solve_chunk(alpha, rate, limit, found)
            for name, values in found.items():
                out[name][wanted] = values

    def _fill_from_edges(self, alpha: Floats, rate: Floats, limit: Floats, out: Fields) -> None:
        """Solve along the two edges, and derive the rest as described above."""
        lowest, largest, tol = rate.min(), limit.max(), self.options.tol
        strict = copy.copy(self)  # two gaps, one found at the largest M, must fit the smallest's
        tightest = min(tol, _TIGHTEST_ULPS * float(np.finfo(self.options.dtype).eps))
        wanted = max(tol * (1 + limit.min()) / (1 + largest) / 2, tol * _TIGHTEST_SHARE, tightest)
        strict.options = replace(self.options, tol=wanted)
        corner = allocate(
            field_types(out["gap"].dtype, "weights" in out), alpha.shape, self.problem.n
        )
        strict._fill_where(np.ones(alpha.shape, bool), alpha, lowest, largest, corner)

        def edge(differs: np.ndarray, rate: Floats, limit: Floats) -> Fields:
            fields = {
                name: np.broadcast_to(x, differs.shape + x.shape[alpha.ndim :]).copy()
                for name, x in corner.items()
            }
            strict._fill_where(differs, alpha, rate, limit, fields)
            return fields

        # Whoever takes no loan at the lowest rate takes none at all, and needs no more solves.
        by_rate = edge((corner["loan"] > 0) & (rate > lowest), rate, largest)
        by_limit = edge(corner["loan"] > limit, lowest, limit)
        binds = by_rate["loan"] > limit
        for name, array in out.items():
            np.copyto(array, by_rate[name])
            np.copyto(array, by_limit[name], where=binds[..., None] if name == "weights" else binds)
        interest = binds * (rate - lowest) * np.maximum(by_limit["loan"], 0)
        out["gamma"] -= interest
        out["expected_return"] -= interest
        rounding = plain_rounding(out["gap"].dtype, self.problem.scale, 0) * (1 + limit)
        out["gap"] += binds * (by_rate["gap"] + rounding)
        # A solve that failed may not even be feasible, so nothing is built on it.
        out["converged"] &= by_rate["converged"]
        out["converged"] &= out["gap"] <= allowed_gap(tol, self.problem.scale, limit)
