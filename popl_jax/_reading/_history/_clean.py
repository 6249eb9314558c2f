"""The checks that every history gets, and the step from prices to returns."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._base import DataWarning, Floats, InputError, Period, checks, listed, plausible, warn
from .._table import Hints, Table
from . import _audit, _calendar, _kind, _spacing, _titles
from ._facts import sealed

_RECENT_ROWS = 5  # an older price is no quote
_HIGHEST_RATE = 25  # percent
_LONGEST_HALT = 21  # rows


def _check_shape(table: Table, hints: Hints) -> None:
    table.refuse(np.abs(table.values) > 1e100, "is not a usable number. Correct or clear it.")
    if (empty := np.isnan(table.values).all(axis=0)).any():
        names = [table.names[i] for i in np.flatnonzero(empty)]
        raise InputError(
            f"Column {listed(names)} is empty from row {table.rows[0]} to row {table.rows[-1]}. "
            f"{hints.exclusion(names)}"
        )
    if len(table.values) < 2:
        raise InputError(f"Row {table.rows[0]} is the only one; at least two returns are needed.")


def _long_enough(table: Table, hints: Hints, per_year: float | None, returns: np.ndarray) -> Table:
    """Without the assets that have fewer `returns` than `min_history`."""
    asked = hints.min_history
    if isinstance(asked, str):
        least = Period(per_year=per_year).rows("min_history", asked)
    else:
        least = checks.positive("min_history", asked)  # type: ignore[arg-type]
        least *= returns.max() if least < 1 else 1
    if (short := returns < least).all():
        raise InputError(
            f"No asset has min_history = {asked}; the most is {returns.max():,} returns."
        )
    if short.any():
        names = listed(np.flatnonzero(short), lambda i: f"{table.names[i]!r} ({returns[i]:,})")
        warn(f"Left out {names}, for having fewer than {least:,.0f} returns.", DataWarning)
    return table.only(np.flatnonzero(~short).tolist())


def _bridged(prices: Floats) -> Floats:
    """The last price stands through a short gap, so that the move across it is not lost."""
    rows = np.arange(len(prices))
    for column in (prices := prices.copy()).T:
        if 0 < (known := np.flatnonzero(~np.isnan(column))).size < rows.size:
            inside = rows[known[0] : known[-1]]
            after = np.searchsorted(known, inside, side="right")
            short = known[after] - known[after - 1] <= _LONGEST_HALT + 1
            column[inside[short]] = column[known[after - 1][short]]
    return prices


def _returns(
    table: Table, order: np.ndarray, kind: str, percent: bool, bridge: bool
) -> tuple[Floats, pd.Index]:
    values = table.values[order] / 100 if percent else table.values[order]
    index = pd.RangeIndex(len(values)) if table.dates is None else table.dates[order]
    values, index = _calendar.periods(values, index, kind)
    values = _bridged(values) if bridge and kind == "prices" else values
    return (values[1:] / values[:-1] - 1, index[1:]) if kind == "prices" else (values, index)


def _complete(table: Table, values: Floats) -> np.ndarray:
    """The periods that all assets have; with a word on what that costs."""
    lacking = np.isnan(values)
    complete, counts = np.asarray(~lacking.any(axis=1)), lacking.sum(axis=0)
    worst = [i for i in np.argsort(-counts, kind="stable") if counts[i]]
    culprits = listed(worst, lambda i: f"{table.names[i]!r} ({counts[i]:,})")
    kept, enough = int(complete.sum()), int(0.9 * (len(values) - counts.min()))
    long = len(values) - counts >= enough
    instead = int((~lacking[:, long].any(axis=1)).sum())
    offer = ""
    if instead > 2 * kept:
        offer = (
            f" Short histories cost most of the data: min_history={enough} (--min-history) leaves "
            f"out {np.count_nonzero(~long):,} of the assets and keeps {instead:,} returns."
        )
    if kept < 2:
        mend = f"Remove the assets with gaps: {culprits}." if worst else "Add more rows."
        raise InputError(
            f"Rows {table.rows[0]} to {table.rows[-1]} give {kept} return{'s' * (kept != 1)} that "
            f"all columns share; at least two returns are needed. {mend}{offer}"
        )
    if worst:
        warn(
            f"Dropped {len(values) - kept:,} of {len(values):,} returns for missing values in "
            f"{culprits}; the {kept:,} that all assets have are used.{offer}",
            DataWarning,
        )
    return complete


def _doubts(returns: pd.DataFrame, levels: Floats | None, hints: Hints) -> plausible.Doubts:
    names = list(returns.columns)
    values, per_year = returns.to_numpy(), returns.attrs["periods_per_year"]
    doubts = plausible.of_returns(names, values, per_year)
    for i in np.flatnonzero(np.isnan(values).any(axis=0)):
        if len(own := values[~np.isnan(values[:, i]), i : i + 1]) > 2:
            doubts |= plausible.of_returns(names[i : i + 1], own, per_year)
    # A bond's yield wanders just as a price does, so only its title can tell.
    for i in np.flatnonzero(levels < _HIGHEST_RATE) if levels is not None else ():
        if _titles.says_rate(names[i]) and names[i] not in (hints.columns or ()):
            doubts[names[i]] = "the title and the size of an interest rate"
    if doubts:
        warn(
            f"{plausible.in_words(doubts)}, which is not like any investment. If it is a volume, "
            f"a rate or in another unit, the results are void. {hints.exclusion(list(doubts))}",
            DataWarning,
        )
    return doubts


def _as_values(table: Table, hints: Hints, order: np.ndarray) -> tuple[Table, str, bool]:
    """The table of prices or returns, which of them it is, and whether it is in percent."""
    kind, percent = _kind.decide(table.without(halts := _audit.halts(table)), hints, order)
    if kind == "growth":
        table.refuse(table.values < 0, "is negative, which 1 + return cannot be. Correct it.")
        return replace(table, values=table.values - 1), "returns", False
    if kind == "prices":
        _audit.warn_of_halts(table, halts)
        table = table.without(halts)
        table.refuse(table.values <= 0, "is not a positive price. Correct it, or clear the cell.")
    elif percent:
        table.refuse(table.values < -100, "percent is a loss of more than everything. Correct it.")
    return table, kind, percent


def clean(table: Table, hints: Hints) -> pd.DataFrame:
    """Simple returns as fractions, oldest first. Gaps are kept as NaN, or their rows dropped."""
    if hints.columns or hints.exclude:
        table = table.only(hints.final_choice(table.names, table.offered))
    table = _audit.without_codes(table)
    order = _calendar.oldest_first(table)
    if hints.min_history is not None and (empty := np.isnan(table.values).all(axis=0)).any():
        table = table.only(np.flatnonzero(~empty).tolist() or [0])
    _check_shape(table, hints)
    _audit.refuse_flags(table, hints)
    table, kind, percent = _as_values(table, hints, order)
    values, index = _returns(table, order, kind, percent, hints.keep_gaps)
    given = hints.periods_per_year or table.periods_per_year
    if hints.min_history is not None:
        per_year = given or _spacing.periods_per_year(index, kind)
        table = _long_enough(table, hints, per_year, np.count_nonzero(~np.isnan(values), axis=0))
        values, index = _returns(table, order, kind, percent, hints.keep_gaps)
    if kind == "prices" and table.dates is not None:
        _calendar.warn_of_holes(table.dates[order][~np.isnan(table.values[order]).all(axis=1)])

    def locate(period: int, asset: int) -> str:
        rows = pd.RangeIndex(len(order)) if table.dates is None else table.dates[order]
        later = np.flatnonzero((rows >= index[period]) & ~np.isnan(table.values[order, asset]))
        return table.locate(order[later[0]], asset)

    _audit.warn_of_jumps(values, locate, kind == "prices")
    complete = np.asarray(~np.isnan(values).all(axis=1))
    if not hints.keep_gaps or complete.sum() < 2:
        complete = _complete(table, values)
    returns = pd.DataFrame(values[complete], index[complete], table.names)
    returns.index.name = "date" if isinstance(index, pd.DatetimeIndex) else "period"
    returns.attrs["kind"] = "returns in percent" if percent else kind
    if dropped := int(np.count_nonzero(~complete & ~np.isnan(values).all(axis=1))):
        returns.attrs["dropped"] = dropped
    # Of the rows that are used, since a history may have been monthly before it was daily.
    first, last = np.flatnonzero(complete)[[0, -1]]
    returns.attrs["periods_per_year"] = given or _spacing.periods_per_year(
        index[first : last + 1], kind
    )
    levels = None
    if kind == "prices":
        recent = pd.DataFrame(table.values[order[-_RECENT_ROWS:]]).ffill().iloc[-1]
        returns.attrs["last_prices"] = json.dumps(dict(zip(table.names, recent, strict=True)))
        levels = np.nanmax(table.values, axis=0)
    returns.attrs["doubts"] = json.dumps(_doubts(returns, levels, hints))
    return sealed(returns)
