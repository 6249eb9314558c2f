"""Finding the table in a grid of text: past titles, blank rows and footnotes."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._io.history import number_parsing
from popl_jax._io.history.columns import Columns
from popl_jax._io.history.dates import TITLE, looks_like_date
from popl_jax._io.history.layout import to_table
from popl_jax._io.history.number_parsing import TEXT
from popl_jax._io.history.titles import is_field, names_assets, says_total
from popl_jax._io.table import Hints, RawTable, Stated
from popl_jax._util import DataWarning, InputError, default_names, listed, warn

from .stacked import one_table

_HEAD_ROWS = 200  # the header is looked for in these
_FOOT_ROWS = 50
_HEAD_COLUMNS = 60


class _Row(NamedTuple):
    cells: list[str]
    dates: int
    numbers: int
    words: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


def _classify(grid: pd.DataFrame) -> list[_Row]:
    """For each row, how many of its cells are numbers, dates and words."""
    texts = grid.iloc[:, :_HEAD_COLUMNS].to_numpy(object)
    flat = pd.Series(texts.ravel(), dtype=TEXT)
    numeric = number_parsing.looks_numeric(flat).reshape(texts.shape)
    missing = number_parsing.is_missing(flat).reshape(texts.shape)
    dated = ~numeric
    dated[:, 0] = True
    dated[dated] = [looks_like_date(text) for text in texts[dated]]
    counts = (dated, numeric & ~dated, ~(dated | numeric | missing))
    return [_Row(list(row), *(int(c[i].sum()) for c in counts)) for i, row in enumerate(texts)]


def _names_not_values(row: _Row, below: _Row) -> bool:
    """Whether a row of whole numbers is tickers, such as 0700 and 7203, over undated data."""
    cells = [cell for cell in row.cells if cell]
    if not all(cell.isdigit() for cell in cells) or len(set(cells)) < len(cells):
        return False
    if any(len(cell) > 1 and cell[0] == "0" for cell in cells):
        return True
    following = pd.to_numeric(pd.Series(below.cells).str.replace(",", "."), errors="coerce")
    ratios = following / pd.to_numeric(pd.Series(row.cells), errors="coerce")
    return not ratios.dropna().between(0.5, 2).all()


def _first_data_row(rows: list[_Row]) -> int:
    """The row at which the numbers begin, below any titles and notes."""
    if any(row.dates > 2 and not row.numbers for row in rows[:10]) and not any(
        row.dates and row.numbers for row in rows
    ):
        raise InputError("The dates run across the columns. Transpose it: one row for each date.")
    with_numbers = [row for row in rows if row.numbers]
    if not with_numbers or len(rows) == 1:
        raise InputError("It has no rows of data. Save a table of prices or returns.")
    if 2 * sum(bool(row.dates) for row in with_numbers) >= len(with_numbers):
        # A title may hold a date too, but not in the dates' own column with data all below it.
        typical = [row for row in with_numbers if row.dates][-1]
        column = next(i for i, cell in enumerate(typical.cells) if looks_like_date(cell))
        dated = [looks_like_date(row.cells[column]) for row in rows]
        first = next(i for i, row in enumerate(rows) if dated[i] and row.numbers)

        def belongs(row: _Row) -> bool:
            """A dated row, or one whose date is at fault, which must be reported."""
            cell = row.cells[column]
            decimals = any(re.search(r"\d[.,]\d", text) for text in row.cells)
            faulty = row.numbers and (
                cell[:1].isdigit() or (decimals and row.words <= typical.words + 1)
            )
            return looks_like_date(cell) or bool(faulty)

        while first > 0 and belongs(rows[first - 1]):
            first -= 1
        return first
    plain = [row.numbers > 0 and not row.words for row in rows]
    if not any(plain):  # every row has text, which will be reported
        return max(next(i for i, row in enumerate(rows) if row.numbers), min(1, len(rows) - 1))
    first = plain.index(True)
    for i in range(first + 1, min(first + 3, len(rows) - 1)):  # a title that is only a number
        if rows[i].words and not rows[i].numbers and rows[i].filled > rows[first].filled:
            return i + 1
    unnamed = first == 0 or rows[first - 1].filled < rows[first].filled
    if unnamed and first + 1 < len(rows) and _names_not_values(rows[first], rows[first + 1]):
        return first + 1
    while first > 1 and any(re.fullmatch(r"-?\d*[.,]\d+%?", c) for c in rows[first - 1].cells):
        first -= 1  # data with stray text in it is no header
    return first


def _header(above: pd.DataFrame) -> tuple[list[list[str]], object]:
    """The row of names, or the rows of fields and of tickers; and where the last of them is."""
    rows = [[" ".join(cell.split()) for cell in row] for row in above.iloc[-4:].to_numpy(object)]
    filled = [sum(map(bool, row)) for row in rows]
    lines = list(above.index[-4:])
    if len(rows) > 2 and all(_all_fields(row) for row in rows[-2:]):
        # Bloomberg names each field twice, as Last Price and PX_LAST, under the tickers.
        del rows[-2], lines[-2]
    elif (
        len(rows) > 1
        and filled[-1] == 1 < filled[-2]
        and not all(map(number_parsing.is_unit, rows[-1]))
    ):
        # pandas puts the title of the dates on a row of its own.
        alone = rows.pop()
        rows[-1] = [own or title for own, title in zip(alone, rows[-1], strict=True)]
    elif len(rows) > 1 and filled[-2] >= max(filled[-1], 2):
        untitled_dates = TITLE.fullmatch(rows[-2][0]) and not rows[-1][0]
        if all(map(number_parsing.is_unit, rows[-1])) or (
            untitled_dates and not _of_fields(rows[-2:])
        ):
            rows.pop()  # units under the names
    line = lines[len(rows) - 1] if rows else None
    if len(rows) < 2 or _is_a_setting(*rows[-2:]):
        return rows[-1:], line
    if _of_fields(rows[-2:]):
        return rows[-2:], line
    titles = rows[-1][1:]
    if all(titles) and 0 < 2 * len(set(titles)) <= len(titles) and any(rows[-2][2:]):
        pairs = zip(_carried_right(rows[-2])[1:], titles, strict=True)  # fields in no known words
        return [[rows[-1][0], *(" ".join(filter(None, pair)) for pair in pairs)]], line
    return rows[-1:], line


def _is_a_setting(row: list[str], below: list[str]) -> bool:
    """Whether a row above the fields is a setting such as "Currency, USD", and not the tickers."""
    key = row[0] and not (names_assets(row[0]) or TITLE.fullmatch(row[0]))
    return bool(key and sum(map(bool, row)) == 2 and _all_fields(below) and not _all_fields(row))


def _all_fields(row: list[str]) -> bool:
    return any(row[1:]) and all(is_field(cell) for cell in row[1:] if cell)


def _of_fields(pair: list[list[str]]) -> bool:
    """Whether one of two rows has fields, such as Close, and the other the tickers."""
    fields = [[is_field(cell) for cell in row[1:] if cell] for row in pair]
    return all(fields) and sum(2 * sum(found) > len(found) for found in fields) == 1


def _without_footnotes(body: pd.DataFrame) -> pd.DataFrame:
    """The rows without any notes that follow the table."""
    rows = _classify(body.iloc[-_FOOT_ROWS:])
    dated = any(row.dates and row.numbers for row in rows)
    end = len(rows)
    while end > 1:
        row = rows[end - 1]
        opening = next(cell for cell in row.cells if cell)
        wordy = not opening[0].isdigit() and not looks_like_date(opening)
        if dated:
            is_data = (row.dates and (row.numbers or not wordy)) or (row.numbers and not wordy)
        else:
            least = 1 if rows[0].words else max(rows[0].numbers - 1, 1)  # labelled rows may taper
            is_data = not row.words or row.numbers >= least
            is_data &= not says_total(opening)
        if is_data:
            break
        end -= 1
    cut = len(body) - len(rows) + end
    skipped = zip(body.index[cut:], rows[end:], strict=True)
    if counted := [line for line, row in skipped if row.numbers]:
        warn(f"Row {listed(counted, str)} has numbers but was skipped as a footnote.", DataWarning)
    return body.iloc[:cut]


def _carried_right(titles: list[str]) -> list[str]:
    """Merged cells hold their title only in the first column."""
    return list(pd.Series(titles, dtype=TEXT).replace("", np.nan).ffill().fillna(""))


def _lacks_first_title(titles: list[str], body: pd.DataFrame) -> bool:
    """R, and French's text files, write no title for the rows: the header is one cell short."""
    named, opening = sum(map(bool, titles)), body.iloc[0, 0]
    short = all(titles[:named]) and named < len(titles) and bool((body.iloc[:, named] != "").all())
    dated = looks_like_date(opening) or re.fullmatch(r"(19|20)\d\d([01]\d)?", opening)
    return bool(short and dated and not TITLE.fullmatch(titles[0]))


def _trimmed(grid: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The trimmed cells, and which are filled. In one pass, since a grid may be very wide."""
    if grid.empty:
        return grid, np.zeros(grid.shape, bool)
    flat, (rows, width) = number_parsing.trimmed(given := number_parsing.stacked(grid)), grid.shape
    filled = (flat != "").to_numpy(bool).reshape(width, rows).T
    if flat is given:
        return grid.set_axis(range(width), axis=1), filled
    columns = {i: flat.array[i * rows : (i + 1) * rows] for i in range(width)}
    return pd.DataFrame(columns, grid.index, copy=False), filled


def _refuse_untitled_triangle(rows: list[_Row]) -> None:
    """Asset managers print a triangle of correlations under titles that take several rows."""
    ends = [max(i for i, cell in enumerate(row.cells) if cell) if row.filled else 0 for row in rows]
    on_diagonal = [
        i for i, row in enumerate(rows) if re.fullmatch(r"1([.,]0+)?", row.cells[ends[i]])
    ]
    if len(on_diagonal) < 3 or (np.diff([ends[i] for i in on_diagonal]) != 1).any():
        return
    first, corner = on_diagonal[0], ends[on_diagonal[0]]
    header = rows[first - 1].cells if first else []
    has_text_above = any(row.words and len(row.cells) > corner for row in rows[:first])
    if has_text_above and rows[first].words and not all(header[corner - 2 : corner + 1]):
        raise InputError(
            "This is a triangle of correlations, but its titles are not all in the row above it, "
            "so its columns cannot be told apart. Put them all in that row: 'Arithmetic Return "
            "(%)', 'Volatility (%)' and any 'Compound Return (%)' each over its numbers, and each "
            "asset's name over its correlations."
        )


def grid_table(
    grid: pd.DataFrame, lone_name: str, decimal: str | None, hints: Hints
) -> Stated | RawTable:
    """Find the header and the body in a grid of cells, and read them as a table."""
    grid, filled = _trimmed(grid)
    kept = np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))
    if tuple(map(len, kept)) != filled.shape:
        grid, filled = grid.iloc[kept], filled[np.ix_(*kept)]
    if grid.empty:
        raise InputError("It is empty. Save a table of prices or returns.")
    whole, grid = grid.index, one_table(grid, hints.table)
    filled = filled[whole.get_indexer(grid.index)]
    rows = _classify(grid.iloc[:_HEAD_ROWS])
    _refuse_untitled_triangle(rows)
    first = _first_data_row(rows)
    levels, header_row = _header(grid.iloc[:first])
    body = _without_footnotes(grid.iloc[first:])
    used = np.asarray(filled[first : first + len(body)].any(axis=0))
    if levels and sum(map(bool, levels[-1])) == 1 and used.sum() > 2:
        levels = []  # a title, with no header under it
    if not levels:
        dated = int(bool(rows[first].dates))
        names = iter(["date"] * dated + default_names(len(used)))
        levels = [[next(names) if is_used else "" for is_used in used]]
    elif len(levels) == 1 and _lacks_first_title(levels[0], body):
        levels = [["date", *levels[0][:-1]]]
    used |= [bool(title) for title in levels[-1]]
    if len(levels) == 2:
        levels[0] = _carried_right(levels[0])
    levels = [[title for title, keep in zip(level, used, strict=True) if keep] for level in levels]
    return to_table(Columns(body.loc[:, used], levels, lone_name, decimal, header_row), hints)
