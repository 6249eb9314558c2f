"""A book today, and its losses in a replay."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from popl_jax._lending.limits.haircuts import ENOUGH_YEARS
from popl_jax._lending.limits.margins import US_RULES
from popl_jax._lending.margin.book import Book
from popl_jax._lending.margin.replay_jobs import CASES
from popl_jax._lending.margin.replay_results import rules_on_the_margin
from popl_jax._lending.margin.replay_windows import start_label
from popl_jax._lending.margin.rules import BY_RISK
from popl_jax._market.period import Period
from popl_jax._results import quantities
from popl_jax._results.quantities import count, money
from popl_jax._util import listed

from .text import (
    TextColumns,
    exact,
    later,
    month_of,
    of_lent,
    rough,
    share,
    short_name,
    text_columns,
)

INCOME = ("interest", "funding_cost", "profit", "liquidated")

# Programs may read an export by position, so these keep their places.
_FIRST_COLUMNS = (
    *("call_probability", "default_probability", "expected_loss", "rate", "tail_loss", "floor"),
    "episode_loss",
)
_LATER_COLUMNS = ("maintenance", "looser_than_us", "days_to_sell")
_NEAR = 0.1  # a fall that is an ordinary week's or month's


def _accounts(number: int) -> str:
    """A number of accounts as the subject of a sentence, with its verb."""
    return {0: "no account is", 1: "1 account is"}.get(number, f"{number:,} accounts are")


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
        last = {name: self.today[name] for name in _LATER_COLUMNS if name in self.today}
        return self.today.drop(columns=[*last]).assign(**first | found | last).reset_index()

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
            "history": f"In the worst {term} of the history, {start},",
            "dates": f"In the {term} from {start_label(first['start'])},",
            "shock": "After the shock,",
        }[self._through]
        calls = f"{round(first['calls']):,} of the {count(len(self.book), 'account')}"
        calls += " gets" if first["calls"] == 1 else " get"
        if not first["loss"]:
            return f"{when} {calls} a margin call, and the book loses nothing."
        return (
            f"{when} the book loses {exact(first['loss'])}, which is "
            f"{of_lent(first['loss'], lent)} of the {exact(lent)} lent. In all, {calls} a "
            f"margin call, and {first['defaults']:,.0f} of them cannot repay in full."
        )

    def on_average(self) -> list[str]:
        """A sentence on the mean loss and the expected shortfall, if there is a loss."""
        own, attrs = self.own, self.own.attrs
        if self._through != "history" or not own["loss"].any():
            return []
        mean, error = (float(own[f"expected_loss_of_book{x}"]) for x in ("", "_error"))
        within = "" if np.isnan(error) else f" ± {money(error, 1)}"
        return [
            f"Over all {own.sizes['start']:,} start dates, the mean loss is {rough(mean)}{within}. "
            "The expected shortfall, which is the mean over the worst "
            f"{quantities.risk(attrs['tail'])} of them, is "
            f"{rough(float(own['expected_shortfall']))}."
        ]

    def evidence(self) -> list[str]:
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
        said = [f"The {starts:,} windows overlap, so they amount to only {worth}."]
        if years < ENOUGH_YEARS:
            said.append(
                "Such a short history may contain no crisis, and the next one could cost far more."
            )
        return said

    def standing(self) -> str:
        """A sentence on the accounts that are near or past their limits today."""
        today = self.today
        over = today["headroom"][today["headroom"] < -1e-9 * today["collateral"]]
        near = (today["fall_to_call"] < _NEAR) & ~today["under_margin"]
        under, close = (_accounts(int(x.sum())) for x in (today["under_margin"], near))
        said = (
            f"Today, {under} below the maintenance margin, and {close} within a {_NEAR:.0%} price "
            "drop of a margin call."
        )
        if over.size:
            owe = f"{count(over.size, 'account')} owe{'s' * (over.size == 1)}"
            said += f" In all, {owe} {exact(-over.sum())} more than the lending value allows."
        return said

    def _loans_with_no_loss(self) -> list[str]:
        """Sentences on the loans that never lost, and whose floor is therefore the funding rate."""
        if "loss_unseen" not in (accounts := self.accounts) or not accounts["loss_unseen"].any():
            return []
        unseen = accounts[accounts["loss_unseen"]]
        part = share(unseen["debt"].sum() / accounts["debt"].clip(lower=0).sum())
        said = (
            f"Loans that make up {part} of the amount lent have no loss in this history, so their "
            "floor (the break-even rate) is only the funding rate. That does not mean that they "
            "have no risk"
        )
        if not (halved := unseen["loss_if_halved"]).any():
            return [f"{said}, although each would be repaid if prices halved at once."]
        worst = unseen.loc[halved.idxmax()]
        return [
            f"{said}: if prices halved at once, {(halved > 0).sum():,} of them would lose "
            f"{rough(halved.sum())}, and {short_name(worst['account'])} alone "
            f"{share(worst['loss_if_halved'] / worst['debt'])} of its loan. The exported column "
            "floor_if_halved gives the rate that covers such a loss."
        ]

    def looser_than_us(self) -> list[str]:
        """Sentences on the rules and the lending values that US brokers could not use."""
        loose = self.result.get("loose_accounts", xr.DataArray(0.0)).compute()
        names = loose["rule"].values.tolist() if "rule" in loose.dims else [""]
        shares = dict(zip(names, np.atleast_1d(loose), strict=True))
        found = [
            f"{f'the rule {name!r}' if name else 'the margin'} for {share(part)} of the accounts"
            for name, part in shares.items()
            if part
        ]
        if not found and (part := np.mean(self.today.get("looser_than_us", False))):
            found = [f"the lending value of {share(part)} of the accounts"]
        if not found:
            return []
        return [
            f"Some terms are looser than {US_RULES}: {'; '.join(found)}. To apply those rules, "
            "pass minimum='us'."
        ]

    def margins(self) -> str:
        """The range of the accounts' maintenance margins."""
        margins = self.today["maintenance"][self.today["collateral"] > 0]
        return " to ".join(dict.fromkeys(f"{x:.0%}" for x in (margins.min(), margins.max())))

    def details(self) -> list[str]:
        """The sentences that follow the one on the worst episode."""
        return [*self.on_average(), *self.evidence(), *self._loans_with_no_loss()]

    def opening(self) -> list[str]:
        return [self.worst(), *self.details(), self.standing()]

    def notes(self) -> list[str]:
        """Sentences on what the replay assumed."""
        attrs, today = self.own.attrs, self.today
        sale = "at the new prices"
        if self._through != "shock":
            sale = self.sale(self.own["delay"].item() if "delay" in self.own else attrs["delay"])
        said = [
            "No borrower adds collateral. An account that gets a margin call is liquidated "
            f"{sale}, and {quantities.risk(attrs['slippage'])} of the collateral is lost in the "
            "sale."
        ]
        if "slowest_sale" in attrs:
            said.append(
                "Each asset is sold no sooner than all its holders together could sell it. The "
                f"slowest is sold {self.sale(attrs['slowest_sale'])}."
            )
        if attrs["proxies"] and self._through != "shock":
            said.append(
                f"In any window, at most {quantities.percent(self.own['proxied'].max().item())} of "
                f"the collateral is priced by a proxy: {listed(attrs['proxies'].split('; '), str)}."
            )
        said += [attrs["assumptions"]] if "assumptions" in attrs else []
        if attrs["unvalued"]:
            said.append(
                f"Holdings of {exact(attrs['unvalued'])}, in "
                f"{count((today['unvalued'] > 0).sum(), 'account')}, have no history and count as "
                "nothing."
            )
        if self._through != "shock":
            survived = (
                "The assets that are held today are those that survived, so their history looks "
                "better than it should."
            )
            said += [survived] * (" failed on " not in attrs.get("assumptions", ""))
            said += ["The book states no interest rates."] * (not self.result["rate"].any())
        if BY_RISK in self.result.coords.get("rule", ()):
            said.append(
                "The lending values were estimated from this same history, so their results "
                "are in sample."
            )
        return [*said, *self._underpriced()]

    def _causes(self, top: int) -> Iterable[tuple[str, TextColumns]]:
        """The `top` accounts by their part in the loss, as a titled table."""
        accounts, by = self.accounts, "tail_loss" if self._through == "history" else "episode_loss"
        if (losing := accounts[accounts[by] > 0].nlargest(top, by)).empty:
            return
        table = text_columns(losing, account=short_name, debt=exact, loan_to_value=share)
        whose = (
            f"{count(len(losing), 'account')} with {share(losing[by].sum() / accounts[by].sum())}"
        )
        if self._through != "history":
            yield (
                f"The largest losses ({whose} of the total)",
                table | {"loss": [*map(exact, losing[by])]},
            )
            return
        table |= text_columns(losing, call_probability=share, expected_loss=rough, tail_loss=rough)
        for name in ("floor", "rate"):
            table[name] = ["-" if np.isnan(x) else f"{x / self._years:.1%}" for x in losing[name]]
        yield f"The riskiest loans ({whose} of the expected shortfall)", table

    def _underpriced(self) -> list[str]:
        accounts = self.accounts
        if "floor" not in accounts or not accounts["expected_loss"].any():
            return []
        said = [
            "A loan's floor is the yearly rate that covers its funding, its expected loss and its "
            "cost of capital."
        ]
        cheap = (accounts["floor"] > accounts["rate"]) & (accounts["expected_loss"] > 0)
        if accounts["rate"].any() and cheap.any():
            said.append(
                f"Of the loans with a loss in this history, {cheap.sum():,} pay less than that."
            )
        return said

    def _comparison(self) -> TextColumns:
        """A row for each rule and delay."""
        cases = self.cases
        table = text_columns(cases, rule=str) if "rule" in cases else {}
        table |= {"sold": [*map(self.sale, cases["delay"])]} if "delay" in cases else {}
        table |= text_columns(cases, lent=exact)
        if self._through == "history":
            table["expected_loss"] = [*map(rough, cases["expected_loss_of_book"])]
            table |= text_columns(cases, expected_shortfall=rough)
        worst = cases["worst_loss_of_book"]
        table |= {
            "worst_loss": [*map(exact, worst)],
            "share_of_loans": [*map(of_lent, worst, cases["lent"])],
        }
        table |= text_columns(cases, most_calls="{:,.0f}".format)
        if "rule" in cases and "profit" in cases and self.result["rate"].any():
            table |= text_columns(cases, lost_interest=exact, profit=exact)
        return table

    def _comparison_title(self) -> str:
        title = "The same book under other rules and delays"
        if "rule" not in self.result.dims or "on_margin" not in self.result:
            return title
        said = rules_on_the_margin(
            self.result["rule"].values.tolist(), self.result["on_margin"].values
        )
        return f"{title}. {said.removesuffix('.')}" if said else title

    def tables(self, top: int) -> Iterable[tuple[str, TextColumns]]:
        """Yield each table with its title. Amounts are in the book's currency."""
        episodes = self.episodes[(self.episodes["calls"] > 0) | (self._through == "dates")]
        if len(episodes) > 1:
            table = text_columns(episodes, crash=month_of) if "crash" in episodes else {}
            table |= text_columns(episodes, start=start_label, end=start_label, loss=exact)
            table |= text_columns(episodes, calls="{:,}".format, defaults="{:,}".format)
            if "profit" in episodes and episodes["interest"].any():
                table |= text_columns(episodes, liquidated=exact, profit=exact)
            table |= text_columns(episodes, proxied=share) if episodes["proxied"].any() else {}
            is_chosen = self._through == "history"
            yield (
                "The worst episodes, which do not overlap"
                if is_chosen
                else "The result from each start date",
                table,
            )
        yield from self._causes(top)
        if len(self.cases) > 1:
            yield self._comparison_title(), self._comparison()
        largest = self.accounts.nlargest(top, "debt")
        table = text_columns(
            largest, account=short_name, collateral=exact, debt=exact, loan_to_value=share
        )
        table |= text_columns(largest, lending_value=share, headroom=exact)
        table["price_drop_to_call"] = [*map(share, largest["fall_to_call"])]
        yield "The largest loans today", table
        assets = self.book.exposures().reset_index().head(top)
        table = text_columns(
            assets, asset=short_name, long=exact, short=exact, accounts="{:,}".format
        )
        yield (
            "The largest holdings, which are not always the riskiest",
            table | {"debt_against_it": [*map(exact, assets["debt"])]},
        )
