"""Plans over several periods, a batch of (α, L, M) at a time.

A compiled call cannot be interrupted. So a large plan is taken a step at a time, and between steps
the host shows its progress and heeds Ctrl-C.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from popl_jax._market.normal import risk_multiple
from popl_jax._util import Floats, checks, load_lapack, serial_blas
from popl_jax.core._planning import Path, Periods, Planner, PlanTerms, SolvedPlan, WholeMarket
from popl_jax.core._problem import Spread

from . import kernels
from .batching import Fields, spans
from .options import RunOptions
from .placement import PerDevice
from .problem import Problem
from .progress import Advance, progress_bar
from .working_set import Pricing, WorkingSet, first_set, looks_dense, solve_on_sets

_STEP_WORK = 2**31  # periods × assets³ that take a CPU a few tenths of a second
_PERIOD_WORK = 2**18  # what even a period of few assets costs, in those units
# Each width takes seconds to compile, so the first is generous, and a few small plans take no set.
_SMALL_MARKET, _MANY_PLANS, _FIRST_WIDTHS = 128, 16, (48, 96)
_PILOTS = 4
_ACCELERATOR_STEPS = 16  # between looks from the host; a plan takes about 20


class _Stepper:
    """Takes a large plan a few compiled steps at a time."""

    def __init__(self, advance: Advance, on_cpu: bool) -> None:
        self._advance, self.stop = advance, threading.Event()
        self._steps = 1 if on_cpu else _ACCELERATOR_STEPS

    def _call(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run one compiled step to its end, unless the work has been cancelled."""
        if self.stop.is_set():
            raise CancelledError
        result = kernel(*arguments)
        try:
            return jax.block_until_ready(result)
        except KeyboardInterrupt:  # BLAS would crash if its threads were reset while it works
            jax.block_until_ready(result)
            raise

    def periods(self, mean: Floats, cov: Floats, scale: float, at_once: int) -> Periods:
        parts = [
            self._call(kernels.periods, mean[span], cov[span], scale)[:-1]
            for span in spans(len(mean), at_once)
        ]
        return Periods._make([*map(jnp.concatenate, zip(*parts, strict=True)), jnp.array(scale)])

    def found(self, planner: Planner) -> SolvedPlan:
        """The bar stands at the share of the digits that are won."""
        progress, shown = self._call(kernels.begin_plan, planner), 0.0
        is_open = True
        while is_open:
            progress, facts = self._call(kernels.advance_plan, planner, progress, self._steps)
            is_open, error, wanted = np.asarray(facts)
            won = np.log(error / 10 + 1e-300) / np.log(wanted / 10)
            now = max(min(won, 0.99), shown)
            self._advance(now - shown)
            shown = now
        self._advance(1 - shown)
        return jax.tree.map(lambda x: x[None], self._call(kernels.finish_plan, planner, progress))


@dataclass(frozen=True, eq=False)
class Calendar:
    """The markets of a plan, with the same order of assets. The first has the caps and rules."""

    problems: list[Problem]
    period_rates: Floats
    start: Floats
    cost: Floats

    def each(self, figure: Callable[[Problem], Any]) -> Any:
        """Stacked by period. A market that repeats is worked on once."""
        found = {problem: figure(problem) for problem in set(self.problems)}
        return jax.tree.map(lambda *x: np.stack(x), *map(found.get, self.problems))

    @cached_property
    def mean(self) -> Floats:
        return self.each(lambda problem: problem.mean)

    @cached_property
    def _sigma(self) -> Floats:
        return np.sqrt(self.each(lambda problem: problem.risk.diagonal()).sum(axis=0))

    @cached_property
    def scale(self) -> float:
        return float(np.maximum(np.abs(self.mean).sum(axis=0), self._sigma).max()) or 1.0

    def terms(self, assets: np.ndarray, ruled: np.ndarray) -> PlanTerms:
        """The plan's terms for these assets. The cone has the bounds of the `ruled` assets."""
        cap, rules = self.problems[0].cap, self.problems[0].rules
        parts = [self.start[assets], self.cost[:, assets], None if cap is None else cap[assets]]
        if rules is not None:
            parts += [rules.only(assets).padded(assets.size, np.dtype(float))]
            parts += [rules.cone(ruled)[:, assets]]
        return PlanTerms(0.0, self.period_rates, 0.0, *parts)  # type: ignore[arg-type]

    def first_set(self, k: Floats, limit: Floats) -> WorkingSet:
        """The assets to start with: those with the best mean for their risk."""
        (first, *_), n = self.problems, self.start.size
        is_small = n <= _SMALL_MARKET and k.size < _MANY_PLANS
        if is_small or looks_dense(first, k.max() / len(self.problems) ** 0.5):
            return WorkingSet.whole(n)
        # In a mix an asset bears about half of its own risk.
        scores = self.mean.sum(axis=0) - np.median(k) / 2 * self._sigma
        scores += 2 * self.cost[0] * (self.start > 0)
        if first.rules is not None and (mix := first.rules.some_mix(scores)) is not None:
            scores[mix > 0] = np.inf
        least = max(_FIRST_WIDTHS[n > _SMALL_MARKET], 3 * int(np.sum(scores == np.inf)) // 2)
        return first_set(scores, first.cap, 1 + limit.max(), least)


class _PlanSolver:
    """Plans on one working set."""

    def __init__(
        self, calendar: Calendar, working: WorkingSet, options: RunOptions, stepper: _Stepper
    ) -> None:
        self._calendar, self.working, self._stepper = calendar, working, stepper
        periods, n, self._tol = len(calendar.problems), working.assets.size, options.tol
        size = periods * n * (80 * n + 24 * working.n * (not working.is_whole))
        checks.fits_in_memory(size, "Plan for fewer periods or assets.", "The plan")
        self._at_once = max(_STEP_WORK // (n**3 + _PERIOD_WORK), 1)
        self.is_large = self.reports_progress = self._at_once < periods or n**3 > _STEP_WORK
        numbers = periods * (3 * n * n + 200 * n + 16 * working.n)
        self.most_lanes = 1 if self.is_large else options.placement.most_lanes(numbers, on_cpu=1)
        self._shared = PerDevice()

    def _prepare(self) -> tuple[Periods, PlanTerms, Any]:
        """The set's markets and terms, and what prices the rest of the market."""
        calendar, working, assets = self._calendar, self.working, self.working.assets
        mean, cov = calendar.mean[:, assets], calendar.each(lambda x: x.only(assets).cov)
        scale, own = calendar.scale, jax.device_put(calendar.terms(assets, assets))
        if self.is_large:
            markets = self._stepper.periods(mean, cov, scale, self._at_once)
        else:
            markets = kernels.periods(mean, cov, scale)
        if working.is_whole:
            return markets, own, None
        matrix, rounding, sigma = calendar.each(lambda x: working.spread(x.risk, np.dtype(float)))
        spread = Spread(matrix, rounding / scale, sigma / scale)
        whole = WholeMarket._make([calendar.mean / scale, spread, assets, scale])
        return markets, own, jax.device_put((whole, calendar.terms(np.arange(working.n), assets)))

    def solve(self, device: jax.Device, *lanes: Floats) -> tuple[Path, Pricing | None]:
        markets, terms, whole = self._shared.get(device, self._prepare)
        if self.is_large:
            own = terms.at(*(lane[0] for lane in lanes))
            found = self._stepper.found(Planner.of(markets, *jax.device_put((own, self._tol))))
        else:
            found = kernels.plans(markets, terms, *lanes, self._tol)
        if whole is None:
            return found[0], None
        path, *pricing = kernels.price_plans(*whole, found, *lanes, self._tol)
        return path, Pricing.of(*pricing)


def fill_plans(calendar: Calendar, points: list[Floats], options: RunOptions, out: Fields) -> None:
    """`points` are flat α, L and M; `out` has one row for each."""
    load_lapack()
    inputs = [k := risk_multiple(points[0]), *points[1:]]
    if not k.size:
        return
    with progress_bar(k.size, "plans", options.progress) as advance, serial_blas():
        stepper = _Stepper(advance, options.placement.on_cpu)

        @lru_cache(1)
        def solver_on(working: WorkingSet) -> _PlanSolver:
            return _PlanSolver(calendar, working, options, stepper)

        first = calendar.first_set(k, points[2])
        pilots = max(solver_on(first).most_lanes, _PILOTS)
        run = options.placement, pilots, advance, stepper.stop
        solve_on_sets(first, solver_on, inputs, out, *run)
