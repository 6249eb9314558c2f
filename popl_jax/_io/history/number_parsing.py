"""Numbers as people write them: `$1,391.85`, `1.456,43 €`, `(0.5%)`, `#N/A`."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from popl_jax._io.table import PLAIN
from popl_jax._util import Floats, InputError

try:  # pandas 3 calls this `str`: text in Arrow, with NaN for a missing cell
    TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
except TypeError:  # before pandas 2.3
    TEXT = pd.StringDtype("pyarrow_numpy")

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#n/a n/a", "#na", "#nv", "<na>", "nan", "null", "none"}
    | {"-", "--", "–", "—", "."}
)
_ERROR_CELLS = ("#n/a", "#div/0", "#value", "#ref", "#name", "#num", "#null")
_CURRENCY = (
    "(?:US|HK|NZ|[ACRS])?[$€£¥₹₩₽₺₪￥円元]"
    "|USD|EUR|GBP|GBp|JPY|CHF|CAD|AUD|HKD|CNY|INR|SEK|NOK|DKK|PLN|BRL|kr\\.?|zł|Kč"
)
_FEW = 1000  # cells
_SPACES = "[ \u00a0\u202f\u2009'’]"
# Threes, or the Indian 12,34,567.
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:(?:G\d{3})+|(?:G\d{2})+G\d{3})(?:D\d*)?"
_EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
STRAY_HINT = (
    "Correct it, clear it if the value is missing, or leave out a column that is not an asset with "
    "exclude= (--exclude)."
)


class Numbers(NamedTuple):
    values: Floats
    percent: np.ndarray  # which cells carry the sign
    currency: bool


def _unusual(cells: pd.Series) -> np.ndarray:
    """The places of the cells that do not begin and end as a plain number does.

    They are few in a large table, and only they need to be read cell by cell.
    """
    texts = pa.chunked_array(pa.array(cells, pa.large_string())).combine_chunks()
    _, offsets, data = texts.buffers()
    if data is None or not data.size:
        return np.arange(len(texts))
    ends = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]
    first, last = (
        np.frombuffer(data, np.uint8).take(x, mode="clip") for x in (ends[:-1], ends[1:] - 1)
    )
    opens = (first - np.uint8(ord("-"))) <= ord("9") - ord("-")  # smaller bytes wrap around
    return np.flatnonzero(~(opens & (last - np.uint8(ord("0")) <= 9) & (ends[1:] > ends[:-1])))


def trimmed(cells: pd.Series) -> pd.Series:
    """The cells without padding, invisible marks, or the wrappers that keep a cell as text."""

    def cell_by_cell(cells: pd.Series) -> pd.Series:
        cells = cells.str.strip(" \t\r\n\u00a0\u202f\u200b\u200e\u200f\ufeff\x1a")
        if cells.str.startswith(("'", '="')).any():
            cells = cells.str.replace(r"""^(?:="(.*)"|'([^']*)'?)$""", r"\1\2", regex=True)
        return cells

    if len(cells) > _FEW and cell_by_cell(some := cells.iloc[_unusual(cells)]).equals(some):
        return cells
    return cell_by_cell(cells)


def stacked(grid: pd.DataFrame) -> pd.Series:
    """Column after column, so that a very wide grid takes one pass."""
    columns = [pa.chunked_array(pa.array(cells.array)) for _, cells in grid.items()]
    parts = [part.cast(pa.large_string()) for column in columns for part in column.chunks]
    return pd.Series(pa.chunked_array(parts, pa.large_string()).combine_chunks(), dtype=TEXT)


def is_unit(text: str) -> bool:
    return text.lower() in MISSING or re.fullmatch(rf"[\[(].*[\])]|%|{_CURRENCY}", text) is not None


def is_error(cells: pd.Series) -> np.ndarray:
    return cells.str.lower().str.startswith(_ERROR_CELLS, na=False).to_numpy(bool)


def is_missing(cells: pd.Series) -> np.ndarray:
    lower = cells.str.lower()
    return (lower.isin(MISSING) | lower.str.startswith(_ERROR_CELLS, na=False)).to_numpy(bool)


def _undressed(cells: pd.Series) -> pd.Series:
    """The cells reduced to their sign, digits and separators."""
    if cells.str.contains("[０-９]").any():
        cells = cells.str.normalize("NFKC")
    cells = cells.str.replace("[−–]", "-", regex=True)
    cells = cells.str.replace(f"{_SPACES}*(?:{_CURRENCY}|%){_SPACES}*", "", regex=True)
    cells = cells.str.replace(r"^(?:\((.*)\)|([\d.,]+)-)$", r"-\1\2", regex=True)
    for _ in range(2):  # matches cannot overlap, so one pass takes every other gap
        cells = cells.str.replace(rf"(\d){_SPACES}(\d{{3}})(\D|$)", r"\1\2\3", regex=True)
    return cells


def _readable(cells: pd.Series, decimal: str) -> np.ndarray:
    group = "," if decimal == "." else "."
    grouped = _GROUPED.replace("G", f"[{group}]").replace("D", f"[{decimal}]")
    plain = PLAIN.replace(r"\.", f"[{decimal}]")
    return cells.str.fullmatch(f"(?:{plain}|{grouped})").to_numpy(bool)


def looks_numeric(cells: pd.Series) -> np.ndarray:
    found = cells.str.fullmatch(PLAIN).to_numpy(bool, copy=True)
    bare = _undressed(cells[~found])
    found[~found] = _readable(bare, ".") | _readable(bare, ",")
    return found


def _decimal_mark(
    bare: pd.Series, length: int, expected: str | None, locate: Callable[[int], str]
) -> str:
    """The point or the comma: whichever reads all of these cells."""
    dot, comma = _readable(bare, "."), _readable(bare, ",")
    only_dot, only_comma = dot & ~comma, comma & ~dot
    if only_dot.any() and only_comma.any():
        odd = int(np.argmax(min(only_dot, only_comma, key=np.count_nonzero)))
        raise InputError(
            f"{locate(odd)}: {bare.iloc[odd]!r} has a different decimal mark from other cells. "
            "Write all numbers the same way."
        )
    if only_dot.any() or only_comma.any():
        return "." if only_dot.any() else ","
    unclear = bare.str.fullmatch(_EITHER_WAY).to_numpy(bool)
    if expected or not unclear.any():
        return expected or "."
    # Every marked number is like 1.234. If all in their columns are, the marks are decimal.
    first = int(np.argmax(unclear))
    mark = bare.iloc[first][-4]
    alike = (unclear & bare.str.contains(mark, regex=False).to_numpy(bool)).reshape(-1, length)
    unmarked = (dot & ~alike.ravel()).reshape(-1, length)
    if (unmarked.any(axis=1) & unclear.reshape(-1, length).any(axis=1)).any():
        raise InputError(
            f"{locate(first)}: in {bare.iloc[first]!r} the {mark!r} may mark decimals or "
            "thousands. Pass decimal='.' or decimal=',' (--decimal)."
        )
    return mark


def _floats(cells: pd.Series, missing: np.ndarray) -> Floats:
    # Arrow's cast rounds correctly, which pandas' own fast parser does not.
    texts = pa.array(cells.mask(missing) if missing.any() else cells)
    return np.array(pc.cast(texts, pa.float64()), dtype=float)


def _if_plain(cells: pd.Series) -> Floats | None:
    """The numbers, if every cell is missing or in plain machine format; otherwise None."""
    some, missing = cells.iloc[places := _unusual(cells)], np.zeros(len(cells), bool)
    missing[places] = is_missing(some)
    if not (some.str.fullmatch(PLAIN).to_numpy(bool) | missing[places]).all():
        return None
    try:
        return _floats(cells, missing)
    except pa.ArrowInvalid:
        return None


def where_readable(cells: pd.Series, decimal: str | None, expected: str | None) -> Floats:
    """The numbers among cells of any kind, with percentages as fractions; NaN for the others."""
    bare = _undressed(cells)
    dot, comma = _readable(bare, "."), _readable(bare, ",")
    evidence = {".": (dot & ~comma).sum(), ",": (comma & ~dot).sum()}
    if decimal is None and any(evidence.values()):
        decimal = max(evidence, key=evidence.__getitem__)
    elif (
        decimal is None and expected is None and (unclear := bare.str.fullmatch(_EITHER_WAY)).any()
    ):
        raise InputError(
            f"In {bare[unclear].iloc[0]!r} the mark may be for decimals or thousands. Pass "
            "decimal='.' or decimal=',' (--decimal)."
        )
    decimal = decimal or expected or "."
    plain = bare.str.replace("," if decimal == "." else ".", "").str.replace(",", ".")
    values = _floats(plain, ~(dot if decimal == "." else comma))
    return np.where(cells.str.contains("%", regex=False).to_numpy(bool), values / 100, values)


def parse(
    cells: pd.Series,
    length: int,
    decimal: str | None,
    expected: str | None,
    locate: Callable[[int], str],
    hint: str = STRAY_HINT,
) -> Numbers:
    """Trimmed `cells`, column after column. `expected` is the likely decimal mark."""
    if (decimal or expected) == "." and (values := _if_plain(cells)) is not None:
        return Numbers(values, np.zeros(len(cells), bool), False)
    missing, bare = is_missing(cells), _undressed(cells)
    decimal = decimal or _decimal_mark(bare, length, expected, locate)
    readable = _readable(bare, decimal)
    # CRSP and SAS write a letter for each kind of missing value, in a column of numbers.
    mostly_numbers = np.repeat(readable.reshape(-1, length).mean(axis=1) > 0.5, length)
    missing = missing | (cells.str.fullmatch(r"\.?[A-Z]").to_numpy(bool) & mostly_numbers)
    stray = ~(readable | missing)
    if stray.any():
        first = int(np.argmax(stray))
        raise InputError(f"{locate(first)}: {cells.iloc[first][:40]!r} is not a number. {hint}")
    bare = bare.str.replace("," if decimal == "." else ".", "").str.replace(",", ".")
    return Numbers(
        _floats(bare, missing),
        cells.str.contains("%", regex=False).to_numpy(bool),
        bool(cells.str.contains(_CURRENCY).any()),
    )
