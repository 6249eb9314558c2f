"""What the lender's money cost along a history."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popl_jax import _io
from popl_jax._io.load import load_rates
from popl_jax._util import DataWarning, Floats, InputError, checks, naming, warn

_STALE = pd.Timedelta(days=45)  # or two of its own gaps: a series that ends sooner is no guide
_LEAST_YEARLY = 1e-3
_YEAR = 365.25  # days
_LIKE_A_RATE = re.compile(r"[-+\d.,e\s]+%?\s*(/\s*[a-z]+\s*)?", re.IGNORECASE)


class Funding(NamedTuple):
    """For a holding period: the rate as it was `known` at the start, and as it came to be."""

    known: Floats  # by period
    by_row: Floats  # each row's part, from the first period on

    def paid(self, elapsed: Floats, horizon: int) -> Floats:
        """For a loan that ran that share of the term. The periods are its second axis."""
        so_far = np.append(0, self.by_row.cumsum())
        starts = horizon * np.arange(elapsed.shape[1]).reshape(-1, *[1] * (elapsed.ndim - 2))
        return so_far[starts + np.rint(elapsed * horizon).astype(int)] - so_far[starts]


def is_series(funding_rate: Any) -> bool:
    if isinstance(funding_rate, str):
        return os.path.isfile(funding_rate) or not _LIKE_A_RATE.fullmatch(funding_rate)
    return isinstance(funding_rate, os.PathLike | dict) or np.ndim(funding_rate) > 0


def _yearly_series(given: Any) -> pd.Series:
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
            "funding_rate must be one number for the holding period, a series of yearly rates "
            "indexed by date, or a file for load_rates."
        ) from None
    series = series.set_axis(dates).dropna().sort_index()
    if not (size := np.abs(checks.finite("funding_rate", series)).max(initial=0)) < 1:
        raise InputError(
            f"funding_rate reaches {size:g}, but a series holds yearly fractions. If it is in "
            "percent, divide it by 100."
        )
    if 0 < size < _LEAST_YEARLY and "unit" not in getattr(given, "attrs", {}):
        warn(
            f"funding_rate never passes {size:.4%} a year. A series holds yearly fractions; if "
            "these are for one day, multiply them by 360.",
            DataWarning,
        )
    return series


def funding_along(
    given: Any, returns: pd.DataFrame, window: int, horizon: int, periods: int
) -> Funding:
    """Money is borrowed row by row, at the last rate dated on or before the row's start.

    If the rates are averages, a policy knows only the one before that.
    """
    rows = len(returns) - window
    if not is_series(given):
        return Funding(np.full(periods, given), np.full(rows, given / horizon))
    series, per_year = _yearly_series(given), returns.attrs["periods_per_year"]
    if not isinstance(returns.index, pd.DatetimeIndex) or per_year is None:
        raise InputError("Dated funding rates need a history with dates. Give one number instead.")
    starts, dates = returns.index[window - 1 : -1].tz_localize(None), series.index.tz_localize(None)
    last = starts[periods * horizon - 1]
    stale = max(_STALE, 2 * (dates[1:] - dates[:-1]).median()) if len(dates) > 1 else _STALE
    if not len(dates) or dates[0] > starts[0] or dates[-1] + stale < last:
        has = f"run from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}" if len(dates) else "are empty"
        raise InputError(
            f"The funding rates {has}, and the loans from {starts[0]:%Y-%m-%d} to {last:%Y-%m-%d}. "
            "Give rates for all that time, or a shorter history."
        )
    day_count, averages = _io.conventions(series)
    rates = series.to_numpy(float) * (_YEAR / 360 if day_count == 360 else 1) / per_year
    places = dates.searchsorted(starts, "right") - 1
    known = places[::horizon][:periods] - averages
    if known[0] < 0:
        warn(
            f"The funding rates are averages, and none is known on {starts[0]:%Y-%m-%d}, so the "
            "first stands in. Give one more at their start.",
            DataWarning,
        )
    return Funding(horizon * rates[np.maximum(known, 0)], rates[places])
