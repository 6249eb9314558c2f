"""Telling formats apart by their content.

The readers of tables are imported when one is met, since a stated market need not wait for pandas.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._base import DataWarning, InputError, PathLike, listed, local_path, warn
from ._formats import _datasets, _encoding, _limits, _orlib
from ._formats._saved import Stated, read_market
from ._table import Hints, Table

_ZIP, _PARQUET, _OLD_EXCEL = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"


def _read_text(data: bytearray, stem: str, hints: Hints, encoding: str | None) -> Stated | Table:
    text, assumed = _encoding.decode(data, encoding)
    if text[:1000].lstrip().startswith(("{", "[{", "[[")):
        if assumed:
            raise InputError("JSON must be UTF-8. Save it so, or pass its encoding (--encoding).")
        return read_market(text)
    if _orlib.is_port(text):
        return _orlib.read_port(text)
    if _orlib.is_indtrack(text):
        return _orlib.read_indtrack(text)
    from ._formats._text import text_table

    table = text_table(text, stem, hints)
    if assumed and (doubtful := [name for name in table.names if not name.isascii()]):
        warn(
            f"The file is not UTF-8, so it was read as Windows-1252. If {listed(doubtful)} looks "
            "wrong, pass encoding= (--encoding).",
            DataWarning,
        )
    return table


def _read_file(path: Path, hints: Hints, sheet: str | None, encoding: str | None) -> Stated | Table:
    _limits.check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        opening = file.read(4)
        if opening == _ZIP:
            from ._formats._binary import excel_table

            return excel_table(path, sheet, hints)
        if sheet is not None:
            raise InputError("sheet applies to Excel workbooks only. Leave it out.")
        if opening == _PARQUET:
            from ._formats._binary import parquet_table

            return parquet_table(path, hints)
        if opening == _OLD_EXCEL:
            raise InputError("It is an old or password-protected workbook. Save it as plain .xlsx.")
        # A pipe or a device states no size, so it is read in pieces and stopped at the limit.
        data = bytearray(opening)
        while piece := file.read(2**26):
            data += piece
            _limits.check_bytes(len(data))
    return _read_text(data, path.stem, hints, encoding)


def read(
    source: PathLike, hints: Hints, sheet: str | None, encoding: str | None, market: Callable | None
) -> Any:
    """The cleaned returns in `source`, or what `market` makes of its mean and covariance."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Give a data set's name or a path, not {type(source).__name__}. For a table in "
            "memory use Market.from_prices or Market.from_returns."
        )
    path = local_path(source)
    try:
        found: Stated | Table
        if source in _datasets.NAMES:
            found = _datasets.load(str(source))
        else:
            found = _read_file(path, hints, sheet, encoding)
        if isinstance(found, Table):
            from ._history import clean

            return clean(found, hints)
        if hints != Hints():
            raise InputError(
                "It holds a mean and covariance; drop the options meant for a history."
            )
        if market is None:
            raise InputError("It holds a mean and covariance. Give a price or return history.")
        return market(*found)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{source}: no such file, nor a data set (port0 to port5).") from None
    except OSError as error:
        raise InputError(
            f"{source}: cannot read it ({error.strerror}). Name a readable file."
        ) from None
