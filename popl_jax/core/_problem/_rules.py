"""Rules on the mix w. The linear ones are

    lower ≤ w ≤ upper,    least ≤ rows·w ≤ most,

where the first row is the budget, Σw = 1. With a price for each row, a linear function's maximum
over them falls apart into one for each asset and row: that is the proof.

A fee or a cap on short positions has a kink at 0, and a limit on turnover has one at the previous
weights. Cutting each weight into pieces at its kinks makes those linear too. A limit on tracking
error is a second-order cone, which only the general solver takes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._types import AnyArray, Flag, Index, Scalar, Vector

PerRow = Float[Array, " m"]
_MOST_REPAIRS = 200


class Rules(NamedTuple):
    lower: Vector
    upper: Vector
    rows: Float[Array, "m n"]
    least: PerRow
    most: PerRow
    short_fee: Vector | None = None
    max_short: Scalar | None = None
    previous: Vector | None = None
    max_turnover: Scalar | None = None
    benchmark: Vector | None = None
    max_tracking_error: Scalar | None = None

    @property
    def has_kinks(self) -> bool:
        return any(x is not None for x in (self.short_fee, self.max_short, self.max_turnover))

    def fee(self, weights: AnyArray) -> AnyArray:
        """The fees on the short positions of portfolios whose assets are on the last axis."""
        if self.short_fee is None:
            return 0 * weights[..., 0]
        return -(weights * (weights < 0)) @ self.short_fee

    def in_pieces(self) -> tuple["Rules", AnyArray]:
        """Linear rules on the pieces, and the fee that a unit of each saves. NumPy's will do.

        Each weight is the sum of its pieces, which are laid out one set of assets after another.
        Filling them out of order only overstates the fee, the shorts and the turnover.
        """
        xp, zero = self.lower.__array_namespace__(), 0 * self.lower
        kinks = [zero] * (self.short_fee is not None or self.max_short is not None)
        if self.max_turnover is not None:
            assert self.previous is not None
            at = self.previous
            kinks = [xp.minimum(at, 0), xp.maximum(at, 0)] if kinks else [at]
        starts, ends = xp.stack([zero - xp.inf, *kinks]), xp.stack([*kinks, zero + xp.inf])

        def pieces(weights: AnyArray) -> AnyArray:
            inside = [xp.minimum(xp.maximum(x[None], starts), ends) for x in (weights, zero)]
            return xp.reshape(inside[0] - inside[1], (-1,))

        is_short, lower, upper = (
            xp.astype(ends <= 0, zero.dtype),
            pieces(self.lower),
            pieces(self.upper),
        )
        rows, most = [xp.tile(self.rows, (1, len(ends)))], [self.most]
        if self.max_short is not None:
            rows, most = [*rows, -is_short.reshape(1, -1)], [*most, self.max_short.reshape(1)]
        if self.max_turnover is not None:
            slopes = 0.5 - xp.astype(ends <= at[None], zero.dtype)
            rows = [*rows, slopes.reshape(1, -1)]
            most = [*most, (self.max_turnover - xp.sum(xp.abs(at)) / 2).reshape(1)]
        far = -1 - xp.sum(xp.maximum(xp.abs(lower), xp.abs(upper)))
        least = xp.concat([self.least, *[far.reshape(1)] * (len(most) - 1)])
        fee = zero if self.short_fee is None else self.short_fee
        return Rules(lower, upper, xp.concat(rows), least, xp.concat(most)), (
            is_short * fee[None]
        ).reshape(-1)

    @property
    def rounding(self) -> float:
        """How far a sum of shares may miss its bound."""
        eps = float(jnp.finfo(self.lower.dtype).eps)
        return (4096 if eps < 1e-10 else 32) * eps

    def hold_for(self, mix: Vector) -> Flag:
        """Whether the linear ones do."""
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
        movable = free.astype(mixes.dtype) @ self.rows.T**2

        def is_off(carry: tuple[Array, Index]) -> Flag:
            off = (jnp.abs(missed(carry[0])) > precision * self.rounding) & (movable > 0)
            return jnp.any(off) & (carry[1] < _MOST_REPAIRS)

        def repair_worst_row(carry: tuple[Array, Index]) -> tuple[Array, Index]:
            each = jnp.where(movable > 0, missed(carry[0]) / jnp.where(movable > 0, movable, 1), 0)
            row = jnp.argmax(jnp.abs(each) * movable, axis=1)
            moved = carry[0] + jnp.take_along_axis(each, row[:, None], 1) * self.rows[row] * free
            return jnp.clip(moved, self.lower[None], self.upper[None]), carry[1] + 1

        return lax.while_loop(is_off, repair_worst_row, (mixes, jnp.array(0)))[0]

    def linear_maximum(self, slope: Vector, prices: PerRow) -> Scalar:
        """An upper bound on slope·w, valid at any `prices` and exact at the optimal ones."""
        surplus = slope - prices @ self.rows
        of_assets = jnp.maximum(surplus * self.lower, surplus * self.upper)
        return jnp.sum(of_assets) + jnp.sum(jnp.maximum(prices * self.least, prices * self.most))


def most_short(lower: AnyArray, max_short: AnyArray | None) -> AnyArray:
    """The most that the short positions of a mix can add up to."""
    xp = lower.__array_namespace__()
    total = -xp.sum(xp.minimum(lower, 0)) + 0
    return total if max_short is None else xp.minimum(total, max_short)
