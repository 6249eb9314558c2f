"""`StressScenario`: where shares, interest rates and volatility are on a few future dates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from popl_jax import _io
from popl_jax._market.rates import as_yearly
from popl_jax._util import DataWarning, InputError, PathLike, checks, naming, warn
from popl_jax._util.argument_types import DecimalMark

_HIGHEST = {"rate": 1.0, "volatility": 3.0}
_LARGEST_MOVE = 20  # times, from one date to the next; more is a change of unit


def _by_date(name: str, given: Any) -> pd.Series:
    series = naming.as_pandas(pd.Series(given) if isinstance(given, Mapping) else given)
    try:
        if not isinstance(series, pd.Series) or series.index.dtype.kind in "fiu":
            raise TypeError
        index = series.index
        dates = index.to_timestamp(how="end") if isinstance(index, pd.PeriodIndex) else index
        dates = pd.DatetimeIndex(dates, name="date").tz_localize(None).normalize()
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a series or a mapping by date, as in {{'2026-01-01': 100, "
            "'2026-03-31': 64}."
        ) from None
    if dates.has_duplicates:
        raise InputError(f"{name} has {dates[dates.duplicated()][0]:%Y-%m-%d} twice. Keep one.")
    return pd.Series(checks.numbers(name, series), dates.as_unit("us"), name=name).sort_index()


def _beside(name: str, given: Any, dates: pd.DatetimeIndex) -> pd.Series | None:
    """A rate or a volatility on each of the index's dates. The start's may be left out."""
    if given is None:
        return None
    if np.ndim(given) or isinstance(given, Mapping):
        series = _by_date(name, given)
        if len(other := series.index.difference(dates)):
            raise InputError(
                f"{name} has {other[0]:%Y-%m-%d}, but the index does not. Add its level."
            )
        series = series.reindex(dates)
    else:
        series = pd.Series(checks.scalar(name, as_yearly(name, given)), dates, name=name)
    if (lacking := series[1:].isna()).any():
        raise InputError(f"The {name} is missing on {lacking.idxmax():%Y-%m-%d}. Fill it in.")
    if (series.abs() > _HIGHEST[name]).any() or (name == "volatility" and (series < 0).any()):
        raise InputError(
            f"The {name} runs from {series.min():g} to {series.max():g}. Give yearly fractions, "
            "as in 0.3 for 30%."
        )
    return series.bfill()


@dataclass(frozen=True, eq=False, repr=False)
class StressScenario:
    """A stress scenario for `stress_book`: a path of the stock market, and perhaps of rates.

    Args:
        index: a share index's levels by date. The first is the start, and all are divided by it.
        rate: the short-term interest rate, as a yearly fraction: one number, or one for each date.
            A date's rate and volatility hold for the period that ends on it.
        volatility: the index's annual volatility, given in the same ways. By default it is the
            history's.
        name: what to call it in tables.

    Examples:
        >>> levels = {"2026-01-01": 100, "2026-03-31": 60, "2026-12-31": 80}
        >>> print(pj.StressScenario(levels, rate=0.02, volatility=0.5))
        2026-01-01 to 2026-12-31; index down 40% at its lowest; rate 2%; volatility 50%
    """

    index: pd.Series
    rate: pd.Series | None = None
    volatility: pd.Series | None = None
    name: str = ""

    def __post_init__(self) -> None:
        levels = _by_date("index", self.index)
        if len(levels) < 2:
            raise InputError(
                "A scenario needs the index's starting level, and one or more after it."
            )
        if (wrong := ~(np.isfinite(levels) & (levels > 0))).any():
            raise InputError(f"The index needs a level above 0 on {wrong.idxmax():%Y-%m-%d}.")
        if (jumps := np.log(levels).diff().abs() > np.log(_LARGEST_MOVE)).any():
            warn(
                f"The index moves more than {_LARGEST_MOVE}-fold up to {jumps.idxmax():%Y-%m-%d}. "
                "Check that all its levels are in one unit.",
                DataWarning,
            )
        object.__setattr__(self, "index", levels / levels.iloc[0])
        for name in _HIGHEST:
            object.__setattr__(self, name, _beside(name, getattr(self, name), levels.index))

    def to_frame(self) -> pd.DataFrame:
        """One row for each date.

        Examples:
            >>> pj.load_scenario("made-up-scenario").to_frame().iloc[1].round(2).to_dict()
            {'index': 0.75, 'rate': 0.03, 'volatility': 0.45}
        """
        return pd.concat(
            [x for x in (self.index, self.rate, self.volatility) if x is not None], axis=1
        )

    def __str__(self) -> str:
        dates, lowest = self.index.index, self.index.min()
        said = [f"{dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}"]
        said.append(
            f"index down {1 - lowest:.0%} at its lowest"
            if lowest < 1
            else f"index up {self.index.max() - 1:.0%} at its highest"
        )
        for name in _HIGHEST:
            if (series := getattr(self, name)) is not None:
                ends = dict.fromkeys(
                    f"{100 * x:.3g}%" for x in (series[1:].min(), series[1:].max())
                )
                said.append(f"{name} {' to '.join(ends)}")
        return "; ".join(said)

    def __repr__(self) -> str:
        return f"StressScenario({f'{self.name}: ' * bool(self.name)}{self})"


def scenario_in(
    path: PathLike,
    history: PathLike | None,
    start: float | str | None,
    name: str | None,
    columns: Mapping[str, str | None] | None,
    hints: _io.Hints,
) -> tuple[StressScenario, dict[str, str]]:
    """The scenario in a file, and the titles of the columns that were used."""
    if start is not None and history is not None:
        raise InputError("history and start both give the starting level. Keep one.")
    if isinstance(start, str) and start != _io.FIRST_ROW:
        raise InputError(f"start={start!r} is unknown. Give a level, or {_io.FIRST_ROW!r}.")
    if start is not None and not isinstance(start, str):
        start = float(checks.positive("start", start))
    frame, name, titles = _io.read_stress_scenario(path, history, start, name, columns or {}, hints)
    with _io.about(path):
        parts = frame["index"], frame.get("rate"), frame.get("volatility")
        return StressScenario(*parts, name or Path(path).stem), titles


def load_scenario(
    path: PathLike,
    history: PathLike | None = None,
    *,
    start: float | str | None = None,
    name: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    dayfirst: bool | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> StressScenario:
    """A scenario from a Federal Reserve file, your own CSV or Excel table, or "made-up-scenario".

    A table has a date and an index level in each row, and may have a rate and a volatility. Its
    first row is the start, unless `history` or `start` gives one before it.

    Args:
        history: the Federal Reserve's historic table, which has the starting level.
        start: the index's level one period before the first row; or "first", if that is the start.
        name: the scenario to take, from a file that has several.
        columns: titles for "date", "index", "rate", "volatility" or "scenario", where the file is
            ambiguous. None leaves one out.

    The other options are those of `load_returns`.

    Examples:
        >>> scenario = pj.load_scenario("made-up-scenario")  # or "severe.csv", "historic.csv"
        >>> scenario.index.round(2).tolist()
        [1.0, 0.75, 0.6, 0.55, 0.62, 0.7, 0.76, 0.8, 0.85]
    """
    hints = _io.Hints(dayfirst=dayfirst, decimal=decimal, sheet=sheet, encoding=encoding)
    return scenario_in(path, history, start, name, columns, hints)[0]
