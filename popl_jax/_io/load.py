"""Reading markets, histories and interest rates."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from popl_jax import _io
from popl_jax._io.inputs import as_market
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market
from popl_jax._util import PathLike, checks
from popl_jax._util.argument_types import DecimalMark, EstimatorLike, Kind, Shrinkage

from .source import Source, read
from .table import Hints

if TYPE_CHECKING:
    import pandas as pd


def load(
    source: Source,
    *,
    horizon: float | str = 1,
    shrinkage: Shrinkage = None,
    kind: Kind | None = None,
    percent: bool | None = None,
    dayfirst: bool | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    table: int | str | None = None,
    columns: Iterable[Any] | None = None,
    exclude: Iterable[Any] | None = None,
    min_history: float | str | None = None,
    periods_per_year: float | None = None,
    nearest_valid: bool = False,
    estimator: EstimatorLike = None,
) -> Market:
    """A market from a name ("port0" to "port5", "made-up-prices"), a file, a folder or several.

    A file may be a history or a typed market (CSV, TSV, Excel, Parquet; also in .gz or .zip), a
    saved market, or from OR-Library.
    A history gives the mean and sample covariance of simple returns, per row period.

    Args:
        horizon: periods to scale the market to, or a duration such as "1y". Nothing is annualised
            otherwise.
        nearest_valid: repair a stated covariance that rounding has made indefinite.
        shrinkage: "ledoit-wolf", for histories with few periods.
        estimator: "shrunk" or "bayes-stein", which shrink the means and the covariance; a function
            from a frame of returns to (mean, cov); or a skfolio prior. The default is "sample".

    The other options are those of `load_returns`.

    Examples:
        >>> market = pj.load("made-up-prices", horizon="1y")  # or "prices.csv"
        >>> len(market), market.horizon
        (8, 52.0)
    """
    if not isinstance(horizon, str):
        checks.positive("horizon", horizon)
    layout = kind, percent, dayfirst, decimal, sheet, encoding, table
    how = Estimator.of(estimator, shrinkage)
    hints = Hints(
        *layout, columns, exclude, min_history, periods_per_year, nearest_valid, how.shrinks
    )
    return as_market(read(source, hints), horizon, how)


def load_returns(
    source: Source,
    *,
    kind: Kind | None = None,
    percent: bool | None = None,
    dayfirst: bool | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    table: int | str | None = None,
    columns: Iterable[Any] | None = None,
    exclude: Iterable[Any] | None = None,
    min_history: float | str | None = None,
    periods_per_year: float | None = None,
    keep_gaps: bool = False,
) -> pd.DataFrame:
    """The simple returns that all assets have: fractions, oldest first, one column an asset.

    Each option is needed only where the file is ambiguous, and the error then names it.

    Args:
        kind: "prices", "returns", or "growth" for 1 + return.
        percent: whether returns with no sign are in percent.
        dayfirst: whether 01/02/2024 is in February.
        decimal: "." or ",".
        sheet: the name of an Excel sheet.
        encoding: the encoding of a text file, such as "shift_jis".
        table: which table to read from a file with several: its number, from 1, or a part of its
            title.
        columns, exclude: the assets to keep, or to leave out: names, positions or a mask.
        min_history: leave out assets with fewer returns: a count, a share of the longest, or "5y".
        periods_per_year: the number of rows in a year, for data with no dates.
        keep_gaps: keep the rows that some assets lack: with NaN before a listing and after a
            delisting, and with the move across a halt on the row where trading resumes.

    Examples:
        >>> returns = pj.load_returns("made-up-prices", exclude=["made-up gold"])
        >>> returns.shape, returns.attrs["periods_per_year"]
        ((1559, 7), 52)
    """
    layout = kind, percent, dayfirst, decimal, sheet, encoding, table
    hints = Hints(*layout, columns, exclude, min_history, periods_per_year, keep_gaps=keep_gaps)
    return read(source, hints, needs_history=True)


def load_rates(
    path: PathLike,
    unit: str | None = None,
    *,
    column: str | None = None,
    dayfirst: bool | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    day_count: int | None = None,
    averages: bool | None = None,
) -> pd.Series:
    r"""Interest rates by date, as yearly fractions: a `funding_rate` for `backtest` or `replay`.

    Args:
        path: a file, or "made-up-rates", which goes with "made-up-daily".
        unit: the unit of the file's rates: "%/y" for percent a year, as FRED's; "1/y" for a
            fraction a year; or as "1/360" and "%/12" for a part of a year. It is required unless
            the rates have percent signs or exceed 2.
        column: the rate's title, if there are several.
        day_count: 360 if a day's interest is a 360th of the quoted rate, else 365. By default it is
            360 for the unit "1/360", and for titles such as DFF, FEDFUNDS, SOFR and EURIBOR.
        averages: whether each rate is the average from its date to the next, and so is not known
            until then. By default, monthly and quarterly rates that are dated on the first are.

    The other options are those of `load_returns`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("rates.csv").write_text("date,rate\n2024-01-01,5.25\n2024-10-01,4.75\n")
        >>> pj.load_rates("rates.csv", "%/y").round(4).tolist()
        [0.0525, 0.0475]
    """
    hints = Hints("returns", None, dayfirst, decimal, sheet, encoding, columns=column)
    return _io.read_rates(path, unit, hints, day_count, averages)
