"""The rate at which a simulated profit crosses zero, for many loans that share their trial rates.

A higher rate brings calls sooner, so the profit bends. The trials are refined, on the same paths,
until that bend can move no crossing by more than a part of its standard error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from popl_jax._util import Floats

SPREADS = np.array([0, 0.03, 0.15, 0.6])  # of the first trials, over the funding rate
_MOST_ROUNDS, _WIDEST = 12, 10.0
_SETTLED = 0.25  # of the standard error
_NEGLIGIBLE = 1e-5  # of the unit of the spreads

Trial = Callable[[Floats], tuple[Floats, Floats]]  # rates → profit and its error, rates by loans


class _Crossing(NamedTuple):
    rate: Floats
    error: Floats
    bend_error: Floats  # how far the bend may have put it off


def _crossing(rates: Floats, profit: Floats, error: Floats) -> _Crossing:
    """The rate at which each loan's profit crosses zero, interpolated between the trial rates."""
    covered, loans = (profit >= 0).any(axis=0), np.arange(profit.shape[1])
    high = np.clip(np.argmax(profit >= 0, axis=0), 1, None)
    slopes = np.diff(profit, axis=0) / np.diff(rates)[:, None]
    bends = np.abs(np.diff(slopes, axis=0)) / (rates[2:] - rates[:-2])[:, None]
    bends = np.pad(bends, ((1, 1), (0, 0)))
    bend, slope = np.maximum(bends[high - 1, loans], bends[high, loans]), slopes[high - 1, loans]
    with np.errstate(all="ignore"):
        rate = np.where(profit[0] >= 0, rates[0], rates[high - 1] - profit[high - 1, loans] / slope)
        bend_error = bend * (rate - rates[high - 1]) * (rates[high] - rate) / np.abs(slope)
        nearest = high - (rate - rates[high - 1] < rates[high] - rate)
        spread = error[nearest, loans] / slope
    return _Crossing(
        np.where(covered, rate, np.inf),
        np.where(covered, spread, np.nan),
        np.where(covered, np.nan_to_num(bend_error), 0),
    )


def _next_rates(rates: Floats, profit: Floats, found: _Crossing, unit: float) -> Floats:
    """The next trial rates: where the crossings are least accurate, and beyond the last trial if a
    profit is still rising.
    """
    allowed = np.fmax(_SETTLED * found.error, _NEGLIGIBLE * unit)
    wanted = np.unique(found.rate[found.bend_error > allowed])
    reach = rates[-1] - rates[0]
    if reach < _WIDEST * unit and (np.isinf(found.rate) & (profit[-1] > profit[-2])).any():
        wanted = np.append(wanted, rates[0] + 2 * reach)
    places = np.linspace(0, wanted.size - 1, min(wanted.size, SPREADS.size)).round().astype(int)
    return np.setdiff1d(wanted[places], rates)


def break_even(
    rates: Floats, profit: Floats, error: Floats, unit: float, trial: Trial
) -> tuple[Floats, Floats]:
    """Each loan's break-even rate and its error. The rate is infinite if none was found."""
    for _ in range(_MOST_ROUNDS):
        if not (more := _next_rates(rates, profit, _crossing(rates, profit, error), unit)).size:
            break
        order = np.argsort(rates := np.append(rates, more))
        profit, error = (
            np.vstack(x)[order] for x in zip((profit, error), trial(more), strict=True)
        )
        rates = rates[order]
    found = _crossing(rates, profit, error)
    return found.rate, np.hypot(found.error, found.bend_error)
