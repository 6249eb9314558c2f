"""The checks that every history gets, and the step from prices to returns."""

import json
import zlib

import numpy as np
import pandas as pd

from ..._base import DataWarning, Floats, InputError, Period, checks, listed, warn
from .._table import Hints, Table, exclusion
from . import _audit, _calendar, _kind
from ._calendar import label

_RECENT_ROWS = 5  # an older price is no quote
_SPACING_NAMES = {
    365: "daily",
    252: "daily",
    52: "weekly",
    12: "monthly",
    4: "quarterly",
    1: "yearly",
}


def seal(returns: pd.DataFrame) -> int:
    """By which returns that were cleaned are known again, and not doubted twice."""
    labels = repr((returns.index[:3].tolist(), returns.index[-1:].tolist(), list(returns.columns)))
    return zlib.crc32(
        np.ascontiguousarray(returns.to_numpy(float)).data, zlib.crc32(labels.encode())
    )


def _check_shape(table: Table) -> None:
    table.refuse(np.abs(table.values) > 1e100, "is not a usable number. Correct or clear it.")
    if (empty := np.isnan(table.values).all(axis=0)).any():
        names = [table.names[i] for i in np.flatnonzero(empty)]
        raise InputError(
            f"Column {listed(names)} is empty from row {table.rows[0]} to row {table.rows[-1]}. "
            f"{exclusion(names)}"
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


def _returns(table: Table, order: np.ndarray, kind: str, percent: bool) -> tuple[Floats, pd.Index]:
    values = table.values[order] / 100 if percent else table.values[order]
    index = pd.RangeIndex(len(values)) if table.dates is None else table.dates[order]
    values, index = _calendar.periods(values, index, kind)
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


def clean(table: Table, hints: Hints) -> pd.DataFrame:
    """Simple returns as fractions, oldest first, for the periods that all assets have."""
    if hints.columns or hints.exclude:
        table = table.only(hints.final_choice(table.names, table.offered))
    table = _audit.without_codes(table)
    order = _calendar.oldest_first(table)
    if hints.min_history is not None and (empty := np.isnan(table.values).all(axis=0)).any():
        table = table.only(np.flatnonzero(~empty).tolist() or [0])
    _check_shape(table)
    _audit.refuse_flags(table, hints)
    kind, percent = _kind.decide(table, hints, order)
    if kind == "prices":
        table.refuse(table.values <= 0, "is not a positive price. Correct it, or clear the cell.")
    elif percent:
        table.refuse(table.values < -100, "percent is a loss of more than everything. Correct it.")
    values, index = _returns(table, order, kind, percent)
    given = hints.periods_per_year or table.periods_per_year
    if hints.min_history is not None:
        per_year = given or _calendar.periods_per_year(index)
        table = _long_enough(table, hints, per_year, np.count_nonzero(~np.isnan(values), axis=0))
        values, index = _returns(table, order, kind, percent)
    if kind == "prices" and table.dates is not None:
        _calendar.warn_of_holes(table.dates[order][~np.isnan(table.values[order]).all(axis=1)])

    def locate(period: int, asset: int) -> str:
        rows = pd.RangeIndex(len(order)) if table.dates is None else table.dates[order]
        later = np.flatnonzero((rows >= index[period]) & ~np.isnan(table.values[order, asset]))
        return table.locate(order[later[0]], asset)

    _audit.warn_of_jumps(values, locate, kind == "prices")
    complete = _complete(table, values)
    returns = pd.DataFrame(values[complete], index[complete], table.names)
    returns.index.name = "date" if isinstance(index, pd.DatetimeIndex) else "period"
    returns.attrs["kind"] = "returns in percent" if percent else kind
    returns.attrs["periods_per_year"] = given or _calendar.periods_per_year(index)
    if kind == "prices":  # as text, which pandas copies cheaply and Parquet can hold
        last = pd.DataFrame(table.values[order[-_RECENT_ROWS:]]).ffill().iloc[-1]
        returns.attrs["last_prices"] = json.dumps(last.tolist())
    returns.attrs["seal"] = seal(returns)
    return returns


def describe(returns: pd.DataFrame) -> str:
    """Assets, periods, date range, spacing and kind, in one line."""
    (periods, n), index = returns.shape, returns.index
    when = "no dates, taken as oldest first"
    if isinstance(index, pd.DatetimeIndex):
        gap = (index[1:] - index[:-1]).median()
        every = f"every {label(gap).removeprefix('0 days ')}"
        spacing = _SPACING_NAMES.get(_calendar.periods_per_year(index) or 0, every)
        when = f"{label(index[0])} to {label(index[-1])}, {spacing}"
    assets = f"{n:,} asset{'s' * (n > 1)} ({listed(returns.columns, most=3)})"
    return f"{assets}, {periods:,} periods, {when}, from {returns.attrs['kind']}"
