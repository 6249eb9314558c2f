"""A book and its replay in words and short tables, for the command and for the card."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popl_jax._lending.limits.haircuts import ENOUGH_YEARS
from popl_jax._lending.margin.book import Book
from popl_jax._lending.margin.replay_jobs import CASES
from popl_jax._lending.margin.replay_results import rules_on_the_margin
from popl_jax._lending.margin.replay_windows import start_label
from popl_jax._lending.margin.rules import BY_RISK
from popl_jax._market.period import Period
from popl_jax._results import quantities
from popl_jax._results.quantities import count, money
from popl_jax._util import listed

TextColumns = dict[str, list[str]]
INCOME = ("interest", "funding_cost", "profit", "liquidated")

_LONGEST_NAME = 80
# Programs may read an export by position, so these keep their places.
_FIRST_COLUMNS = (
    *("call_probability", "default_probability", "expected_loss", "rate", "tail_loss", "floor"),
    "episode_loss",
)
_NEAR = 0.1  # a fall that is an ordinary week's or month's
exact, rough = partial(money, digits=3), partial(money, digits=2)


def share(value: float) -> str:
    """No finer than a few dozen independent years can tell."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else "never"
    return "< 1%" if 0 < value < 0.005 else f"{value:.0%}"


def of_lent(loss: float, lent: float) -> str:
    if not (lent and loss):
        return "0" if lent else "-"
    return "< 0.001%" if loss < 1e-5 * lent else f"{rough(100 * loss / lent)}%"


def later(rows: int, per_year: float | None) -> str:
    unit = str(Period(1, per_year))
    return f"{count(rows, unit if unit.isalpha() else 'step')} later" if rows else "at once"


def month_of(label: Any) -> str:
    """Such as "March 2020"."""
    is_date = isinstance(label, np.datetime64 | pd.Timestamp)
    return f"{pd.Timestamp(label).month_name()} {label!s:.4}" if is_date else start_label(label)


def short_name(name: str) -> str:
    """One very long name would widen every row of a table. Exports have it whole."""
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."


def text_columns(frame: pd.DataFrame, **ways: Callable[[Any], str]) -> TextColumns:
    return {name: [way(x) for x in frame[name]] for name, way in ways.items()}


@dataclass(frozen=True)
class Review:
    """The first rule, policy and delay of `result` are the book's own, and others are compared."""

    book: Book
    today: pd.DataFrame
    result: xr.Dataset
    per_year: float | None

    @cached_property
    def own(self) -> xr.Dataset:
        return self.result.isel(rule=0, policy=0, delay=0, missing_dims="ignore").compute()

    @property
    def _through(self) -> str:
        return self.result.attrs["through"]

    @property
    def _years(self) -> float:
        return Period(self.result.attrs["horizon"], self.per_year).years or 1

    @cached_property
    def accounts(self) -> pd.DataFrame:
        own = self.own
        found = {str(x): own[x].values for x in own if own[x].dims == ("account",) and x != "debt"}
        found["episode_loss"] = own["episode_loss"].values[0]
        first = {name: found[name] for name in _FIRST_COLUMNS if name in found}
        return self.today.assign(**first | found).reset_index()

    @cached_property
    def episodes(self) -> pd.DataFrame:
        own = self.own
        found = own[["loss", "calls", "defaults", "proxied"]].sel(start=own["episode_start"].values)
        table = found.to_dataframe().reset_index().drop(columns=[*CASES], errors="ignore")
        if "episode_crash" not in own:  # a shock, or a store of an earlier release
            return table
        income = own[[*INCOME]].sel(start=own["episode_start"].values)
        return table.assign(
            crash=own["episode_crash"].values, **{x: income[x].values for x in INCOME}
        )

    @cached_property
    def cases(self) -> pd.DataFrame:
        """A row for each rule and delay."""
        names = ("lent", "expected_loss_of_book", "expected_shortfall", "worst_loss_of_book")
        result = self.result.isel(policy=0, missing_dims="ignore", drop=True)
        found = result[[name for name in names if name in result]]
        found["most_calls"] = result["calls"].max("start")
        for name in ("profit", "lost_interest"):
            found = found.assign({name: result[name].mean("start")} if name in result else {})
        dims = [dim for dim in ("rule", "delay") if dim in found.dims]
        return found.to_dataframe(dims).reset_index() if dims else found.to_pandas().to_frame().T

    def sale(self, delay: int) -> str:
        return later(delay, self.per_year)

    def worst(self) -> str:
        """A sentence on the worst episode."""
        first, lent = self.episodes.iloc[0], float(self.own["lent"])
        term = self.result.attrs.get("time_unit", "")
        term = term if term.isalpha() else "term"
        start = f"from {start_label(first['start'])}"
        if "crash" in first:
            event = "crash" if first["loss"] else "market's low"
            start = f"that of the {event} in {month_of(first['crash'])} ({start})"
        when = {
            "history": f"In the worst {term} on record, {start},",
            "dates": f"In the {term} from {start_label(first['start'])},",
            "shock": "After the shock",
        }[self._through]
        calls = f"{count(round(first['calls']), 'account')} of {len(self.book):,}"
        calls += " is" if first["calls"] == 1 else " are"
        if not first["loss"]:
            return f"{when} {calls} called, and the book loses nothing."
        return (
            f"{when} the book loses {exact(first['loss'])}, which is "
            f"{of_lent(first['loss'], lent)} of the {money(lent)} lent: {calls} called, and "
            f"{first['defaults']:,.0f} left a loss."
        )

    def _on_average(self) -> list[str]:
        """A sentence on the mean loss and the expected shortfall, if there is a loss."""
        own, attrs = self.own, self.own.attrs
        if self._through != "history" or not own["loss"].any():
            return []
        mean, error = (float(own[f"expected_loss_of_book{x}"]) for x in ("", "_error"))
        within = "" if np.isnan(error) else f" ± {money(error, 1)}"
        return [
            f"Over all {own.sizes['start']:,} starts the mean loss is {rough(mean)}{within}, and "
            f"over the worst {quantities.risk(attrs['tail'])} of them it is "
            f"{rough(float(own['expected_shortfall']))} (the expected shortfall)."
        ]

    def _evidence(self) -> list[str]:
        """Sentences on how much history the figures rest on."""
        if self._through != "history":
            return []
        attrs, starts = self.own.attrs, self.own.sizes["start"]
        terms, years = attrs["independent_terms"], attrs.get("independent_years", np.inf)
        worth = count(terms, "independent term")
        if years < np.inf:
            in_years = count(years, "independent year") if years >= 1 else "under a year"
            worth = (
                in_years
                if attrs["time_unit"] == "year"
                else f"{in_years}, or {count(terms, 'term')}"
            )
        said = [f"The {starts:,} windows overlap, and amount to {worth}."]
        if years < ENOUGH_YEARS:
            said.append("So short a history may hold no crisis: the next could cost far more.")
        return said

    def standing(self) -> str:
        """A sentence on the accounts that are near or past their limits today."""
        today = self.today
        over = today["headroom"][today["headroom"] < -1e-9 * today["collateral"]]
        near = (today["fall_to_call"] < _NEAR) & ~today["under_margin"]
        return (
            f"Accounts under the margin today: {today['under_margin'].sum():,}; within a fall of "
            f"{_NEAR:.0%} of it: {near.sum():,}; above their lending value: {over.size:,}"
            + f", by {money(-over.sum())} in all" * bool(over.size)
            + "."
        )

    def _off_the_record(self) -> list[str]:
        """Sentences on the loans that never lost, and whose floor is therefore the funding rate."""
        if "loss_unseen" not in (accounts := self.accounts) or not accounts["loss_unseen"].any():
            return []
        unseen = accounts[accounts["loss_unseen"]]
        part = share(unseen["debt"].sum() / accounts["debt"].clip(lower=0).sum())
        said = (
            f"Loans with {part} of the money have no loss on record, so their floor is only the "
            "funding rate. That is not proof of no risk"
        )
        if not (halved := unseen["loss_if_halved"]).any():
            return [f"{said}, although each would be repaid if prices halved at once."]
        worst = unseen.loc[halved.idxmax()]
        return [
            f"{said}: if prices halved at once, {(halved > 0).sum():,} of them would lose "
            f"{rough(halved.sum())}, and {short_name(worst['account'])} alone "
            f"{share(worst['loss_if_halved'] / worst['debt'])} of its loan. The column "
            "floor_if_halved prices that."
        ]

    def opening(self) -> list[str]:
        record = [self.worst(), *self._on_average(), *self._evidence()]
        return [*record, *self._off_the_record(), self.standing()]

    def notes(self) -> list[str]:
        """Sentences on what the replay assumed."""
        attrs, today = self.own.attrs, self.today
        sale = "at the new prices"
        if self._through != "shock":
            sale = self.sale(self.own["delay"].item() if "delay" in self.own else attrs["delay"])
        said = [
            f"Nobody tops up. An account that is called is sold {sale}, and "
            f"{quantities.risk(attrs['slippage'])} is lost in the sale."
        ]
        if attrs["proxies"] and self._through != "shock":
            said.append(
                f"{quantities.percent(self.own['proxied'].max().item())} of the collateral at most "
                f"rests on a proxy in any window: {listed(attrs['proxies'].split('; '), str)}."
            )
        said += [attrs["assumptions"]] if "assumptions" in attrs else []
        if attrs["unvalued"]:
            said.append(
                f"Holdings of {money(attrs['unvalued'])}, in "
                f"{count((today['unvalued'] > 0).sum(), 'account')}, have no history and count as "
                "nothing."
            )
        if self._through != "shock":
            survived = "Assets that are held today have survived, which flatters their past."
            said += [survived] * (" failed on " not in attrs.get("assumptions", ""))
            said += ["No debt bears interest."] * (not self.result["rate"].any())
        if BY_RISK in self.result.coords.get("rule", ()):
            said.append("The lending values know the whole history, which flatters them too.")
        return said

    def _causes(self, top: int) -> Iterable[tuple[str, TextColumns]]:
        """The `top` accounts by their part in the loss, as a titled table."""
        accounts, by = self.accounts, "tail_loss" if self._through == "history" else "episode_loss"
        if (losing := accounts[accounts[by] > 0].nlargest(top, by)).empty:
            return
        table = text_columns(losing, account=short_name, debt=money, loan_to_value=share)
        whose = (
            f"{count(len(losing), 'account')} with {share(losing[by].sum() / accounts[by].sum())}"
        )
        if self._through != "history":
            yield f"Who causes it: {whose} of the loss", table | {"loss": [*map(exact, losing[by])]}
            return
        table |= text_columns(losing, call_probability=share, expected_loss=rough, tail_loss=rough)
        for name in ("floor", "rate"):
            table[name] = ["-" if np.isnan(x) else f"{x / self._years:.1%}" for x in losing[name]]
        cheap = (accounts["floor"] > accounts["rate"]) & (accounts["expected_loss"] > 0)
        title = f"Who causes it: {whose} of the shortfall. Rates are yearly"
        if accounts["rate"].any() and cheap.any():
            title += f". Loans with a loss and a rate under their floor: {cheap.sum():,}"
        yield title, table

    def _comparison(self) -> TextColumns:
        """A row for each rule and delay."""
        cases = self.cases
        table = text_columns(cases, rule=str) if "rule" in cases else {}
        table |= {"sold": [*map(self.sale, cases["delay"])]} if "delay" in cases else {}
        table |= text_columns(cases, lent=money)
        if self._through == "history":
            table["expected_loss"] = [*map(rough, cases["expected_loss_of_book"])]
            table |= text_columns(cases, expected_shortfall=rough)
        worst = cases["worst_loss_of_book"]
        table |= {
            "worst_loss": [*map(exact, worst)],
            "of_lent": [*map(of_lent, worst, cases["lent"])],
        }
        table |= text_columns(cases, most_calls="{:,.0f}".format)
        if "rule" in cases and "profit" in cases and self.result["rate"].any():
            table |= text_columns(cases, lost_interest=exact, profit=exact)
        return table

    def _comparison_title(self) -> str:
        title = "The same book on other terms"
        if "rule" not in self.result.dims or "on_margin" not in self.result:
            return title
        said = rules_on_the_margin(
            self.result["rule"].values.tolist(), self.result["on_margin"].values
        )
        return f"{title}. {said.removesuffix('.')}" if said else title

    def tables(self, top: int) -> Iterable[tuple[str, TextColumns]]:
        """Each with its title. Amounts are in the book's money."""
        episodes = self.episodes[(self.episodes["calls"] > 0) | (self._through == "dates")]
        if len(episodes) > 1:
            table = text_columns(episodes, crash=month_of) if "crash" in episodes else {}
            table |= text_columns(episodes, start=start_label, end=start_label, loss=exact)
            table |= text_columns(episodes, calls="{:,}".format, defaults="{:,}".format)
            if "profit" in episodes and episodes["interest"].any():
                table |= text_columns(episodes, liquidated=exact, profit=exact)
            table |= text_columns(episodes, proxied=share) if episodes["proxied"].any() else {}
            is_chosen = self._through == "history"
            yield "The worst terms that share no day" if is_chosen else "From each date", table
        yield from self._causes(top)
        if len(self.cases) > 1:
            yield self._comparison_title(), self._comparison()
        largest = self.accounts.nlargest(top, "debt")
        table = text_columns(
            largest, account=short_name, collateral=money, debt=money, loan_to_value=share
        )
        table |= text_columns(largest, lending_value=share, headroom=money, fall_to_call=share)
        yield "The largest loans today", table
        assets = self.book.exposures().reset_index().head(top)
        table = text_columns(
            assets, asset=short_name, long=money, short=money, accounts="{:,}".format
        )
        yield "The largest holdings", table | {"debt_against_it": [*map(money, assets["debt"])]}
