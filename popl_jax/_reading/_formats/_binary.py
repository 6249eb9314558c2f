"""Excel and Parquet."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ..._base import DataWarning, InputError, listed, warn
from .._history import TEXT, frame_table, to_table
from .._table import Hints, Table
from . import _limits
from ._sheet import columns_of

_LEAST_ROWS = 3  # a sheet with fewer rows of numbers is a cover or a note


@contextmanager
def _unless_damaged(kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these readers raise a dozen types for a damaged file
        raise InputError(f"Cannot read it as {kind} ({error}). Save it again.") from None


def _holds_data(sheet: pd.DataFrame) -> bool:
    with_digits = sheet.iloc[:200, :50].apply(lambda cells: cells.str.match(r"[^A-Za-z]*\d"))
    return bool(with_digits.any(axis=1).sum() >= _LEAST_ROWS)


def excel_table(path: Path, sheet: str | None, hints: Hints) -> Table:
    """The named sheet, or the first that holds data."""
    with _unless_damaged("an Excel workbook"), warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with zipfile.ZipFile(file) as archive:
            _limits.check_bytes(sum(x.file_size for x in archive.infolist()), "Unpacked, it")
        book = pd.ExcelFile(file, engine="openpyxl")
        titles = [str(title) for title in book.sheet_names]
        if sheet is not None and sheet not in titles:
            raise InputError(f"There is no sheet {sheet!r}; choose from {listed(titles)}.")

        def read(title: str, rows: int | None = None) -> pd.DataFrame:
            # With na_filter off, only error cells come back as NaN.
            grid = pd.read_excel(
                book, title, header=None, dtype=object, na_filter=False, nrows=rows
            )
            return grid.astype(TEXT).fillna("#N/A")

        # Read first: pandas forgets a sheet's stated size once it has looked inside.
        sizes = {s.title: (s.max_row or 0, s.max_column or 0) for s in book.book.worksheets}
        usable = (
            [sheet] if sheet else [t for t in titles if _holds_data(read(t, 200))] or titles[:1]
        )
        _limits.check_table(*sizes[usable[0]])
        grid = read(usable[0])
    if len(usable) > 1:
        warn(
            f"Read sheet {usable[0]!r}; {listed(usable[1:])} also hold data. "
            "Choose with sheet= (--sheet).",
            DataWarning,
        )
    grid.index += 1
    return to_table(columns_of(grid, path.stem, "."), hints)


def parquet_table(path: Path, hints: Hints) -> Table:
    import pyarrow.parquet

    with _unless_damaged("Parquet"):
        metadata = pyarrow.parquet.read_metadata(path)
        _limits.check_table(metadata.num_rows, metadata.num_columns)
        frame = pd.read_parquet(path)
    if isinstance(frame.index, pd.RangeIndex):
        frame.index += 1
    return frame_table(frame, hints, path.stem)
