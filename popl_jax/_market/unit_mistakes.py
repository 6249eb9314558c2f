"""Amounts that are valid, but far likelier to be in another unit than to be meant."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from popl_jax._util import DataWarning, Floats, checks, warn

from .period import Period

_LEAST_YEARLY, _MOST_YEARLY = 0.005, 0.2  # what a rate for a year usually lies between
_LIKE_A_YEAR = 1.25  # a factor
_LARGEST_LIMIT, _LARGEST_SWEPT_LIMIT = 20, 1000
_judged = ContextVar("judged", default=False)


@contextmanager
def judged_as_typed() -> Iterator[None]:
    """Turn off the unit warnings, for a caller that saw the units as typed and has checked them."""
    token = _judged.set(True)
    try:
        yield
    finally:
        _judged.reset(token)


def _typical(values: Any) -> float:
    given = np.asarray([] if values is None else values, float).ravel()[:100_000]
    if given.size < 2:  # a median would take a twentieth of a small solve
        return next((x for x in given.tolist() if abs(x) >= _LEAST_YEARLY), 0.0)
    sizes = np.abs(given)
    return float(np.median(given[sizes > 0])) if (sizes >= _LEAST_YEARLY).any() else 0.0


def warn_if_percent(name: str, values: Any, unit: str = "", beyond: float = 0.0) -> bool:
    """Warn if a number looks like a percentage, such as 6.5 for 6.5%."""
    if not (abs(typical := _typical(values)) >= 1 and abs(typical) > beyond):
        return False
    warn(
        f"{name} = {typical:g} is {typical:,.0%}. If {typical:g}% was meant, write "
        f"{typical / 100:g} ({typical:g}%{unit} in the command).",
        DataWarning,
    )
    return True


def _looks_yearly(period: Period, best: float, risk: Floats, typical: float) -> bool:
    """Whether a rate looks yearly. Only its size is used, since it may be converted already."""
    if period.years is not None and period.years > _LIKE_A_YEAR:
        return 0.03 <= typical <= _MOST_YEARLY and typical / period.years < 0.025
    if not period.is_short(risk):
        return False
    if typical < 0:
        return typical < -max(6 * risk.max(), 0.02)
    if period.years is None:
        return typical > max(best, _LEAST_YEARLY)
    yearly = typical / period.years
    return typical >= _LEAST_YEARLY and (yearly > 1 or (yearly > 0.3 and typical > best))


def _lacks_its_unit(period: Period, typical: float) -> bool:
    """Whether a rate that was typed with no /y is usual for a year, which this period is not."""
    if period.years is None or not _LEAST_YEARLY <= typical <= _MOST_YEARLY:
        return False
    if period.years > 1:
        return period.years > _LIKE_A_YEAR
    return period.years < 1 / _LIKE_A_YEAR and (typical >= 0.03 or typical / period.years > 0.15)


def warn_if_wrong_unit(
    name: str,
    values: Any,
    period: Period,
    moments: Callable[[], tuple[Floats, Floats]],
    typed: bool,
) -> None:
    """Warn if a rate or a return does not look like one for `period` in this market."""
    if (_judged.get() and not typed) or not (typical := _typical(values)):
        return
    mean, risk = moments()
    best, years = max(float(mean.max()), 0), period.years
    unit = "/y" if years not in (None, 1) else ""
    if warn_if_percent(name, typical, unit, beyond=min(best, 0.3 * years) if years else best):
        return
    is_typed_rate = typed and "rate" in name and _lacks_its_unit(period, typical)
    if not (is_typed_rate or _looks_yearly(period, best, risk, typical)):
        return
    if years is None:
        cause = f"in which the best asset's mean is {mean.max():.3g}"
        hint = "Scale the market with horizon=252 for daily data."
    else:
        cause = f"which makes it {typical / years:,.1%} a year"
        hint = f"If it is yearly, write '{100 * typical:g}%/y', or use horizon='1y'."
    warn(
        f"{name} = {typical:g} looks yearly, but it is taken per {period}, {cause}. {hint}",
        DataWarning,
    )


def loan_limit(given: Any) -> Floats:
    _warn_of_large_limit(limit := checks.non_negative("limit", given))
    return limit


def _warn_of_large_limit(limit: Floats) -> None:
    """Warn of a limit that looks like money or a percentage.

    A sweep that starts low may go higher.
    """
    if limit.max(initial=0) <= _LARGEST_LIMIT:
        return
    least, most = limit[limit > 0].min(), limit.max()
    if least <= _LARGEST_LIMIT and most <= _LARGEST_SWEPT_LIMIT:
        return
    size = least if least > _LARGEST_LIMIT else most
    in_percent = f"; for {size:g}% of it, write {size / 100:g}" * bool(size < 1000)
    warn(
        f"limit = {size:,.12g} allows a loan of {size:,.12g} times own capital. For a sum of "
        f"money, divide it by own capital: 1 is a loan equal to own capital{in_percent}.",
        DataWarning,
    )
