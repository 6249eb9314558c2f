"""The margin rule, for simulated paths and for history. It takes NumPy or JAX arrays.

With V the value of what was bought, from 1, the assets are (1 + M)·V and the debt is M·(1 + L·t),
where t is the share of the term. The call comes at the first step at which equity is under a share
m of the assets, which is when

    cover = V/(1 + L·t)  <  M/((1 + M)·(1 − m)) = barrier.

Nobody tops up. All is sold `delay` steps later, less `slippage`, and interest runs until then.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Settlement(NamedTuple):
    """For each unit of the borrower's own capital."""

    called: Any
    elapsed: Any  # the share of the term for which interest ran
    equity: Any  # what is left after the debt; under 0 it is the lender's loss


def cover(value: Any, rate: Any, time: Any) -> Any:
    return value * (1 / (1 + rate * time))


class Margin(NamedTuple):
    maintenance: Any
    delay: Any
    slippage: Any

    def barrier(self, loan: Any) -> Any:
        exact = loan / ((1 + loan) * (1 - self.maintenance))
        # Exactly at the margin is no call, whichever way the division was rounded.
        return exact * (1 - 8 * jnp.finfo(exact.dtype).eps)

    def last_step(self, first: Any, steps: int) -> Any:
        """That of the sale, or of the term's end. `first` is the call's, or beyond `steps`."""
        return steps + (first <= steps) * (first + self.delay - steps)

    def settle(self, value: Any, called: Any, elapsed: Any, loan: Any, rate: Any) -> Settlement:
        """With the `value` at the last step."""
        sold = (1 + loan) * value * (1 - self.slippage * called)
        return Settlement(called, elapsed, sold - loan * (1 + rate * elapsed))
