"""What a book earns in a replay, under each rate policy."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popl_jax._lending.margin.replay_windows import start_label
from popl_jax._lending.stress.summary import summarize
from popl_jax._results.quantities import money

from .text import (
    TextColumns,
    exact,
    rough,
    share,
    short_name,
    text_columns,
    two_places,
    whole_percent,
)


def _date(label: Any) -> str:
    return "-" if pd.isna(label) else start_label(label)


@dataclass(frozen=True)
class Income:
    """The book's income under the first rule and delay. Rates are yearly, and amounts per term."""

    result: xr.Dataset
    years: float
    periods: list[str]

    @cached_property
    def _own(self) -> xr.Dataset:
        return self.result.isel(rule=0, delay=0, missing_dims="ignore").compute()

    def summary(self, **options: Any) -> pd.DataFrame:
        table = summarize(self._own, **options).reset_index()
        rates = table.columns.intersection(["rate", "net_margin", "return_on_capital"])
        return table.assign(**{name: table[name] / self.years for name in rates})

    @property
    def compares(self) -> bool:
        return self._own.sizes.get("policy", 1) > 1

    def _means(self, found: pd.DataFrame) -> TextColumns:
        table = text_columns(found, policy=short_name)
        table |= text_columns(found, balance=exact) if "balance" in self._own else {}
        table |= text_columns(
            found, rate=two_places, interest=exact, funding_cost=exact, loss=rough
        )
        table |= text_columns(
            found, profit=exact, net_margin=two_places, return_on_capital=whole_percent
        )
        if self.compares:
            table["break_even_attrition"] = [
                "-",
                *map(whole_percent, found["break_even_attrition"][1:]),
            ]
        return table

    def _worst(self, found: pd.DataFrame) -> TextColumns:
        table = text_columns(
            found, policy=short_name, worst_profit=exact, worst_start=_date, worst_end=_date
        )
        return table | text_columns(
            found, losing_windows=share, worst_loss=exact, risk_capital=exact
        )

    def _by_period(self) -> TextColumns:
        found = self.summary(periods=self.periods)
        table = text_columns(
            found, period=str, policy=short_name, windows="{:,}".format, rate=two_places
        )
        table |= text_columns(
            found, loss=exact, liquidated=exact, profit=exact, net_margin=two_places
        )
        return table | text_columns(found, worst_profit=exact)

    def _by_tier(self) -> TextColumns:
        found = self.summary(by="tier").sort_values("tier", kind="stable")
        table = {"balance_from": [*map(money, found["tier"])]}
        table |= text_columns(found, policy=short_name, accounts="{:,}".format, balance=exact)
        return table | text_columns(
            found, rate=two_places, loss=rough, profit=exact, net_margin=two_places
        )

    def tables(self) -> Iterable[tuple[str, TextColumns]]:
        found = self.summary()
        term = self._own.attrs["time_unit"]
        yield (
            f"What the book earns per {term}, on average over the windows, with yearly rates",
            self._means(found),
        )
        if self._own.sizes["start"] > 1:
            yield "The window with the lowest profit", self._worst(found)
        if self.periods:
            yield "The mean over the windows in each period", self._by_period()
        if "tier" in self._own and np.unique(self._own["tier"].dropna("account")).size > 1:
            yield "By the size of the loan", self._by_tier()

    def notes(self) -> list[str]:
        attrs = self._own.attrs
        bad = "expected shortfall" if attrs["through"] == "history" else "worst loss"
        said = [
            "Profit is interest less funding and loss, before the lender's other costs. Return on "
            f"capital is profit over the risk capital: the larger of the {bad}, and the loss from "
            "an immediate 50% price drop."
        ]
        said += ["Funding was assumed to cost nothing: add funding_rate=."] * (
            not self._own["funding_cost"].any()
        )
        if not self.compares:
            return said
        first, attrition = str(self._own["policy"].values[0]), attrs["attrition"]
        said.append(
            "Break-even attrition is the share of the balances that can leave before a policy "
            f"earns no more than {first!r}. If it is negative, the balances would have to grow by "
            "that much."
        )
        if not attrition:
            return [
                *said,
                "No borrower is assumed to leave. To model that, use the attrition option.",
            ]
        leaving = "Borrowers leave when the rate exceeds their own portfolio's ceiling"
        if not isinstance(attrition, str):
            lost = -np.expm1(-attrition)
            leaving = f"Each percentage point above {first!r} loses {lost:.1%} of the balances"
        return [*said, f"{leaving}, and a lower rate attracts nobody."]
