"""Which columns say when: dates in words or posing as numbers, row numbers, and row labels."""

import numpy as np
import pandas as pd

from popl_jax._io.table import Hints, place
from popl_jax._util import DataWarning, Floats, InputError, warn

from . import number_parsing, titles
from .columns import SAMPLE, Columns, is_text
from .dates import TITLE, UNIX_SECONDS, counted, looks_like_date, parse
from .number_parsing import TEXT

_LIKELY_EXCEL_DAYS = (15_000, 60_000)  # narrower than under a title, since a price may pose as one
_SPACINGS = (1, 7, 28, 29, 30, 30.5, 31, 91, 92)  # days


def _numeric(cells: pd.Series) -> Floats:
    if cells.dtype.kind not in "fiuO":
        return np.full(len(cells), np.nan)
    return np.asarray(pd.to_numeric(cells.astype(object), errors="coerce"), dtype=float)


def _decimal_years(values: Floats) -> pd.DatetimeIndex | None:
    """Dates written as decimal years, such as 2001.04 and 2001.12; None for other numbers."""
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    in_range = len(values) >= 8 and 1800 <= values.min() <= values.max() <= 2100
    if not (in_range and (values % 1).any() and 0 <= steps.min() <= steps.max() <= 1.01):
        return None
    starts = pd.to_datetime(values.astype(int).astype(str), format="%Y")
    days = (values % 1 * (365 + starts.is_leap_year)).round()
    return (starts + pd.to_timedelta(days, unit="D")).as_unit("us")


def posing_dates(values: Floats, at_an_end: bool = True) -> pd.DatetimeIndex | None:
    """The dates that these numbers encode, if they are evenly spaced as prices would never be."""
    distinct = np.unique(values)
    if distinct.size < 3 or not np.isfinite(values).all():
        return None
    for digits, spelling in ((values, "%Y%m"), (values, "%Y%m%d"), (100 * values, "%Y%m")):
        years = digits // 10 ** (len(spelling) - 2)
        if (
            np.allclose(digits % 1, digits % 1 > 0.5, atol=1e-6)
            and 1800 <= years.min() <= years.max() <= 2100
        ):
            texts = digits.round().astype(int).astype(str)
            dates = pd.to_datetime(texts, format=spelling, errors="coerce")
            if (
                not dates.hasnans
                and np.median(np.diff(dates.unique().sort_values()) / np.timedelta64(1, "D")) <= 366
            ):
                return dates.as_unit("us")
    steps = np.diff(values)
    if (years := _decimal_years(values)) is not None:
        return years
    if not at_an_end or (values % 1).any() or not ((steps > 0).all() or (steps < 0).all()):
        return None
    if 1800 <= distinct[0] <= distinct[-1] <= 2100 and (abs(steps) == 1).all() and steps.size > 3:
        return pd.to_datetime(values.astype(int).astype(str), format="%Y").as_unit("us")
    unix = UNIX_SECONDS
    for (low, high), day in ((_LIKELY_EXCEL_DAYS, 1), (unix, 86400), (unix, 86400e3)):
        size = max(day / 86400, 1)
        even = steps.size > 8 and np.median(abs(steps)) / day in _SPACINGS
        if even and low * size <= distinct[0] <= distinct[-1] <= high * size:
            return pd.DatetimeIndex(counted(pd.Series(values)))
    return None


def _posing(columns: Columns, column: int, at_an_end: bool) -> pd.DatetimeIndex | None:
    cells = columns.body.iloc[:, column]
    return posing_dates(_numeric(cells), at_an_end) if _numeric(cells[:1])[0] >= 1800 else None


def _year_month_day(columns: Columns, others: list[int]) -> tuple[list[int], pd.Index] | None:
    """Dates in two or three leading columns."""
    if len(others) < 3 or not 1800 <= _numeric(columns.body.iloc[:1, others[0]])[0] <= 2100:
        return None
    year, month, day = (_numeric(columns.body.iloc[:, i]) for i in others[:3])
    if not np.isin(month, range(1, 13)).all():
        return None
    daily = len(others) > 3 and np.isin(day, range(1, 32)).all()
    dates = posing_dates(1e4 * year + 100 * month + day if daily else 100 * year + month)
    return None if dates is None else (others[: 2 + daily], dates)


def holds_dates(columns: Columns, column: int, leading: bool = False) -> bool:
    """Whether most of the column's cells look like dates."""
    cells = columns.body.iloc[:, column]
    if cells.dtype.kind == "M":
        return True
    sample = columns.sample(column) if is_text(cells) or leading else []
    # Eight digits could be a price; as a date they come first, or under a date's title.
    worded = [text for text in sample if not text.isdigit() or leading]
    return bool(sample) and 2 * sum(map(looks_like_date, worded)) >= len(sample)


def _titled_as_dates(columns: Columns, column: int, leading: bool) -> bool:
    """Whether the title says dates, and the cells do not contradict it."""
    title, cells = columns.levels[-1][column], columns.body.iloc[:, column]
    if not TITLE.fullmatch(title) or title.lower() == "date":
        return title.lower() == "date"
    if cells.dtype.kind == "f" and (cells % 1 > 0).any():
        return False
    # DAY and TIME are tickers too.
    return (leading and not title.isupper()) or all(map(str.isdigit, columns.sample(column)))


def _read_dates(columns: Columns, column: int, others: list[int], hints: Hints) -> pd.Index:
    """The column's dates, with the times of day if another column has them."""
    cells, title = columns.body.iloc[:, column], columns.title(column)

    def locate(period: int) -> str:
        return place(cells.index[period], title)

    absent = number_parsing.is_missing(cells) if is_text(cells) else cells.isna().to_numpy()
    if absent.any():
        raise InputError(f"{locate(int(np.argmax(absent)))}: the date is missing. Fill it in.")
    if cells.dtype.kind == "M":
        return pd.DatetimeIndex(cells).rename(None)
    for clock in [i for i in others if columns.title(i).lower() == "time"][:1]:
        if is_text(times := columns.body.iloc[:, clock]) and times.str.contains(":").all():
            others.remove(clock)
            cells = cells.astype(TEXT) + " " + times
    return parse(cells.astype(TEXT), hints.dayfirst, locate)


def _find_dates(columns: Columns, others: list[int], hints: Hints) -> pd.Index | None:
    """The table's dates, if it has any. Their columns are removed from `others`."""
    if split := _year_month_day(columns, others):
        del others[: len(split[0])]
        return split[1]
    first, ends = others[0], (others[0], others[-1])
    candidates = others[:SAMPLE] + others[SAMPLE:][-1:]  # dates lead, or else come last
    found = next((i for i in candidates if holds_dates(columns, i, i == first)), None)
    for i in candidates if found is None else []:
        if len(others) > 1 and (dates := _posing(columns, i, i in ends)) is not None:
            others.remove(i)
            return dates
    if found is None:
        found = next((i for i in candidates if _titled_as_dates(columns, i, i == first)), None)
    if found is None:
        return None
    others.remove(found)
    return _read_dates(columns, found, others, hints)


def _counts_rows(columns: Columns, column: int) -> bool:
    """Whether the column only numbers the rows."""
    counts, title = _numeric(columns.body.iloc[:, column]), columns.levels[-1][column]
    by_ones = bool((np.diff(counts) == 1).all())
    if not titles.may_count_rows(title):
        return by_ones and counts[0] in (0, 1) and len(counts) > 4
    untitled = not any(level[column] for level in columns.levels)
    return bool((counts % 1 == 0).all() and (untitled or by_ones))


def _period_numbers(columns: Columns, column: int) -> pd.Index | None:
    """Numbers that climb or fall in even steps, as week numbers do and prices do not."""
    counts = _numeric(columns.body.iloc[:, column])
    steps, typical = np.diff(counts), np.median(np.diff(counts)) if len(counts) >= 10 else np.nan
    plausible = not (counts % 1).any() or 1800 <= counts.min() <= counts.max() <= 2100
    if not (
        plausible and (steps * typical > 0).all() and np.isclose(steps, typical, 0.02).mean() > 0.6
    ):
        return None
    warn(
        f"Column {columns.title(column)!r} moves in even steps, so it was taken to number the "
        "periods, lowest first. If it is an asset, name all the assets in columns= (--columns).",
        DataWarning,
    )
    return pd.Index(counts)


def _repeats(dates: pd.Index, columns: Columns, column: int) -> bool:
    """Whether a column only repeats the date, or a part of it."""
    if holds_dates(columns, column) or _posing(columns, column, False) is not None:
        return True
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 8:
        return False
    head, values = dates[:200], _numeric(columns.body.iloc[:200, column])
    return any(np.array_equal(values, part) for part in (head.year, head.month, head.day))


def _labels(columns: Columns, column: int) -> tuple[bool, pd.Index | None]:
    """Whether the column labels the rows; and their numbers, if it counts them as T1, T2, …"""
    cells = columns.body.iloc[:, column]
    if (
        not is_text(cells)
        or not cells.is_unique
        or number_parsing.looks_numeric(cells[:SAMPLE]).any()
    ):
        return False, None
    parts = cells.str.extract(r"^(\D+)(\d{1,9})$")
    if parts[0].nunique(dropna=False) == 1 and parts[1].notna().all():
        return True, pd.Index(parts[1].astype(int).to_numpy())
    warn(
        f"Column {columns.title(column)!r} has labels such as {cells.iloc[0]!r}, which are not "
        "dates, so its rows were taken as periods, oldest first. Write dates as 2024-01-31.",
        DataWarning,
    )
    return True, None


def take_dates(
    columns: Columns, others: list[int], hints: Hints, dates: pd.Index | None
) -> pd.Index | None:
    """The dates, unless they are given. All columns that say when leave `others`."""
    dates = _find_dates(columns, others, hints) if dates is None else dates
    if len(others) > 1 and _counts_rows(columns, others[0]):
        del others[0]
    if dates is not None:
        opening = _numeric(columns.body.iloc[0, others].astype(object))
        like_years = [i for i, x in zip(others, opening, strict=True) if 1800 <= x <= 2100]
        for column in {*others[:3], *others[-3:], *like_years[:SAMPLE]}:
            is_named = columns.title(column) in (hints.columns or ())
            if not is_named and _repeats(dates, columns, column):
                others.remove(column)
    elif len(others) > 1:
        is_labels, dates = _labels(columns, others[0])
        if not is_labels and columns.title(others[0]) not in (hints.columns or ()):
            dates = _period_numbers(columns, others[0])
        del others[: is_labels or dates is not None]
    return dates
