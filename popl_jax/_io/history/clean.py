"""The checks that every history gets, and the step from prices to returns."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd

from popl_jax._io.table import Hints, RawTable
from popl_jax._market import plausibility
from popl_jax._market.period import Period
from popl_jax._util import DataWarning, Floats, InputError, checks, listed, warn

from . import audit, complete, gaps, spacing, titles, trading_days, value_kind
from .gaps import History
from .metadata import sealed

_RECENT_ROWS = 5  # an older price is no quote
_HIGHEST_RATE = 25  # percent


def _check_shape(table: RawTable, hints: Hints) -> None:
    """Refuse absurd numbers, empty columns and a single row."""
    table.refuse(np.abs(table.values) > 1e100, "is not a usable number. Correct or clear it.")
    if (empty := np.isnan(table.values).all(axis=0)).any():
        names = [table.names[i] for i in np.flatnonzero(empty)]
        raise InputError(
            f"Column {listed(names)} is empty from row {table.rows[0]} to row {table.rows[-1]}. "
            f"{hints.exclusion(names)}"
        )
    if len(table.values) < 2:
        raise InputError(f"Row {table.rows[0]} is the only one; at least two returns are needed.")


def _long_enough(
    table: RawTable, hints: Hints, per_year: float | None, returns: np.ndarray
) -> RawTable:
    """The table without the assets that have fewer `returns` than `min_history`."""
    asked = hints.min_history
    if isinstance(asked, str):
        least = Period(per_year=per_year).rows("min_history", asked)
    else:
        least = checks.positive("min_history", asked)  # type: ignore[arg-type]
        least *= returns.max() if least < 1 else 1
    if (short := returns < least).all():
        raise InputError(
            f"No asset has min_history = {asked}; the most is {returns.max():,} returns."
        )
    if short.any():
        names = listed(np.flatnonzero(short), lambda i: f"{table.names[i]!r} ({returns[i]:,})")
        warn(f"Left out {names}, for having fewer than {least:,.0f} returns.", DataWarning)
    return table.only(np.flatnonzero(~short).tolist())


def _history(table: RawTable, hints: Hints, order: np.ndarray, kind: str, percent: bool) -> History:
    """The table as simple returns, oldest first, with its gaps marked."""
    values = table.values[order] / 100 if percent else table.values[order]
    index = pd.RangeIndex(len(values)) if table.dates is None else table.dates[order]
    blank = trading_days.blank_rows(values, index)
    values, index = trading_days.periods(values, index, kind)
    missing = np.zeros(values.shape, bool)
    if kind == "prices":
        (values, missing), index = gaps.returns_from_prices(values), index[1:]
    name = "date" if isinstance(index, pd.DatetimeIndex) else "period"
    frame = pd.DataFrame(gaps.ended_at_failure(values), index.rename(name), table.names)
    given = hints.periods_per_year or table.periods_per_year
    frame.attrs["kind"] = "returns in percent" if percent else kind
    frame.attrs["periods_per_year"] = given or spacing.periods_per_year(index, kind)
    if len(frame) < 2:
        raise InputError(
            f"Rows {table.rows[0]} to {table.rows[-1]} give {len(frame)} "
            f"return{'s' * (len(frame) != 1)} that all columns share; at least two returns are "
            "needed. Add more rows."
        )
    return History(frame, missing, blank)


def _last_prices(table: RawTable, order: np.ndarray, history: History) -> str:
    recent = pd.DataFrame(table.values[order[-_RECENT_ROWS:]]).ffill().iloc[-1]
    return json.dumps(dict(zip(table.names, recent.mask(history.delisted), strict=True)))


def _implausible(
    returns: pd.DataFrame, levels: Floats | None, hints: Hints
) -> plausibility.Reasons:
    """Warn of the assets that are not like any investment, and return each with its reason."""
    names = list(returns.columns)
    values, per_year = returns.to_numpy(), returns.attrs["periods_per_year"]
    implausible = plausibility.of_returns(names, values, per_year)
    for i in np.flatnonzero(np.isnan(values).any(axis=0)):
        if len(own := values[~np.isnan(values[:, i]), i : i + 1]) > 2:
            implausible |= plausibility.of_returns(names[i : i + 1], own, per_year)
    # A bond's yield wanders just as a price does, so only its title can tell.
    for i in np.flatnonzero(levels < _HIGHEST_RATE) if levels is not None else ():
        if titles.says_rate(names[i]) and names[i] not in (hints.columns or ()):
            implausible[names[i]] = "the title and the size of an interest rate"
    for name, column in zip(names, values.T, strict=True) if levels is None else ():
        is_titled = titles.says_rate(name) and name not in (hints.columns or ())
        own = column[~np.isnan(column)]
        if plausibility.wanders_through_zero(own, per_year, is_titled):
            implausible.setdefault(name, "the slow movements of an interest rate that crosses zero")
    if implausible:
        warn(
            f"{plausibility.in_words(implausible)}, which is not like any investment. If it is a "
            "volume, a rate or in another unit, the results are meaningless. "
            f"{hints.exclusion(list(implausible))}",
            DataWarning,
        )
    return implausible


def _as_values(table: RawTable, hints: Hints, order: np.ndarray) -> tuple[RawTable, str, bool]:
    """The table of prices or returns, which of them it is, and whether it is in percent."""
    failures = np.zeros(table.values.shape, bool)
    failures[order] = gaps.zeros_of_failure(table.values[order])
    halts = audit.halts(table) & ~failures
    # A return of 0 is an ordinary value, so zeros stay if the user says these are returns.
    hidden = halts if hints.kind == "returns" else halts | failures
    kind, percent = value_kind.decide(table.without(hidden), hints, order)
    if kind == "growth":
        table.refuse(table.values < 0, "is negative, which 1 + return cannot be. Correct it.")
        return replace(table, values=table.values - 1), "returns", False
    if kind == "prices":
        audit.warn_of_halts(table, halts)
        table = table.without(halts)
        wrong = (table.values <= 0) & ~failures
        table.refuse(wrong, "is not a positive price. Correct it, or clear the cell.")
    elif percent:
        table.refuse(table.values < -100, "percent is a loss of more than everything. Correct it.")
    return table, kind, percent


def clean(table: RawTable, hints: Hints) -> pd.DataFrame:
    """Simple returns as fractions, oldest first. Gaps are kept as NaN, or their rows dropped."""
    if hints.columns or hints.exclude:
        table = table.only(hints.final_choice(table.names, table.offered))
    table = audit.without_codes(table)
    order = trading_days.oldest_first(table)
    if hints.min_history is not None and (empty := np.isnan(table.values).all(axis=0)).any():
        table = table.only(np.flatnonzero(~empty).tolist() or [0])
    _check_shape(table, hints)
    audit.refuse_flags(table, hints)
    audit.refuse_probabilities(table, hints)
    table, kind, percent = _as_values(table, hints, order)
    history = _history(table, hints, order, kind, percent)

    def used() -> Floats:
        return history.returns if hints.keep_gaps else complete.observed(history)

    if hints.min_history is not None:
        counts = np.count_nonzero(~np.isnan(used()) & ~np.isnan(history.returns), axis=0)
        table = _long_enough(table, hints, history.per_year, counts)
        history = _history(table, hints, order, kind, percent)
    if kind == "prices" and table.dates is not None:
        trading_days.warn_of_holes(table.dates[order][~np.isnan(table.values[order]).all(axis=1)])

    def locate(period: int, asset: int) -> str:
        rows = pd.RangeIndex(len(order)) if table.dates is None else table.dates[order]
        start = history.frame.index[period]
        later = np.flatnonzero((rows >= start) & ~np.isnan(table.values[order, asset]))
        return table.locate(order[later[0]], asset)

    audit.warn_of_jumps(used(), locate, kind == "prices")
    levels = None
    if kind == "prices":
        history.frame.attrs["last_prices"] = _last_prices(table, order, history)
        levels = np.nanmax(table.values, axis=0)
        if history.failed.any():
            fates = listed(np.flatnonzero(history.failed), history.fate, most=3)
            warn(f"{fates}: its price goes to 0 and stays there, a return of -100%.", DataWarning)
    if hints.keep_gaps:
        returns, rows = history.frame.copy(deep=False), np.arange(len(history))
    else:
        source = f"Rows {table.rows[0]} to {table.rows[-1]}"
        given = hints.periods_per_year or table.periods_per_year
        returns, rows = complete.complete_rows(history, source, given, kind)
    # A bankruptcy, and the zeros after it, must not count as implausible data.
    judged = returns
    if history.failed.any():
        judged = returns.mask(history.failed & (rows[:, None] >= history.end - 1))
    implausible = json.dumps(_implausible(judged, levels, hints))
    returns.attrs["doubts"] = history.frame.attrs["doubts"] = implausible
    sealed(history.frame)
    return complete.with_reference(returns, history, rows)
