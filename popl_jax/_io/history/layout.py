"""From titled columns to a `RawTable`: wide, long, or with dates of its own for each asset."""

from dataclasses import replace

import numpy as np
import pandas as pd

from popl_jax._io.table import NONE_LEFT, Hints, RawTable, Stated, place
from popl_jax._util import InputError, checks, listed

from . import date_columns, fields, number_parsing
from .columns import Columns, numbers_in, read_values
from .join import joined
from .matrix import stated_market
from .number_parsing import TEXT
from .titles import assets, is_crsp_price, names_assets, unadjusted_with_returns, value_columns

_JUDGED_ROWS = 400  # the latest, by which columns are told from one another


def _ticker_column(columns: Columns, candidates: list[int], dates: pd.Index) -> int | None:
    """The column that names the asset, if each row is one asset on one date."""
    if len(columns.levels) > 1 or len(candidates) < 2:
        return None
    for i in candidates:
        is_named = names_assets(columns.title(i))
        if is_named and 2 * columns.body.iloc[:, i].nunique() <= len(dates):
            return i
    for i in candidates if dates.has_duplicates else []:
        sample = pd.Series(columns.sample(i), dtype=TEXT)
        cells = columns.body.iloc[:, i]
        codes = sample.str.isdigit().all() and 4 * cells.nunique() <= len(cells)
        if len(sample) and (codes or not number_parsing.looks_numeric(sample).any()):
            return i
    return None


def _price_or_return(
    columns: Columns, others: list[int], price: int, rows: np.ndarray, hints: Hints
) -> tuple[int, str]:
    """A total return, if one stands beside the unadjusted price `others[price]`."""
    titles = [columns.title(i) for i in others]
    beside = unadjusted_with_returns(titles, price)
    if beside is not None and hints.kind != "prices":
        pair = numbers_in(columns, [others[price], others[beside]], rows, hints).T
        if hints.kind == "returns" or is_crsp_price(titles[price]) or fields.is_total_return(*pair):
            return others[beside], "returns"
    return others[price], "prices"


def _value_column(
    columns: Columns, others: list[int], rows: np.ndarray, hints: Hints
) -> tuple[int, str | None]:
    """The column of prices or returns in a long table, and which of the two it holds."""
    titles = [columns.title(i) for i in others]
    chosen, kind = value_columns(titles) or (list(range(len(titles))), None)
    if kind is None and len(chosen) > 1:
        found = fields.prices_among(
            titles, numbers_in(columns, others, rows[-_JUDGED_ROWS:], hints)
        )
        chosen, kind = (found.columns, "prices") if found else (chosen, None)
    if len(chosen) != 1:
        raise InputError(
            f"Each row is one asset on one date, but its value could be {listed(titles)}. "
            "Name the right one with columns= (--columns)."
        )
    if kind == "prices":
        return _price_or_return(columns, others, chosen[0], rows, hints)
    return others[chosen[0]], kind


def _long(
    columns: Columns, dates: pd.Index, ticker: int, others: list[int], hints: Hints
) -> RawTable:
    """A table with a row for each asset on each date, as dates by assets."""
    tickers = columns.body.iloc[:, ticker].astype(TEXT).fillna("")
    if (unnamed := (tickers == "").to_numpy(bool)).any():
        where = place(columns.body.index[np.argmax(unnamed)], columns.title(ticker))
        raise InputError(f"{where}: the asset's name is missing. Fill it in.")
    (asset, names), (period, days) = pd.factorize(tickers), pd.factorize(dates)
    longest = np.flatnonzero(asset == np.bincount(asset).argmax())
    column, kind = _value_column(columns, others, longest[dates[longest].argsort()], hints)
    flat = read_values(columns, [column], [columns.title(column)], hints)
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
    kind = flat.stated_kind or kind
    return RawTable(
        values, list(names), days, rows, locate, flat.percent_signs, kind, by_asset=True
    )


def _assets(
    columns: Columns, dates: pd.Index | None, others: list[int], hints: Hints
) -> tuple[list[int], list[str], str | None]:
    """The columns that are assets, their names, and the kind of value if that is known."""
    levels = [[level[i] for i in others] for level in columns.levels]
    chosen, names, kind = assets(levels, columns.lone_name)
    rows = np.arange(len(columns.body)) if dates is None else dates.argsort()
    if kind == "prices" and len(chosen) == 1 == len(levels):
        column, kind = _price_or_return(columns, others, chosen[0], rows, hints)
        return [column], names, kind
    if kind is None and not set(hints.columns or ()) & set(names) and not hints.percent:
        values = numbers_in(columns, others, rows[-_JUDGED_ROWS:], hints)
        if hints.kind in (None, "prices") and (found := fields.prices_among(names, values)):
            chosen, names = found.columns, [name or columns.lone_name for name in found.names]
    return [others[i] for i in chosen], names, kind


def _wide(columns: Columns, dates: pd.Index | None, others: list[int], hints: Hints) -> RawTable:
    """A table with a column for each asset, or for each field of each."""
    keep, offered, kind = _assets(columns, dates, others, hints)
    chosen, has_fields = hints.chosen(offered), len(keep) < len(others)
    keep, names = [keep[i] for i in chosen], [offered[i] for i in chosen]
    checks.asset_count(len(keep), "The table", hints.wide)
    header = "The header" if columns.header_row is None else f"Row {columns.header_row}"
    seen: dict[str, int] = {}
    for column, name in zip(keep, names, strict=True):
        if not name:
            filled = columns.body.iloc[:, column].astype(TEXT).fillna("") != ""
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
    table = read_values(columns, keep, names, hints)
    table.dates, table.stated_kind, table.offered = dates, table.stated_kind or kind, set(offered)
    table.by_asset = has_fields
    return table


def _side_by_side(columns: Columns) -> list[Columns]:
    """The parts of a table in which each asset has a column of dates, as Bloomberg's BDH gives."""
    width = columns.body.shape[1]
    if width < 4 or not date_columns.holds_dates(columns, 0):
        return []
    step = next((i for i in range(2, min(width, 9)) if date_columns.holds_dates(columns, i)), width)
    if step == width or width % step or not date_columns.holds_dates(columns, width - step):
        return []
    parts = []
    for start in range(0, width, step):
        body = columns.body.iloc[:, start : start + step]
        dated = body.iloc[:, 0].astype(TEXT).fillna("") != ""
        levels = [level[start : start + step] for level in columns.levels]
        parts.append(replace(columns, body=body[dated.to_numpy(bool)], levels=levels))
    return parts if parts[0].body.iloc[:, 0].is_unique else []


def _history(columns: Columns, hints: Hints, dates: pd.Index | None = None) -> RawTable:
    """Find the dates, and read the rest as a long or a wide table."""
    others = list(range(columns.body.shape[1]))
    dates = date_columns.take_dates(columns, others, hints, dates)
    if not others:
        raise InputError("There are dates but no column of prices or returns. Add one.")
    ticker = None if dates is None else _ticker_column(columns, others, dates)
    others = [i for i in others if i != ticker]
    others = [others[i] for i in hints.chosen([columns.title(i) for i in others])]
    if not others:
        raise InputError(NONE_LEFT)
    if dates is None or ticker is None:
        table = _wide(columns, dates, others, hints)
    else:
        table = _long(columns, dates, ticker, others, hints)
    table.offered |= set(columns.levels[-1])
    return table


def to_table(columns: Columns, hints: Hints, dates: pd.Index | None = None) -> Stated | RawTable:
    """`dates` are looked for among the columns unless they are given."""
    if columns.body.empty:
        raise InputError("There are no rows of data; at least two returns are needed.")
    if dates is None and (stated := stated_market(columns, hints)):
        return stated
    if dates is None and (parts := _side_by_side(columns)):
        return joined([(part.levels[0][-1], _history(part, hints)) for part in parts])
    return _history(columns, hints, dates)
