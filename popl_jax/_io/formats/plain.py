"""The commonest large file: one row of names, then a date and plain numbers on every line.

Arrow parses its numbers once, and they then get every check that a typed table does. Any other
file is left to the general reader, which finds the table and names each fault.
"""

import csv
import re

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from popl_jax._io.history import dates, number_parsing
from popl_jax._io.history.columns import Columns
from popl_jax._io.history.number_parsing import TEXT
from popl_jax._io.table import Hints

from . import limits

_LEAST_COLUMNS = 60  # in a narrower table, how a number is spelled may tell what its column is
_DAY = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[T ]\d[\d:.+Z-]*)?"
_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "null"]


def _titles(line: str) -> list[str] | None:
    """The cells of a plain header line; None if it needs the general reader."""
    try:
        (cells,) = csv.reader([line], strict=True)
    except csv.Error:
        return None
    titles = pd.Series([" ".join(cell.split()) for cell in cells], dtype=TEXT)
    if len(titles) <= _LEAST_COLUMNS or re.search(r'[;|\t]| "', line):
        return None
    is_odd = number_parsing.looks_numeric(titles[1:]) | number_parsing.is_missing(titles[1:])
    if is_odd.any() or any(map(dates.looks_like_date, titles)):
        return None
    return list(titles) if number_parsing.trimmed(titles).equals(titles) else None


def plain_columns(text: str, name: str, hints: Hints) -> Columns | None:
    """A CSV file of dates and bare numbers, read quickly; None for any other."""
    if hints.table is not None or hints.decimal == "," or (end := text.find("\n")) < 1:
        return None
    if (titles := _titles(text[:end])) is None:
        return None
    rows, keys = text.count("\n", end, len(text) - 1), list(map(str, range(len(titles))))
    limits.check_table(rows + 1 + text.endswith("\n"), len(titles))
    limits.check_width(len(titles), text[:end], hints)
    types = dict.fromkeys(keys, pa.float64()) | {"0": pa.large_string()}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(text.encode()),
            arrow_csv.ReadOptions(column_names=keys, skip_rows=1, block_size=limits.BLOCK_BYTES),
            convert_options=arrow_csv.ConvertOptions(column_types=types, null_values=_MISSING),
        )
    except pa.ArrowInvalid:
        return None
    days, *numbers = table.columns
    days, values = pd.Series(days, dtype=TEXT), np.stack([x.to_numpy() for x in numbers])
    has_only_numbers = (~np.isfinite(values)).sum() == sum(x.null_count for x in numbers)
    is_dated = len(days) == rows > 1 and days.is_unique and days.str.fullmatch(_DAY).all()
    if not (has_only_numbers and is_dated and np.isfinite(values[:, [0, -1]]).any(axis=0).all()):
        return None
    body = pd.DataFrame(values.T, pd.RangeIndex(2, rows + 2), range(1, len(titles)), copy=False)
    body.insert(0, 0, days.array)
    return Columns(body, [titles], name, ".", 1)
