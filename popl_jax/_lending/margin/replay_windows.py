"""What a book is put through: every window of the history, those from named dates, or a shock."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popl_jax._engine import ReplayWindows
from popl_jax._lending.limits.margins import OTHERS
from popl_jax._market.period import Period
from popl_jax._util import Floats, InputError, checks, naming

from .collateral import Collateral
from .settlement import delay_in_steps

_RUIN = 1e-12  # what is left of an asset that lost all, so that later windows can begin
_SLACK = pd.Timedelta(days=7)


class ReplayPeriods(NamedTuple):
    kind: str  # "history", "dates", "shock" or "scenario"
    windows: ReplayWindows
    first: np.ndarray  # the label of each window's first return
    last: np.ndarray  # and of the term's last
    proxied: Floats
    years_a_row: float


def values_of(returns: Floats) -> Floats:
    """Each asset's value, starting from 1, before the first return and after each."""
    with np.errstate(over="ignore", under="ignore"):
        values = np.cumprod(np.maximum(1 + np.pad(returns, ((1, 0), (0, 0))), _RUIN), axis=0)
    if not 1e-150 < values.min() <= values.max() < 1e150:
        raise InputError("The compounded returns overflow. Give fractions, not percent.")
    return np.ascontiguousarray(values)


def start_label(value: Any) -> str:
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return f"{pd.Timestamp(value):%Y-%m-%d}"
    return value if isinstance(value, str) else f"period {value:.0f}"


def _row(start: Any, index: pd.Index, latest: int) -> int:
    """The row of the first return on or after a date, or of the return with this label."""
    if isinstance(index, pd.DatetimeIndex):
        try:
            if not hasattr(start, "year") and not re.match(r"\d{4}(-\d|$)", str(start)):
                raise ValueError
            date = pd.Timestamp(start if hasattr(start, "year") else str(start)).tz_localize(None)
        except ValueError:
            raise InputError(f"{start!r} is not a date. Write it as 2008-09-01.") from None
        dates = index.tz_localize(None)
        row = -1 if date < dates[0] - max(_SLACK, dates[1] - dates[0]) else dates.searchsorted(date)
    else:
        row = next((i for i, name in enumerate(index) if str(name) == str(start)), -1)
    if not 0 <= row <= latest:
        raise InputError(
            f"No loan can begin at {start_label(start)} and end, with its delay, within the "
            f"history. Name a start from {start_label(index[0])} to {start_label(index[latest])}."
        )
    return int(row)


def delays_in_rows(delay: Any, per_year: float | None) -> np.ndarray:
    typed = list(delay) if np.ndim(delay) else [delay]
    if not (delays := [*dict.fromkeys(delay_in_steps(x, per_year) for x in typed)]):
        raise InputError("delay is empty. Give a number of rows, or several.")
    return np.array(delays)


def of_history(
    held: Collateral, horizon: Any, delay: Any, slippage: float, starts: Any
) -> ReplayPeriods:
    """Every window that fits in the history, or those from the named `starts`."""
    index, per_year = held.history.index, held.per_year
    steps = Period(per_year=per_year).whole_rows("horizon", horizon)
    delays, asset_delays = delays_in_rows(delay, per_year), held.asset_delays()
    slowest = max([*delays, *(() if asset_delays is None else asset_delays)])
    if (latest := len(index) - steps - slowest) < 0:
        raise InputError(
            f"A term of {steps:,} rows and a delay of {slowest:,} need more than the "
            f"history's {len(index):,}. Give a longer history, or a shorter horizon."
        )
    rows = np.arange(latest + 1)
    if starts is not None:
        named = list(starts) if np.ndim(starts) else [starts]
        if not (rows := np.unique([_row(start, index, latest) for start in named])).size:
            raise InputError("starts is empty. Name a date, or leave it out.")
    at_sale = None if held.at_sale is None else values_of(held.at_sale)
    windows = ReplayWindows(
        values_of(held.returns), rows, steps, delays, slippage, at_sale, asset_delays
    )
    kind = "history" if starts is None else "dates"
    return periods_of(kind, windows, index, held.proxied(rows, windows.span), per_year)


def row_labels(index: pd.Index) -> np.ndarray:
    labels = index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index
    return labels.to_numpy(str if labels.dtype.kind == "O" else None)


def periods_of(
    kind: str, windows: ReplayWindows, index: pd.Index, proxied: Floats, per_year: float | None
) -> ReplayPeriods:
    """The windows, labelled from the `index` of their returns."""
    names = row_labels(index)
    first, last = names[windows.starts], names[windows.starts + windows.steps - 1]
    return ReplayPeriods(kind, windows, first, last, proxied, 1 / per_year if per_year else np.nan)


def of_shock(held: Collateral, shock: Any, slippage: float) -> ReplayPeriods:
    """The periods for a shock: prices jump once, and accounts below their margin are liquidated."""
    shock = naming.as_pandas(shock)
    given = dict(shock.items()) if hasattr(shock, "items") else {OTHERS: shock}
    for name, move in given.items():
        if (size := checks.scalar("shock", move)) < -1:
            whose = "" if name == OTHERS else f" to {name!r}"
            raise InputError(
                f"A shock of {size:g}{whose} is a loss of more than 100%. For a drop of 30%, give "
                "-0.3."
            )
    rest, names = float(given.pop(OTHERS, 0)), list(held.history.columns)
    of_history: Mapping[str, Any] = {str(name).casefold(): x for name, x in given.items()}
    sources = {i: proxy.source for i, proxy in held.proxies.items() if i in held.are_new}
    followed = {names[x].casefold() for x in sources.values() if x is not None}
    moves = np.full(len(held.positions.assets), rest)
    for i, source in sources.items():
        move = rest if source is None else of_history.get(names[source].casefold(), rest)
        moves[i] = max((held.proxies[i].factor or 0) * move, -1)
    own = {name.casefold() for name in held.positions.assets}
    direct = [x for x in given if str(x).casefold() not in followed - own]
    for name, place in held.find("shock", direct).items():
        moves[place] = given[name]
    # A row of no change follows, so that an account that is under its margin already is sold late.
    values = values_of(np.stack([moves[held.kept], 0 * moves[held.kept]]))
    windows, name = (
        ReplayWindows(values, np.array([0]), 1, np.array([1]), slippage),
        np.array(["shock"]),
    )
    return ReplayPeriods("shock", windows, name, name, np.zeros(1), 0.0)
