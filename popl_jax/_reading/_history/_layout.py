"""From titled columns to a `Table`: finding the dates, and wide or long layout."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._base import InputError, checks, listed
from .._table import Hints, Table, place
from . import _dates, _numbers, _titles
from ._numbers import TEXT

_SAMPLE = 30  # cells from which a column's type is judged


@dataclass
class Columns:
    """A body of typed or trimmed-text columns, indexed by the source's row labels."""

    body: pd.DataFrame
    levels: list[list[str]]  # one or two rows of titles
    lone_name: str = "asset1"  # for a table of one asset's fields
    expected_decimal: str | None = "."
    header_row: object = None

    def title(self, column: int) -> str:
        return self.levels[-1][column] or f"#{column + 1}"

    def sample(self, column: int) -> list[str]:
        cells = self.body.iloc[:_SAMPLE, column].dropna()
        return [text for text in map(str, cells) if text.lower() not in _numbers.MISSING]


def _is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype)


def _counts_rows(columns: Columns, column: int) -> bool:
    if not _titles.may_count_rows(columns.levels[-1][column]):
        return False
    counts = pd.to_numeric(columns.body.iloc[:, column], errors="coerce")
    untitled = not any(level[column] for level in columns.levels)
    return bool((counts % 1 == 0).all() and (untitled or (counts.diff()[1:] == 1).all()))


def _date_column(columns: Columns, candidates: list[int]) -> int | None:
    candidates = candidates[:_SAMPLE] + candidates[_SAMPLE:][-1:]  # dates lead, or else come last
    for i in candidates:
        cells = columns.body.iloc[:, i]
        if cells.dtype.kind == "M":
            return i
        sample = columns.sample(i) if _is_text(cells) or i == candidates[0] else []
        # Eight digits could be a price; as a date they come first, or under a date's title.
        worded = [t for t in sample if not t.isdigit() or i == candidates[0]]
        if sample and 2 * sum(map(_dates.looks_like_date, worded)) >= len(sample):
            return i
    for i in candidates:
        title, cells = columns.levels[-1][i], columns.body.iloc[:, i]
        if cells.dtype.kind == "f" and (cells % 1 > 0).any() and title.lower() != "date":
            continue
        # DAY and TIME are tickers too.
        if _dates.TITLE.fullmatch(title) and (
            title.lower() == "date"
            or (i == candidates[0] and not title.isupper())
            or all(text.isdigit() for text in columns.sample(i))
        ):
            return i
    return None


def _read_dates(columns: Columns, column: int, others: list[int], hints: Hints) -> pd.Index:
    cells, title = columns.body.iloc[:, column], columns.title(column)

    def locate(period: int) -> str:
        return place(cells.index[period], title)

    absent = _numbers.is_missing(cells) if _is_text(cells) else cells.isna().to_numpy()
    if absent.any():
        raise InputError(f"{locate(int(np.argmax(absent)))}: the date is missing. Fill it in.")
    if cells.dtype.kind == "M":
        return pd.DatetimeIndex(cells).rename(None)
    for clock in [i for i in others if columns.title(i).lower() == "time"][:1]:
        if _is_text(times := columns.body.iloc[:, clock]) and times.str.contains(":").all():
            others.remove(clock)
            cells = cells.astype(TEXT) + " " + times
    return _dates.parse(cells.astype(TEXT), hints.dayfirst, locate)


def _read_values(columns: Columns, keep: list[int], names: list[str], hints: Hints) -> Table:
    body = columns.body.iloc[:, keep]
    rows = body.index.to_numpy()

    def locate(period: int, asset: int) -> str:
        return place(rows[period], names[asset])

    table = Table(np.empty(body.shape), names, None, rows, locate)
    is_text = np.array([isinstance(dtype, pd.StringDtype) for dtype in body.dtypes])
    for i in np.flatnonzero(~is_text):
        if body.dtypes.iloc[i].kind not in "fiu":
            raise InputError(
                f"{locate(0, int(i))}: {body.iloc[0, i]} is not a number. Remove the column."
            )
    table.values[:, ~is_text] = body.iloc[:, ~is_text].to_numpy(float, na_value=np.nan)
    text, length = np.flatnonzero(is_text), len(body)
    if not text.size or not length:
        return table
    numbers = _numbers.parse(
        pd.concat([body.iloc[:, i] for i in text], ignore_index=True),
        length,
        hints.decimal,
        columns.expected_decimal,
        lambda cell: locate(cell % length, text[cell // length]),
    )
    table.values[:, text] = numbers.values.reshape(-1, length).T
    table.stated_kind = "prices" if numbers.currency else None
    if numbers.percent.any():
        signed = np.zeros(body.shape, bool)
        signed[:, text] = numbers.percent.reshape(-1, length).T
        unsigned = ~signed & (np.abs(table.values) > 0)
        if unsigned.sum() > signed.sum():
            table.refuse(signed, "has a percent sign, unlike other cells. Write all values alike.")
        table.refuse(unsigned, "has no percent sign, unlike other cells. Write all values alike.")
        table.percent_signs = True
    return table


def _ticker_column(columns: Columns, candidates: list[int], dates: pd.Index) -> int | None:
    """The column that names the asset, if each row is one asset on one date."""
    if len(columns.levels) > 1 or len(candidates) < 2:
        return None
    for i in candidates:
        cells = columns.body.iloc[:, i]
        if _titles.names_assets(columns.title(i)) and 2 * cells.nunique() <= len(cells):
            return i
    for i in candidates if dates.has_duplicates else []:
        sample = pd.Series(columns.sample(i), dtype=TEXT)
        if len(sample) and not _numbers.looks_numeric(sample).any():
            return i
    return None


def _long(columns: Columns, dates: pd.Index, ticker: int, others: list[int], hints: Hints) -> Table:
    titles = [columns.title(i) for i in others]
    chosen, kind = _titles.value_columns(titles) or (list(range(len(titles))), None)
    if len(chosen) > 1:
        raise InputError(
            f"Each row is one asset on one date, but its value could be {listed(titles)}. "
            "Title the right column 'close' or 'return'."
        )
    flat = _read_values(columns, [others[chosen[0]]], [titles[chosen[0]]], hints)
    tickers = columns.body.iloc[:, ticker].astype(TEXT).fillna("")
    if (unnamed := (tickers == "").to_numpy()).any():
        where = place(flat.rows[np.argmax(unnamed)], columns.title(ticker))
        raise InputError(f"{where}: the asset's name is missing. Fill it in.")
    (asset, names), (period, days) = pd.factorize(tickers), pd.factorize(dates)
    checks.asset_count(len(names), "The table")
    checks.fits_in_memory(
        48 * len(days) * len(names), "Put all assets on the same dates.", "The table"
    )
    cell = period * len(names) + asset
    if (repeated := pd.Index(cell).duplicated()).any():
        first, second = np.flatnonzero(cell == cell[repeated][0])[:2]
        raise InputError(
            f"{place(flat.rows[second], columns.title(ticker))}: duplicate date for "
            f"{names[asset[first]]!r}, also in row {flat.rows[first]}. Keep one of them."
        )
    values = np.full((len(days), len(names)), np.nan)
    values[period, asset] = flat.values[:, 0]

    def locate(day: int, name: int) -> str:
        source = int(np.argmax(cell == day * len(names) + name))
        return f"{flat.locate(source, 0)} ({names[name]!r})"

    rows = flat.rows[np.unique(period, return_index=True)[1]]
    return Table(
        values, list(names), days, rows, locate, flat.percent_signs, flat.stated_kind or kind
    )


def _wide(columns: Columns, dates: pd.Index | None, others: list[int], hints: Hints) -> Table:
    levels = [[level[i] for i in others] for level in columns.levels]
    chosen, names, kind = _titles.assets(levels, columns.lone_name)
    keep = [others[i] for i in chosen]
    checks.asset_count(len(keep), "The table")
    header = "The header" if columns.header_row is None else f"Row {columns.header_row}"
    seen: dict[str, int] = {}
    for column, name in zip(keep, names, strict=True):
        if not name:
            filled = columns.body.iloc[:, column].fillna("").astype(TEXT) != ""
            raise InputError(
                f"Row {filled.idxmax()}, column {column + 1}: a value with no name above it. Name "
                "the column, or quote numbers that contain the separator."
            )
        if name in seen:
            raise InputError(
                f"{header}, column {column + 1}: duplicate name {name!r}, also in column "
                f"{seen[name] + 1}. Rename or remove one."
            )
        seen[name] = column
    table = _read_values(columns, keep, names, hints)
    table.dates, table.stated_kind = dates, table.stated_kind or kind
    return table


def to_table(columns: Columns, hints: Hints, dates: pd.Index | None = None) -> Table:
    """`dates` are looked for among the columns unless they are given."""
    others = list(range(columns.body.shape[1]))
    if not len(columns.body) or not others:
        raise InputError("There are no rows of data; at least two returns are needed.")
    if dates is None and (column := _date_column(columns, others)) is not None:
        others.remove(column)
        dates = _read_dates(columns, column, others, hints)
    if len(others) > 1 and _counts_rows(columns, others[0]):
        others.pop(0)
    if not others:
        raise InputError("There are dates but no column of prices or returns. Add one.")
    if dates is not None and (ticker := _ticker_column(columns, others, dates)) is not None:
        return _long(columns, dates, ticker, [i for i in others if i != ticker], hints)
    return _wide(columns, dates, others, hints)
