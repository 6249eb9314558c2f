"""Which rows are periods, and how many of them make a year."""

from datetime import timedelta

import numpy as np
import pandas as pd

from ..._base import DataWarning, Floats, InputError, warn
from .._table import Table

# Periods a year, by the least and most days between rows.
_SPACINGS = {
    252: (0.9, 1.5),
    52: (6, 8),
    26: (13, 15),
    12: (27, 34),
    4: (85, 95),
    2: (178, 187),
    1: (360, 371),
}
_HOLE = 5  # a gap this many usual spacings long (and over a fortnight) is no holiday
_FRIDAY, _SATURDAY, _SUNDAY = 4, 5, 6


def label(date: object) -> str:
    return str(date).removesuffix(" 00:00:00")


def oldest_first(table: Table) -> np.ndarray:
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
    if isinstance(dates, pd.DatetimeIndex) and len(dates) > 1:
        gaps = dates[1:] - dates[:-1]
        widest = gaps.argmax()
        if gaps[widest] > max(_HOLE * gaps.median(), timedelta(days=14)):
            warn(
                f"The dates jump from {label(dates[widest])} to {label(dates[widest + 1])}, and "
                "that counts as one period. Check for missing rows or a mistyped date.",
                DataWarning,
            )


def periods_per_year(dates: pd.Index) -> int | None:
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return None
    days = (dates[1:] - dates[:-1]).median() / timedelta(days=1)
    found = next((count for count, (low, high) in _SPACINGS.items() if low <= days <= high), None)
    every_day = min((dates.day_of_week == day).mean() for day in range(7)) > 0.07
    return 365 if found == 252 and every_day else found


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
    """False on the days of the week on which some asset never trades."""
    shared = np.ones(len(dates), bool)
    for day, least in ((_FRIDAY, 3), (_SATURDAY, 1), (_SUNDAY, 1)):
        rows = np.asarray(dates.day_of_week == day)
        if least <= rows.sum() < len(rows) / 3 and np.isnan(values[rows]).all(axis=0).any():
            shared &= ~rows
    return shared


def periods(values: Floats, index: pd.Index, kind: str) -> tuple[Floats, pd.Index]:
    """Without rows that are empty, or on which some market is always closed."""
    filled = ~np.isnan(values).all(axis=1)
    if not filled.all():
        values, index = values[filled], index[filled]
    if not isinstance(index, pd.DatetimeIndex):
        return values, index
    values, index = _by_day(values, index)
    if (
        periods_per_year(index) not in (252, 365)
        or (shared := _shared_weekdays(values, index)).all()
    ):
        return values, index
    if kind == "prices":
        return values[shared], index[shared]
    # What was earned over the weekend belongs to the next shared day.
    growth = np.ones((shared.sum() + 1, values.shape[1]))
    np.multiply.at(growth, np.cumsum(shared)[~shared], 1 + np.nan_to_num(values[~shared]))
    return values[shared] * growth[:-1] + (growth[:-1] - 1), index[shared]
