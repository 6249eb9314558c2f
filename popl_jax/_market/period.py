"""How long a market's period is."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from popl_jax._util import InputError, checks

ASSUMED_OBSERVATIONS = 60  # five years of months, where a market does not know its own
_DURATION = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([dwmqy])\s*", re.IGNORECASE)
_A_YEAR = {"d": 365, "w": 52, "m": 12, "q": 4, "y": 1}
_ROW_NAMES = {52: "weeks", 12: "months"}
_WEEKDAYS = 260  # a year
_DAILY = 200  # periods a year, or more
_QUIET = 0.05  # a typical volatility under this is seldom a year's
_SAY_PERIOD = (
    "The data do not say how many periods make a year. Load them with "
    "periods_per_year=252 if daily, or 52 if weekly, 12 if monthly, 1 if yearly."
)


def is_nearly_whole(rows: float) -> bool:
    return abs(rows - round(rows)) <= 0.1 * rows


@dataclass(frozen=True)
class Period:
    horizon: float = 1.0  # rows of the data
    per_year: float | None = None  # rows of the data

    @property
    def years(self) -> float | None:
        return None if self.per_year is None else self.horizon / self.per_year

    def rows(self, name: str, duration: str) -> float:
        """The rows of the data in a duration such as "3m"."""
        if not (found := _DURATION.fullmatch(duration)):
            raise InputError(
                f"{name}={duration!r} is neither a number nor a duration such as '1y', '3m', '1w' "
                "or '5d'."
            )
        if self.per_year is None:
            raise InputError(
                f"{name}={duration!r} cannot be converted to rows. {_SAY_PERIOD} Or give a number "
                "of rows."
            )
        count, unit = checks.positive(name, float(found[1])), found[2].lower()
        if _DAILY <= self.per_year <= 366 and unit in "dw":  # days are trading days
            return count * (1 if unit == "d" else 5 + (self.per_year > 290) + (self.per_year > 330))
        return count * self.per_year / _A_YEAR[unit]

    def rows_in_days(self, days: float) -> float:
        """Trading days: rows of daily data, and fifths of a week."""
        assert self.per_year is not None
        return days if _DAILY <= self.per_year <= 366 else days * self.per_year / _WEEKDAYS

    def trading_rows(self, name: str, duration: str) -> float:
        """A duration in rows, as from `rows`, except that days are trading days in any data."""
        rows, (count, unit) = self.rows(name, duration), _DURATION.findall(duration)[0]
        return self.rows_in_days(float(count)) if unit in "dD" else rows

    def whole_rows(self, name: str, value: Any, least: int = 1) -> int:
        if not isinstance(value, str):
            return checks.whole(name, value, least)
        if not is_nearly_whole(rows := self.rows(name, value)):
            raise InputError(f"{name}={value!r} is {rows:.3g} rows; give a whole number of them.")
        return checks.whole(name, round(rows), least)

    def factor(self, horizon: float | str) -> float:
        """How many of this period make `horizon`: that number, or as many as fill that duration."""
        if isinstance(horizon, str):
            return self.rows("horizon", horizon) / self.horizon
        return checks.positive("horizon", horizon)

    def times(self, factor: float) -> "Period":
        return replace(self, horizon=float(f"{self.horizon * factor:.15g}"))

    def over(self, horizon: float | str) -> "Period":
        return self.times(self.factor(horizon))

    def in_years(self, name: str) -> float:
        """The period in years, for converting the yearly amount `name`. It must be known."""
        if self.years is None:
            raise InputError(f"A yearly {name} cannot be converted. {_SAY_PERIOD}")
        return self.years

    def __str__(self) -> str:
        if self.years is None:
            return "period" if self.horizon == 1 else f"{self.horizon:g} periods"
        for word in ("year", "quarter", "month", "week", "day"):
            if math.isclose(self.rows("", f"1{word[0]}"), self.horizon, rel_tol=1e-5):
                return word
        if self.years > 1:
            return f"{self.years:.3g} years"
        per_year = int(self.per_year or 0)
        rows = "days" if _DAILY <= per_year <= 366 else _ROW_NAMES.get(per_year)
        return f"{self.horizon:g} {rows or 'periods'}"

    def is_short(self, volatility: np.ndarray) -> bool:
        """Whether it is under half a year, or looks so."""
        if self.years is None:
            return self.horizon == 1 and 0 < float(np.median(volatility)) < _QUIET
        return self.years < 0.5

    @property
    def is_a_day(self) -> bool:
        return self.years is not None and self.years * _DAILY <= 1

    def hint(self, volatility: np.ndarray) -> str:
        """Why there may be no loan; empty if the period is not to blame."""
        if not self.is_short(volatility):
            return ""
        longer = "'1y'" if self.per_year else "252, 52 or 12 for a year"
        return f"These figures are per {self}; a longer loan needs horizon={longer}."
