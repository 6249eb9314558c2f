"""The periods of a backtest: what can be bought at the start of each, and what it then earns."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from popl_jax._engine.problem import check_caps_beside, within_caps
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.feasibility import (
    checked_rules,
    constraints_among,
    warn_if_fee_is_idle,
)
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.constraints.stated import Distance, stated_rules
from popl_jax._market.period import Period
from popl_jax._util import DataWarning, Floats, InputError, collected, listed

if TYPE_CHECKING:
    from popl_jax._io.history.gaps import History


EXPANDING = "expanding"


@dataclass(frozen=True, eq=False)
class Universe:
    """The assets that can be bought in some periods, and each set of constraints on them."""

    assets: np.ndarray
    periods: np.ndarray
    rules: list[MixRules | None]
    cap: Floats | None  # on each holding, of own capital

    def rules_with_no_loan(self, case: int) -> MixRules | None:
        return within_caps(self.rules[case], self.cap)


class Study(NamedTuple):
    """The settings that decide the periods of a backtest, and what can be bought in each."""

    history: History
    horizon: int
    constraints: list[Constraints | None]
    cap: Floats | None
    short_fee: Floats | None

    def rules_among(self, marked: np.ndarray) -> list[MixRules | None]:
        """Each set of constraints on the `marked` assets.

        A turnover limit is left to each period.
        """
        names, period = self.history.names, Period(self.horizon, self.history.per_year)
        own, fee = (
            [names[i] for i in np.flatnonzero(marked)],
            None if self.short_fee is None else self.short_fee[marked],
        )
        every = (constraints_among(x, names, marked) for x in self.constraints)
        every = (replace(x, previous=None) if isinstance(x, Constraints) else x for x in every)
        found = [checked_rules(x, own, period, fee, drifts=True) for x in every]
        for rules in found if self.cap is not None else ():
            check_caps_beside(rules, self.cap[marked], True)  # type: ignore[index]
        return found

    def _rules_among(self, marked: np.ndarray) -> list[MixRules | None] | InputError:
        """Each set of constraints on the `marked` assets, or the error if they are infeasible."""
        if not marked.any():
            return InputError("No asset is trading and has a full estimation window of history.")
        try:
            with collected(DataWarning):  # they were given once, for all assets
                return self.rules_among(marked)
        except InputError as error:
            return error

    def schedules(self, windows: list[int | None], first: int) -> list[Schedule]:
        """One for each window, on the same periods from the row `first`. None is expanding."""
        history, lengths = self.history, [first if x is None else x for x in windows]
        if (count := (len(history) - first) // self.horizon) < 1:
            raise InputError(
                f"window = {first} and horizon = {self.horizon} leave nothing to test in "
                f"{len(history)} returns. Shorten the window."
            )
        starts = first + self.horizon * np.arange(count)
        can_buy = [history.can_buy(starts, length) for length in lengths]
        masks = {row.tobytes(): row for each in can_buy for row in each}
        of_all = self.rules_among(np.ones(len(history.names), bool))
        warn_if_fee_is_idle(self.short_fee, of_all)
        rules = {key: of_all if x.all() else self._rules_among(x) for key, x in masks.items()}
        kept = self._possible(starts, can_buy, rules)
        found = [
            self._schedule(length, window is None, starts[kept], each[kept], rules)
            for window, length, each in zip(windows, lengths, can_buy, strict=True)
        ]
        said = found[int(np.argmax(lengths))].assumptions
        if left_off := count - starts[kept].size:
            said.append(
                f"{left_off:,} of {count:,} periods, at the start or the end, are left out: too "
                "few assets can be bought in them."
            )
        return [replace(x, assumptions=said) for x in found]

    def _turnover(self) -> list[Distance | None]:
        """For each set of constraints, any limit on turnover, with the weights before the start."""
        period = Period(self.horizon, self.history.per_year)
        return [
            None if x is None else stated_rules(x, self.history.names, period).get("max_turnover")
            for x in self.constraints
        ]

    def _possible(
        self, starts: np.ndarray, can_buy: list[np.ndarray], rules: dict[bytes, Any]
    ) -> slice:
        """The range of periods in which something can be bought.

        Periods with nothing to buy are dropped at the two ends. In the middle they are refused,
        since skipping them would skip whatever happened in them.
        """
        fails = np.array(
            [[isinstance(rules[x.tobytes()], InputError) for x in each] for each in can_buy]
        )
        possible = ~np.asarray(fails.any(axis=0))
        first, end = int(possible.argmax()), possible.size - int(possible[::-1].argmax())
        if not possible[first:end].all():
            period = first + int(possible[first:end].argmin())
            marked = can_buy[int(fails[:, period].argmax())][period]
            raise InputError(
                f"For the period from {self.history.when(starts[period])}, {marked.sum():,} of the "
                f"assets can be bought. {rules[marked.tobytes()]} Or test the rows before and "
                "after it separately."
            )
        return slice(first, end)

    def _schedule(
        self,
        window: int,
        expands: bool,
        starts: np.ndarray,
        can_buy: np.ndarray,
        rules: dict[bytes, Any],
    ) -> Schedule:
        history, names, seen = self.history, self.history.names, dict[bytes, int]()
        places = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in can_buy])
        universes = []
        for place, key in enumerate(seen):
            assets = np.flatnonzero(np.frombuffer(key, bool))
            cap = None if self.cap is None else self.cap[assets]
            universes.append(Universe(assets, np.flatnonzero(places == place), rules[key], cap))
        filled = history.filled(window=window)
        frame = pd.DataFrame(filled.returns, history.frame.index, names)
        frame.attrs["periods_per_year"] = history.per_year
        # Rows before a listing are in no window, so only later blanks need a word.
        blanks = filled.proxied & (np.arange(len(history))[:, None] > history.first)
        said = history.assumptions() + history.proxy_note(range(len(names)), blanks)
        if (absent := (~can_buy).sum(axis=0)).any():
            order = np.argsort(-absent, kind="stable")[: np.count_nonzero(absent)]
            said.append(
                "An asset is bought, and its bounds apply, only while it is trading and has a full "
                f"estimation window of history. Of the {starts.size:,} periods, that rules out "
                f"{listed(order, lambda i: f'{names[i]!r} in {absent[i]:,}', most=3)}."
            )
        at_sale = frame.to_numpy() if filled.at_sale is None else filled.at_sale
        timing = window, history.first if expands else None, int(starts[0]), self.horizon
        return Schedule(
            frame,
            at_sale,
            history.halted,
            *timing,
            universes,
            places,
            said,
            self.short_fee,
            self._turnover(),
        )


@dataclass(frozen=True, eq=False)
class Schedule:
    frame: pd.DataFrame  # with no gaps
    at_sale: Floats  # the same returns, with each halt's move on its first row
    halted: np.ndarray
    window: int  # the least, if it expands
    listed_from: np.ndarray | None  # each asset's first row, if the window expands
    first: int  # the row at which the first period starts
    horizon: int
    universes: list[Universe]
    places: np.ndarray  # of each period's universe
    assumptions: list[str]
    short_fee: Floats | None  # for a period; NaN is none
    turnover: list[Distance | None]

    @cached_property
    def returns(self) -> Floats:
        return self.frame.to_numpy()

    @property
    def per_year(self) -> float | None:
        return self.frame.attrs["periods_per_year"]

    @property
    def periods(self) -> int:
        return self.places.size

    def start(self, period: int) -> int:
        return self.first + period * self.horizon

    def rows(self, period: int) -> slice:
        """The rows that a period's market is estimated from. All of its assets have those rows."""
        end, assets = self.start(period), self.universe(period).assets
        begin = end - self.window if self.listed_from is None else self.listed_from[assets].max()
        return slice(int(begin), end)

    def past(self, period: int) -> pd.DataFrame:
        return self.frame.iloc[self.rows(period), self.universe(period).assets]

    def universe(self, period: int) -> Universe:
        return self.universes[self.places[period]]

    @cached_property
    def outcomes(self) -> Floats:
        """Each asset's return in each period, between prices at which it could be traded."""
        ahead = self.at_sale[self.first : self.start(self.periods)]
        return np.prod(1 + ahead.reshape(self.periods, self.horizon, -1), axis=1) - 1

    def fee(self, mixes: Floats) -> Floats:
        """The fees on the short positions of these mixes for one period."""
        fees = 0 * self.outcomes[0] if self.short_fee is None else np.nan_to_num(self.short_fee)
        return -np.minimum(mixes, 0) @ fees

    def earned(self, mixes: Floats) -> Floats:
        """The return of mixes whose first axis is the periods, after those fees."""
        return np.einsum("t...n,tn->t...", mixes, self.outcomes) - self.fee(mixes)

    def drifted(self, mixes: Floats, period: int | slice) -> Floats:
        """The shares that those have at their periods' end; 0 if nothing is left."""
        grown = 1 + self.outcomes[period]
        held = mixes * np.expand_dims(grown, tuple(range(grown.ndim - 1, mixes.ndim - 1)))
        total = held.sum(axis=-1, keepdims=True)
        return held / np.where(total > 0, total, np.inf)

    def ahead(self, period: int, delay: int) -> tuple[Floats, Floats]:
        """The returns of a period and of `delay` more rows: as quoted, and as a sale gets them."""
        start = self.start(period)
        rows = slice(start, start + self.horizon + delay)
        # An order placed during a halt is filled at the next price, and so misses that move.
        is_waiting = np.logical_and.accumulate(self.halted[start - 1 : rows.stop])[:-1]
        return np.where(is_waiting, 0, self.returns[rows]), self.at_sale[rows]


def from_last_listing(history: History) -> tuple[History, list[str]]:
    """The rows in which every asset has been listed, and a sentence on any that are left out."""
    if not (first := int(history.first.max())):
        return history, []
    said = (
        f"The first {first:,} of {len(history):,} rows are not used, since "
        f"{history.names[int(history.first.argmax())]!r} is not listed until "
        f"{history.when(first)}. With universe='changing', each asset enters once it has enough "
        "history."
    )
    return history.part(slice(first, None)), [said]


def first_row(history: History, windows: list[int | None], start: Any) -> int:
    """The first period's first row: `start`, or else once the longest window is full."""
    longest, index = max(filter(None, windows), default=0), history.frame.index
    if start is None:
        return longest or max(len(history) // 2, 2)
    is_dated = isinstance(index, pd.DatetimeIndex)
    if isinstance(start, Real) and is_dated and index[0].year <= start <= index[-1].year:
        raise InputError(
            f"start={start} could be a year or a number of rows. Write the date, as in "
            f"'{start}-01-01'; or for rows, '{history.when(min(int(start), len(index) - 1))}'."  # type: ignore[call-overload]
        )
    if isinstance(start, Real) or re.fullmatch(r"[\d.]+[dwmqy]", str(start), re.IGNORECASE):
        row = Period(per_year=history.per_year).whole_rows("start", start)
    elif is_dated:
        try:
            row = int(index.tz_localize(None).searchsorted(pd.Timestamp(start).tz_localize(None)))
        except (TypeError, ValueError):
            raise InputError(f"start={start!r} is not a date. Write it as '2010-01-31'.") from None
    else:
        raise InputError(f"start={start!r} needs a history with dates. Give a number of rows.")
    if not (least := max(longest, 2)) <= row < len(history):
        soonest = history.when(min(least, len(history) - 1))
        raise InputError(
            f"start={start!r} has {min(row, len(history)):,} of the {len(history):,} rows before "
            f"it, and the window needs {least:,}. Give a start from {soonest} on, and before the "
            "end."
        )
    return row
