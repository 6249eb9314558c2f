"""What is asked of the card, and the one contract that it offers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from popl_jax._lending.limits.lending_value import LendingValue
from popl_jax._lending.margin.settlement import delay_in_steps
from popl_jax._lending.pricing.pool import client_weights
from popl_jax._lending.pricing.post_rate import PostedRate
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.period import Period
from popl_jax._util import Floats, InputError, checks

TAIL_DF = 5
BUFFER = 0.1  # the fall that a new loan must bear without a call


@dataclass(frozen=True, kw_only=True)
class Terms:
    alpha: Any
    funding_rate: Any
    limit: float
    share: float
    maintenance: float
    delay: int | str
    slippage: float
    constraints: Constraints | None
    seed: int
    clients: Any = None
    rival_rate: Any = None

    def checked(self, per_year: float | None) -> tuple[Floats, Floats]:
        """The distinct α in rising order, and the share of the clients at each."""
        typed = checks.axis("alpha", checks.risk_levels(self.alpha))
        checks.positive("limit", self.limit)
        checks.seed(self.seed)
        delay_in_steps(self.delay, per_year)
        for name in ("share", "maintenance", "slippage"):
            if checks.fraction(name, getattr(self, name)) == 1:
                raise InputError(f"{name} must be under 1.")
        alpha, places = np.unique(typed, return_inverse=True)
        if self.clients is None:
            return alpha, client_weights(None, alpha.size)
        return alpha, np.bincount(places, client_weights(self.clients, typed.size)).astype(float)

    @property
    def is_under_margin(self) -> bool:
        """Whether the loan that was asked for would be called on its first day."""
        return 1 / (1 + self.limit) < self.maintenance * (1 - 1e-14)

    @property
    def roomy_limit(self) -> float:
        """The limit that was given, or if smaller the largest that leaves `BUFFER` above the
        margin.
        """
        lent = (1 - BUFFER) * (1 - self.maintenance)
        return min(self.limit, math.floor(100 * lent / (1 - lent) + 1e-9) / 100)

    def secured(self, values: LendingValue | None, count: int) -> tuple[Floats, Floats]:
        """The loan and the margin for each mix, in figures that can be written in a contract."""
        loan, margin = np.full(count, self.roomy_limit), np.full(count, self.maintenance)
        if values is None:
            return loan, margin
        loan = np.where(values.limit < loan, np.floor(100 * values.limit) / 100, loan)
        own = np.ceil(100 * values.maintenance) / 100
        return loan, np.where((values.maintenance > margin) & (loan > 0), own, margin)


@dataclass(frozen=True)
class Contract:
    """One rate for all. The arrays have an entry for each α."""

    rate: float
    alpha: Floats
    loan: Floats
    maintenance: Floats
    clients: Floats
    ceiling: Floats  # or a rival's rate, if that is lower
    other_rates: Floats  # to compare with, rising; `rate` is among them

    @classmethod
    def of(cls, posted: PostedRate, maintenance: Floats, period: Period) -> "Contract":
        """The posted rate to the basis point, and a few others to compare it with."""
        step, rival = 1e-4 * (period.years or 1), posted.rival_rate
        ceiling = posted.ceiling if rival is None else np.minimum(posted.ceiling, rival)

        def written(rate: float) -> float:
            """The rate rounded to a basis point, visibly below its borrowers' ceilings."""
            takers = rate < ceiling
            highest = round(ceiling[takers].min() / step) - 1
            near = min(round(rate / step), highest) * step
            return near if near > posted.floor and ((near < ceiling) == takers).all() else rate

        rate, best = written(posted.rate), written(posted.best_rate)
        top = float(ceiling[posted.borrows].max())
        others = [(posted.floor + rate) / 2, (rate + best) / 2, best, (max(rate, best) + top) / 2]
        apart = {round(x / step): x for x in (*map(written, others), rate)}
        rates = np.sort([*apart.values()])
        return cls(rate, posted.alpha, posted.limit, maintenance, posted.clients, ceiling, rates)

    def borrows_at(self, rate: float) -> np.ndarray:
        return (rate < self.ceiling) & (self.loan * self.clients > 0)

    @property
    def borrows(self) -> np.ndarray:
        return self.borrows_at(self.rate)

    @property
    def weights(self) -> Floats:
        """The share of each α among the clients who borrow."""
        return self.clients * self.borrows / (self.clients @ self.borrows)
