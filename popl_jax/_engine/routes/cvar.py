"""CVaR on scenarios: a linear program for each α."""

import itertools
import threading
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np

from popl_jax._engine.batching import Fields, padded, padded_assets, spans
from popl_jax._engine.compiling import kernel
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import PerDevice
from popl_jax._engine.problem import Problem
from popl_jax._market import factors
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.empirical import EmpiricalDistribution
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
_ACCELERATOR_HELD = 56  # its first sizes go by the shape alone, since each takes long to compile
_COPIES = 3  # of its scenarios that a lane holds, beside its linear program
_QUICK = 2**18  # numbers, up to which a solve is too quick to need Ctrl-C
_SLOW_STEP = 2**30  # assets² × scenarios, from which a solve takes seconds, and looks for Ctrl-C

_running: WeakValueDictionary[int, threading.Event] = WeakValueDictionary()
_numbers = itertools.count()


class Lanes(NamedTuple):
    """Linear programs. Every array has a leading axis."""

    alpha: Floats
    start: Floats
    bonus: Floats
    rules: Rules
    scale: Floats
    allowed: Floats
    market: np.ndarray | None = None  # the place of each one's scenarios, if there are several


def _is_wanted(number: Any, steps: Any) -> np.ndarray:
    stop = _running.get(int(number))
    return np.array(stop is not None and not stop.is_set())


@kernel(0, 1)
def _best(
    sizes: Sizes, in_turn: bool, returns: Any, chances: Any, lanes: Lanes, number: Any
) -> dict[str, Any]:
    """Solve the CVaR program of each lane.

    If lanes run one after another, each start gets the correction that the previous lane needed.
    `number` identifies this call in `_running`.
    """

    def is_wanted(steps: Any) -> Any:
        # Code that calls the host is not kept in the disk cache, so a quick solve does without.
        if not in_turn or sizes.assets**2 * sizes.scenarios < _SLOW_STEP:
            return True
        return jax.pure_callback(_is_wanted, jax.ShapeDtypeStruct((), bool), number, steps)

    def one(correction: Any, lane: Any) -> tuple[Any, dict[str, Any]]:
        own = (
            (returns, chances)
            if lane.market is None
            else (returns[lane.market], chances[lane.market])
        )
        problem = Tail(own[0], own[1] / lane.alpha, *lane[2:6])
        # The start's own assets stay held, since they are known to keep the rules.
        least = lane.rules.lower + (lane.start - lane.rules.lower) / 64
        start = jnp.clip(lane.start + correction, least, lane.rules.upper)
        found = best_tail(problem, sizes, unsolved(problem, start), is_wanted)
        found = or_else(problem, found, lane.start)
        fields = {"weights": found.weights, "gamma": found.gamma, "bound": found.bound}
        return jnp.where(found.gap <= lane.allowed, found.weights - lane.start, 0), fields

    none = jnp.zeros(returns.shape[-2], returns.dtype)
    return (jax.lax.scan(one, none, lanes) if in_turn else jax.vmap(partial(one, none))(lanes))[1]


class ScenarioRoute(SeparatedRoute):
    """Solves CVaR on scenarios in float64, starting from the normal model's mixes."""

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

    def _padded(self, outcomes: EmpiricalDistribution, count: int) -> tuple[Floats, Floats]:
        table, chances, count = outcomes.by_asset, outcomes.chances, max(padded_assets(count), 64)
        (wide := empty((self.width, count), table.dtype)).fill(0)
        wide[: len(table), : chances.size] = table
        return wide, np.pad(chances, (0, count - chances.size))

    def _prepare(self) -> Any:
        """The scenarios and their probabilities on the device, padded if small."""
        own = self._outcomes
        both = (
            self._padded(own, own.chances.size) if self._is_padded else (own.by_asset, own.chances)
        )
        return jax.device_put(both)

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        """Chunks have few α, so that the progress bar moves and a store can resume."""
        each = np.prod(np.broadcast_shapes(*shapes), dtype=float) / max(np.prod(shapes[0]), 1)
        return min(super().chunk_points(shapes, weights), max(int(_CHUNK_ALPHAS * each), 1))

    def solve_lanes(self, lanes: Lanes, tables: Any = None) -> Fields:
        """Solve each lane on a small working set, and then on larger ones until it is certified.

        `tables` are the scenarios and probabilities of several markets, in place of this route's
        own.
        """
        placed = self._tables if tables is None else PerDevice()
        prepare = self._prepare if tables is None else partial(jax.device_put, tables)
        placement, count = self.options.in_float64().placement, lanes.alpha.size
        out = {"weights": lanes.start.copy(), "gamma": np.full(count, -np.inf)}
        out["bound"], stop = np.full(count, np.inf), threading.Event()
        _running[number := next(_numbers)] = stop
        held = np.count_nonzero(lanes.start > lanes.rules.lower, axis=1)
        size, each = _IN_TURN, min(-(-count // workers()), _IN_TURN)
        if placement.on_cpu:  # short enough for Ctrl-C
            each = min(each, max(_MOST_AT_A_GO // self._outcomes.by_asset.size, 1))
        else:
            most = placement.most_lanes(_COPIES * self._outcomes.by_asset.size + 2**17, 1)
            size = each = placement.batch_size(
                count, min(most, _CHUNK_ALPHAS * (1 if tables is None else len(tables[0])))
            )
            held = np.full(count, _ACCELERATOR_HELD)

        def solve_span(span: slice, device: jax.Device) -> None:
            table, chances = placed.get(device, prepare)
            shape = table.shape[-2:]
            sizes, left = first_sizes(shape, int(held[span].max())), np.arange(count)[span]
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
                left = left[is_open & (sizes != shape)]
                sizes = sizes.larger(*shape)

        placement.run(
            solve_span, spans(count, each), stop, detach=self._outcomes.by_asset.size > _QUICK
        )
        out["gap"] = np.maximum(out.pop("bound") - out["gamma"], 0)
        out["gamma"][np.isinf(out["gamma"])] = np.nan
        return out

    def mixes_of(
        self, problems: list[Problem], alpha: Floats, starts: Floats, capacity: int = 0
    ) -> Fields:
        """The best mixes of markets shaped like this one, by α, from the normal model's mixes.

        With a `capacity`, the scenarios of that many markets are sent to the device together.
        Without one, this route's own market is solved.
        """
        n, count, tables = self.problem.n, len(problems) * alpha.size, None
        market, scales = np.arange(count) // alpha.size, np.array([x.scale for x in problems])
        if capacity:
            every: list[Any] = [x.outcomes for x in problems]
            longest = max(x.chances.size for x in every)
            pairs = zip(*(self._padded(x, longest) for x in every), strict=True)
            tables = [padded(np.stack(x), capacity, np.dtype(float)) for x in pairs]
        rules = (self.problem.rules or MixRules.simplex(n)).padded(self.width, np.dtype(float))
        shared = np.zeros(self.width), rules
        bonus, rules = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), shared)
        start = np.pad(
            np.nan_to_num(starts, nan=1 / n).reshape(count, n), ((0, 0), (0, self.width - n))
        )
        allowed = min(self.options.tol, 1e-8) * scales[market]
        lanes = Lanes(np.resize(alpha, count), start, bonus, rules, scales[market], allowed)
        found = self.solve_lanes(lanes._replace(market=market if capacity else None), tables)
        found = {name: x.reshape(-1, alpha.size, *x.shape[1:]) for name, x in found.items()}
        found["weights"] = found["weights"][..., :n]
        each = list(zip(problems, found["weights"], strict=True))
        found["expected_return"] = np.array([weights @ x.mean for x, weights in each])
        variance = [factors.variances(x.risk, weights) for x, weights in each]
        found["volatility"] = np.sqrt(np.maximum(variance, 0))
        if self.options.dtype != np.float64:
            found["gap"] += plain_rounding(
                self.options.dtype, scales[:, None], risk_multiple(alpha)
            )
        return found

    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        alpha, places = np.unique(alpha, return_inverse=True)
        first = empty_mixes(alpha.size, self.problem.n)
        self._normal.read_mixes(quantile_like_tail(alpha), first)
        found = self.mixes_of([self.problem], alpha, first["weights"][None])
        for name, values in mixes.items():
            values[...] = found[name][0, places]
