"""`load` and `load_returns`: telling formats apart by their content."""

import os
from pathlib import Path

import pandas as pd

from .. import _checks, _covariance
from .._errors import DataWarning, InputError, listed, warn
from .._files import PathLike
from .._history import Hints, Table, clean
from .._history._frames import frame_table
from .._history._layout import to_table
from ..market import Market
from . import _binary, _datasets, _limits, _orlib, _sheet, _text

_ZIP, _PARQUET, _OLD_EXCEL = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"


def _read_text(data: bytearray, stem: str, hints: Hints, encoding: str | None) -> Market | Table:
    text, assumed = _text.decode(data, encoding)
    if text[:1000].lstrip().startswith(("{", "[{", "[[")):
        if assumed:
            raise InputError("JSON must be UTF-8. Save it so, or pass its encoding (--encoding).")
        return Market._from_json(text)
    if _orlib.is_port(text):
        return _orlib.read_port(text)
    if _orlib.is_indtrack(text):
        return _orlib.read_indtrack(text)
    grid, decimal = _text.cells(text)
    table = to_table(_sheet.columns_of(grid, stem, decimal), hints)
    if assumed and (doubtful := [name for name in table.names if not name.isascii()]):
        warn(
            f"The file is not UTF-8, so it was read as Windows-1252. If {listed(doubtful)} looks "
            "wrong, pass encoding= (--encoding).",
            DataWarning,
        )
    return table


def _read_file(path: Path, hints: Hints, sheet: str | None, encoding: str | None) -> Market | Table:
    _limits.check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        opening = file.read(4)
        if opening == _ZIP:
            return to_table(
                _sheet.columns_of(_binary.excel_cells(path, sheet), path.stem, "."), hints
            )
        if sheet is not None:
            raise InputError("sheet applies to Excel workbooks only. Leave it out.")
        if opening == _PARQUET:
            return frame_table(_binary.parquet_frame(path), hints, path.stem)
        if opening == _OLD_EXCEL:
            raise InputError("It is an old or password-protected workbook. Save it as plain .xlsx.")
        # A pipe or a device states no size, so it is read in pieces and stopped at the limit.
        data = bytearray(opening)
        while piece := file.read(2**26):
            data += piece
            _limits.check_bytes(len(data))
    return _read_text(data, path.stem, hints, encoding)


def read(
    source: PathLike, hints: Hints, sheet: str | None = None, encoding: str | None = None
) -> Market | pd.DataFrame:
    """A market if that is what `source` holds, else its cleaned returns."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Give a data set's name or a path, not {type(source).__name__}. For a table in "
            "memory use Market.from_prices or Market.from_returns."
        )
    try:
        found: Market | Table
        if source in _datasets.NAMES:
            found = _datasets.load(str(source))
        else:
            found = _read_file(Path(source).expanduser(), hints, sheet, encoding)
        if isinstance(found, Table):
            return clean(found, hints)
        if hints != Hints():
            raise InputError(
                "It holds a mean and covariance; drop the options meant for a history."
            )
        return found
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{source}: no such file, nor a data set (port0 to port5).") from None
    except OSError as error:
        raise InputError(
            f"{source}: cannot read it ({error.strerror}). Name a readable file."
        ) from None


def as_market(found: Market | pd.DataFrame, horizon: float, shrinkage: str | bool | None) -> Market:
    if isinstance(found, pd.DataFrame):
        return Market._estimated(found, horizon, shrinkage)
    if _covariance.wants_shrinkage(shrinkage):
        raise InputError("shrinkage needs a history, and this is a mean and covariance. Drop it.")
    return found.scaled(horizon)


def as_returns(found: Market | pd.DataFrame, source: PathLike) -> pd.DataFrame:
    if isinstance(found, Market):
        raise InputError(f"{source} holds a mean and covariance. Give a price or return history.")
    return found


def load(
    source: PathLike,
    *,
    horizon: float = 1,
    shrinkage: str | bool | None = None,
    kind: str | None = None,
    percent: bool | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Market:
    """A market from a name ("port0" to "port5") or a file.

    The file may be a history (CSV, TSV, Excel, Parquet), a saved market, or from OR-Library.
    A history gives the mean and sample covariance of simple returns, per row period.

    Args:
        horizon: periods to scale the market to. Nothing is annualised otherwise.
        shrinkage: "ledoit-wolf", for histories with few periods.

    The other options are those of `load_returns`.
    """
    _checks.positive("horizon", horizon)
    found = read(source, Hints(kind, percent, dayfirst, decimal), sheet, encoding)
    return as_market(found, horizon, shrinkage)


def load_returns(
    source: PathLike,
    *,
    kind: str | None = None,
    percent: bool | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """The simple returns that all assets have: fractions, oldest first, one column an asset.

    Each option is needed only where the file leaves it open; the refusal then names it.

    Args:
        kind: "prices" or "returns".
        percent: whether returns with no sign are in percent.
        dayfirst: whether 01/02/2024 is in February.
        decimal: "." or ",".
        sheet: the name of an Excel sheet.
        encoding: that of a text file, such as "shift_jis".
    """
    return as_returns(
        read(source, Hints(kind, percent, dayfirst, decimal), sheet, encoding), source
    )
