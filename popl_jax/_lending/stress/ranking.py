"""`rank`: the settings of a study in order, and what choosing the best of them is worth."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from popl_jax._results import display, quantities
from popl_jax._util import Floats, InputError, checks
from popl_jax._util.argument_types import check_choice

from .performance import funding_of, performance

Figure = Literal["sharpe_ratio", "growth", "volatility", "drawdown", "lender_profit"]
_LOWER_IS_BETTER = ("volatility", "drawdown")
_SHOWN = ("annual_return", "annual_volatility", "sharpe_ratio", "drawdown", "turnover")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Ranking:
    """The settings of a backtest in order, with an out-of-sample test of choosing the best.

    Attributes:
        table: a row for each setting, with the best first, over all the periods.
        tried: the number of settings.
        out_of_sample: the same figures over the later periods alone. "Best so far" holds, in each
            period, the setting that had done best before it. "Best in hindsight" is the first of
            `table`, which nobody could have known. The others are baselines.
        chosen: the setting that "best so far" held in each of those periods.
        by: the figure that was ranked.
    """

    table: pd.DataFrame
    tried: int
    out_of_sample: pd.DataFrame
    chosen: pd.DataFrame
    by: str

    def _repr_html_(self) -> str:
        tables = (
            display.table({name: x[name].to_numpy() for name in x}) for x in short_tables(self, 10)
        )
        return display.page("Ranking:", in_words(self), *tables)

    def __repr__(self) -> str:
        return f"Ranking({in_words(self)})"


def in_words(ranking: Ranking) -> str:
    figures = {
        name: quantities.cell(ranking.by, x)
        for name, x in ranking.out_of_sample[ranking.by].items()
    }
    others = ", ".join(f"{x} for the {name}" for name, x in [*figures.items()][1:3])
    equal = (
        f", and {figures['equal weights']} for equal weights"
        if "equal weights" in figures and ranking.by != "lender_profit"
        else ""
    )
    return (
        f"{quantities.count(ranking.tried, 'setting')} tried. Over the last "
        f"{quantities.count(len(ranking.chosen), 'period')}, holding whichever was best so far "
        f"gave a {ranking.by.replace('_', ' ').replace('sharpe', 'Sharpe')} of "
        f"{figures['best so far']}, against {others}{equal}."
    )


def short_tables(ranking: Ranking, top: int) -> list[pd.DataFrame]:
    usual = _SHOWN if "annual_return" in ranking.table else ("growth", "volatility", *_SHOWN[2:])
    shown = [*dict.fromkeys([*usual, ranking.by])]
    return [x.filter(shown).reset_index() for x in (ranking.table.head(top), ranking.out_of_sample)]


def _so_far(by: str, returns: Floats, excess: Floats, profit: Floats) -> Floats:
    """Periods by settings: the figure up to each period's end, signed so that more is better."""
    count = np.arange(1, len(returns) + 1)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        path = np.log(np.maximum(1 + returns, 0)).cumsum(axis=0)
        variance = (returns**2).cumsum(axis=0) / count - (returns.cumsum(axis=0) / count) ** 2
        falls = path - np.maximum(np.maximum.accumulate(path, axis=0), 0)
        found = {
            "sharpe_ratio": excess.cumsum(axis=0) / np.sqrt(variance),
            "growth": path,
            "volatility": -variance,
            "drawdown": np.minimum.accumulate(falls, axis=0),
            "lender_profit": profit.cumsum(axis=0),
        }[by]
    return np.nan_to_num(found, nan=-np.inf)


def rank(result: xr.Dataset, by: Figure = "sharpe_ratio", *, after: int | None = None) -> Ranking:
    """Rank every setting of a `backtest`, and test that way of choosing out of sample.

    The best of many settings owes much of its lead to luck. So this also reports how the setting
    that was best so far went on to do. Switching between settings is assumed to cost nothing.

    Args:
        by: the figure to rank by. All but "lender_profit" are of the borrower's return.
        after: the periods to watch before the first choice. By default it is a quarter of them.

    Examples:
        >>> study = pj.backtest("made-up-prices", [0.1, 0.4], ["5y", "10y"], limit=0, horizon="1y")
        >>> ranking = pj.rank(study)
        >>> ranking.tried, ranking.out_of_sample.index[:2].tolist()
        (4, ['best so far', 'best in hindsight'])
    """
    if getattr(result, "attrs", {}).get("kind") != "backtest":
        raise InputError("rank takes the dataset that backtest returned.")
    check_choice("by", by, Figure)
    names = [x for x in ("borrower_return", "lender_profit", "turnover") if x in result]
    # A period that some setting lacks, as after `xr.concat`, cannot compare them.
    result = result.isel(
        period=result[names[0]]
        .notnull()
        .all([x for x in result[names[0]].dims if x != "period"])
        .values
    )
    dims = [str(x) for x in result[names[0]].dims if x != "period" and result.sizes[x] > 1]
    if not dims:
        raise InputError(
            "This backtest has only one setting. Give it several values of alpha, several windows "
            "or other settings to compare."
        )
    if (periods := result.sizes["period"]) < 4:
        raise InputError(f"{periods} periods are too few to choose on some and test on others.")
    after = max(periods // 4, 2) if after is None else checks.whole("after", after, 2, periods - 2)
    each = xr.Dataset({x: result[x].broadcast_like(result[names[0]]) for x in names}).compute()
    each = each.squeeze([x for x in each.dims if x not in (*dims, "period")], drop=True)
    each = each.reset_coords(drop=True).stack(setting=dims).transpose("period", "setting")
    settings = each.indexes["setting"]
    each = each.drop_vars(["setting", *dims])

    def figures(some: xr.Dataset) -> pd.DataFrame:
        found = performance(result, some["borrower_return"])
        found["lender_profit"] = some["lender_profit"].mean("period")
        if "turnover" in some:  # the first purchase is no turnover
            found["turnover"] = (
                some["turnover"]
                .drop_sel(period=each["period"].values[:1], errors="ignore")
                .mean("period")
            )
        return found.to_dataframe()

    table = figures(each)
    order = table[by].sort_values(ascending=by in _LOWER_IS_BETTER, kind="stable").index
    returns, funding = (
        each["borrower_return"].values,
        np.reshape(np.asarray(funding_of(result)), (-1, 1)),
    )
    picks = _so_far(by, returns, returns - funding, each["lender_profit"].values).argmax(axis=1)[
        after - 1 : -1
    ]
    later = each.isel(period=slice(after, None))
    held = later.isel(setting=xr.DataArray(picks, dims="period")).drop_vars(
        "turnover", errors="ignore"
    )
    everyone = figures(later)
    rows = {
        "best so far": figures(held.expand_dims("setting")).iloc[0],
        "best in hindsight": everyone.iloc[order[0]],
        "median setting": everyone.quantile(0.5, interpolation="nearest"),
    }
    if "equal_weight_return" in result:
        equal = (
            result[["equal_weight_return", "equal_weight_turnover"]]
            .isel(period=slice(after, None))
            .compute()
        )
        equal = equal.mean([x for x in equal.dims if x != "period"]).rename(
            equal_weight_return="borrower_return", equal_weight_turnover="turnover"
        )
        rows["equal weights"] = figures(
            equal.assign(lender_profit=0 * equal["turnover"]).expand_dims("setting")
        ).iloc[0]
    return Ranking(
        table=table.set_axis(settings).iloc[order],
        tried=len(table),
        out_of_sample=pd.DataFrame(rows).T[table.columns].rename_axis("choice"),
        chosen=settings[picks].to_frame(index=False).set_axis(later.indexes["period"]),
        by=by,
    )
