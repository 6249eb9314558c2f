"""A replay as a short table: each policy's income, losses and return on capital."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popl_jax._util import DataWarning, InputError, warn

from .replay_jobs import CASES
from .replay_rates import BOOK
from .replay_results import break_even_attrition

_AMOUNTS = ("balance", "interest", "funding_cost", "loss", "profit", "liquidated", "lost_interest")
_DATE = r"\d{4}(?:-\d\d?(?:-\d\d?)?|[qQ]\d)?"
_RANGE = re.compile(rf"({_DATE})(?:\s*(?::|\.\.|to|–|-(?=\d{{4}}))\s*({_DATE}))?")


def _ends(period: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last moment of "2008", of "2004:2007", or of a pair of dates."""
    if isinstance(period, slice):
        period = period.start, period.stop
    if not isinstance(period, tuple | list):
        text = str(period).strip()
        short = re.fullmatch(r"(\d\d)(\d\d)[-–/](\d\d)", text)
        if short and short[3] > short[2]:
            period = short[1] + short[2], short[1] + short[3]
            if int(short[3]) <= 12:
                warn(
                    f"The period {text} was read as the years {period[0]} to {period[1]}. Write "
                    f"{period[0]}:{period[1]} to say so, or {text}:{text} for one month.",
                    DataWarning,
                )
        elif found := _RANGE.fullmatch(text):
            period = found[1], found[2] or found[1]
    try:
        first, last = (
            pd.Period(x, "D") if hasattr(x, "year") else pd.Period(str(x)) for x in period
        )
        if isinstance(period, str) or first.start_time > last.end_time:
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"{period!r} is not a period. Write it as 2008, 2004:2007 or 2020-02-01:2020-06-30."
        ) from None
    return first.start_time, last.end_time


def _windows_of(result: xr.Dataset, name: str, period: Any) -> np.ndarray:
    """The windows that lie within the period; or if there are none, the first to start in it."""
    if (starts := result["start"].values).dtype.kind != "M":
        raise InputError("periods needs a history with dates. Leave it out.")
    first, last = (np.datetime64(x.floor("s")) for x in _ends(period))
    begins = np.flatnonzero((starts >= first) & (starts <= last))
    if not begins.size:
        warn(
            f"No window starts in the period {name!r}, so it has no figures. They start from "
            f"{starts[0]!s:.10} to {starts[-1]!s:.10}.",
            DataWarning,
        )
    within = begins[result["end"].values[begins] <= last]
    return within if within.size else begins[:1]


def _ratio(amount: xr.DataArray, base: xr.DataArray) -> xr.DataArray:
    return amount / base.where(base > 0)


def _risk_capital(result: xr.Dataset, kept: xr.DataArray) -> xr.DataArray:
    """The larger of the expected shortfall and the loss if prices halve at once.

    A book that has hardly lost in its history would otherwise seem to need no capital.
    """
    halved = (result["loss_if_halved"] * kept).sum("account")
    return np.maximum(halved, result.get("expected_shortfall", result["worst_loss_of_book"]))  # type: ignore[return-value]


def _over_windows(result: xr.Dataset, capital: xr.DataArray, tail: float) -> xr.Dataset:
    """The summary's columns, from some of a replay's windows."""
    profit, means = result["profit"], result[[*_AMOUNTS]].mean("start")
    all_stay = result.get("profit_if_all_stay", profit).mean("start")
    worst = profit.argmin("start")
    return means.assign(
        {
            "rate": _ratio(means["interest"], means["balance"]),
            "net_margin": _ratio(means["profit"], means["balance"]),
            f"profit_q{100 * tail:02g}": profit.quantile(tail, "start").drop_vars("quantile"),
            "losing_windows": (profit < 0).mean("start"),
            "worst_profit": profit.min("start"),
            "worst_start": (worst.dims, result["start"].values[worst.values]),
            "worst_end": (worst.dims, result["end"].values[worst.values]),
            "worst_loss": result["loss"].max("start"),
            "risk_capital": capital,
            "return_on_capital": _ratio(means["profit"], capital),
            "break_even_attrition": break_even_attrition(
                all_stay, all_stay.isel(policy=0, drop=True)
            ),
            "windows": result.sizes["start"],
        }
    )


def _over_paths(result: xr.Dataset, capital: xr.DataArray, tail: float) -> xr.Dataset:
    """The summary's columns for scenarios. Its rates are yearly, since their lengths differ."""
    means, all_stay = (
        result[[*_AMOUNTS]].mean("path"),
        result.get("profit_if_all_stay", result["profit"]).mean("path"),
    )
    lent = means["balance"] * result["years"]
    return means.assign(
        {
            "rate": _ratio(means["interest"], lent),
            "net_margin": _ratio(means["profit"], lent),
            "calls": result["calls"].mean("path"),
            "defaults": result["defaults"].mean("path"),
            "loss_error": result["expected_loss_of_book_error"],
            f"loss_q{100 * (1 - tail):02g}": result["loss"]
            .quantile(1 - tail, "path")
            .drop_vars("quantile"),
            "expected_shortfall": result["expected_shortfall"],
            "worst_loss": result["loss"].max("path"),
            f"profit_q{100 * tail:02g}": result["profit"]
            .quantile(tail, "path")
            .drop_vars("quantile"),
            "losing_paths": (result["profit"] < 0).mean("path"),
            "risk_capital": capital,
            "return_on_capital": _ratio(means["profit"], capital * result["years"]),
            "break_even_attrition": break_even_attrition(
                all_stay, all_stay.isel(policy=0, drop=True)
            ),
            "years": result["years"],
        }
    )


def _over_accounts(result: xr.Dataset, by: str) -> xr.Dataset:
    """The means over the windows, for each account or for each tier."""
    means = xr.Dataset({name: result[f"expected_{name}"] for name in _AMOUNTS})
    if by == "tier":
        tier = result.get("tier", 0 * result["debt"].where(result["debt"] > 0))
        edges = np.unique(tier.values[tier.notnull().values])
        is_in = (tier == xr.DataArray(edges, {"tier": edges})).astype(float)
        means = means.map(lambda x: xr.dot(x, is_in, dim="account"))
        means["accounts"] = is_in.sum("account").astype(int)
    lent = means["balance"] * result.get("years", 1)
    return means.assign(
        rate=_ratio(means["interest"], lent), net_margin=_ratio(means["profit"], lent)
    )


def _named(periods: Any) -> dict[str, Any]:
    if isinstance(periods, Mapping):
        return {str(name): period for name, period in periods.items()}
    listed = periods if isinstance(periods, list | tuple) else [periods]
    return {":".join(map(str, x)) if isinstance(x, tuple | list) else str(x): x for x in listed}


def summarize_replay(result: xr.Dataset, by: list[str], tail: float, periods: Any) -> pd.DataFrame:
    """A row for each scenario, rule, policy and delay; and for each period, tier or account."""
    if "profit" not in result:
        raise InputError(
            "This replay has no income: it is of a shock, or was stored by an earlier release. "
            "Replay a history, and if you use a store, name a new one."
        )
    if by not in ([], ["tier"], ["account"]) or (by and periods is not None):
        raise InputError("For a replay, give only one of by='tier', by='account' and periods.")
    if "policy" not in result.dims:
        name = result["policy"].item() if "policy" in result.coords else BOOK
        profit = result["profit"].drop_vars("policy", errors="ignore").expand_dims(policy=[name])
        result = result.drop_vars("policy", errors="ignore").assign(profit=profit)
        if "profit_if_all_stay" in result:
            result["profit_if_all_stay"] = result["profit_if_all_stay"].expand_dims(policy=[name])
    result, dims = result.compute(), [dim for dim in ("scenario", *CASES) if dim in result.dims]
    over = "path" if result.attrs["kind"] == "stress_book" else "start"
    if "balance" not in result:
        result["balance"] = result["lent"].broadcast_like(result[over])
        result["expected_balance"] = result["debt"].clip(0)
    kept = _ratio(result["expected_balance"], result["debt"]).fillna(1)

    def table(columns: xr.Dataset) -> pd.DataFrame:
        columns = columns.reset_coords(drop=True).assign_coords({x: result[x].values for x in dims})
        return columns.to_dataframe([*dims, *by])

    if by:
        return table(_over_accounts(result, by[0]))
    capital = _risk_capital(result, kept)
    if over == "path":
        if periods is not None:
            raise InputError("periods applies only to the result of replay. Leave it out.")
        return table(_over_paths(result, capital, tail))
    whole = table(_over_windows(result, capital, tail))
    if periods is None:
        return whole
    if not (named := _named(periods)):
        raise InputError("periods is empty. Name one, as in ['2008'], or leave it out.")
    none = whole.iloc[:, :0].assign(windows=0)
    found = {name: _windows_of(result, name, period) for name, period in named.items()}
    tables = {
        name: table(_over_windows(result.isel(start=x), capital, tail)) if x.size else none
        for name, x in found.items()
    }
    return pd.concat(tables, names=["period"]).reindex(columns=whole.columns)
