"""A sweep over many markets, or over several sets of constraints."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from popl_jax._engine import (
    Advance,
    Fields,
    Problem,
    RunOptions,
    box_shape,
    each_batch,
    expand,
    field_types,
    route_for,
)
from popl_jax._engine.jobs import Chunk, Job, Variable
from popl_jax._market import factors
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._market.normal import quantile_like_tail
from popl_jax._market.scenario_set import ScenarioSet
from popl_jax._market.scenarios import Scenarios, set_of
from popl_jax._market.settings import Settings
from popl_jax._market.stack import Stack
from popl_jax._util import Floats, InputError
from popl_jax._util.naming import as_labels

_CHUNK_POINTS, _CHUNK_WEIGHTS = 2**20, 2**22
_CHUNK_WORK = 2**24  # markets × n² that take about a second


@dataclass(frozen=True, eq=False)
class Markets:
    """The `market` argument of a sweep: scenarios, which are made on demand, or a list."""

    source: ScenarioSet | list[Market]
    labels: np.ndarray | None

    @classmethod
    def of(cls, given: Any) -> "Markets":
        if isinstance(given, Scenarios):
            return cls(set_of(given), set_of(given).numbers)
        is_several = isinstance(given, Mapping | list | tuple)
        found = Settings.of("market", given, lambda _: 0) if is_several else Settings([given], None)
        for market in found.values:
            data_of(market)  # which refuses anything else
        return cls(found.values, found.labels)

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, position: int) -> Market:
        is_listed = isinstance(self.source, list)
        return self.source[position] if is_listed else self.source.market(position)  # type: ignore[index,union-attr]

    def runs(self, span: slice) -> Iterator[slice]:
        """The parts of `span` in which the markets are alike in all but their numbers."""
        if isinstance(self.source, ScenarioSet):
            yield span
            return
        for _, run in groupby(range(span.start, span.stop), lambda i: kind_of(self[i])):
            places = [*run]
            yield slice(places[0], places[-1] + 1)

    def stack(self, run: slice, rules: MixRules | None) -> Stack:
        if isinstance(self.source, ScenarioSet):
            return self.source.stack(run, rules)
        some = [data_of(market) for market in self.source[run]]
        moments = lambda i: (some[i].mean, some[i].risk)  # noqa: E731
        return Stack.on_host(moments, len(some), some[0].mean.size, rules)

    def part(self, span: slice) -> "Markets":
        source = self.source
        return Markets(source[span] if isinstance(source, list) else source.part(span), None)

    def identity(self) -> list[Any]:
        if isinstance(self.source, ScenarioSet):
            return self.source.identity()
        every = map(data_of, self.source)
        return [
            [
                x.names,
                x.mean,
                factors.identity(x.risk),
                x.scenarios and [*vars(x.scenarios).values()],
            ]
            for x in every
        ]


def kind_of(market: Market) -> tuple[Any, ...]:
    """Markets of one kind can share their checked constraints, caps and deposit rate."""
    return tuple(market.names), period_of(market), data_of(market).scenarios is None


class MarketSweep(Job):
    unit = "points"

    def __init__(
        self,
        markets: Markets,
        constraints: Settings,
        problems: dict[Any, list[Problem]],
        axes: dict[str, Floats],
        weights: bool,
        options: RunOptions,
    ) -> None:
        """`problems` has, for a market of each kind, the problem under each of the constraints."""
        self._markets, self._problems, self._axes, self.options = markets, problems, axes, options
        names = [*dict.fromkeys(name for kind in problems for name in kind[0])]
        self._places = {name: i for i, name in enumerate(names)}
        outer = {"constraints": constraints.labels, "market": markets.labels}
        grid = {dim: x for dim, x in outer.items() if x is not None} | axes
        self.axes = grid | ({"asset": as_labels(names)} if weights else {})
        every = [problem for each in problems.values() for problem in each]
        self.rules = next((x.rules for x in every if x.rules and x.rules.needs_search), None)
        if isinstance(markets.source, ScenarioSet):
            self.labels = {name: ("market", x) for name, (_, x) in markets.source.labels().items()}
        units = {str(kind[1]) for kind in problems}
        self.attrs = sweep_attrs(every[0], options, units.pop() if len(units) == 1 else "period")
        self.variables = {
            name: Variable((*grid, *["asset"] * (name == "weights")), dtype)
            for name, dtype in field_types(options.dtype, weights).items()
        }
        most = min(_CHUNK_POINTS, _CHUNK_WEIGHTS // len(names)) if weights else _CHUNK_POINTS
        work = _CHUNK_WORK * (1 if options.placement.on_cpu else 16) // max(len(names), 64) ** 2
        most = min(most, max(work, 1) * int(np.prod([x.size for x in axes.values()])))
        sides = box_shape(tuple(map(len, grid.values())), options.chunk_size or most)
        self.chunks = dict(zip(grid, sides, strict=True))

    def inputs(self) -> list[Any]:
        terms = [
            [x.cap, x.deposit_rate, x.is_cvar, x.rules and x.rules.identity()]
            for each in self._problems.values()
            for x in each
        ]
        labels = {
            dim: x.astype(str).tolist() for dim, x in self.axes.items() if dim not in self._axes
        }
        return ["sweep", self._markets.identity(), terms, self._axes, labels, self.options.attrs()]

    def portion(self, chunk: Chunk) -> tuple[Job, Chunk]:
        if "market" not in chunk:
            return self, chunk
        light = copy.copy(self)
        light._markets, light.labels = self._markets.part(chunk["market"]), {}
        light.axes = self.axes | {"market": np.arange(len(light._markets))}
        return light, chunk | {"market": slice(0, len(light._markets))}

    def _in_batches(
        self, run: slice, problem: Problem, points: list[Floats], out: Fields, advance: Advance
    ) -> None:
        """Solve the markets in batches. With no caps, each mix serves every rate and limit."""
        alpha, rate, limit = points[0].ravel(), points[1][None], points[2][None]

        def consume(span: slice, found: Fields) -> None:
            mixes = {x: found[x][:, :, None, None] for x in out if x not in ("loan", "converged")}
            terms = self.options.tol, found["scale"][:, None, None, None], problem.deposit_rate
            expand(*terms, mixes, rate, limit, some := {name: x[span] for name, x in out.items()})
            advance(some["gap"].size)

        alpha = quantile_like_tail(alpha) if problem.is_cvar else alpha
        stack = self._markets.stack(run, problem.rules)
        each_batch(stack, alpha, self.options, consume, weights="weights" in out)

    def _one_by_one(
        self, run: slice, problem: Problem, points: list[Floats], out: Fields, advance: Advance
    ) -> None:
        for i, position in enumerate(range(run.start, run.stop)):
            data = data_of(self._markets[position])
            outcomes = data.scenarios if problem.is_cvar else None
            own = replace(problem, mean=data.mean, risk=data.risk, outcomes=outcomes)
            some = {name: x[i] for name, x in out.items()}
            route_for(own, self.options).fill(points[0], points[1], points[2], some, advance)

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        points = list(np.ix_(*(values[chunk[dim]] for dim, values in self._axes.items())))
        cases, span = (chunk.get(dim, slice(0, 1)) for dim in ("constraints", "market"))
        absent = tuple(i for i, dim in enumerate(("constraints", "market")) if dim not in chunk)
        out = {name: np.expand_dims(x, absent) for name, x in out.items()}
        for run in self._markets.runs(span):
            kind, own = (
                kind_of(self._markets[run.start]),
                slice(run.start - span.start, run.stop - span.start),
            )
            places = [self._places[name] for name in kind[0]]
            for i, problem in enumerate(self._problems[kind][cases]):
                some = {name: x[i, own] for name, x in out.items()}
                has_own_assets = "weights" in out and places != [*range(len(self._places))]
                if has_own_assets:
                    some["weights"] = np.empty(
                        (*some["gap"].shape, len(places)), self.options.dtype
                    )
                is_plain = self.options.method == "auto" and problem.separates
                (self._in_batches if is_plain else self._one_by_one)(
                    run, problem, points, some, advance
                )
                if has_own_assets:
                    out["weights"][i, own] = 0
                    out["weights"][i, own][..., places] = some["weights"]


def sweep_attrs(problem: Problem, options: RunOptions, time_unit: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {"kind": "sweep", **options.attrs()}
    attrs |= {
        "scale": problem.scale,
        "capped": int(problem.cap is not None),
        "time_unit": time_unit,
    }
    if problem.deposit_rate is not None:
        attrs["deposit_rate"] = problem.deposit_rate
    return attrs | (
        {"risk": "cvar", "distribution": problem.distribution} if problem.is_cvar else {}
    )


def one_of_each_kind(markets: Markets) -> dict[Any, Market]:
    firsts = (markets[run.start] for run in markets.runs(slice(0, len(markets))))
    return {kind_of(market): market for market in firsts}


def check_same_rates(found: list[Floats]) -> None:
    if not all(np.allclose(rates, found[0], rtol=1e-12, atol=0) for rates in found):
        raise InputError(
            "The markets have different periods, so a yearly rate is a different number in each. "
            "Give them one horizon, as with market.scaled('1y'), or sweep them separately."
        )
