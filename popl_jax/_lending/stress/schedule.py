"""The periods of a backtest: what can be bought at the start of each, and what it then earns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.feasibility import checked_rules, constraints_among
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._util import DataWarning, Floats, InputError, collected, listed, warn

if TYPE_CHECKING:
    from popl_jax._io.history.gaps import History


@dataclass(frozen=True, eq=False)
class Universe:
    """The assets that can be bought in some periods, and the rules on a mix of them."""

    assets: np.ndarray
    periods: np.ndarray
    rules: MixRules | None
    whole: pd.DataFrame

    @property
    def frame(self) -> pd.DataFrame:
        is_all = self.assets.size == self.whole.shape[1]
        return self.whole if is_all else self.whole.iloc[:, self.assets]


def _rules_among(
    constraints: Constraints | None, names: list[str], marked: np.ndarray
) -> MixRules | InputError | None:
    """The rules on a mix of those assets, or why there can be no such mix."""
    if not marked.any():
        return InputError("No asset trades and has a whole window behind it.")
    try:
        with collected(DataWarning):  # they were given once, for all assets
            own = constraints_among(constraints, names, marked)
            return checked_rules(own, [names[i] for i in np.flatnonzero(marked)])
    except InputError as error:
        return error


@dataclass(frozen=True, eq=False)
class Schedule:
    frame: pd.DataFrame  # with no gaps
    at_sale: Floats  # the same returns, with each halt's move on its first row
    halted: np.ndarray
    window: int
    horizon: int
    universes: list[Universe]
    places: np.ndarray  # of each period's universe
    assumptions: str

    @classmethod
    def of(
        cls, history: History, window: int, horizon: int, constraints: Constraints | None
    ) -> Schedule:
        """Cut the history into periods, and warn of what had to be assumed."""
        if (count := (len(history) - window) // horizon) < 1:
            raise InputError(
                f"window = {window} and horizon = {horizon} leave nothing to test in "
                f"{len(history)} returns. Shorten the window."
            )
        names, starts = history.names, window + horizon * np.arange(count)
        can_buy, of_all = history.can_buy(starts, window), checked_rules(constraints, names)
        seen: dict[bytes, int] = {}
        places = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in can_buy])
        masks = [np.frombuffer(key, bool) for key in seen]
        rules = [of_all if x.all() else _rules_among(constraints, names, x) for x in masks]

        # Periods with nothing to buy are left off at the two ends. Between others they are refused,
        # since skipping them would skip whatever happened in them.
        possible = np.array([not isinstance(x, InputError) for x in rules])[places]
        first, end = int(possible.argmax()), count - int(possible[::-1].argmax())
        if not possible[first:end].all():
            period = first + int(possible[first:end].argmin())
            raise InputError(
                f"For the period from {history.when(starts[period])}, "
                f"{can_buy[period].sum():,} of the assets can be bought. {rules[places[period]]} "
                "Or test the rows before and after it apart."
            )

        filled, rows = history.filled(window=window), slice(first * horizon, None)
        frame = pd.DataFrame(filled.returns, history.frame.index, names).iloc[rows]
        frame.attrs["periods_per_year"] = history.per_year
        used, places = np.unique(places[first:end], return_inverse=True)
        universes = [
            Universe(np.flatnonzero(masks[i]), np.flatnonzero(places == place), own, frame)
            for place, i in enumerate(used)
            if not isinstance(own := rules[i], InputError)
        ]

        said = history.assumptions()
        # Rows before a listing are in no window, so only later blanks need a word.
        blanks = filled.proxied & (np.arange(len(history))[:, None] > history.first)
        said += history.proxy_note(range(len(names)), blanks)
        if (absent := (~can_buy[first:end]).sum(axis=0)).any():
            order = np.argsort(-absent, kind="stable")[: np.count_nonzero(absent)]
            said.append(
                "An asset is bought, and its bounds apply, only while it trades and has a whole "
                f"window behind it. Of the {end - first:,} periods, that rules out "
                f"{listed(order, lambda i: f'{names[i]!r} in {absent[i]:,}', most=3)}."
            )
        if left_off := count - (end - first):
            said.append(
                f"{left_off:,} of {count:,} periods, at the start or the end, are left out: too "
                "few assets can be bought in them."
            )
        if assumptions := " ".join(said):
            warn(assumptions, DataWarning)
        at_sale = frame.to_numpy() if filled.at_sale is None else filled.at_sale[rows]
        halted = history.halted[rows]
        return cls(frame, at_sale, halted, window, horizon, universes, places, assumptions)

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
        return self.window + period * self.horizon

    def universe(self, period: int) -> Universe:
        return self.universes[self.places[period]]

    @cached_property
    def outcomes(self) -> Floats:
        """What each asset returned in each period, between prices at which it could be traded."""
        ahead = self.at_sale[self.window : self.start(self.periods)]
        return np.prod(1 + ahead.reshape(self.periods, self.horizon, -1), axis=1) - 1

    def ahead(self, period: int, delay: int) -> tuple[Floats, Floats]:
        """The returns of a period and of `delay` more rows: as quoted, and as a sale gets them."""
        start = self.start(period)
        rows = slice(start, start + self.horizon + delay)
        # An order placed during a halt is filled at the next price, and so misses that move.
        is_waiting = np.logical_and.accumulate(self.halted[start - 1 : rows.stop])[:-1]
        return np.where(is_waiting, 0, self.returns[rows]), self.at_sale[rows]
