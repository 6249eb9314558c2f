"""A small table as text, under its titles."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from popl_jax._io.formats import archives
from popl_jax._io.formats.encoding import decode
from popl_jax._io.formats.text import cells as text_cells
from popl_jax._io.history import number_parsing
from popl_jax._io.history.number_parsing import TEXT
from popl_jax._io.history.titles import without_accents
from popl_jax._io.table import Hints
from popl_jax._util import DataWarning, Floats, InputError, PathLike, local_path, warn

_HEADER_ROWS = 20
_OTHER_ENCODINGS = ("cp932", "gb18030", "cp949", "cp1251", "cp1250")

Role = Callable[[str], str | None]  # what a title says of its column


@dataclass(frozen=True)
class Cells:
    body: pd.DataFrame  # by the file's row numbers
    titles: list[str] | None
    decimal: str | None

    def title(self, column: int) -> str:
        return (self.titles[column] if self.titles else "") or f"#{column + 1}"

    def texts(self, column: int) -> pd.Series:
        return self.body.iloc[:, column]

    def has_numbers(self, column: int) -> bool:
        return bool(number_parsing.looks_numeric(self.texts(column)).any())

    def numbers(self, column: int) -> tuple[Floats, np.ndarray]:
        """The column's numbers, and which of them had a percent sign.

        An empty cell is NaN, and a percentage becomes a fraction.
        """
        cells = self.texts(column).reset_index(drop=True)

        def locate(cell: int) -> str:
            return f"Row {self.body.index[cell]}"

        if (failed := number_parsing.is_error(cells)).any():  # which is not an empty cell
            cell = int(np.argmax(failed))
            raise InputError(
                f"{locate(cell)}: {cells[cell]!r} is a spreadsheet formula error. Correct it."
            )
        found = number_parsing.parse(
            cells, len(cells), None, self.decimal, locate, hint="Correct it."
        )
        return np.where(found.percent, found.values / 100, found.values), found.percent


@lru_cache(4096)
def words(title: str) -> str:
    """`MaxWeight_%` as `max weight %`, with no accents."""
    spaced = without_accents(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)).lower()
    return " ".join(re.findall(r"[^\W\d_]+|[%<>≤≥]", spaced))


def _decoded(data: bytes, names: list[str], encoding: str | None, role: Role | None) -> str:
    """Decode the file. If it is not UTF-8, use the encoding in which most titles are recognised."""
    try:
        text, assumed = decode(data, encoding)
    except InputError:  # whose hints are for a history
        if encoding is not None:
            raise
        raise InputError("It is not text. Save it as CSV, in UTF-8.") from None

    def known_titles(text: str) -> int:
        cells = set(re.split(r'[,;\t"\n]', text[:5000]))
        return sum(not x.isascii() and role is not None and role(x) is not None for x in cells)

    if not assumed:
        return text
    readings = [text]
    for other in _OTHER_ENCODINGS:
        with suppress(InputError):
            readings.append(decode(data, other)[0])
    best = max(readings, key=known_titles)
    # A name that the guess spells as the market does shows that the guess is right.
    if known_titles(best) > (best is not text) or any(x in text for x in names if not x.isascii()):
        return best
    warn(
        "A file of groups or holdings is not UTF-8, so its encoding was taken to be Windows-1252. "
        "If an asset's name is then unknown, save the file as UTF-8.",
        DataWarning,
    )
    return text


def first_file(path: PathLike) -> bytes:
    return next(archives.Unpacker().contents(local_path(path)))[1]


def frame_as_grid(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as a file would hold it, with titles in row 1 and a named index as columns."""
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    columns = [
        pd.concat([pd.Series([str(title)], dtype=TEXT), _as_text(cells)], ignore_index=True)
        for title, cells in frame.items()
    ]
    return _tidied(pd.concat(columns, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 2)))


def _as_text(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind not in "fiu":
        return cells.astype(object).where(cells.notna(), "").astype(str).astype(TEXT)
    # Arrow writes the shortest text that reads back exactly, and far faster than Python.
    return pd.Series(pa.array(cells, from_pandas=True).cast(pa.string()), dtype=TEXT)


def _tidied(grid: pd.DataFrame) -> pd.DataFrame:
    grid = grid.astype(TEXT).fillna("").apply(number_parsing.trimmed)
    grid = grid.loc[(grid != "").any(axis=1)]
    return grid.loc[:, (grid != "").any(axis=0).cummax()]


def grid_of(
    data: bytes, names: list[str], hints: Hints, role: Role | None = None
) -> tuple[pd.DataFrame, str | None]:
    """The trimmed cells of the rows that have any; and the likely decimal mark."""
    decimal: str | None = "."
    if data.startswith(archives.ZIP):
        from popl_jax._io.formats.excel import excel_cells

        grid = excel_cells(data, hints, hint="Put the right one first.", with_currency=True)
    elif hints.sheet is not None:
        raise InputError("sheet applies to Excel workbooks only. Leave it out.")
    elif data.startswith(archives.PARQUET):
        from popl_jax._io.formats.parquet import parquet_frame

        return frame_as_grid(parquet_frame(data)), decimal
    else:
        grid, decimal = text_cells(
            _decoded(data, names, hints.encoding, role), hints, may_list=True
        )
    return _tidied(grid), decimal


def _header_row(grid: pd.DataFrame, role: Role, names: list[str]) -> int | None:
    """The row whose titles say most; or else a full one of words, above all the records."""
    head, known = grid.iloc[:_HEADER_ROWS], set(names)
    has_numbers = head.apply(number_parsing.looks_numeric).any(axis=1).to_numpy(bool)
    is_record = has_numbers | head.isin(known).any(axis=1).to_numpy(bool)
    said = [len(set(map(role, row)) - {None}) for row in head.to_numpy(object)]
    said = [
        count * (count > 2 or not record) for count, record in zip(said, is_record, strict=True)
    ]
    if max(said) > 1:
        return said.index(max(said))
    filled = (head != "").sum(axis=1).to_numpy()
    first = int(np.argmax(filled))  # a later one with no number is a faulty record
    return first if not is_record[first] and (said[first] or has_numbers.any()) else None


def read_cells(path: PathLike, role: Role, names: list[str]) -> Cells:
    grid, decimal = grid_of(first_file(path), names, Hints(), role)
    row = _header_row(grid, role, names) if len(grid) else None
    titles = None if row is None else list(grid.iloc[row])
    if (body := grid if row is None else grid.iloc[row + 1 :]).empty:
        raise InputError("It has no rows under its titles. Add some.")
    return Cells(body, titles, decimal)
