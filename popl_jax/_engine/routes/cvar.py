"""CVaR on scenarios: a linear program for each α."""

import itertools
import threading
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from popl_jax._engine.batching import Fields, padded_assets, spans
from popl_jax._engine.compiling import kernel
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import PerDevice
from popl_jax._engine.problem import Problem
from popl_jax._market import factors
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.normal import quantile_like_tail, risk_multiple
from popl_jax._util import Floats, workers
from popl_jax._util.memory import empty
from popl_jax.core._problem import Rules, plain_rounding
from popl_jax.core._tail import Sizes, Tail, best_tail, first_sizes, or_else, unsolved

from .frontier import FrontierRoute
from .route import SeparatedRoute, Shape, empty_mixes

_LARGEST_PADDED = 2**22  # numbers; beyond it a copy costs more than compiling again
_CHUNK_ALPHAS, _IN_TURN = 64, 10
_MOST_AT_A_GO = 2**28  # lanes × numbers, which take a few seconds
_QUICK = 2**18  # numbers, up to which a solve ends before anyone could tire of it
_SLOW_STEP = 2**30  # assets² × scenarios, from which a solve takes seconds, and looks for Ctrl-C

_running: WeakValueDictionary[int, threading.Event] = WeakValueDictionary()
_numbers = itertools.count()


class Lanes(NamedTuple):
    """Programs on the same scenarios. Every array has a leading axis."""

    alpha: Floats
    start: Floats
    bonus: Floats
    rules: Rules
    scale: Floats
    allowed: Floats


def _is_wanted(number: Any, steps: Any) -> np.ndarray:
    stop = _running.get(int(number))
    return np.array(stop is not None and not stop.is_set())


@kernel(0, 1)
def _best(
    sizes: Sizes, in_turn: bool, returns: Any, chances: Any, lanes: Lanes, number: Any
) -> dict[str, Any]:
    """In turn, each lane's start is corrected as the last one's turned out to need.

    `number` is that of the call in `_running`.
    """

    def is_wanted(steps: Any) -> Any:
        # Code that calls the host is not kept in the disk cache, so a quick solve does without.
        if not in_turn or sizes.assets**2 * sizes.scenarios < _SLOW_STEP:
            return True
        return jax.pure_callback(_is_wanted, jax.ShapeDtypeStruct((), bool), number, steps)

    def one(correction: Any, lane: Any) -> tuple[Any, dict[str, Any]]:
        problem = Tail(returns, chances / lane.alpha, *lane[2:])
        # The start's own assets stay held, since they are known to keep the rules.
        least = lane.rules.lower + (lane.start - lane.rules.lower) / 64
        start = jnp.clip(lane.start + correction, least, lane.rules.upper)
        found = best_tail(problem, sizes, unsolved(problem, start), is_wanted)
        found = or_else(problem, found, lane.start)
        fields = {"weights": found.weights, "gamma": found.gamma, "bound": found.bound}
        return jnp.where(found.gap <= lane.allowed, found.weights - lane.start, 0), fields

    none = jnp.zeros(len(returns), returns.dtype)
    return (jax.lax.scan(one, none, lanes) if in_turn else jax.vmap(partial(one, none))(lanes))[1]


class ScenarioRoute(SeparatedRoute):
    """It starts from the normal model's mixes, and works in float64 whatever the result's type."""

    def __init__(
        self, problem: Problem, options: RunOptions, normal: FrontierRoute, spare: int = 0
    ) -> None:
        """`spare` holdings follow the assets, and return nothing."""
        super().__init__(problem, options)
        self._tables = PerDevice()
        assert problem.outcomes is not None
        self._normal, self._outcomes = normal, problem.outcomes
        self._is_padded = bool(spare) or self._outcomes.by_asset.size <= _LARGEST_PADDED
        self.width = padded_assets(problem.n + spare) if self._is_padded else problem.n

    def _prepare(self) -> Any:
        """The scenarios and their probabilities on the device, padded if small."""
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
        _running[number := next(_numbers)] = stop
        held = np.count_nonzero(lanes.start > lanes.rules.lower, axis=1)
        size, each = _IN_TURN, min(-(-count // workers()), _IN_TURN)
        if placement.on_cpu:  # short enough for Ctrl-C
            each = min(each, max(_MOST_AT_A_GO // self._outcomes.by_asset.size, 1))
        else:
            most = placement.most_lanes(self._outcomes.by_asset.size, 1)
            size = each = placement.batch_size(count, min(most, _CHUNK_ALPHAS))

        def solve_span(span: slice, device: jax.Device) -> None:
            table, chances = self._tables.get(device, self._prepare)
            sizes, left = first_sizes(table.shape, int(held[span].max())), np.arange(count)[span]
            while left.size and not stop.is_set():
                index, is_padding = np.resize(left, size), np.arange(size) >= left.size
                some = jax.tree.map(lambda x: x[index], lanes._replace(start=out["weights"]))  # noqa: B023
                some.allowed[is_padding] = np.inf
                found = _best(sizes, placement.on_cpu, table, chances, some, number)
                found = {name: np.asarray(x)[: left.size] for name, x in found.items()}
                better = found["gamma"] > out["gamma"][left]
                for name in ("weights", "gamma"):
                    out[name][left[better]] = found[name][better]
                out["bound"][left] = np.fmin(out["bound"][left], found["bound"])
                is_open = ~(out["bound"][left] - out["gamma"][left] <= lanes.allowed[left])
                left = left[is_open & (sizes != table.shape)]
                sizes = sizes.larger(*table.shape)

        placement.run(
            solve_span, spans(count, each), stop, detach=self._outcomes.by_asset.size > _QUICK
        )
        out["gap"] = np.maximum(out.pop("bound") - out["gamma"], 0)
        out["gamma"][np.isinf(out["gamma"])] = np.nan
        return out

    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        problem, n = self.problem, self.problem.n
        alpha, places = np.unique(alpha, return_inverse=True)
        self._normal.read_mixes(quantile_like_tail(alpha), first := empty_mixes(alpha.size, n))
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
