"""Rates and returns as people write them: 0.04, "4%" or "4%/y". The command and Python share it."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from popl_jax._util import Floats, InputError, checks

from . import unit_mistakes
from .period import Period

PER_YEAR = re.compile(r"/\s*y(?:r|ear)?\b", re.IGNORECASE)
THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+")
WITH_COMMA = re.compile(r"\s*(-?\d+),(\d+)\s*(%?)\s*")


class PerYear(NamedTuple):
    """An amount that was written as 5%/y, kept until the market's period is known."""

    value: Any


def with_point(text: str) -> str:
    """The hint for a number with a comma."""
    if THOUSANDS.fullmatch(text := text.strip()):
        decimal = float(text.replace(",", "."))
        return (
            f"{text!r} has a comma. Write {text.replace(',', '')}, or {decimal:g} if it is decimal"
        )
    return f"{text!r} looks like a decimal comma. Write {text.replace(',', '.')}"


def number(text: str) -> float:
    text = text.strip()
    if WITH_COMMA.fullmatch(text):
        raise InputError(f"{with_point(text)}.")
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def mixed_units(what: str) -> InputError:
    return InputError(f"{what} mixes units. Write /y after every value, as in 1%/y,2%/y.")


def has_text(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return any(has_text(x) for x in given if not isinstance(x, float))
    if getattr(getattr(given, "dtype", None), "kind", "f") in "UOT":
        return any(isinstance(x, str) for x in np.asarray(given, object).flat)
    return isinstance(given, str)


def _parsed(name: str, given: Any) -> tuple[Floats, np.ndarray]:
    """The numbers, and which of them say /y."""
    cells = np.array(given, object)
    yearly = np.zeros(cells.shape, bool)
    for at, cell in np.ndenumerate(cells):
        if isinstance(cell, str):
            bare, yearly[at] = PER_YEAR.subn("", cell, 1)
            try:
                cells[at] = number(bare)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            except ValueError:
                raise InputError(
                    f"{name} must be a real number, or text like '5%' or '5%/y', not {str(cell)!r}."
                ) from None
    return checks.numbers(name, cells), yearly


def read(name: str, given: Any) -> Any:
    """Parse any text into numbers, wrapped in `PerYear` if it says /y. Only 0 may omit the unit."""
    if not has_text(given):
        return given
    values, yearly = _parsed(name, given)
    if yearly.any() and np.nan_to_num(values[~yearly]).any():
        raise mixed_units(name)
    return PerYear(values) if yearly.any() else values


def as_yearly(name: str, given: Any) -> Any:
    """Parse an argument that is yearly whether or not it says /y."""
    return _parsed(name, given)[0] if has_text(given) else given


class RateConverter(NamedTuple):
    """Converts rates to a period. The market's means and volatilities reveal unit mistakes."""

    period: Period
    moments: Callable[[], tuple[Floats, Floats]]

    def warn_if_wrong_unit(self, name: str, values: Any, typed: bool = False) -> None:
        unit_mistakes.warn_if_wrong_unit(name, values, self.period, self.moments, typed)

    def converted(
        self,
        name: str,
        given: Any,
        check: Callable[[str, Any], Any] = checks.numbers,
        typed: bool = False,
    ) -> Any:
        """The amount for the period.

        If it was `typed` as text, the lack of /y makes a warning likelier.
        """
        if isinstance(found := read(name, given), PerYear):
            unit_mistakes.warn_if_percent(name, values := check(name, found.value), "/y")
            return np.asarray(values * self.period.in_years(name))
        self.warn_if_wrong_unit(name, values := check(name, found), typed or found is not given)
        return values

    def amount(self, name: str, given: Any) -> Floats:
        return self.converted(name, given, checks.finite)

    def rate(self, name: str, given: Any) -> Floats:
        return self.converted(name, given, checks.non_negative)

    def one_amount(self, name: str, given: Any) -> float:
        return checks.scalar(name, self.amount(name, given))

    def one_rate(self, name: str, given: Any) -> float:
        return checks.scalar(name, self.rate(name, given))

    def loan(self, rate: Any, limit: Any) -> dict[str, Floats]:
        return {"rate": self.rate("rate", rate), "limit": unit_mistakes.loan_limit(limit)}

    def points(self, alpha: Any, rate: Any, limit: Any) -> dict[str, Floats]:
        return {"alpha": checks.risk_levels(alpha)} | self.loan(rate, limit)
