"""DataFrames and arrays as tables."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from popl_jax._io.table import Hints, RawTable, Stated
from popl_jax._util import DataWarning, InputError, checks, naming, warn

from . import number_parsing
from .clean import clean
from .columns import Columns
from .complete import inherit_reference, whole_history
from .date_columns import posing_dates
from .dates import TITLE, looks_like_date
from .gaps import History
from .layout import to_table
from .metadata import inherited_period, is_sealed
from .number_parsing import TEXT
from .titles import is_field
from .trading_days import label


def _as_frame(data: Any) -> pd.DataFrame:
    """Any table or array as a pandas frame of periods by assets."""
    if isinstance(data := naming.as_pandas(data), pd.DataFrame | pd.Series | dict):
        frame = pd.DataFrame(data)
        frame.attrs = getattr(data, "attrs", {})
        return frame.T if isinstance(frame.columns, pd.DatetimeIndex) else frame
    array = checks.numbers(
        "The history", np.ma.filled(data, np.nan) if np.ma.is_masked(data) else data
    )
    if array.ndim not in (1, 2):
        raise InputError(f"The history has shape {array.shape}; it must be periods by assets.")
    return pd.DataFrame(array)


def _index_holds_dates(index: pd.Index) -> bool:
    if TITLE.fullmatch(str(index.name)):
        return True
    if index.dtype.kind in "fiu" and posing_dates(index.to_numpy(float)) is not None:
        return True
    return len(index) > 0 and index.dtype.kind != "f" and looks_like_date(str(index[0]))


def frame_table(frame: pd.DataFrame, hints: Hints, lone_name: str = "asset1") -> Stated | RawTable:
    """A frame as the table that a file with the same cells would give."""
    if frame.columns.nlevels > 2:
        raise InputError("The columns have more than two levels. Keep one column for each asset.")
    levels = [
        [str(title) for title in frame.columns.get_level_values(i)]
        for i in range(frame.columns.nlevels)
    ]
    if frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        levels = [naming.default_names(frame.shape[1])]
    elif len(levels) == 2 and not any(any(map(is_field, level)) for level in levels):
        levels = [[" ".join(pair) for pair in zip(*levels, strict=True)]]

    index, dates = frame.index, None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        dates = index
    elif index.nlevels > 1 or _index_holds_dates(index):
        keys = index.to_frame(index=False)
        titles = [str(name or "") for name in index.names] if index.nlevels > 1 else ["date"]
        levels = [titles + level for level in levels]
        frame = pd.concat([keys, frame.reset_index(drop=True)], axis=1, ignore_index=True)
    body = frame.copy(deep=False)
    if dates is not None:
        body.index = pd.Index([label(date) for date in dates.tz_localize(None)], dtype=object)
    for i, dtype in enumerate(body.dtypes):
        if dtype.kind == "O":
            body.isetitem(i, number_parsing.trimmed(body.iloc[:, i].astype(TEXT).fillna("")))
    return to_table(Columns(body, levels, lone_name), hints, dates)


def returns_of(data: Any, hints: Hints, names: Iterable[Any] | None = None) -> pd.DataFrame:
    """Clean returns from a table in memory. Those that are clean already are kept."""
    frame = _as_frame(data)
    plain = Hints(kind="returns", keep_gaps=hints.keep_gaps, has_options=hints.has_options)
    if hints == plain and names is None and is_sealed(frame, hints.keep_gaps):
        return frame
    if hints.periods_per_year is None:
        hints = replace(hints, periods_per_year=inherited_period(frame))
    hints = hints.by_name(lambda plain: frame_table(frame, plain).names)
    if isinstance(table := frame_table(frame, hints), Stated):
        raise InputError("This is a mean and a covariance, not a history. Use Market(mean, cov).")
    table.from_file = False
    if names is not None and (hints.columns or hints.exclude):
        table = table.only(hints.final_choice(table.names, table.offered))
        hints = replace(hints, columns=None, exclude=None)
    if given := naming.given_names(names, len(table.names)):
        if set(given) == set(table.names):
            return inherit_reference(clean(table, hints)[given], frame)
        table.names[:] = given
    return inherit_reference(clean(table, hints), frame)


def with_gaps(data: Any, per_year: float | None = None, kind: str | None = "returns") -> History:
    """The whole history of a table in memory, including the rows that `load_returns` left out."""
    history = data if isinstance(data, History) else whole_history(data)
    if history is None:
        if dropped := getattr(data, "attrs", {}).get("dropped"):
            warn(
                f"The history lost {dropped:,} rows that some assets lack, and with them any "
                "crisis that they hold. Load it with keep_gaps=True.",
                DataWarning,
            )
        is_clean = isinstance(data, pd.DataFrame) and is_sealed(data, may_have_gaps=True)
        kind = "returns" if is_clean else kind
        hints = Hints(kind, periods_per_year=per_year, keep_gaps=True, has_options=False)
        frame = returns_of(data, hints)
        history = whole_history(frame) or History.of(frame, frame.attrs["periods_per_year"])
    if per_year is not None and per_year != history.per_year:
        history = history.part()
        history.frame.attrs["periods_per_year"] = checks.positive("periods_per_year", per_year)
    return history
