"""Excel workbooks. A sheet is what its cells hold, whatever size it claims."""

import io
import re
import warnings
import zipfile
from functools import lru_cache
from itertools import islice
from typing import Any

import openpyxl
import pandas as pd

from popl_jax._io.history.number_parsing import TEXT
from popl_jax._io.table import Hints, RawTable, Stated
from popl_jax._util import DataWarning, InputError, listed, warn

from . import limits
from .sheet import grid_table

_LEAST_ROWS = 3  # a sheet with fewer rows of numbers is a cover or a note
_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)


@lru_cache(256)
def _currency_of(number_format: str) -> str:
    """The sign or code that a cell's format shows, as in "[$€-407] #,##0.00"; else empty."""
    if named := re.search(r"\[\$([^\]-]+)", number_format):
        return named[1]
    shown = re.sub(r'\[[^\]]*\]|[_*].|["\\]', "", number_format.partition(";")[0])
    found = re.search(r"[A-Z]{0,2}[$€£¥₹₩₽₺₪円元]|\b(?!([MDYHS])\1)[A-Z]{3}\b|kr|zł|Kč", shown)
    return found[0] if found else ""


def _text_with_currency(cell: Any) -> str | None:
    if isinstance(cell.value, int | float) and (mark := _currency_of(cell.number_format)):
        return f"{cell.value} {mark}"
    return cell.value


def _rows(
    sheet: Any, hints: Hints, most: int | None = None, with_currency: bool = False
) -> dict[int, list[str]]:
    """The rows that hold anything, as text, by number."""
    sheet.reset_dimensions()
    rows: dict[int, list[str]] = {}
    for number, row in islice(enumerate(sheet.iter_rows(values_only=not with_currency), 1), most):
        values = [*map(_text_with_currency, row)] if with_currency else row
        if any(value is not None for value in values):
            cells = ["" if value is None else str(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            rows[number] = cells
            limits.check_table(len(rows), len(cells))
            if len(rows) == _LEAST_ROWS and most is None:
                opening = " ".join(cell for row in rows.values() for cell in row)
                limits.check_width(sum(map(bool, cells)), opening, hints)
        if most and sum(map(_has_digits, rows.values())) >= _LEAST_ROWS:
            break
    return rows


def _has_digits(row: list[str]) -> bool:
    return any(re.match(r"[^A-Za-z]*\d", cell) for cell in row[:50])


def excel_cells(
    data: bytes,
    hints: Hints,
    hint: str = "Choose with sheet= (--sheet).",
    with_currency: bool = False,
) -> pd.DataFrame:
    """The named sheet, or the first that holds data, and a visible one if there is any.

    `with_currency` adds to each number the currency that its format shows.
    """
    with limits.unless_damaged("an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        archive = zipfile.ZipFile(io.BytesIO(data))
        limits.check_bytes(sum(x.file_size for x in archive.infolist()), "Unpacked, it")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        if hints.sheet not in (None, *(titles := [sheet.title for sheet in sheets])):
            raise InputError(f"There is no sheet {hints.sheet!r}; choose from {listed(titles)}.")

        def holds_data(sheet: Any) -> bool:
            return sum(map(_has_digits, _rows(sheet, hints, 200).values())) >= _LEAST_ROWS

        usable = [book[hints.sheet]] if hints.sheet else [*filter(holds_data, sheets)] or sheets[:1]
        rows = _rows(chosen := usable[0], hints, with_currency=with_currency)
        if formula := _UNCOMPUTED.search(archive.read(chosen._worksheet_path)):
            raise InputError(
                f"Cell {formula[1].decode()} of sheet {chosen.title!r} is a formula with no stored "
                "value. Open the workbook in a spreadsheet program and save it, which computes it."
            )
    if others := [sheet.title for sheet in usable[1:] if sheet.sheet_state == chosen.sheet_state]:
        warn(
            f"Read sheet {chosen.title!r}; {listed(others)} also hold data. {hint}",
            DataWarning,
        )
    width = max(map(len, rows.values()), default=0)
    cells = [row + [""] * (width - len(row)) for row in rows.values()]
    return pd.DataFrame(cells, list(rows), dtype=object).astype(TEXT)


def excel_table(data: bytes, name: str, hints: Hints) -> Stated | RawTable:
    return grid_table(excel_cells(data, hints), name, ".", hints)
