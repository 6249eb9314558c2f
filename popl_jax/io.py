"""Reading markets and histories."""

from typing import TYPE_CHECKING

from ._base import PathLike, checks
from ._reading import Hints, read
from .market import Market, as_market

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load", "load_returns"]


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
    checks.positive("horizon", horizon)
    found = read(source, Hints(kind, percent, dayfirst, decimal), sheet, encoding, Market)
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
) -> "pd.DataFrame":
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
    return read(source, Hints(kind, percent, dayfirst, decimal), sheet, encoding, None)
