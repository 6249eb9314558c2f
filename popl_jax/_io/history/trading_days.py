"""Which rows are periods."""

import numpy as np
import pandas as pd

from popl_jax._io.table import RawTable
from popl_jax._util import DataWarning, Floats, InputError, warn

from . import spacing

_FRIDAY, _SATURDAY, _SUNDAY = 4, 5, 6


def label(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")


def oldest_first(table: RawTable) -> np.ndarray:
    """The order of the rows by date. A repeated date is refused."""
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


def warn_of_holes(dates: pd.Index) -> None:
    """Warn if two neighbouring dates are far further apart than is usual."""
    if (days := spacing.gaps(dates)).size and spacing.holes(days).any():
        widest = days.argmax()
        warn(
            f"The dates jump from {label(dates[widest])} to {label(dates[widest + 1])}, and "
            "that counts as one period. Check for missing rows or a mistyped date.",
            DataWarning,
        )


def _by_day(values: Floats, dates: pd.DatetimeIndex) -> tuple[Floats, pd.DatetimeIndex]:
    """Join rows that differ only in the hour at which each market stamps its day."""
    days = dates.normalize()
    if days.is_unique or not np.isnan(values).any():
        return values, dates
    grouped = pd.DataFrame(values, days).groupby(level=0)
    if grouped.count().to_numpy().max() > 1:
        return values, dates
    warn(
        "The assets are stamped at a different time of day, so their rows were joined on the date. "
        "Prices taken hours apart understate correlations; weekly data do so less.",
        DataWarning,
    )
    joined = grouped.first()
    return joined.to_numpy(), pd.DatetimeIndex(joined.index)


def _shared_weekdays(values: Floats, dates: pd.DatetimeIndex) -> np.ndarray:
    """Marks the rows to keep: all but the days of the week on which some asset never trades."""
    shared = np.ones(len(dates), bool)
    for day, least in ((_FRIDAY, 3), (_SATURDAY, 1), (_SUNDAY, 1)):
        rows = np.asarray(dates.day_of_week == day)
        if least <= rows.sum() < len(rows) / 3 and np.isnan(values[rows]).all(axis=0).any():
            shared &= ~rows
    return shared


def blank_rows(values: Floats, index: pd.Index) -> pd.Index:
    """The labels of the empty rows between others, except at weekends."""
    filled = np.asarray(~np.isnan(values).all(axis=1))
    inside = np.logical_or.accumulate(filled) & np.logical_or.accumulate(filled[::-1])[::-1]
    blank = index[inside & ~filled]
    if isinstance(index, pd.DatetimeIndex) and len(blank):
        blank = blank[~blank.normalize().isin(index[filled].normalize())]
        if (
            np.median(spacing.gaps(index)) <= 1.5
            and not (index[filled].day_of_week > _FRIDAY).any()
        ):
            blank = blank[blank.day_of_week <= _FRIDAY]
    return blank


def periods(values: Floats, index: pd.Index, kind: str) -> tuple[Floats, pd.Index]:
    """The table without its empty rows, and without days on which some market is always closed."""
    filled = ~np.isnan(values).all(axis=1)
    if not filled.all():
        values, index = values[filled], index[filled]
    if not isinstance(index, pd.DatetimeIndex):
        return values, index
    values, index = _by_day(values, index)
    is_daily = len(index) > 1 and 0.9 <= np.median(spacing.gaps(index)) <= 1.5
    if not is_daily or (shared := _shared_weekdays(values, index)).all():
        return values, index
    if kind == "prices":
        return values[shared], index[shared]
    # What was earned over the weekend belongs to the next shared day.
    growth = np.ones((shared.sum() + 1, values.shape[1]))
    np.multiply.at(growth, np.cumsum(shared)[~shared], 1 + np.nan_to_num(values[~shared]))
    return values[shared] * growth[:-1] + (growth[:-1] - 1), index[shared]
