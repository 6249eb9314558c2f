"""Interest rates by date, such as the lender's funding or a benchmark."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popl_jax import _io
from popl_jax._io.load import load_rates
from popl_jax._market.market import converter_of
from popl_jax._util import DataWarning, Floats, InputError, checks, listed, naming, warn

_STALE = pd.Timedelta(days=45)  # or two of its own gaps: a series that ends sooner is no guide
_MONTH = pd.Timedelta(days=31)
_LEAST_YEARLY = 1e-3
_YEAR = 365.25  # days
_LIKE_A_RATE = re.compile(r"[-+\d.,e\s]+%?\s*(/\s*[a-z]+\s*)?", re.IGNORECASE)


def is_series(rate: Any) -> bool:
    if isinstance(rate, str):
        return os.path.isfile(rate) or not _LIKE_A_RATE.fullmatch(rate)
    return isinstance(rate, os.PathLike | dict) or np.ndim(rate) > 0


def _yearly_series(name: str, given: Any) -> pd.Series:
    """A file, a series or a mapping as yearly fractions by date, oldest first."""
    if isinstance(given, str | os.PathLike):
        return load_rates(given)
    series = naming.as_pandas(pd.Series(given) if isinstance(given, dict) else given)
    series = series.squeeze(axis=1) if isinstance(series, pd.DataFrame) else series
    try:
        if not isinstance(series, pd.Series) or series.index.dtype.kind in "fiu":
            raise TypeError
        index = series.index
        dates = (
            index.to_timestamp() if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be one number for the holding period, a series of yearly rates "
            "indexed by date, or a file for load_rates."
        ) from None
    series = series.set_axis(dates).dropna().sort_index()
    if not (size := np.abs(checks.finite(name, series)).max(initial=0)) < 1:
        raise InputError(
            f"{name} reaches {size:g}, but a series holds yearly fractions. If it is in "
            "percent, divide it by 100."
        )
    if 0 < size < _LEAST_YEARLY and "unit" not in getattr(given, "attrs", {}):
        warn(
            f"{name} never exceeds {size:.4%} a year. A series holds yearly fractions; if these "
            "are for one day, multiply them by 360.",
            DataWarning,
        )
    return series


class DatedRates(NamedTuple):
    dates: pd.DatetimeIndex
    yearly: Floats  # what a year costs, whatever the days on which it was quoted
    are_averages: bool

    @classmethod
    def of(cls, name: str, given: Any) -> "DatedRates":
        series = _yearly_series(name, given)
        day_count, averages = _io.conventions(series)
        yearly = series.to_numpy(float) * (_YEAR / 360 if day_count == 360 else 1)
        return cls(series.index.tz_localize(None), yearly, averages)

    def places(self, days: pd.DatetimeIndex) -> np.ndarray:
        """The position of the last rate that is dated on or before each day, or −1."""
        return self.dates.searchsorted(days, "right") - 1

    def span(self) -> str:
        if not len(self.dates):
            return "are empty"
        return f"run from {self.dates[0]:%Y-%m-%d} to {self.dates[-1]:%Y-%m-%d}"

    def missing(self, days: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """Which days lie beyond the series' ends, and which in a hole of a regular series.

        A list of the days on which a rate changed has long gaps, and they are no holes.
        """
        none = np.zeros(len(days), bool)
        if not len(self.dates):
            return ~none, none
        gaps, places = self.dates[1:] - self.dates[:-1], self.places(days)
        stale = max(_STALE, 2 * gaps.median()) if len(gaps) else _STALE
        is_stale = np.asarray(days - self.dates[np.maximum(places, 0)] > stale)
        is_late = np.asarray(days > self.dates[-1]) & is_stale.any(where=days > self.dates[-1])
        if len(gaps) < 12 or np.mean(gaps <= _MONTH) < 0.9:
            return (places < 0) | is_late, none
        in_hole = np.isin(places, places[is_stale]) & (days > self.dates[np.maximum(places, 0)])
        return (places < 0) | is_late, in_hole & ~is_late


def latest_yearly(name: str, given: Any, history: pd.DataFrame, rows: float) -> float:
    """The yearly rate on the last day, from a dated series or from a rate for a term of `rows`."""
    if not is_series(given):
        converter = converter_of(history, rows)
        return converter.one_amount(name, given) / converter.period.in_years(name)
    dated = DatedRates.of(name, given)
    if not isinstance(history.index, pd.DatetimeIndex):
        raise InputError(f"A dated {name} needs a history with dates. Give one number instead.")
    last = history.index[-1:].tz_localize(None)
    if np.any(dated.missing(last)):
        raise InputError(
            f"The rates of {name} {dated.span()}, and the history ends on {last[0]:%Y-%m-%d}. Add "
            "rates up to that day, or give one number."
        )
    return float(dated.yearly[dated.places(last)[0]])


def date_ranges(days: pd.DatetimeIndex, chosen: np.ndarray) -> str:
    """The runs of chosen days, in words."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    names = [dict.fromkeys(f"{days[i]:%Y-%m-%d}" for i in (a, b - 1)) for a, b in edges]
    return listed(map(" to ".join, names), str)
