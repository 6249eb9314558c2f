"""What would have become of a mix, bought on each day of its history and held for the term."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._util import Floats
from popl_jax.core._margin import Margin, held_through


class WorstTerm(NamedTuple):
    mix_return: float
    when: str


class CallHistory(NamedTuple):
    fall: float  # of all prices at once, that brings a call today
    share: float  # of the terms in the history that had one
    spells: int  # apart by more than a term


def short_calls(long: float, short: float, maintenance: float) -> CallHistory:
    """The move against all holdings, given as multiples of own capital, that triggers a call.

    A short position that is set aside has no history, so how often that happened is not known.
    """
    spare = 1 - maintenance * (long + short)
    return CallHistory(
        max(spare / ((1 - maintenance) * long + (1 + maintenance) * short), 0), np.nan, 0
    )


@dataclass(frozen=True)
class Past:
    returns: pd.DataFrame
    rows: int  # in the term, and no more than the history has

    def _values(self, mix: Floats) -> Floats:
        """The value of the mix, starting from 1, as rows of the term by start dates."""
        held = np.flatnonzero(mix)
        logs = np.log(np.maximum(1 + self.returns.to_numpy()[:, held], 1e-12)).cumsum(axis=0)
        logs, starts = np.vstack([np.zeros(held.size), logs]), len(logs) - self.rows + 1
        return np.array(
            [np.exp(logs[t : t + starts] - logs[:starts]) @ mix[held] for t in range(self.rows + 1)]
        )

    def worst(self, mix: Floats) -> WorstTerm:
        """The mix's lowest return over any one term, and when that was."""
        ends = self._values(mix)[-1]
        start, index = int(ends.argmin()), self.returns.index
        when = f"rows {start + 1:,} to {start + self.rows:,}"
        if isinstance(index, pd.DatetimeIndex):
            when = f"{index[start]:%B %Y} to {index[start + self.rows - 1]:%B %Y}"
        when += ", which is all of it" if ends.size == 1 else ""
        return WorstTerm(float(ends[start] - 1), when)

    def calls(self, mix: Floats, loan: float, rate: float, maintenance: float) -> CallHistory:
        """How far prices may drop before a call, and how often they did."""
        margin = Margin(maintenance, 0, 0.0)
        called = np.flatnonzero(
            held_through(values := self._values(mix), self.rows, loan, rate, margin).called
        )
        spells = np.count_nonzero(np.diff(called, prepend=-2 * self.rows) > self.rows)
        fall = max(1 - float(margin.barrier(np.float64(loan))), 0)
        return CallHistory(fall, called.size / values.shape[1], int(spells))
