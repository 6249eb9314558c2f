"""The margin rule, for simulated paths and for history. It takes NumPy or JAX arrays.

With V the value of what was bought, from 1, the assets are (1 + M)·V and the debt is M·(1 + L·t),
where t is the share of the term. The call comes at the first step at which equity is under a share
m of the assets, which is when

    cover = V/(1 + L·t)  <  M/((1 + M)·(1 − m)) = barrier.

An account with holdings h, negative if short, and debt D is called when Σ(h − m·|h|), valued at
that step and over (1 + L·t), is under D. Each position may have its own m. For one long holding
that is the same rule.

No borrower adds collateral. All is sold `delay` steps later, less `slippage`, and interest runs
until then.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ._problem import AnyArray


class Settlement(NamedTuple):
    """Whether a loan was `called`, the share of its term that `elapsed`, and the `equity` left.

    The equity is for each unit of the borrower's own capital. Under 0 it is the lender's loss.
    """

    called: AnyArray
    elapsed: AnyArray
    equity: AnyArray


def cover(value: AnyArray, rate: AnyArray, time: AnyArray) -> AnyArray:
    return value * (1 / (1 + rate * time))


def lowered(barrier: AnyArray, terms: int = 0) -> AnyArray:
    """The barrier less the rounding of a sum of `terms`, so the exact margin is not a call."""
    return barrier - abs(barrier) * ((8 + terms) * jnp.finfo(barrier.dtype).eps)


def owed(debt: AnyArray, rate: AnyArray, time: AnyArray) -> AnyArray:
    return debt * (1 + rate * time)


def pledged(holdings: AnyArray, maintenance: AnyArray) -> AnyArray:
    """The value that the holdings count for against the debt."""
    return holdings - maintenance * abs(holdings)


def proceeds(holdings: AnyArray, slippage: AnyArray) -> AnyArray:
    """The value of the holdings in a forced sale. A short position costs more to buy back."""
    return holdings - slippage * abs(holdings)


class Margin(NamedTuple):
    maintenance: AnyArray
    delay: AnyArray
    slippage: AnyArray

    def barrier(self, loan: AnyArray) -> AnyArray:
        return lowered(loan / ((1 + loan) * pledged(1.0, self.maintenance)))

    def last_step(self, first: AnyArray, steps: AnyArray) -> AnyArray:
        """The step of the sale, or of the term's end.

        `first` is that of the call, or beyond `steps`.
        """
        return steps + (first <= steps) * (first + self.delay - steps)

    def settle(
        self, value: AnyArray, called: AnyArray, elapsed: AnyArray, loan: AnyArray, rate: AnyArray
    ) -> Settlement:
        """Settle the loan, given the mix's `value` at the last step."""
        sold = (1 + loan) * value * (1 - self.slippage * called)
        return Settlement(called, elapsed, sold - owed(loan, rate, elapsed))


def at_step(values: AnyArray, step: AnyArray) -> AnyArray:
    """The entries at `step` along the first axis, or the last entries if `step` is beyond it."""
    xp = values.__array_namespace__()
    every = xp.broadcast_to(values, (len(values), *step.shape))
    return xp.take_along_axis(every, xp.minimum(step, len(values) - 1)[None], 0)[0]


def held_through(
    value: AnyArray,
    steps: int,
    loan: AnyArray,
    rate: AnyArray,
    margin: Margin,
    at_sale: AnyArray | None = None,
    short: list[AnyArray] | None = None,
) -> Settlement:
    """`value` runs from 1 along its first axis, and the terms broadcast with its others.

    If it ends before a sale is due, all is sold at its end. `at_sale` is what a sale gets, if
    that is not `value`. A floating `rate` has a first axis too: its mean up to each step.
    `short` is what the short positions are worth, as quoted and in a sale.
    """
    xp = value.__array_namespace__()
    time = (xp.arange(steps + 1, dtype=value.dtype) / steps).reshape(-1, *[1] * (value.ndim - 1))
    rate = xp.reshape(rate, (1,) * (value.ndim - xp.ndim(rate)) + xp.shape(rate))
    backing = value
    if short is not None:  # the margin is also due on both sides of what is short
        share = xp.maximum(margin.maintenance, 0)
        backing = xp.where(
            xp.isinf(margin.maintenance), xp.inf, value - 2 * share / (1 - share) * short[0]
        )
    under = cover(backing[: steps + 1], rate[: steps + 1], time) < margin.barrier(
        xp.asarray(loan, value.dtype)
    )
    called = under.any(axis=0)
    last = margin.last_step(xp.where(called, under.argmax(axis=0), steps + 1), steps)
    last = xp.minimum(last, len(value) - 1)
    final = at_step(value if at_sale is None else at_sale, last)
    end = margin.settle(final, called, last.astype(value.dtype) / steps, loan, at_step(rate, last))
    if short is None:
        return end
    return end._replace(
        equity=end.equity - 2 * margin.slippage * called * (1 + loan) * at_step(short[1], last)
    )
