"""The feasible set and what it costs to stand in it.

    0 ≤ x ≤ cap,    floor ≤ Σx ≤ 1 + M,    loan = Σx − 1
    interest = L·max(loan, 0) + D·min(loan, 0)

The floor is 1, or 0 where capital may stay in the bank at a deposit rate D ≤ L. Solvers know the
set only through `project`, `box` (its slacks) and `linear_maximum`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._control import repeat_while
from ._types import AnyArray, Flag, Index, Mask, Scalar, Vector

# Newton needs two or three; the rest is enough to bisect through a float64.
_MAX_PROJECTION_STEPS = 120


def best_loan(value: AnyArray, rate: AnyArray, limit: AnyArray, deposit_rate: AnyArray) -> AnyArray:
    """The loan that suits an investment worth `value` a unit. Takes NumPy or JAX arrays."""
    loan = (value > rate) * limit
    return loan if deposit_rate is None else loan - (value < deposit_rate)


def quick_sum(values: Vector) -> Scalar:
    """The sum as a dot product, since XLA does not vectorise a sum along each lane on a CPU."""
    return values @ jnp.ones(values.shape, values.dtype)


class Box(NamedTuple):
    """The region as a simplex in a box: holdings, then unused loan, then deposit, sum to 1 + M."""

    bank_rates: Float[Array, "2"]
    widths: Float[Array, " n+2"]


class Projection(NamedTuple):
    weights: Vector
    price: Scalar  # the multiplier of Σx: what one more unit of money is worth


class PriceSearch(NamedTuple):
    """Newton's method within a bracket, for the change in the price of money."""

    shift: Scalar
    proposal: Scalar
    low: Scalar
    high: Scalar
    done: Flag
    steps: Index

    @classmethod
    def fresh(cls, dtype: jnp.dtype) -> "PriceSearch":
        zero, far = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        return cls(zero, zero, -far, far, jnp.array(False), jnp.array(0))


class Region(NamedTuple):
    rate: Scalar
    limit: Scalar
    cap: Vector | None = None
    deposit_rate: Scalar | None = None

    @property
    def floor(self) -> float:
        return 1.0 if self.deposit_rate is None else 0.0

    @property
    def rounding(self) -> Scalar:
        """How far rounding can move Σx: a few hundred additions' worth, less in float32."""
        eps = jnp.finfo(self.limit.dtype).eps
        return (256 if eps < 1e-10 else 8) * eps * (1 + self.limit)

    def is_valid(self) -> Flag:
        """Whether the rates, the limit and the caps make sense. Traced values cannot raise."""
        valid = (self.rate >= 0) & (self.limit >= 0) & jnp.isfinite(self.rate + self.limit)
        if self.deposit_rate is not None:
            valid &= jnp.isfinite(self.deposit_rate) & (self.deposit_rate <= self.rate)
        if self.cap is not None:
            valid &= jnp.all(self.cap >= 0) & (jnp.sum(self.cap) >= self.floor - self.rounding)
        return valid

    def clip(self, point: Vector) -> Vector:
        return jnp.clip(point, 0, self.cap)

    def tight_cap(self) -> Vector:
        """The caps, made finite: no holding can exceed the largest total."""
        assert self.cap is not None
        return jnp.minimum(self.cap, 1 + self.limit)

    def loan(self, weights: Vector) -> Scalar:
        """Σx − 1, reported as exactly 0 or M when it is within rounding of them."""
        loan = jnp.sum(weights) - 1
        loan = jnp.where(jnp.abs(loan - self.limit) <= self.rounding, self.limit, loan)
        return jnp.where(jnp.abs(loan) <= self.rounding, 0, loan)

    def bank_rate(self, loan: Scalar) -> Scalar:
        if self.deposit_rate is None:
            return self.rate
        return jnp.where(loan > 0, self.rate, self.deposit_rate)

    def interest(self, loan: Scalar) -> Scalar:
        return self.bank_rate(loan) * loan

    def contains(self, weights: Vector) -> Flag:
        loan = self.loan(weights)
        inside = jnp.all(self.clip(weights) == weights)
        return inside & (loan >= self.floor - 1) & (loan <= self.limit)

    def box(self, n: int) -> Box:
        holdings = jnp.full(n, jnp.inf, self.limit.dtype) if self.cap is None else self.tight_cap()
        deposit_rate = self.rate if self.deposit_rate is None else self.deposit_rate
        return Box(
            jnp.stack([self.rate, deposit_rate]),
            jnp.concatenate([holdings, jnp.stack([self.limit, 1 - self.floor])]),
        )

    def worth(self, value: Scalar) -> Scalar:
        """The best return from an investment worth `value` a unit, in any allowed amount."""
        loan = best_loan(value, self.rate, self.limit, self.deposit_rate)
        return value * (1 + loan) - self.interest(loan)

    def linear_maximum(self, slope: Vector, price: Scalar) -> Scalar:
        """An upper bound on slope·y − interest over the region; exact without caps.

        With caps it is the knapsack's dual, valid at any `price` of money and exact at the
        optimal one. Solvers know that price, which spares a sort.
        """
        bound = self.worth(jnp.max(slope))
        if self.cap is not None:
            for level in (price, self.rate, self.deposit_rate):
                if level is not None:
                    surplus = self.tight_cap() @ jnp.maximum(slope - level, 0)
                    bound = jnp.fmin(bound, self.worth(level) + surplus)
        return bound

    def surplus(self, slope: Vector, price: Scalar, inside: Mask) -> Vector:
        """The amount by which each asset's slope beats the price of money among the assets
        `inside`.
        """
        best = jnp.max(jnp.where(inside, slope, -jnp.inf))
        level = best if self.cap is None else jnp.fmin(price, best)
        if self.deposit_rate is not None:
            level = jnp.maximum(level, self.deposit_rate)
        return slope - level if self.cap is None else jnp.where(self.cap > 0, slope - level, -1e9)

    def refined(
        self,
        search: PriceSearch,
        point: Vector,
        reach: Vector,
        price: Scalar,
        least_reach: Scalar,
        stiffness: Scalar | float = 0.0,
        anchor: Scalar | float = 0.0,
        floor: Scalar | None = None,
    ) -> PriceSearch:
        """One step toward the minimum of

            Σ (x − point)²/(2·reach) − price·Σx + interest + stiffness·(Σx − anchor)²/2.

        The answer is x = clip(point − shift·reach) for one number, `shift`: the change in the
        price of money. Σx is piecewise linear in it, so Newton's method is exact as soon as it
        stands on the right piece. Nothing is sorted, and `price` is a warm start. Once the search
        is done, further steps leave its `shift` as it is.
        """
        eps, shift = jnp.finfo(point.dtype).eps, search.proposal
        moved = point - shift * reach
        total = quick_sum(held := self.clip(moved))
        # Where every holding is at a bound Σx is flat; a slight slope keeps the step defined.
        slope = quick_sum(jnp.where(held == moved, reach, 0))
        slope = jnp.maximum(slope, eps ** (1 / 3) * least_reach)

        def total_at(rate: Scalar) -> Scalar:
            pull = price + shift - rate + stiffness * anchor
            return (total + slope * pull) / (1 + slope * stiffness)

        wanted = jnp.clip(total_at(self.rate), 1, 1 + self.limit)
        if self.deposit_rate is not None:
            saving = jnp.clip(
                total_at(self.deposit_rate), self.floor if floor is None else floor, 1
            )
            wanted = jnp.where(saving < 1, saving, wanted)
        excess = total - wanted
        low = jnp.where(excess > 0, shift, search.low)
        high = jnp.where(excess > 0, search.high, shift)
        newton = shift + excess / slope
        proposal = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        noise = 8 * eps * (wanted + slope * jnp.abs(shift))
        done = ~(jnp.abs(excess) > noise) | ~((low < proposal) & (proposal < high))
        done |= search.steps + 1 >= _MAX_PROJECTION_STEPS
        return PriceSearch(
            shift, jnp.where(done, shift, proposal), low, high, done, search.steps + 1
        )

    def project(self, point: Vector, reach: Vector, price: Scalar, *more: Scalar) -> Projection:
        """Project the point onto the region.

        `more` are the `stiffness`, the `anchor` and the `floor`.
        """
        found = repeat_while(
            lambda search: ~search.done,
            lambda search: self.refined(search, point, reach, price, jnp.min(reach), *more),
            PriceSearch.fresh(point.dtype),
            block=4,
        )
        return Projection(self.clip(point - found.shift * reach), price + found.shift)
