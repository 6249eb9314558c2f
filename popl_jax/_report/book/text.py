"""How a book's figures are written."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popl_jax._lending.margin.replay_windows import start_label
from popl_jax._market.period import Period
from popl_jax._results.quantities import count, money

TextColumns = dict[str, list[str]]

_LONGEST_NAME = 80


def _amount(value: float, digits: int) -> str:
    """An amount in short form, such as 1.25m or 130,000. Exports have every digit."""
    size = abs(float(f"{value:.{digits}g}"))
    for unit, letters in ((1e9, "bn"), (1e6, "m")):
        if unit <= size < np.inf:
            return money(np.sign(value) * size / unit, digits) + letters
    return money(value, digits)


exact, rough = partial(_amount, digits=3), partial(_amount, digits=2)


class Tile(NamedTuple):
    """A headline figure."""

    title: str
    figure: str
    caption: str = ""


def two_places(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.2%}"


def whole_percent(value: float) -> str:
    return "-" if np.isnan(value) else f"{round(value, 2) + 0:,.0%}"


def share(value: float) -> str:
    """A share in whole percent, since a few dozen independent years cannot support more digits."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else "never"
    return "< 1%" if 0 < value < 0.005 else f"{value:.0%}"


def of_lent(loss: float, lent: float) -> str:
    if not (lent and loss):
        return "0" if lent else "-"
    return "< 0.001%" if loss < 1e-5 * lent else f"{rough(100 * loss / lent)}%"


def later(rows: int, per_year: float | None) -> str:
    unit = str(Period(1, per_year))
    return f"{count(rows, unit if unit.isalpha() else 'step')} later" if rows else "at once"


def month_of(label: Any) -> str:
    """The month of a date, such as "March 2020"."""
    is_date = isinstance(label, np.datetime64 | pd.Timestamp)
    return f"{pd.Timestamp(label).month_name()} {label!s:.4}" if is_date else start_label(label)


def short_name(name: str) -> str:
    """One very long name would widen every row of a table. Exports have it whole."""
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..."


def text_columns(frame: pd.DataFrame, **ways: Callable[[Any], str]) -> TextColumns:
    return {name: [way(x) for x in frame[name]] for name, way in ways.items()}
