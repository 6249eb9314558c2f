"""A dated series of interest rates, such as FRED's, as yearly fractions."""

import re

import numpy as np
import pandas as pd

from popl_jax._util import DataWarning, InputError, PathLike, listed, warn

from .history import audit, number_parsing, trading_days
from .source import about, read_files
from .table import Hints, RawTable

_UNIT = re.compile(r"(%|1)/(y|[1-9]\d*)")
_UNITS = {
    "%/y": "percent a year",
    "1/y": "a fraction a year",
    "1/360": "a fraction for one day of 360",
    "%/252": "percent a trading day",
    "%/12": "percent a month",
}
_SURELY_YEARLY_PERCENT = 2.0  # no month has paid as much in dollars, and no year 200%
_HIGHEST = 2.0
_DAY_COUNTS = (360, 365)
# Dollar, euro and franc money markets pay a 360th of the quoted rate for each calendar day.
_ON_360_DAYS = re.compile(
    r"\b(dff|ff|effr|obfr|fed(eral)? ?funds|sofr|dtb\d*|tb\d+ms|d?prime|mprime|euribor|eonia|estr"
    r"|saron)\b"
)
_MONTHLY_AVERAGES = re.compile(r"fedfunds|tb\d+ms|gs\d+|mprime")  # as FRED names them
_STRAY_HINT = "Correct or clear it. If that column is not the rate, remove it, or pass column=."


def _factor(unit: str) -> float:
    if not (found := _UNIT.fullmatch(unit)):
        known = "; ".join(f"{name!r} is {meaning}" for name, meaning in _UNITS.items())
        raise InputError(f"unit={unit!r} is unknown: {known}.")
    return (0.01 if found[1] == "%" else 1) * (1 if found[2] == "y" else int(found[2]))


def _evident_unit(rates: np.ndarray, has_signs: bool) -> str:
    """Yearly percent if nothing else is possible; otherwise the user is asked."""
    if has_signs or rates.max() > _SURELY_YEARLY_PERCENT:
        return "%/y"
    readings = (
        f"{unit} ({meaning}: they average {rates.mean() * _factor(unit):.2%} a year)"
        for unit, meaning in _UNITS.items()
        if 8e-4 < np.abs(rates).max() * _factor(unit) < 0.25 or not rates.any()
    )
    raise InputError(
        "The numbers do not show their unit. Pass unit= (--funding-unit): "
        f"{', or '.join(readings) or '%/y'}."
    )


def _on_firsts(dates: pd.DatetimeIndex) -> bool:
    """Whether the rates are for whole months or quarters, as FRED dates their averages."""
    if len(dates) < 3 or not dates.is_month_start.all():
        return False
    steps = np.diff(12 * dates.year + dates.month)
    return bool(steps.min() in (1, 3) and np.mean(steps == steps.min()) > 0.9)


def conventions(rates: pd.Series) -> tuple[int, bool]:
    """The days on which sorted, dated rates are quoted; and whether each is the average of the
    time from its date to the next. What `load_rates` did not state goes by the series' name."""
    title = str(rates.name).lower().replace("_", " ")
    day_count = rates.attrs.get("day_count", 360 if _ON_360_DAYS.search(title) else 365)
    if "averages" in rates.attrs or not _on_firsts(rates.index):
        return day_count, bool(rates.attrs.get("averages"))
    if not (averages := bool(_MONTHLY_AVERAGES.fullmatch(title) or _ON_360_DAYS.search(title))):
        warn(
            "Each funding rate is dated on the first of a month, and was taken as known on that "
            "day. A monthly average is known only at the month's end. Say whether these are "
            "averages, with funding_rate.attrs['averages'] = True or False.",
            DataWarning,
        )
    return day_count, averages


def read_rates(
    path: PathLike, unit: str | None, hints: Hints, day_count: int | None, averages: bool | None
) -> pd.Series:
    """One dated column of a file, as yearly fractions."""
    if day_count not in (None, *_DAY_COUNTS):
        raise InputError(f"day_count={day_count!r} is unknown; use 360 or 365.")
    with about(path):
        try:
            table = read_files([path], hints)
        except InputError as error:  # a history's hint names an option that rates do not have
            raise InputError(str(error).replace(number_parsing.STRAY_HINT, _STRAY_HINT)) from None
        if not isinstance(table, RawTable) or not isinstance(table.dates, pd.DatetimeIndex):
            raise InputError("It has no dates. Give a date and a rate in each row.")
        if len(chosen := hints.final_choice(table.names, table.offered)) > 1:
            raise InputError(f"The rate could be {listed(table.names)}. Keep one, or pass column=.")
        dates, table = table.dates, audit.without_codes(table.only(chosen))
        order = trading_days.oldest_first(table)
        rates = pd.Series(table.values[order, 0], dates[order], name=table.names[0]).dropna()
        if rates.empty:
            raise InputError("It has no rates. Fill them in.")
        unit = unit or _evident_unit(rates.to_numpy(), table.percent_signs)
        if table.percent_signs and not unit.startswith("%"):
            raise InputError(f"The rates carry percent signs, so their unit is not {unit}.")
        factor = _factor(unit)
        table.refuse(
            np.abs(table.values) * factor > _HIGHEST,
            f"is not a plausible rate in {unit}. Check it.",
        )
    rates = rates * factor
    rates.attrs["unit"] = _UNITS.get(unit, unit)
    rates.attrs["averages"] = _on_firsts(rates.index) if averages is None else bool(averages)
    usual = 360 if unit.endswith("/360") else conventions(rates)[0] if unit.endswith("y") else 365
    rates.attrs["day_count"] = day_count or usual
    return rates.rename_axis("date")
