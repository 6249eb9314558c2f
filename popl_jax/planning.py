"""`plan`: what to hold in each of several periods, when trading costs money."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ._base import DataWarning, Floats, InputError, Period, checks, naming, results, warn
from ._base.per_asset import by_asset, trading_costs
from ._running import Calendar, Caps, DeviceLike, Problem, RunOptions, fill_plans
from .constraints import Constraints
from .market import Market, require_market
from .trades import Trades, trades_for

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Plan", "plan"]

MAX_PERIODS = 100_000
_LARGEST_HOLDINGS = 10  # times the most that may be held: more is money, not a multiple of capital
_LIKE_LENGTHS = 1.25  # a month is like four weeks, or five


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Plan:
    """Optimal plans, in multiples of the first capital. `gamma` is of the total, after costs.

    Arrays have the broadcast shape. `loan` and `cost` add periods, and `weights` and `trades`
    periods and assets. The optimal γ lies between `gamma` and `gamma + gap`.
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

    def to_frame(self) -> "pd.DataFrame":
        """One row for each point and period, with `weight_<name>` and `trade_<name>` columns."""
        periods, n = self.weights.shape[-2:]
        whole = ("alpha", "rate", "limit", "gamma", "gap", "converged")
        columns = {name: np.repeat(getattr(self, name), periods) for name in whole}
        columns["period"] = np.tile(np.arange(1, periods + 1), self.gamma.size)
        columns |= {"loan": self.loan.ravel(), "cost": self.cost.ravel()}
        trades = {
            f"trade_{name}": x
            for name, x in zip(self.names, self.trades.reshape(-1, n).T, strict=True)
        }
        return results.Rows(columns, self.weights.reshape(-1, n), self.names, trades).frame()

    def orders(self, capital: float, prices: Any = None, *, fractional: bool = False) -> Trades:
        """The first period's trades for `capital` of one's own, in shares where `prices` are given.

        They are whole shares unless `fractional`. It needs a single point.
        """
        if self.gamma.size != 1:
            raise InputError("Orders are for one plan. Plan for a single alpha, rate and limit.")
        capital = checks.positive("capital", capital)
        held, traded = (x.reshape(-1, len(self.names))[0] for x in (self.weights, self.trades))
        today, wanted = capital * (held - traded), capital * held
        terms = self.names, capital, self._costs, prices, fractional, self._problem
        return trades_for(today, wanted, *terms)

    def __repr__(self) -> str:
        return results.describe(self, ("gamma", "loan", "cost"), f"{self.loan.shape[-1]} periods")


def _aligned(markets: list[Market], first: Problem) -> list[Problem]:
    """In the first market's order of the assets."""
    names, problems = markets[0].names, {markets[0]: first}
    for i, market in enumerate(markets):
        if market not in problems:
            order = list(naming.positions(names, market.names, f"markets[{i}]"))
            problems[market] = Problem.of(market if order == sorted(order) else market._only(order))
    return [problems[market] for market in markets]


def _doubt_rates(markets: list[Market], rate: Floats, period_rates: Floats) -> None:
    """`rate` is charged in every period alike, which cannot be right for a week and for a year."""
    places: dict[Period, list[int]] = {}
    for i, market in enumerate(markets):
        places.setdefault(market._period, []).append(i)
    known = {period.years: period for period in places if period.years}
    if rate.any() and known and max(known) > _LIKE_LENGTHS * min(known):
        warn(
            f"One market is per {known[min(known)]} and another per {known[max(known)]}, but rate "
            "is charged alike in each. Give them one horizon (--horizon), or leave rate at 0 and "
            "give period_rates (--period-rates).",
            DataWarning,
        )
    for alike in places.values():
        markets[alike[0]]._doubt_units(period_rates=period_rates[alike])


def plan(
    markets: Market | Sequence[Market],
    alpha: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    holdings: Any = None,
    cost: Any = 0.0,
    *,
    period_rates: ArrayLike | None = None,
    max_weight: Caps = None,
    constraints: Constraints | None = None,
    tol: float | None = None,
    device: DeviceLike = None,
    progress: bool | None = None,
) -> Plan:
    """Maximise what the total return of all periods meets with probability 1 − alpha.

    Args:
        markets: one for each period. A single one asks what to trade now.
        holdings: today's, as multiples of capital: one for each asset, or a mapping from those
            that are held. Without them the first purchase is free.
        cost: for each unit traded: one number, one for each asset, or a mapping from all of them.
        constraints: bounds, groups and sectors, which hold in every period.
        period_rates: one for each period, added to `rate`.

    `alpha`, `rate` and `limit` broadcast. The other options are those of `solve`.
    """
    given = [markets] if isinstance(markets, Market) or not hasattr(markets, "__len__") else markets
    checks.whole("periods", len(given), 0, MAX_PERIODS)
    if not (each := [require_market(market) for market in given]):
        raise InputError("markets is empty. Give one Market for each period.")
    first, periods, inputs = each[0], len(each), checks.point_inputs(alpha, rate, limit)
    shape = checks.broadcast_shape(**inputs)
    checks.fits_in_memory(1600 * periods * len(first), "Plan for fewer periods.", "The plan")
    options = RunOptions.of("barrier", tol, device, progress=progress)
    extra = np.zeros(periods) if period_rates is None else period_rates
    extra = checks.non_negative("period_rates", extra)
    if extra.shape != (periods,):
        raise InputError(
            f"period_rates has shape {extra.shape}; give {periods}, one for each period."
        )
    problem = Problem.constrained(first, inputs, max_weight, None, constraints)
    if (rules := problem.rules) is not None and rules.needs_search:
        raise InputError(
            "A plan takes bounds, groups and sectors, but not max_assets or min_position."
        )
    _doubt_rates(each, inputs["rate"], extra)
    start = checks.non_negative("holdings", by_asset("holdings", holdings, first.names, 0))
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
    points = [np.broadcast_to(x, shape).ravel() for x in inputs.values()]
    fill_plans(Calendar(_aligned(each, problem), extra, start, costs), points, options, out)
    options.report(int(np.count_nonzero(~out["converged"])), prod(shape))
    arrays = {name: x.reshape(shape + sizes[name]) for name, x in out.items()}
    return Plan(
        **arrays,
        **results.echoed(inputs, shape),
        names=first.names,
        _problem=problem,
        _costs=trading_costs(cost, first.names),
    )
