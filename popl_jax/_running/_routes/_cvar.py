"""The routes for the mean of the worst α: a closed form if returns are normal, else a program."""

import threading
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._base import Floats, factors, risk_multiple
from ..._base.normal import quantile_like_tail
from ...core._control import in_turn_on_cpu
from ...core._problem import Rules, plain_rounding
from ...core._tail import Sizes, Tail, best_tail, first_sizes, unsolved
from .._batching import Fields, empty, padded_assets, spans
from .._options import RunOptions
from .._problem import Problem
from .._progress import Advance, silent
from .._rules import MixRules
from ._frontier import FrontierRoute
from ._route import Route, Shape
from ._separated import SeparatedRoute, room_for_mixes

_LARGEST_PADDED = 2**22  # numbers; beyond it a copy costs more than compiling again
_CHUNK_ALPHAS = 64


class NormalTailRoute(Route):
    """The mean of a normal tail is a quantile further out, so any other route will do."""

    def __init__(self, route: Route) -> None:
        super().__init__(replace(route.problem, is_cvar=True), route.options, route._solver)
        self._route = route

    def begin(self) -> None:
        self._route.begin()

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        return self._route.chunk_points(shapes, weights)

    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        self._route.fill(quantile_like_tail(alpha), rate, limit, out, advance)


class Lanes(NamedTuple):
    """Programs on the same scenarios. Every array has a leading axis."""

    alpha: Floats
    start: Floats
    bonus: Floats
    rules: Rules
    scale: Floats
    allowed: Floats


@partial(jax.jit, static_argnums=0)
def _best(sizes: Sizes, returns: Any, chances: Any, lanes: Lanes) -> dict[str, Any]:
    def one(returns: Any, chances: Any, lane: Any) -> dict[str, Any]:
        problem = Tail(returns, chances / lane.alpha, *lane[2:])
        found = best_tail(problem, sizes, unsolved(problem, lane.start))
        return {"weights": found.weights, "gamma": found.gamma, "bound": found.bound}

    return jax.vmap(in_turn_on_cpu(one), (None, None, 0))(returns, chances, lanes)


class ScenarioRoute(SeparatedRoute):
    """It starts from the normal model's mixes, and works in float64 whatever the result's type."""

    def __init__(
        self, problem: Problem, options: RunOptions, normal: FrontierRoute, spare: int = 0
    ) -> None:
        """`spare` holdings follow the assets, and return nothing."""
        super().__init__(problem, options, "cvar")
        assert problem.outcomes is not None
        self._normal, self._outcomes = normal, problem.outcomes
        self._is_padded = bool(spare) or self._outcomes.by_asset.size <= _LARGEST_PADDED
        self.width = padded_assets(problem.n + spare) if self._is_padded else problem.n

    def _prepare(self) -> Any:
        table, chances = self._outcomes.by_asset, self._outcomes.chances
        if self._is_padded:
            count = max(padded_assets(chances.size), 64)
            (wide := empty((self.width, count), table.dtype)).fill(0)
            wide[: len(table), : chances.size] = table
            table, chances = wide, np.pad(chances, (0, count - chances.size))
        return jax.device_put((table, chances))

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        """Few α at a time, so that the bar moves and a store can resume."""
        each = np.prod(np.broadcast_shapes(*shapes), dtype=float) / max(np.prod(shapes[0]), 1)
        return min(super().chunk_points(shapes, weights), max(int(_CHUNK_ALPHAS * each), 1))

    def solve_lanes(self, lanes: Lanes) -> Fields:
        """Each at first with a small working set, and then with larger ones until it is proved."""
        placement, count = self.options.in_float64().placement, lanes.alpha.size
        out = {"weights": lanes.start.copy(), "gamma": np.full(count, -np.inf)}
        out["bound"], stop = np.full(count, np.inf), threading.Event()
        held = np.count_nonzero(lanes.start > lanes.rules.lower, axis=1)
        size = placement.most_lanes(32 * self._outcomes.chances.size, on_cpu=1)
        size = placement.batch_size(count, min(size, _CHUNK_ALPHAS))

        def work(span: slice, device: Any) -> None:
            table, chances = self._prepared_on(device)
            sizes = first_sizes(table.shape, int(held[span].max()))
            index = np.arange(span.start, span.start + size).clip(max=span.stop - 1)
            while not stop.is_set():
                some = jax.tree.map(lambda x: x[index], lanes._replace(start=out["weights"]))
                found = jax.device_get(_best(sizes, table, chances, some))
                better = found["gamma"] > out["gamma"][index]
                for name in ("weights", "gamma"):
                    out[name][index[better]] = found[name][better]
                out["bound"][index] = np.fmin(out["bound"][index], found["bound"])
                is_proved = (out["bound"][index] - out["gamma"][index] <= some.allowed).all()
                if is_proved or sizes == table.shape:
                    return
                sizes = sizes.larger(*table.shape)

        placement.run(work, spans(count, size), stop)
        out["gap"] = np.maximum(out.pop("bound") - out["gamma"], 0)
        out["gamma"][np.isinf(out["gamma"])] = np.nan
        return out

    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        problem, n = self.problem, self.problem.n
        alpha, places = np.unique(alpha, return_inverse=True)
        self._normal.read_mixes(quantile_like_tail(alpha), first := room_for_mixes(alpha.size, n))
        rules = (problem.rules or MixRules.simplex(n)).padded(self.width, np.dtype(float))
        start = np.pad(np.nan_to_num(first["weights"], nan=1 / n), ((0, 0), (0, self.width - n)))
        allowed = min(self.options.tol, 1e-8) * problem.scale
        shared = np.zeros(self.width), rules, problem.scale, allowed
        each = jax.tree.map(lambda x: np.broadcast_to(x, (alpha.size, *np.shape(x))), shared)
        found = self.solve_lanes(Lanes(alpha, start, *each))
        found["weights"] = weights = found["weights"][:, :n]
        found["expected_return"] = weights @ problem.mean
        found["volatility"] = np.sqrt(np.maximum(factors.variances(problem.risk, weights), 0))
        if self.options.dtype != np.float64:
            found["gap"] += plain_rounding(self.options.dtype, problem.scale, risk_multiple(alpha))
        for name, values in mixes.items():
            values[...] = found[name][places]
