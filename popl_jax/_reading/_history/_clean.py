"""The checks that every history gets, and the step from prices to returns."""

import numpy as np
import pandas as pd

from ..._base import DataWarning, InputError, listed, warn
from .._table import Hints, Table
from . import _kind

_SPACINGS = {
    "daily": (0.9, 4),
    "weekly": (6, 8),
    "monthly": (27, 34),
    "quarterly": (85, 95),
    "yearly": (360, 371),
}
_HOLE = 5  # a gap this many usual spacings long (and over a fortnight) is no holiday


def label(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")


def _oldest_first(table: Table) -> np.ndarray:
    if table.dates is None:
        return np.arange(len(table.values))
    if table.dates.has_duplicates:
        repeated = table.dates[table.dates.duplicated()][0]
        first, second = table.rows[table.dates == repeated][:2]
        raise InputError(
            f"Row {second}, date column: duplicate date {label(repeated)}, also in row {first}. "
            "Keep one of them."
        )
    return table.dates.argsort()


def _warn_of_holes(dates: pd.Index) -> None:
    if isinstance(dates, pd.DatetimeIndex):
        gaps = dates[1:] - dates[:-1]
        widest = gaps.argmax()
        if gaps[widest] > max(_HOLE * gaps.median(), pd.Timedelta(days=14)):
            warn(
                f"The dates jump from {label(dates[widest])} to {label(dates[widest + 1])}, and "
                "that counts as one period. Check for missing rows or a mistyped date.",
                DataWarning,
            )


def clean(table: Table, hints: Hints) -> pd.DataFrame:
    """Simple returns as fractions, oldest first, for the periods that all assets have."""
    table.refuse(np.abs(table.values) > 1e100, "is not a usable number. Correct or clear it.")
    if not len(table.values):
        raise InputError("There are no rows of data; at least two returns are needed.")
    if (empty := np.isnan(table.values).all(axis=0)).any():
        names = [table.names[i] for i in np.flatnonzero(empty)]
        raise InputError(
            f"Column {listed(names)} is empty from row {table.rows[0]} to row {table.rows[-1]}. "
            "Remove it, or fill it in."
        )
    if len(table.values) < 2:
        raise InputError(f"Row {table.rows[0]} is the only one; at least two returns are needed.")
    order = _oldest_first(table)
    kind, percent = _kind.decide(table, hints, order)
    values = table.values[order] / 100 if percent else table.values[order]
    index = pd.RangeIndex(len(values)) if table.dates is None else table.dates[order]
    if kind == "prices":
        table.refuse(table.values <= 0, "is not a positive price. Correct it, or clear the cell.")
        _warn_of_holes(index)
        values, index = values[1:] / values[:-1] - 1, index[1:]
    elif percent:
        table.refuse(table.values < -100, "percent is a loss of more than everything. Correct it.")

    lacking = np.isnan(values)
    complete, counts = ~lacking.any(axis=1), lacking.sum(axis=0)
    worst = [i for i in np.argsort(-counts, kind="stable") if counts[i]]
    culprits = listed(worst, lambda i: f"{table.names[i]!r} ({counts[i]:,})")
    if (kept := int(complete.sum())) < 2:
        mend = f"Remove the assets with gaps: {culprits}." if worst else "Add more rows."
        raise InputError(
            f"Rows {table.rows[0]} to {table.rows[-1]} give {kept} return{'s' * (kept != 1)} that "
            f"all columns share; at least two returns are needed. {mend}"
        )
    if worst:
        warn(
            f"Dropped {len(values) - kept:,} of {len(values):,} returns for missing values in "
            f"{culprits}; the {kept:,} that all assets have are used.",
            DataWarning,
        )
    returns = pd.DataFrame(values[complete], index[complete], table.names)
    returns.index.name = "date" if isinstance(index, pd.DatetimeIndex) else "period"
    returns.attrs["kind"] = "returns in percent" if percent else kind
    return returns


def describe(returns: pd.DataFrame) -> str:
    """Assets, periods, date range, spacing and kind, in one line."""
    (periods, n), index = returns.shape, returns.index
    when = "no dates, taken as oldest first"
    if isinstance(index, pd.DatetimeIndex):
        gap = (index[1:] - index[:-1]).median()
        days = gap / pd.Timedelta(days=1)
        named = (name for name, (low, high) in _SPACINGS.items() if low <= days <= high)
        spacing = next(named, f"every {label(gap).removeprefix('0 days ')}")
        when = f"{label(index[0])} to {label(index[-1])}, {spacing}"
    assets = f"{n:,} asset{'s' * (n > 1)} ({listed(returns.columns, most=3)})"
    return f"{assets}, {periods:,} periods, {when}, from {returns.attrs['kind']}"
