"""A stress scenario's dates, index levels, rates and volatilities, from a small table."""

import os
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._util import DataWarning, Floats, InputError, PathLike, listed, warn

from .accounts.cells import Cells, first_file, grid_of, words
from .formats import made_up
from .history import dates as date_reading
from .source import about
from .table import Hints

FIRST_ROW = "first"
# What a title may say, best first. The Federal Reserve's own titles lead.
_TITLES = {
    "date": [r"^(dates?|datum)$", r"\bdate\b", r"^(quarter|month|year|period|day)( end\w*)?$"],
    "volatility": [r"market volatility index", r"\bvol\b|volatil|\bvix\b|vstoxx"],
    "rate": [
        r"^month treasury rate",
        r"\b(funding|policy|short|overnight|interest) rate|\b(sofr|effr|fed funds|euribor|sonia)\b",
        r"\brates?\b|zins",
    ],
    "index": [
        r"dow jones|stock|equit|\bshares?\b|\bs p\b|\bspx\b",
        r"\b(index|level|price|close)\b",
    ],
    "scenario": [r"^scenario\b"],
}
_NOT_MARKET = re.compile(
    r"unemploy|inflation|growth|exchange|\bfx\b|mortgage|house|estate|consumer|\bcpi\b|\bgdp\b"
)
_FEDERAL_RESERVE = re.compile(r"dow jones total stock market")
_ACTUAL = "actual"
_LEAST_PERCENT = {"rate": 0.3, "volatility": 3.0}  # no fraction is as large
_DOUBTFUL_RATE = 0.1
_LATE = 1.5  # times the scenario's first period


class ScenarioTable(NamedTuple):
    frame: pd.DataFrame  # by date: `index`, and any `rate`, `volatility` and `scenario`
    titles: dict[str, str]
    has_periods: bool  # its dates were quarters, months or years

    @property
    def is_federal_reserve(self) -> bool:
        return bool(_FEDERAL_RESERVE.search(words(self.titles["index"])))


def _place(kind: str, titles: list[str], taken: set[int]) -> int | None:
    said = [
        "" if i in taken or _NOT_MARKET.search(words(x)) else words(x) for i, x in enumerate(titles)
    ]
    for pattern in _TITLES[kind]:
        if len(found := [i for i, title in enumerate(said) if re.search(pattern, title)]) > 1:
            raise InputError(
                f"The {kind} could be column {listed(titles[i] for i in found)}. Name it, as in "
                f"columns={{{kind!r}: {titles[found[0]]!r}}} (--scenario-columns)."
            )
        if found:
            return found[0]
    return None


def _places(table: Cells, given: Mapping[str, str | None]) -> dict[str, int]:
    titles = table.titles or []
    folded = [title.casefold() for title in titles]
    if unknown := [kind for kind in given if kind not in _TITLES]:
        raise InputError(f"columns has {listed(unknown)}; it may name {listed(_TITLES, most=5)}.")
    if absent := [x for x in given.values() if x and x.casefold() not in folded]:
        raise InputError(f"There is no column {listed(absent)} in {listed(titles, most=20)}.")
    places = {kind: folded.index(title.casefold()) for kind, title in given.items() if title}
    for kind in (kind for kind in _TITLES if kind not in given):
        if (place := _place(kind, titles, set(places.values()))) is not None:
            places[kind] = place
    free = [i for i in range(len(titles)) if i not in places.values()]
    if (
        "date" not in places
        and free
        and table.texts(free[0]).map(date_reading.looks_like_date).all()
    ):
        places["date"] = free.pop(0)
    numeric = [i for i in free if table.has_numbers(i) and not _NOT_MARKET.search(words(titles[i]))]
    if "index" not in places and len(numeric) == 1:
        places["index"] = numeric.pop()
    if lacking := [kind for kind in ("date", "index") if kind not in places]:
        raise InputError(
            f"No column is clearly the {lacking[0]}; the titles are {listed(titles, most=12)}. "
            f"Name it, as in columns={{{lacking[0]!r}: 'its title'}} (--scenario-columns)."
        )
    if numeric and (idle := [x for x in _LEAST_PERCENT if x not in places and x not in given]):
        warn(
            f"The scenario has no {' and no '.join(idle)}, and its column "
            f"{listed(titles[i] for i in numeric)} was not used. To use one, name it, as in "
            f"columns={{{idle[0]!r}: {titles[numeric[0]]!r}}} (--scenario-columns).",
            DataWarning,
        )
    return places


def _dates(cells: pd.Series, dayfirst: bool | None) -> tuple[pd.DatetimeIndex, bool]:
    """A quarter, a month or a year stands for its last day."""
    found = date_reading.parse(cells, dayfirst, lambda i: f"Row {cells.index[i]}")
    if not isinstance(found, pd.DatetimeIndex):
        raise InputError("It has numbers for dates. Write them as 2026-03-31 or 2026 Q1.")
    units = []
    for cell in cells.str.lower():
        parts = re.findall(r"\d+|[^\W\d]{2,}", cell)
        is_month = len(parts) == 2 or re.fullmatch(r"\d{6}", cell)
        is_year = re.fullmatch(r"\d{4}", cell)
        units.append(
            "Q" if re.search(r"q[1-4]", cell) else "M" if is_month else "Y" if is_year else "D"
        )
    ends = [
        pd.Period(date, unit).end_time.normalize() for date, unit in zip(found, units, strict=True)
    ]
    return pd.DatetimeIndex(ends, name="date").as_unit("us"), units[0] != "D"


def _yearly_fractions(table: Cells, places: Mapping[str, int]) -> dict[str, Floats]:
    """The rate and the volatility. Bare numbers are in percent if they are too large for less."""
    found, in_percent = {}, False
    for kind in (kind for kind in ("volatility", "rate") if kind in places):
        (values, has_sign), title = table.numbers(places[kind]), words(table.title(places[kind]))
        largest = np.abs(np.nan_to_num(values[~has_sign])).max(initial=0)
        says_percent = re.search(r"%|percent|\bpct\b|^month treasury rate", title)
        unit = 0.01 if says_percent or largest >= _LEAST_PERCENT[kind] else 1.0
        unit = 1e-4 if re.search(r"\bbps?\b|basis points", title) else unit
        if unit == 1 and in_percent and largest >= _DOUBTFUL_RATE:
            raise InputError(
                f"A rate of {largest:g} could be {largest:g}% or {100 * largest:g}%. Write the "
                "rates with a % sign."
            )
        found[kind], in_percent = np.where(has_sign, values, values * unit), unit == 0.01
    return found


def _levels(table: Cells, column: int) -> Floats:
    levels, has_sign = table.numbers(column)
    says_change = re.search(r"change|return|growth|shock|\bchg\b", words(table.title(column)))
    if (levels <= 0).any() or says_change or (has_sign.any() and 1 not in levels[[0, -1]]):
        raise InputError(
            f"Column {table.title(column)!r} seems to have changes, or a level of 0. Give the "
            "index's levels, such as 100, 64 and 55."
        )
    return levels


def _table(path: PathLike, columns: Mapping[str, str | None], hints: Hints) -> ScenarioTable:
    is_made_up = str(path) == made_up.SCENARIO and not os.path.exists(path)
    data = made_up.SCENARIO_AS_CSV.encode() if is_made_up else first_file(path)
    grid, decimal = grid_of(data, [], hints)
    grid = grid.loc[(grid != "").sum(axis=1) > 1]  # a heading or a footnote fills one cell
    filled = (grid != "").sum(axis=1).to_numpy()
    if len(grid) < 2:
        raise InputError("It has no table. Give titles, and a row for each date with its level.")
    row = int(np.argmax(filled >= filled.max() - 1))
    if any(map(date_reading.looks_like_date, titles := list(grid.iloc[row]))):
        raise InputError("It has no titles. Add a row of them: date, index, rate, volatility.")
    table = Cells(grid.iloc[row + 1 :], titles, hints.decimal or decimal)
    places = _places(table, columns)
    dates, has_periods = _dates(table.texts(places["date"]), hints.dayfirst)
    found = {"index": _levels(table, places["index"])} | _yearly_fractions(table, places)
    frame = pd.DataFrame(found, dates)
    if "scenario" in places:
        names = table.texts(places["scenario"])
        frame["scenario"] = names.mask(names == "").ffill().fillna("").to_numpy(object)
    named = {kind: table.title(i) for kind, i in places.items()}
    return ScenarioTable(frame.sort_index(kind="stable"), named, has_periods)


def _chosen(frame: pd.DataFrame, name: str | None) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """The rows of one scenario, those of the past, and its name."""
    names = frame.pop("scenario") if "scenario" in frame else pd.Series("", frame.index)
    is_past = (names.str.casefold() == _ACTUAL).to_numpy(bool)
    offered = [*dict.fromkeys(names[~is_past])]
    if not offered:
        raise InputError(
            "It has only historical data. Give it as history=, beside a scenario's file."
        )
    chosen = [x for x in offered if name is None or x.casefold() == name.casefold()]
    if offered == [""]:
        return frame, frame[:0], name or ""
    if len(chosen) != 1:
        raise InputError(
            f"Its scenarios are {listed(offered)}. Choose one, as in name={offered[0]!r} "
            "(--scenario-name)."
        )
    return frame[(names == chosen[0]).to_numpy(bool)], frame[is_past], chosen[0]


def _period_before(dates: pd.DatetimeIndex) -> pd.Timestamp:
    if len(dates) < 2 or not dates[:2].is_month_end.all():
        return dates[0] - (dates[1] - dates[0] if len(dates) > 1 else pd.Timedelta(days=91))
    months = 12 * (dates[1].year - dates[0].year) + dates[1].month - dates[0].month
    return dates[0] - pd.offsets.MonthEnd(months)


def _opening(frame: pd.DataFrame, past: pd.DataFrame) -> pd.DataFrame:
    """The row of the past that comes just before the scenario."""
    first, wanted = frame.index[0], _period_before(frame.index)
    past = past[(past.index < first) & past["index"].notna().to_numpy()]
    if past.empty or first - past.index[-1] > _LATE * (first - wanted):
        raise InputError(
            f"The history has no level for {wanted:%Y-%m-%d}, where the scenario starts. Give the "
            "historic table of the same year, or the level itself as start= (--scenario-start)."
        )
    return past.iloc[-1:].reindex(columns=frame.columns)


def read_stress_scenario(
    path: PathLike,
    history: PathLike | None,
    start: float | str | None,
    name: str | None,
    columns: Mapping[str, str | None],
    hints: Hints,
) -> tuple[pd.DataFrame, str, dict[str, str]]:
    """The scenario's rows, starting with its initial level, its name, and the titles used."""
    with about(path):
        table = _table(path, columns, hints)
        frame, past, name = _chosen(table.frame, name)
    if history is not None:
        same = {kind: table.titles.get(kind) for kind in ("index", "rate", "volatility")}
        with about(history):
            past = _table(history, {**columns, **same}, Hints(dayfirst=hints.dayfirst)).frame
    level, may_lack_start = frame["index"].iloc[0], table.has_periods or table.is_federal_reserve
    with about(path):
        if isinstance(start, float):
            opening = pd.DataFrame({"index": start}, [_period_before(frame.index)])
            frame = pd.concat([opening.reindex(columns=frame.columns), frame])
        elif start is None and (history is not None or len(past)):
            frame = pd.concat([_opening(frame, past), frame])
        elif start is None and may_lack_start and level not in (1, 100):
            raise InputError(
                f"Its first level, {level:,.10g}, is that of {frame.index[0]:%Y-%m-%d}, so the "
                "move up to then would be lost. Give the historic table as history= "
                "(--scenario-history), or the level before it as start= (--scenario-start). If "
                f"the first row is the start, pass start={FIRST_ROW!r}."
            )
    return frame, name, table.titles
