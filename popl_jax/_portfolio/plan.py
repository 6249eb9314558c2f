"""`plan`: what to hold in each of several periods, when trading costs money."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popl_jax._engine import (
    Calendar,
    Caps,
    DeviceLike,
    Problem,
    RunOptions,
    fill_general_plans,
    fill_plans,
)
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.feasibility import sells_short
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._market.period import Period
from popl_jax._market.rates import PerYear, read
from popl_jax._results import display, points, quantities
from popl_jax._util import DataWarning, Floats, InputError, checks, naming, warn
from popl_jax._util.argument_types import Rates
from popl_jax._util.picking import by_asset, trading_costs

from .trades import Trades, trades_for

if TYPE_CHECKING:
    import pandas as pd


MAX_PERIODS = 100_000
_INPUTS = ("alpha", "rate", "limit")
_LARGEST_HOLDINGS = 10  # times the most that may be held: more is money, not a multiple of capital
_LIKE_LENGTHS = 1.25  # a month is like four weeks, or five


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan:
    """Optimal plans, in multiples of the first capital. `gamma` is of the total, after costs.

    Arrays have the broadcast shape. `loan` and `cost` add periods, and `weights` and `trades`
    periods and assets. `expected_return` and `volatility` are of the whole plan, whose optimal γ
    lies between `gamma` and `gamma + gap`. What is not worth trading has a trade of exactly 0.
    """

    gamma: np.ndarray
    weights: np.ndarray
    trades: np.ndarray
    loan: np.ndarray
    cost: np.ndarray
    expected_return: np.ndarray
    volatility: np.ndarray
    gap: np.ndarray
    converged: np.ndarray
    alpha: np.ndarray
    rate: np.ndarray
    limit: np.ndarray
    names: list[str]
    _problem: Problem | None = None
    _costs: Floats | float = 0.0
    _time_unit: str = "period"

    def to_frame(self) -> pd.DataFrame:
        """One row for each point and period, with `weight_<name>` and `trade_<name>` columns.

        Examples:
            >>> pj.plan([pj.load("port0")] * 3, 0.2).to_frame()["period"].tolist()
            [1, 2, 3]
        """
        periods, n = self.weights.shape[-2:]
        whole = (*_INPUTS, "gamma", "gap", "converged")
        columns = {name: np.repeat(getattr(self, name), periods) for name in whole}
        columns["period"] = np.tile(np.arange(1, periods + 1), self.gamma.size)
        columns |= {"loan": self.loan.ravel(), "cost": self.cost.ravel()}
        trades = {
            f"trade_{name}": x
            for name, x in zip(self.names, self.trades.reshape(-1, n).T, strict=True)
        }
        return points.Rows(columns, self.weights.reshape(-1, n), self.names, trades).frame()

    def orders(self, capital: float, prices: Any = None, *, fractional: bool = False) -> Trades:
        """The first period's trades for `capital` of one's own, in shares where `prices` are given.

        They are whole shares unless `fractional`. It needs a single point.

        Examples:
            >>> found = pj.plan([pj.load("port0")] * 3, 0.2, holdings={"asset4": 1}, cost=0.005)
            >>> found.orders(10_000, prices=100).shares
            array([-89.,  41.,  24.,  23.])
        """
        if self.gamma.size != 1:
            raise InputError("Orders are for one plan. Plan for a single alpha, rate and limit.")
        capital = checks.positive("capital", capital)
        held, traded = (x.reshape(-1, len(self.names))[0] for x in (self.weights, self.trades))
        today, wanted = capital * (held - traded), capital * held
        terms = self.names, capital, self._costs, prices, fractional, self._problem
        return trades_for(today, wanted, *terms)

    @property
    def holdings(self) -> pd.DataFrame:
        """The `weights` that are not always 0, by asset and largest first.

        It has a row for each period, under any inputs that vary.
        """
        periods, inputs = self.loan.shape[-1], points.varying(self, _INPUTS)
        labels = {name: np.repeat(x, periods) for name, x in inputs.items()}
        labels["period"] = np.tile(np.arange(1, periods + 1), self.gamma.size)
        return points.by_asset(self.weights, self.names, labels)

    def _totals(self) -> dict[str, np.ndarray]:
        columns = {x: getattr(self, x).ravel() for x in (*_INPUTS, "gamma")}
        columns |= {"loan": self.loan[..., 0].ravel(), "cost": self.cost.sum(-1).ravel()}
        return columns | {"converged": self.converged.ravel()}

    def _tables(self) -> list[dict[str, Any]]:
        """The tables for one plan: what to trade now, and a summary of each period."""
        weights, trades = (x.reshape(-1, len(self.names)) for x in (self.weights, self.trades))
        shown = ((weights[0] != 0) | (trades[0] != 0)).nonzero()[0]
        amounts = {"today": weights[0] - trades[0], "trade": trades[0], "holding": weights[0]}
        now: dict[str, Any] = {"asset": [self.names[i] for i in shown]}
        now |= {name: quantities.percents(x[shown]) for name, x in amounts.items()}
        later = {
            "period": range(1, len(weights) + 1),
            "loan": self.loan.ravel(),
            "traded": quantities.percents(abs(trades).sum(axis=1)),
            "cost": self.cost.ravel(),
        }
        return [now, later]

    def _repr_html_(self) -> str:
        said = (
            f"{points.certified_with_caveat(self.converged)} The rate is per {self._time_unit}, "
            "and the loan is that of the first period. γ and the cost are totals over all "
            f"{self.loan.shape[-1]:,}."
        )
        parts = [display.table(self._totals())]
        if self.gamma.size == 1:
            parts += [
                display.paragraph("As a share of own capital:"),
                *map(display.table, self._tables()),
            ]
        return display.page("Plan:", said, *parts)

    def __repr__(self) -> str:
        return points.describe(self, ("gamma", "loan", "cost"), f"{self.loan.shape[-1]} periods")


def _aligned(markets: list[Market], first: Problem) -> list[Problem]:
    """Each market's problem, with the assets in the first market's order."""
    names, problems = markets[0].names, {markets[0]: first}
    for i, market in enumerate(markets):
        if market not in problems:
            order = list(naming.positions(names, market.names, f"markets[{i}]"))
            problems[market] = Problem.of(
                market if order == sorted(order) else market.select(order)
            )
    return [problems[market] for market in markets]


def _check_like_periods(markets: list[Market], given: Any, rate: Floats) -> None:
    """`rate` is charged in every period alike, which cannot be right for a week and for a year."""
    periods = {period_of(market).years: period_of(market) for market in markets}
    if not rate.any() or len(periods) == 1:
        return
    hint = (
        "the same rate is charged in each. Give them one horizon (--horizon), or leave rate at 0 "
        "and give period_rates (--period-rates)."
    )
    if isinstance(read("rate", given), PerYear):
        years = [period.in_years("rate") for period in periods.values()]
        if not np.allclose(years, years[0], rtol=1e-5, atol=0):
            raise InputError(
                f"A yearly rate is not the same for periods of different lengths, but {hint}"
            )
    known = sorted(filter(None, periods))
    if known and known[-1] > _LIKE_LENGTHS * known[0]:
        lengths = f"One market is per {periods[known[0]]} and another per {periods[known[-1]]}"
        warn(f"{lengths}, but {hint}", DataWarning)


def _period_rates(markets: list[Market], given: Any) -> Floats:
    """A yearly one is converted by the length of its own period."""
    found, count = read("period_rates", given), len(markets)
    if found is None:
        return np.zeros(count)
    is_yearly = isinstance(found, PerYear)
    rates = checks.non_negative("period_rates", found.value if is_yearly else found)
    if rates.shape != (count,) and not (is_yearly and rates.shape == ()):
        raise InputError(
            f"period_rates has shape {rates.shape}; give {count}, one for each period."
        )
    rates, places = np.full(count, rates), dict[Period, list[int]]()
    for i, market in enumerate(markets):
        places.setdefault(period_of(market), []).append(i)
    for alike in places.values():
        own = PerYear(rates[alike]) if is_yearly else rates[alike]
        rates[alike] = data_of(markets[alike[0]]).converter.rate("period_rates", own)
    return rates


def plan(
    markets: Market | Sequence[Market],
    alpha: ArrayLike,
    rate: Rates = 0.0,
    limit: ArrayLike = 0.0,
    holdings: Any = None,
    cost: Any = 0.0,
    *,
    period_rates: Rates | None = None,
    max_weight: Caps = None,
    constraints: Constraints | None = None,
    tol: float | None = None,
    device: DeviceLike = None,
    progress: bool | None = None,
    short_fee: Any = None,
) -> Plan:
    """Plan the holdings of several periods, to maximise the α-quantile of the total return.

    Args:
        markets: one for each period, aligned by name. A single one asks what to trade now.
        holdings: today's holdings, as multiples of capital: one for each asset, or a mapping from
            those that are held. Without them the first purchase is free.
        cost: the trading cost, as a share of each trade: one number, one for each asset, or a
            mapping from all of them.
        constraints: constraints that hold in every period. A `max_turnover` applies only to the
            first period, and is measured from `previous` or else from the holdings.
        period_rates: one for each period, added to `rate`. A yearly one, such as "5%/y", is
            converted by the length of its own period, and one may stand for all.

    `alpha`, `rate` and `limit` broadcast. The other options are those of `solve`.

    Examples:
        >>> found = pj.plan([pj.load("port0")] * 3, 0.2, holdings={"asset4": 1}, cost=0.005)
        >>> found.trades[0].round(2)
        array([ 0.42,  0.23,  0.24, -0.89])
    """
    given: Any = (
        [markets] if isinstance(markets, Market) or not hasattr(markets, "__len__") else markets
    )
    checks.whole("periods", len(given), 0, MAX_PERIODS)
    each: list[Market] = list(given)
    if not [data_of(market) for market in each]:
        raise InputError("markets is empty. Give one Market for each period.")
    first, periods, inputs = (
        each[0],
        len(each),
        data_of(each[0]).converter.points(alpha, rate, limit),
    )
    shape = checks.broadcast_shape(**inputs)
    checks.fits_in_memory(1600 * periods * len(first), "Plan for fewer periods.", "The plan")
    options = RunOptions.of("barrier", tol, device, progress=progress)
    extra = _period_rates(each, period_rates)
    start = checks.finite("holdings", by_asset("holdings", holdings, first.names, 0))
    if not sells_short(constraints, first.names):
        checks.non_negative("holdings", start)
    if getattr(constraints, "max_turnover", None) is not None and start.sum() > 0:
        assert constraints is not None
        previous = start / start.sum() if constraints.previous is None else constraints.previous
        constraints = replace(constraints, previous=previous)
    problem = Problem.constrained(first, inputs, max_weight, None, constraints, "var", short_fee)
    if (rules := problem.rules) is not None and rules.needs_search:
        raise InputError("A plan cannot take max_assets or min_position. Leave them out.")
    _check_like_periods(each, rate, inputs["rate"])
    if start.sum() > _LARGEST_HOLDINGS * (1 + inputs["limit"].max(initial=0)):
        raise InputError(
            f"The holdings sum to {start.sum():,.6g}. They are multiples of own capital: divide "
            "them by it (--capital)."
        )
    costs = np.tile(trading_costs(cost, first.names), (periods, 1))
    costs[0] *= holdings is not None
    sizes = {"weights": costs.shape, "trades": costs.shape, "loan": (periods,), "cost": (periods,)}
    sizes |= dict.fromkeys(("gamma", "expected_return", "volatility", "gap", "converged"), ())
    checks.fits_in_memory(16 * prod(shape) * costs.size, "Ask for fewer points at a time.")
    out = {
        x: np.empty((prod(shape), *size), bool if x == "converged" else float)
        for x, size in sizes.items()
    }
    flat = [np.broadcast_to(x, shape).ravel() for x in inputs.values()]
    is_plain = rules is None or (rules.is_plain and problem.cap is None)
    (fill_plans if is_plain else fill_general_plans)(
        Calendar(_aligned(each, problem), extra, start, costs), flat, options, out
    )
    options.report(int(np.count_nonzero(~out["converged"])), prod(shape))
    arrays = {name: x.reshape(shape + sizes[name]) for name, x in out.items()}
    return Plan(
        **arrays,
        **points.echoed(inputs, shape),
        names=first.names,
        _problem=problem,
        _time_unit=" or ".join(dict.fromkeys(str(period_of(x)) for x in dict.fromkeys(each))),
        _costs=trading_costs(cost, first.names),
    )
