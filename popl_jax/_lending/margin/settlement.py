"""Loans that are held through given paths, under the margin rule."""

import math
from typing import Any

import numpy as np

from popl_jax._market.period import Period
from popl_jax._util import Floats, checks
from popl_jax.core._margin import Margin, Settlement, cover

_LONGEST_DELAY = 1_000_000


def checked_maintenance(maintenance: Any) -> Floats:
    shares = checks.within_unit("maintenance", maintenance)
    checks.refuse("maintenance", shares, shares == 1, "allows no loan; it must be under 1.")
    return shares


def delay_in_steps(delay: int | str, steps_a_year: float | None) -> int:
    """A duration is rounded up, and its days are trading days."""
    if isinstance(delay, str):
        delay = math.ceil(Period(per_year=steps_a_year).trading_rows("delay", delay) - 0.05)
    return checks.whole("delay", delay, 0, _LONGEST_DELAY)


def at_step(values: Floats, step: np.ndarray) -> Floats:
    """From an array whose first axis is the steps. A later step than it has gets its last."""
    every = np.broadcast_to(values, (len(values), *step.shape))
    return np.take_along_axis(every, np.minimum(step, len(values) - 1)[None], 0)[0]


def held_through(
    value: Floats,
    steps: int,
    loan: Any,
    rate: Any,
    margin: Margin,
    at_sale: Floats | None = None,
    short: list[Floats] | None = None,
) -> Settlement:
    """`value` runs from 1 along its first axis, and the terms broadcast with its others.

    If it ends before a sale is due, all is sold at its end. `at_sale` is what a sale gets, if
    that is not `value`. A floating `rate` has a first axis too: its mean up to each step.
    `short` is what the short positions are worth, as quoted and in a sale.
    """
    time = (np.arange(steps + 1) / steps).reshape(-1, *[1] * (value.ndim - 1))
    rate = np.reshape(rate, (1,) * (value.ndim - np.ndim(rate)) + np.shape(rate))
    pledged = value
    if short is not None:  # the margin is also due on both sides of what is short
        share = np.maximum(margin.maintenance, 0)
        pledged = np.where(
            np.isinf(margin.maintenance), np.inf, value - 2 * share / (1 - share) * short[0]
        )
    under = cover(pledged[: steps + 1], rate[: steps + 1], time) < margin.barrier(
        np.asarray(loan, float)
    )
    called = under.any(axis=0)
    last = margin.last_step(np.where(called, under.argmax(axis=0), steps + 1), steps)
    last = np.minimum(last, len(value) - 1)
    final = at_step(value if at_sale is None else at_sale, last)
    end = margin.settle(final, called, last / steps, loan, at_step(rate, last))
    if short is None:
        return end
    return end._replace(
        equity=end.equity - 2 * margin.slippage * called * (1 + loan) * at_step(short[1], last)
    )
