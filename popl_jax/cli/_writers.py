"""Tables out: CSV, strict JSON, Excel and Parquet. They arrive in blocks, so any size fits."""

import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from io import TextIOWrapper
from itertools import chain
from pathlib import Path
from typing import Any, TextIO, cast

import pandas as pd

from popl_jax._results import quantities
from popl_jax._util import DataWarning, InputError, replacing, warn

Blocks = Iterable[pd.DataFrame]
Inputs = Sequence[tuple[str, str]]

_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def _defused(block: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet runs a CSV cell that starts like a formula, unless an apostrophe leads."""
    texts = {name: cells for name, cells in block.items() if cells.dtype.kind == "O"}
    return block.assign(
        **{
            str(name): x.str.replace(r"^([=+\-@\t\r])", r"'\1", regex=True)
            for name, x in texts.items()
        }
    )


def _csv(blocks: Blocks, file: TextIO, separator: str) -> None:
    for i, block in enumerate(blocks):
        _defused(block).to_csv(file, sep=separator, header=i == 0, index=False, lineterminator="\n")


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _json(blocks: Blocks, file: TextIO) -> None:
    # Not DataFrame.to_json, which rounds to 15 decimal places and so would zero a gap.
    file.write("[")
    separator = "\n"
    for block in blocks:
        for row in block.to_dict("records"):
            record = {name: _plain(value) for name, value in row.items()}
            file.write(
                separator + json.dumps(record, allow_nan=False, default=pd.Timestamp.isoformat)
            )
            separator = ",\n"
    file.write("\n]\n")


def _number_format(title: str, in_money: Sequence[str]) -> str | None:
    if title in in_money or quantities.described(title)[1] == quantities.MONEY:
        return "#,##0"
    if title.startswith(("weight_", "trade_")) or quantities.is_percentage(title):
        return "0.000%"
    return {"gap": "0E+00", "amount": "#,##0.00", "loan": "#,##0.000"}.get(title)


def _excel(blocks: Blocks, path: Path, inputs: Inputs) -> None:
    """A workbook with the results on one sheet, and the inputs on another."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    kept, rows = [], 1
    for block in blocks:
        kept.append(block)
        rows += len(block)
        if rows > _EXCEL_ROWS or block.shape[1] > _EXCEL_COLUMNS:
            raise InputError("The table is too large for an Excel sheet. Write .parquet or .csv.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("popl")

    def cell(value: Any, shown_as: str | None = None) -> Any:
        if isinstance(value, str):
            made = WriteOnlyCell(sheet, _NOT_IN_XML.sub(" ", value))
            made.data_type = "s"  # never a formula
        elif shown_as and isinstance(value, float):
            made = WriteOnlyCell(sheet, _plain(value))
            made.number_format = shown_as
        else:
            return _plain(value)
        return made

    titles = list(kept[0].columns)
    formats = [_number_format(title, kept[0].attrs.get("in_money", ())) for title in titles]
    sheet.freeze_panes = "A2"
    for i, title in enumerate(titles):
        sheet.column_dimensions[get_column_letter(i + 1)].width = min(max(len(title), 9) + 2, 40)
    sheet.append([cell(title) for title in titles])
    for block in kept:
        for row in block.itertuples(index=False, name=None):
            sheet.append(list(map(cell, row, formats)))
    if inputs:
        record = book.create_sheet("inputs")
        record.column_dimensions["A"].width = 20
        for row in inputs:
            record.append(list(map(cell, row)))
    book.save(path)


def _parquet(blocks: Blocks, path: Path) -> None:
    import pyarrow
    import pyarrow.parquet

    tables = (pyarrow.Table.from_pandas(block, preserve_index=False) for block in blocks)
    first = next(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def stream(blocks: Blocks, file: TextIO, form: str) -> None:
    if form == "json":
        _json(blocks, file)
    else:
        _csv(blocks, file, "\t" if form == "tsv" else ",")


def to_standard_output(blocks: Blocks, form: str) -> None:
    """Write in the stream's own encoding, or in UTF-8 if a name needs that. JSON is ASCII."""

    def checked(block: pd.DataFrame) -> pd.DataFrame:
        texts = [cells.unique() for _, cells in block.items() if cells.dtype.kind == "O"]
        try:
            "".join(map(str, chain(block.columns, *texts))).encode(sys.stdout.encoding or "utf-8")
        except UnicodeEncodeError:
            warn(
                f"A name cannot be written in {sys.stdout.encoding}, so the CSV is in UTF-8.",
                DataWarning,
            )
            cast(TextIOWrapper, sys.stdout).reconfigure(encoding="utf-8")
        return block

    stream(blocks if form == "json" else map(checked, blocks), sys.stdout, form)


def write(blocks: Blocks, path: Path, form: str, inputs: Inputs = ()) -> None:
    """Write the blocks of rows to a file, which appears only when it is whole."""
    with replacing(path) as draft:
        if form == "xlsx":
            _excel(blocks, draft, inputs)
        elif form == "parquet":
            _parquet(blocks, draft)
        else:
            with draft.open("w", encoding="utf-8", newline="") as file:
                stream(blocks, file, form)
