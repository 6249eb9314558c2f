"""Delimited text: its encoding, its separator, and its cells."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter

import pandas as pd

from ..._base import InputError, checks
from . import _limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a comma or a space can also stand inside a number
_SAMPLE_LINES = 60


def decode(data: bytes | bytearray, encoding: str | None) -> tuple[str, bool]:
    """The text with \\n line ends, and whether its encoding had to be assumed."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        even, odd = (data[start:400:2].count(0) for start in (0, 1))
        if 4 * max(even, odd) > len(data[:400]) > 8 * min(even, odd):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    assumed = False
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"Cannot decode it ({error}). Pass its encoding (--encoding)."
            ) from None
        text, assumed = data.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("It is not text. Unpack it, or save it as CSV, Excel (.xlsx) or Parquet.")
    text = unicodedata.normalize("NFC", text)  # so that é is one name however it was typed
    return (re.sub("\r+\n|\r", "\n", text) if "\r" in text else text), assumed


def _widths(lines: list[str], separator: str) -> list[int]:
    lines = [line.strip() for line in lines] if separator == " " else lines
    try:
        # Line by line, so that a stray quote in a title cannot swallow the rest.
        rows = (
            next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines
        )
        return [len(row) for row in rows]
    except csv.Error as error:
        raise InputError(f"It is not a table ({error}). Save it as CSV.") from None


def _separator(sample: list[str]) -> str:
    numeric = [line for line in sample if re.search(r"\d", line)] or sample
    one_title = re.fullmatch(r"[^,;\t|]+", sample[0]) is not None
    if one_title and all(re.fullmatch(r"\s*-?[\d.]+(,\d+)? ?%?\s*", line) for line in sample[1:]):
        return ";"  # one column, whose commas are decimal
    for separator in _SEPARATORS:
        if Counter(_widths(numeric, separator)).most_common(1)[0][0] > 1:
            return separator
    return ","


def cells(text: str) -> tuple[pd.DataFrame, str | None]:
    """Every cell as text, by line number; and the decimal mark that the separator implies."""
    lines = text.split("\n")
    filled = [line for line in lines if line and not line.isspace()]
    if not filled:
        raise InputError("The file is empty. Save the history again.")
    _limits.check_table(len(lines), max(map(filled[0].count, _SEPARATORS[:-1])))
    sample = filled[: _SAMPLE_LINES // 2] + filled[_SAMPLE_LINES // 2 :][-_SAMPLE_LINES // 2 :]
    separator = _separator(sample)
    width = max(_widths(sample, separator))
    _limits.check_table(len(lines), width)
    if not re.search("close|price", "".join(sample[:10]), re.IGNORECASE):  # so one column an asset
        checks.asset_count(width - 2, "Dates and row numbers aside, the table")
    try:
        grid = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            index_col=False,
            dtype=str,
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
    grid.index += 1
    return grid, "." if separator == "," else None
