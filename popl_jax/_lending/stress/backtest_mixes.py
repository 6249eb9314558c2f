"""The mixes of a backtest: each period's market, its best portfolios, and what they promise."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from popl_jax._engine import (
    Advance,
    Fields,
    Problem,
    RunOptions,
    each_batch,
    on_scenarios,
    route_for,
    spans,
)
from popl_jax._lending.pricing.losses import ReturnDistribution, distribution_for
from popl_jax._market.constraints.feasibility import possible_rules
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.constraints.stated import Distance
from popl_jax._market.data import MarketData
from popl_jax._market.estimators import Estimator
from popl_jax._market.factors import Risk
from popl_jax._market.market import Market, data_of, market_of
from popl_jax._market.stack import Stack
from popl_jax._portfolio.calibration.folds import EstimationWindows
from popl_jax._portfolio.calibration.promise import promises
from popl_jax._util import Floats, InputError, serial_blas, thread_map

from .schedule import Schedule, Universe

PROMISE = ("gamma", "expected_return", "volatility")
_WINDOWS = 32  # whose scenarios go to a device together
_NEAR_LEAST_TURNOVER = 1e-3
_NUMBERS_AT_ONCE = 2**23  # of the covariances that several sets of constraints share


def _put(out: Fields, index: Any, assets: np.ndarray, found: Fields) -> None:
    """Keep what was `found` for some periods, with its weights among all the assets."""
    for name in out.keys() & found.keys() - {"weights"}:
        out[name][index] = found[name]
    wide = np.zeros((*found["weights"].shape[:-1], out["weights"].shape[-1]))
    wide[..., assets] = found["weights"]
    out["weights"][index] = wide


@dataclass(frozen=True, eq=False)
class Walker:
    """One window and one estimator. With no estimator, γ goes by each window's own scenarios."""

    when: Schedule
    how: Estimator | None
    alpha: Floats
    options: RunOptions

    def _moments(self, period: int) -> tuple[Floats, Risk]:
        when, assets, how = self.when, self.when.universe(period).assets, self.how
        assert how is not None
        how = how if how.own is None else Estimator.of(how, None, when.past(period))
        rows = when.returns[when.rows(period)]
        rows = rows if assets.size == rows.shape[1] else rows[:, assets]
        return how.on_rows(rows, slice(None), when.horizon)

    def market(self, period: int) -> Market:
        """Made again when it is needed, since all of them might not fit in memory."""
        past, horizon, per_year = self.when.past(period), self.when.horizon, self.when.per_year
        if self.how is None:
            rows = past.to_numpy()
            return Market.from_scenarios(
                rows, names=past.columns, horizon=horizon, periods_per_year=per_year
            )
        facts = {"horizon": horizon, "periods_per_year": per_year}
        return market_of(MarketData.checked(*self._moments(period), list(past), **facts))  # type: ignore[arg-type]

    def problem(self, period: int) -> Problem:
        """The period's problem, before any constraints are added."""
        if self.how is None:
            return Problem.of(self.market(period), None, "cvar")
        return Problem(*self._moments(period))

    def distribution(self, walk: Fields, period: int) -> ReturnDistribution:
        """The distribution of the mixes' returns, as the lender estimated it in that period."""
        if self.how is not None:
            return ReturnDistribution()
        mixes = {x: walk[x][period] for x in ("weights", "expected_return", "volatility")}
        mixes["weights"] = mixes["weights"][:, self.when.universe(period).assets]
        return distribution_for(None, data_of(self.market(period)).scenarios, mixes)

    def _blank(self) -> Fields:
        shape, n = (self.when.periods, self.alpha.size), self.when.returns.shape[1]
        names = (*PROMISE, "gap", *["value_at_risk"] * (self.how is None))
        out: Fields = {name: np.empty(shape) for name in names}
        out |= {"weights": np.empty((*shape, n)), "converged": np.empty(shape, bool)}
        return out | {"scale": np.empty(shape[0])}

    def _in_batches(
        self, universe: Universe, periods: np.ndarray, walks: dict[int, Fields], advance: Advance
    ) -> None:
        """Solve these periods in batches.

        Each market is estimated once, for all the constraints.
        """
        estimates = dict[int, tuple[Floats, Risk]]()
        with serial_blas():
            thread_map(
                lambda i: estimates.update({i: self._moments(periods[i])}), range(periods.size)
            )
        for case, walk in walks.items():

            def consume(span: slice, mixes: Fields, walk: Fields = walk) -> None:
                _put(walk, periods[span], universe.assets, mixes)
                advance(span.stop - span.start)

            shape = periods.size, universe.assets.size
            rules, width = universe.rules_with_no_loan(case), self.when.returns.shape[1]
            stack = Stack.on_host(estimates.__getitem__, *shape, rules, width)
            each_batch(stack, self.alpha, self.options, consume, weights=True)

    def _on_scenarios(
        self, universe: Universe, periods: np.ndarray, walks: dict[int, Fields], advance: Advance
    ) -> None:
        markets = [self.problem(periods[0])]
        assert markets[0].outcomes is not None
        capacity = min(max(_NUMBERS_AT_ONCE // markets[0].outcomes.by_asset.size // 2, 1), _WINDOWS)
        for span in spans(periods.size, capacity):
            markets = [self.problem(period) for period in periods[span]]
            for case, walk in walks.items():
                own = [replace(x, rules=universe.rules_with_no_loan(case)) for x in markets]
                found = on_scenarios(own, self.alpha, self.options, capacity)
                each = zip(own, found["weights"], strict=True)
                levels = [x.quantiles({"weights": weights}, self.alpha) for x, weights in each]
                _put(
                    walk,
                    periods[span],
                    universe.assets,
                    found | {"value_at_risk": np.array(levels)},
                )
                advance(len(own))

    def _is_in_turn(self, case: int) -> bool:
        """Whether its periods depend on each other, or have no solver for many markets at once."""
        rules = self.when.universes[0].rules[case]
        if self.when.turnover[case] is not None or rules is None:
            return self.when.turnover[case] is not None
        if self.how is None:
            return rules.needs_search or not rules.is_plain
        return rules.benchmark is not None

    def _solved(
        self, problem: Problem, case: int, period: int, before: Floats | None, *points: Floats
    ) -> tuple[Problem, Fields]:
        """Solve one period, with any turnover limit measured from the drifted mix `before`.

        If prices have moved that mix too far for the other constraints, the limit is relaxed as
        little as possible.
        """
        when, assets = self.when, self.when.universe(period).assets
        limit, shape = when.turnover[case], np.broadcast(*points).shape

        def solved(most: float | None = None) -> tuple[Problem, Fields]:
            own = problem
            if most is not None:
                rules, held = problem.rules or MixRules.simplex(assets.size), previous[assets]
                stated = {**(rules.stated or {}), "max_turnover": Distance(held, most)}
                rules = replace(rules, previous=held, max_turnover=most, stated=stated)
                own = replace(problem, rules=rules)
            try:
                found = route_for(own, self.options).solve(shape, *points)
                if own.rules and own.rules.stated and not found["converged"].all():
                    possible_rules(own.rules.stated, own.n, own.rules.time_limit)
            except InputError as error:
                date = str(when.frame.index[when.start(period)]).removesuffix(" 00:00:00")
                raise InputError(f"For the period from {date}: {error}") from None
            return own, found

        if limit is None:
            return solved()
        previous: Any = limit.weights if before is None else when.drifted(before, period - 1)
        if previous is None or not previous.any():  # the first purchase, or that after a ruin
            return solved()
        low = max(limit.most - (np.abs(previous).sum() - np.abs(previous[assets]).sum()) / 2, 0)
        try:
            return solved(low)
        except InputError:
            if before is None:
                raise
        best = solved()
        mixes = best[1]["weights"] / (1 + best[1]["loan"][..., None])
        high = np.abs(mixes - previous[assets]).sum() / 2
        while high - low > _NEAR_LEAST_TURNOVER:
            try:
                best, high = solved(middle := (low + high) / 2), middle
            except InputError:
                low = middle
        return best

    def _one_period(self, period: int, walks: dict[int, Fields], advance: Advance) -> None:
        """Solve one period on its own. Under a turnover limit, each α has its own constraints."""
        problem, universe, zero = self.problem(period), self.when.universe(period), np.zeros(())
        for case, walk in walks.items():
            for span in spans(
                self.alpha.size, self.alpha.size if self.when.turnover[case] is None else 1
            ):
                before = walk["weights"][period - 1, span.start] if period else None
                own = replace(problem, rules=universe.rules_with_no_loan(case))
                own, mixes = self._solved(own, case, period, before, self.alpha[span], zero, zero)
                mixes["value_at_risk"] = own.quantiles(mixes, self.alpha[span])
                _put(walk, (period, span), universe.assets, mixes)
            walk["scale"][period] = problem.scale
            advance(1)

    def mixes(self, cases: range, advance: Advance) -> dict[int, Fields]:
        """For each set of constraints, by period and α: the best mix, and what it then returned."""
        when, walks = self.when, {case: self._blank() for case in cases}
        in_turn = {case: walk for case, walk in walks.items() if self._is_in_turn(case)}
        solve = self._on_scenarios if self.how is None else self._in_batches
        together = {case: walk for case, walk in walks.items() if case not in in_turn}
        for period in range(when.periods) if in_turn else ():
            self._one_period(period, in_turn, advance)
        for universe in when.universes if together else ():
            most = max(_NUMBERS_AT_ONCE // universe.assets.size**2, 2)
            for span in spans(universe.periods.size, most):
                solve(universe, universe.periods[span], together, advance)
        return {
            case: walk | {"mix_return": when.earned(walk["weights"])}
            for case, walk in walks.items()
        }

    def calibrated(self, walk: Fields, case: int) -> Fields:
        """`walk` with the calibrated promise in place of the model's. Folds have no turnover."""
        when, found = self.when, {name: walk[name].copy() for name in (*PROMISE, "converged")}
        for universe in when.universes:
            frame = when.frame.iloc[:, universe.assets]
            how, rules = Estimator.of(self.how, None, frame), universe.rules_with_no_loan(case)
            rows = {int(period): when.rows(period) for period in universe.periods}
            for length, alike in groupby(rows, lambda i: rows[i].stop - rows[i].start):  # noqa: B023
                periods = [*alike]
                starts = np.array([rows[i].start for i in periods])
                shape = frame.to_numpy(), length, starts, when.horizon
                windows = EstimationWindows(*shape, how, rules, when.returns.shape[1])
                promised = promises(windows, self.alpha, self.options)
                found["converged"][periods] &= promised["converged"]
                for name, source in zip(PROMISE, ("ceiling", *PROMISE[1:]), strict=True):
                    found[name][periods] = promised[source]
        return walk | found

    def under_caps(self, case: int, rate: Floats, limit: Floats) -> Fields:
        """The optimum by policy, period, α and limit, where `max_weight` ties the mix to the loan.

        `rate` is NaN where no loan is offered.
        """
        rate, limit = np.broadcast_arrays(rate[..., None], limit)
        shape, n = rate.swapaxes(0, 1).shape, self.when.returns.shape[1]
        out: Fields = {"gamma": np.empty(shape), "loan": np.empty(shape), "gap": np.empty(shape)}
        out |= {"converged": np.empty(shape, bool), "weights": np.empty((*shape, n))}
        for period in range(self.when.periods):
            universe, offered = self.when.universe(period), ~np.isnan(rate[:, period])
            problem = replace(self.problem(period), cap=universe.cap, rules=universe.rules[case])
            terms = np.broadcast_arrays(
                self.alpha[:, None], np.nan_to_num(rate[:, period]), limit[:, period] * offered
            )
            for point in [()] if self.when.turnover[case] is None else np.ndindex(shape[1:]):
                before = out["weights"][period - 1][point] if period else None
                own = (np.asarray(x[point]) for x in terms)
                found = self._solved(problem, case, period, before, *own)[1]
                found["weights"] = found["weights"] / (1 + found["loan"][..., None])
                _put(out, (period, *point), universe.assets, found)
        return {name: x.swapaxes(0, 1) for name, x in out.items()}
