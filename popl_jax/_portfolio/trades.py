"""From today's holdings to others: what to sell and to buy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from popl_jax._results import display, points, quantities
from popl_jax._util import Floats

from .rounding import (
    Bounds,
    checked_prices,
    in_money,
    loan_and_cash,
    warn_of_rounding,
    whole_shares,
)

if TYPE_CHECKING:
    import pandas as pd


_NO_TRADE = 1e-6  # of the capital
_MOST_TRIES = 6


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Trades:
    """The trades that move an account to new holdings, with the sales first.

    Amounts are in money, and sales are negative. `shares` and `prices` are NaN where no price is
    known. `holdings`, `loan` and `cash` are those after paying the `cost`.
    """

    names: list[str]
    amounts: np.ndarray
    shares: np.ndarray
    prices: np.ndarray
    holdings: dict[str, float]
    capital: float
    cost: float
    loan: float
    cash: float

    def to_frame(self) -> pd.DataFrame:
        """One row for each trade, with the holding that it leaves.

        Examples:
            >>> found = pj.plan([pj.load("port0")] * 3, 0.2, holdings={"asset4": 1}, cost=0.005)
            >>> found.orders(10_000, prices=100).to_frame()["amount"].round().tolist()
            [-8900.0, 4100.0, 2400.0, 2300.0]
        """
        import pandas as pd

        columns = {"asset": self.names, "amount": self.amounts, "shares": self.shares}
        after = [self.holdings.get(name, 0.0) for name in self.names]
        return pd.DataFrame(columns | {"price": self.prices, "holding": after})

    def _lines(self) -> list[str]:
        """One aligned line of text for each trade."""
        rows = []
        for name, amount, count, price in zip(
            self.names, self.amounts, self.shares, self.prices, strict=True
        ):
            priced = not np.isnan(price)
            shares = f"{abs(count):,.4f}".rstrip("0").rstrip(".") if priced else ""
            verb, at = "sell" if amount < 0 else "buy", f"at {price:,.6g}" * priced
            rows.append((verb, shares, name, at, f"for {abs(amount):,.2f}"))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return [
            "  ".join(
                f"{cell:{way}{size}}"
                for cell, way, size in zip(row, "<><<<", widths, strict=True)
                if size
            ).rstrip()
            for row in rows
        ]

    def _totals(self) -> str:
        rest = f"a loan of {self.loan:,.2f}" if self.loan else f"{self.cash:,.2f} in cash"
        return (
            f"With capital {self.capital:,.2f}, these trades cost {self.cost:,.2f} and leave "
            f"{rest}."
        )

    def _html_table(self) -> str:
        verbs = ["sell" if amount < 0 else "buy" for amount in self.amounts]
        columns: dict[str, Any] = {"": verbs, "asset": self.names} | quantities.priced(
            abs(self.shares), self.prices
        )
        columns["amount"] = quantities.sums(abs(self.amounts))
        return display.table(columns, whole=True) if self.names else ""

    def _repr_html_(self) -> str:
        said = self._totals() if self.names else "No trade is worth its cost."
        return display.page("Trades:", said, self._html_table())

    def __repr__(self) -> str:
        sold, bought = -self.amounts[self.amounts < 0].sum(), self.amounts[self.amounts > 0].sum()
        rest = f"cost {self.cost:,.2f}, loan {self.loan:,.2f}, cash {self.cash:,.2f}"
        return f"Trades(sell {sold + 0:,.2f}, buy {bought:,.2f}; {rest})"


def _after_costs(today: Floats, wanted: Floats, costs: Floats, budget: float) -> Floats:
    """The assets that are traded give up what trading costs, so that the loan does not grow."""
    kept, traded = wanted, wanted.clip(0) * (wanted != today)
    if not traded.any() and (wanted != today).any():  # only sales, of whole holdings
        traded = wanted.clip(0)
    for _ in range(8 * traded.any()):
        over = wanted.sum() + np.abs(kept - today) @ costs - budget
        kept = wanted - traded * min(over / traded.sum(), 1)
    return kept


def _in_whole_shares(
    today: Floats, wanted: Floats, prices: Floats, bounds: Bounds | None
) -> Floats:
    """The holdings after whole trades. A fraction of a share stays, unless all is sold."""
    owned = np.nan_to_num(today / prices)
    fraction = np.maximum(owned - np.floor(owned + 1e-6), 0) * np.nan_to_num(prices)
    fraction *= (wanted > fraction) | (wanted < 0)
    if bounds is not None:
        taken = bounds.rows @ fraction
        bounds = Bounds(bounds.rows, bounds.least - taken, bounds.most - taken)
    shares = whole_shares(wanted - fraction, np.where(wanted == today, np.nan, prices), bounds)
    return np.where(np.isnan(shares), wanted, shares * prices + fraction)


def _affordable(
    today: Floats,
    wanted: Floats,
    prices: Floats,
    costs: Floats,
    budget: float,
    bounds: Bounds | None,
) -> Floats:
    """Round the trades to fit the budget, since rounding a sale up costs a little more."""
    traded, spare = wanted.clip(0) * (wanted != today), 0.0
    for _ in range(_MOST_TRIES):
        lowered = wanted - traded * min(spare / (traded.sum() or 1), 1)
        after = _in_whole_shares(today, lowered, prices, bounds)
        if (over := after.sum() + np.abs(after - today) @ costs - budget) <= 1e-12 * budget:
            break
        spare = 2 * (spare + over)
    return after


class Rounded(NamedTuple):
    """Holdings that can be reached from today's, in money, with an entry for every asset."""

    wanted: Floats  # after costs, in fractions of shares
    after: Floats
    missed: float  # the most by which `after` breaks a bound


def rounded(
    today: Floats,
    wanted: Floats,
    capital: float,
    costs: Floats,
    prices: Floats | None,
    problem: Any,
) -> Rounded:
    """`wanted`, less the costs, and in whole shares within the rules if `prices` are given."""
    budget, still = wanted.sum(), np.abs(wanted - today) < _NO_TRADE * capital
    wanted = np.where(still & (wanted != 0), today, wanted)
    held, missed = np.flatnonzero((today != 0) | (wanted != 0)), 0.0
    wanted[held] = _after_costs(today[held], wanted[held], costs[held], budget)
    after = wanted.copy()
    if prices is not None and held.size:
        if bounds := in_money(problem.rules, problem.cap, held, capital, wanted[held], budget):
            bounds = bounds._replace(least=bounds.least - (budget - wanted.sum()))
        own = today[held], wanted[held], prices[held], costs[held]
        after[held] = _affordable(*own, budget, bounds)
        missed = bounds.missed(after[held]).max(initial=0) if bounds else 0.0
    return Rounded(wanted, after, missed)


def trades_between(
    today: Floats,
    target: Rounded,
    names: list[str],
    capital: float,
    costs: Floats,
    prices: Floats,
    set_aside: float = 0.0,
) -> Trades:
    """The trades to the `target`. Of the `capital`, `set_aside` is in holdings that stay."""
    after = target.after
    warn_of_rounding(names, target.wanted, after, prices, target.missed, today)
    change = np.where(np.abs(after - today) > 1e-9 * capital, after - today, 0)
    order = [i for i in np.lexsort((-np.abs(change), change > 0)) if change[i]]
    cost = float(np.abs(change) @ costs)
    return Trades(
        names=[names[i] for i in order],
        amounts=change[order],
        shares=(change / prices)[order].round(6),
        prices=prices[order],
        holdings={names[i]: float(after[i]) for i in points.held(after, 0)},
        capital=capital,
        cost=cost,
        **loan_and_cash(after.sum() + set_aside + cost, capital),
    )


def trades_for(
    today: Floats,
    wanted: Floats,
    names: list[str],
    capital: float,
    costs: Any,
    prices: Any,
    fractional: bool,
    problem: Any,
) -> Trades:
    """The trades from today's holdings to the wanted ones, within the constraints of `problem`."""
    known, costs = checked_prices(prices, names), np.broadcast_to(costs, len(names))
    target = rounded(today, wanted, capital, costs, None if fractional else known, problem)
    return trades_between(today, target, names, capital, costs, known)
