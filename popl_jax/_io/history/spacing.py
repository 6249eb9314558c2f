"""How many rows make a year, by the dates' own density."""

import numpy as np
import pandas as pd

_YEAR = 365.25  # days
_USUAL = np.array([365, 313, 252, 52, 26, 24, 13, 12, 4, 2, 1])
_BY_WEEKDAYS = {7: 365, 6: 313, 5: 252}
_NEAR, _HOLIDAYS = 0.05, 0.12  # how far a density may be from a usual one, and from its pattern's
_CALENDARS, _SAME_CALENDAR = np.array([252, 261, 313]), 0.015  # 261 is every weekday
_NAMES = {
    **dict.fromkeys((365, 252), "daily"),
    **{
        261: "every weekday (261 rows a year)",
        313: "six days a week",
        52: "weekly",
        26: "every two weeks",
        24: "twice a month",
    },
    **{13: "every four weeks", 12: "monthly", 4: "quarterly", 2: "twice a year", 1: "yearly"},
}


def gaps(dates: pd.Index) -> np.ndarray:
    """The gaps between the dates in days; empty if the index has no dates."""
    if not isinstance(dates, pd.DatetimeIndex):
        return np.zeros(0)
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1), float)


def holes(days: np.ndarray) -> np.ndarray:
    """The gaps that are too long for a holiday."""
    return days > max(5 * np.median(days), 14)


def _rounded(density: float, usual: np.ndarray = _USUAL, near: float = _NEAR) -> float:
    misses = np.abs(np.log(usual / density))
    if misses.min() < near:
        return int(usual[misses.argmin()])
    return round(density) if density > 20 else float(f"{density:.3g}")


def _of_pattern(dates: pd.DatetimeIndex, days: np.ndarray) -> float:
    """The density if no row were missing."""
    usual = np.quantile(days, 0.5, method="lower")
    if usual > 5:
        return _YEAR / days[(days >= usual / 2) & (days <= 1.5 * usual)].mean()
    counts = np.bincount(dates.day_of_week, minlength=7)
    weekdays = np.count_nonzero(counts > 0.4 * counts.max())
    if usual <= 1.5 and (days.sum() < 21 or weekdays == 5):  # too few weeks to tell a holiday by
        return 365 if counts.min() > 0.07 * len(dates) else 252
    return _BY_WEEKDAYS.get(int(weekdays), weekdays * _YEAR / 7)


def periods_per_year(dates: pd.Index, kind: str) -> float | None:
    """A missing price makes the next return longer; a missing return is only missing."""
    days = gaps(dates)
    if not days.size or np.median(days) < 0.9:  # how many hours make a year depends on the market
        return None
    pattern, density = _of_pattern(dates, days), _YEAR / days[~holes(days)].mean()
    on_any_day = np.median(days) <= 5 and pattern == 365  # so the weekdays say nothing
    is_sparse = days.size >= 20 and abs(np.log(density / pattern)) > _HOLIDAYS
    # Exchanges differ in their holidays, and some files have a row for those too. A year shows it.
    is_calendar = abs(np.log(density / pattern)) < (_HOLIDAYS if kind == "prices" else _NEAR)
    if pattern in _CALENDARS and is_calendar and days.sum() >= _YEAR - 7:
        return _rounded(density, _CALENDARS, _SAME_CALENDAR)
    return _rounded(density if is_sparse and (kind == "prices" or on_any_day) else pattern)


def in_words(dates: pd.Index, per_year: float | None) -> str:
    if per_year is None:
        return f"every {str((dates[1:] - dates[:-1]).median()).removeprefix('0 days ')}"
    return _NAMES.get(per_year, f"{per_year:g} rows a year")  # type: ignore[call-overload]
