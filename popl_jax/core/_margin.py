"""The margin rule, for simulated paths and for history. It takes NumPy or JAX arrays.

With V the value of what was bought, from 1, the assets are (1 + M)·V and the debt is M·(1 + L·t),
where t is the share of the term. The call comes at the first step at which equity is under a share
m of the assets, which is when

    cover = V/(1 + L·t)  <  M/((1 + M)·(1 − m)) = barrier.

An account with holdings h, negative if short, and debt D is called when Σ(h − m·|h|), valued at
that step and over (1 + L·t), is under D. Each position may have its own m. For one long holding
that is the same rule.

Nobody tops up. All is sold `delay` steps later, less `slippage`, and interest runs until then.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ._problem import AnyArray


class Settlement(NamedTuple):
    """For each unit of the borrower's own capital."""

    called: AnyArray
    elapsed: AnyArray  # the share of the term for which interest ran
    equity: AnyArray  # what is left after the debt; under 0 it is the lender's loss


def cover(value: AnyArray, rate: AnyArray, time: AnyArray) -> AnyArray:
    return value * (1 / (1 + rate * time))


def lowered(barrier: AnyArray, terms: int = 0) -> AnyArray:
    """Exactly at the margin is no call, however a sum of so many `terms` was rounded."""
    return barrier - abs(barrier) * ((8 + terms) * jnp.finfo(barrier.dtype).eps)


def owed(debt: AnyArray, rate: AnyArray, time: AnyArray) -> AnyArray:
    return debt * (1 + rate * time)


def pledged(holdings: AnyArray, maintenance: AnyArray) -> AnyArray:
    """What they count for against the debt."""
    return holdings - maintenance * abs(holdings)


def proceeds(holdings: AnyArray, slippage: AnyArray) -> AnyArray:
    """What they fetch in a forced sale; a short costs more to buy back."""
    return holdings - slippage * abs(holdings)


class Margin(NamedTuple):
    maintenance: AnyArray
    delay: AnyArray
    slippage: AnyArray

    def barrier(self, loan: AnyArray) -> AnyArray:
        return lowered(loan / ((1 + loan) * pledged(1.0, self.maintenance)))

    def last_step(self, first: AnyArray, steps: AnyArray) -> AnyArray:
        """That of the sale, or of the term's end. `first` is the call's, or beyond `steps`."""
        return steps + (first <= steps) * (first + self.delay - steps)

    def settle(
        self, value: AnyArray, called: AnyArray, elapsed: AnyArray, loan: AnyArray, rate: AnyArray
    ) -> Settlement:
        """With the `value` at the last step."""
        sold = (1 + loan) * value * (1 - self.slippage * called)
        return Settlement(called, elapsed, sold - owed(loan, rate, elapsed))
