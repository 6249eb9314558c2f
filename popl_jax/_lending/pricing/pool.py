"""One rate L for clients who choose for themselves.

Client i borrows if L < θᵢ, and gains Mᵢ·(θᵢ − L). Between two neighbouring θ the same clients
borrow, so there the lender's gain G is concave and rising, and the borrowers' gain B is a falling
line. Then G^share·B^(1 − share) has one peak in each piece, where

    share·G′·B + (1 − share)·G·B′ = 0,

or else at an end. At share 0 that is where G is 0, the floor; at share 1 it is the piece's top.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from popl_jax._util import Floats, InputError, checks

from .losses import Lender

# Of the scale. A borrower takes no loan at the ceiling itself, which is known only to its gap.
UNDERCUT = 1e-7
_MOST_STEPS = 100


class Gains(NamedTuple):
    lender: Floats
    borrower: Floats
    lender_slope: Floats
    lent: Floats  # which is minus the borrowers' slope


@dataclass(frozen=True)
class Pool:
    lender: Lender
    most: Floats  # θ, the rate under which each client borrows
    limit: Floats
    clients: Floats  # their weights, which sum to 1
    scale: float

    def borrows(self, rate: Floats) -> np.ndarray:
        return (np.asarray(rate)[..., None] < self.most) & (self.limit > 0)

    def gains(self, rate: Floats) -> Gains:
        """The lender's and the borrowers' gains, for a flat array of rates."""
        lent, rates = self.borrows(rate) * self.clients * self.limit, rate[:, None]
        margin, slope = self.lender.margin(rates, self.limit), self.lender.repaid(rates, self.limit)
        each = margin, self.most - rates, slope, 1
        return Gains(*((lent * x).sum(axis=1) for x in each))

    @cached_property
    def pieces(self) -> tuple[Floats, Floats]:
        """The least and the most rate of each piece in which someone borrows."""
        ends = np.unique(self.most[(self.clients * self.limit > 0) & (self.most > 0)])
        checks.fits_in_memory(160 * ends.size * self.most.size, "Give fewer alphas.", "The pool")
        low, high = np.append(0, ends)[:-1], ends - UNDERCUT * self.scale
        return low[low <= high], high[low <= high]

    def _peaks(self, share: float) -> Floats:
        """The best rate in each piece, by Newton's method inside a bracket that each step narrows.

        The lender's gain G is taken as linear in each step.
        """
        low, high = self.pieces

        def step_from(rate: Floats) -> Floats:
            lender, borrower, slope, lent = self.gains(rate)
            return share * borrower / lent - (1 - share) * lender / np.maximum(slope, 1e-300)

        at_top = step_from(high) >= 0
        rate = low = np.where(at_top, high, low)
        for _ in range(_MOST_STEPS):
            step = step_from(rate)
            low, high = np.where(step > 0, rate, low), np.where(step > 0, high, rate)
            if (np.minimum(np.abs(step), high - low) <= 1e-14 * (1 + rate)).all():
                break
            ahead = rate + step
            rate = np.where((low <= ahead) & (ahead <= high), ahead, (low + high) / 2)
        return rate

    @cached_property
    def _pays(self) -> np.ndarray:
        """For each piece, whether the lender gains somewhere in it."""
        return self.gains(self.pieces[1]).lender > 0

    def best(self, share: float) -> float:
        """The rate that is best for this `share`; NaN if no rate pays both sides."""
        if not self._pays.any():
            return np.nan
        rates = self._peaks(share)[self._pays]
        lender, borrower, _, _ = self.gains(rates)
        return float(rates[np.argmax(np.maximum(lender, 0) ** share * borrower ** (1 - share))])

    def floor(self) -> float:
        """The pool's break-even rate; or if it has none, the lowest at which any one loan breaks
        even.
        """
        if self._pays.any():
            return self.best(0.0)
        return float(self.lender.floor(self.limit)[self.clients > 0].min())


def client_weights(clients: Any, count: int | None = None) -> Floats:
    weights = np.ones(count or 1) if clients is None else checks.non_negative("clients", clients)
    if weights.ndim != 1 or count not in (None, weights.size) or not weights.any():
        each = "each alpha" if count is None else f"each of the {count} alphas"
        raise InputError(f"clients must be one weight for {each}, and the weights cannot all be 0.")
    return weights / weights.sum()
