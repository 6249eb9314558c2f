"""Linear rules on the mix w:

    lower ≤ w ≤ upper,    least ≤ rows·w ≤ most.

The first row is the budget, Σw = 1, and each other is a group. With a price for each row, a linear
function's maximum over the rules falls apart into one for each asset and row: that is the proof.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._types import Flag, Scalar, Vector

PerRow = Float[Array, " m"]


class Rules(NamedTuple):
    lower: Vector
    upper: Vector
    rows: Float[Array, "m n"]
    least: PerRow
    most: PerRow

    @property
    def rounding(self) -> float:
        """How far a sum of shares may miss its bound."""
        eps = float(jnp.finfo(self.lower.dtype).eps)
        return (4096 if eps < 1e-10 else 32) * eps

    def hold_for(self, mix: Vector) -> Flag:
        sums = self.rows @ mix
        inside = (sums >= self.least - self.rounding) & (sums <= self.most + self.rounding)
        return jnp.all(inside) & jnp.all((mix >= self.lower) & (mix <= self.upper))

    def linear_maximum(self, slope: Vector, prices: PerRow) -> Scalar:
        """An upper bound on slope·w, valid at any `prices` and exact at the optimal ones."""
        surplus = slope - prices @ self.rows
        of_assets = jnp.maximum(surplus * self.lower, surplus * self.upper)
        return jnp.sum(of_assets) + jnp.sum(jnp.maximum(prices * self.least, prices * self.most))
