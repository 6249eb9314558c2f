"""What clean returns know of themselves, in their `attrs`; as text where pandas would copy much."""

import json
import zlib
from typing import Any

import numpy as np
import pandas as pd

from popl_jax._util import listed

from .spacing import gaps, in_words
from .trading_days import label


def _seal(returns: pd.DataFrame) -> int:
    labels = repr((returns.index[:3].tolist(), returns.index[-1:].tolist(), list(returns.columns)))
    return zlib.crc32(
        np.ascontiguousarray(returns.to_numpy(float)).data, zlib.crc32(labels.encode())
    )


def _usual_gap(index: pd.Index) -> float:
    """The median gap between dates in days; or with no dates, minus the number of rows."""
    days = gaps(index)
    return float(np.median(np.abs(days))) if days.size else -len(index)


def sealed(returns: pd.DataFrame) -> pd.DataFrame:
    """Mark the returns as clean, so that they are recognised and no warning is repeated."""
    returns.attrs |= {"seal": _seal(returns), "spacing": _usual_gap(returns.index)}
    return returns


def is_sealed(frame: pd.DataFrame, may_have_gaps: bool = False) -> bool:
    numeric = "seal" in frame.attrs and all(dtype.kind == "f" for dtype in frame.dtypes)
    is_same = numeric and frame.attrs["seal"] == _seal(frame)
    return is_same and (may_have_gaps or not np.isnan(frame.to_numpy()).any())


def inherited_period(frame: pd.DataFrame) -> float | None:
    """The rows a year of the returns that this frame was made from, if its rows are as long."""
    before, now = frame.attrs.get("spacing"), _usual_gap(frame.index)
    if not isinstance(before, int | float) or not before:
        return None
    alike = now == before if before < 0 else abs(now / before - 1) < 0.05
    return frame.attrs.get("periods_per_year") if alike else None


def fact(returns: pd.DataFrame, name: str) -> Any:
    """An attribute of the returns: `last_prices`, or `doubts` for the implausible assets."""
    return json.loads(returns.attrs.get(name, "null"))


def describe(returns: pd.DataFrame) -> str:
    """Assets, periods, date range, spacing and kind, in one line."""
    (periods, n), index = returns.shape, returns.index
    when = "no dates, taken as oldest first"
    if isinstance(index, pd.DatetimeIndex):
        spacing = in_words(index, returns.attrs["periods_per_year"])
        when = f"{label(index[0])} to {label(index[-1])}, {spacing}"
    assets = f"{n:,} asset{'s' * (n > 1)} ({listed(returns.columns, most=3)})"
    return f"{assets}, {periods:,} periods, {when}, from {returns.attrs['kind']}"
