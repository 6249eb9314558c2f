"""Delimited text: its separator and its cells."""

import csv
import io
import re
from collections import Counter

import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from popl_jax._io.history.layout import to_table
from popl_jax._io.history.number_parsing import TEXT
from popl_jax._io.table import Hints, RawTable, Stated
from popl_jax._util import InputError

from . import limits
from .plain import plain_columns
from .sheet import grid_table

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a comma or a space can also stand inside a number
_SAMPLE_LINES = 60


def _widths(lines: list[str], separator: str) -> list[int]:
    """The number of cells in each line, if this is the separator."""
    lines = [line.strip() for line in lines] if separator == " " else lines
    try:
        # Line by line, so that a stray quote in a title cannot swallow the rest.
        rows = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines
        )
        return [len(row) for row in rows]
    except csv.Error as error:
        raise InputError(f"It is not a table ({error}). Save it as CSV.") from None


def _separator_beside_lists(sample: list[str]) -> str | None:
    """The separator that most rows share, if cells may list names with another separator."""

    def evenness(separator: str) -> tuple[int, int]:
        counts = Counter(width for width in _widths(sample, separator) if width > 1)
        return max(((rows, width) for width, rows in counts.items()), default=(0, 0))

    # Commas within numbers may split rows as evenly as the true separator does.
    with_commas = sum(bool(re.search(r"(?<!\d),|,(?!\d)", line)) for line in sample)
    for separator in "\t;":
        if sum(separator in line for line in sample) > max(with_commas, len(sample) / 2):
            return separator
    best = max(_SEPARATORS[:-1], key=evenness)
    return best if 3 * evenness(best)[0] >= len(sample) else None


def _separator(sample: list[str]) -> str:
    """The first of the usual separators that splits most lines with numbers."""
    numeric = [line for line in sample if re.search(r"\d", line)] or sample
    one_title = re.fullmatch(r"[^,;\t|]+", sample[0]) is not None
    if one_title and all(re.fullmatch(r"\s*-?[\d.]+(,\d+)? ?%?\s*", line) for line in sample[1:]):
        return ";"  # one column, whose commas are decimal
    for separator in _SEPARATORS:
        if Counter(_widths(numeric, separator)).most_common(1)[0][0] > 1:
            return separator
    return ","


def _if_regular(text: str, rows: int, separator: str, width: int) -> pd.DataFrame | None:
    """Read the cells with Arrow, which is much faster; None if the file is irregular."""
    if (
        separator == " "
        or text[0].isspace()
        or ('"' in text and (' "' in text or text.count('"') % 2))
    ):
        return None
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=names, block_size=limits.BLOCK_BYTES),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = {i: pd.array(column, TEXT) for i, column in enumerate(table.columns)}
    return pd.DataFrame(columns, copy=False) if len(table) == rows else None


def _of_any_shape(text: str, separator: str, width: int) -> pd.DataFrame:
    """The cells as text, for a file whose rows may differ in length."""
    try:
        return pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            index_col=False,
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        if ragged := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"Row {ragged[2]} has {ragged[3]} columns where others have {ragged[1]}. Remove "
                "the extra cells, or quote numbers that contain the separator."
            ) from None
        raise InputError(f"It is not a table ({str(error).strip()}). Check its quotes.") from None


def cells(text: str, hints: Hints, may_list: bool = False) -> tuple[pd.DataFrame, str | None]:
    """Every cell as text, by line number; and the decimal mark that the separator implies."""
    lines = text.split("\n")
    filled = [line for line in lines if line and not line.isspace()]
    if not filled:
        raise InputError("The file is empty. Save it again.")
    limits.check_table(len(lines), max(map(filled[0].count, _SEPARATORS[:-1])))
    sample = filled[: _SAMPLE_LINES // 2] + filled[_SAMPLE_LINES // 2 :][-_SAMPLE_LINES // 2 :]
    separator = (may_list and _separator_beside_lists(sample)) or _separator(sample)
    if may_list:  # a statement is ragged. Without quotes, its widest row has the most separators.
        is_plain = '"' not in text and separator != " "
        sample += [max(filled, key=lambda line: line.count(separator))] if is_plain else filled
    width = max(_widths(sample, separator))
    limits.check_table(len(lines), width)
    limits.check_width(width, "".join(sample[:10]), hints)
    has_no_blanks = len(filled) == len(lines) - (not lines[-1])
    grid = _if_regular(text, len(filled), separator, width) if has_no_blanks else None
    grid = _of_any_shape(text, separator, width) if grid is None else grid
    grid.index += 1
    return grid, "." if separator == "," else None


def text_table(text: str, name: str, hints: Hints) -> Stated | RawTable:
    if (columns := plain_columns(text, name, hints)) is not None:
        return to_table(columns, hints)
    grid, decimal = cells(text, hints)
    return grid_table(grid, name, decimal, hints)
