"""Linear rules on the mix w:

    lower ≤ w ≤ upper,    least ≤ rows·w ≤ most.

The first row is the budget, Σw = 1, and each other is a group. With a price for each row, a linear
function's maximum over the rules falls apart into one for each asset and row: that is the proof.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._types import Flag, Index, Scalar, Vector

PerRow = Float[Array, " m"]
_MOST_REPAIRS = 200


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

    def repaired(
        self, mixes: Float[Array, "mixes n"], precision: float = 0.5
    ) -> Float[Array, "mixes n"]:
        """Near-duplicates leave sums a little off their bounds; the free shares make that up,
        to that `precision` of the `rounding`."""

        def missed(mixes: Float[Array, "mixes n"]) -> Float[Array, "mixes m"]:
            sums = mixes @ self.rows.T
            return jnp.clip(sums, self.least[None], self.most[None]) - sums

        free = (mixes > self.lower[None]) & (mixes < self.upper[None])
        movable = free.astype(mixes.dtype) @ self.rows.T

        def is_off(carry: tuple[Array, Index]) -> Flag:
            off = (jnp.abs(missed(carry[0])) > precision * self.rounding) & (movable > 0)
            return jnp.any(off) & (carry[1] < _MOST_REPAIRS)

        def repair_worst_row(carry: tuple[Array, Index]) -> tuple[Array, Index]:
            each = jnp.where(movable > 0, missed(carry[0]) / jnp.maximum(movable, 1), 0)
            row = jnp.argmax(jnp.abs(each) * movable, axis=1)
            moved = carry[0] + jnp.take_along_axis(each, row[:, None], 1) * self.rows[row] * free
            return jnp.clip(moved, self.lower[None], self.upper[None]), carry[1] + 1

        return lax.while_loop(is_off, repair_worst_row, (mixes, jnp.array(0)))[0]

    def linear_maximum(self, slope: Vector, prices: PerRow) -> Scalar:
        """An upper bound on slope·w, valid at any `prices` and exact at the optimal ones."""
        surplus = slope - prices @ self.rows
        of_assets = jnp.maximum(surplus * self.lower, surplus * self.upper)
        return jnp.sum(of_assets) + jnp.sum(jnp.maximum(prices * self.least, prices * self.most))
