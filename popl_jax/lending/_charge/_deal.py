"""What a borrower does with a posted rate, shared by the stress test and the backtest."""

from typing import NamedTuple

import numpy as np

from ..._base import Floats
from ...core._problem import best_loan


class Deal(NamedTuple):
    loan: Floats
    interest: Floats
    margin: Floats  # the lender's, if the loan is repaid

    @classmethod
    def struck(cls, ceiling: Floats, rate: Floats, limit: Floats, funding_rate: float) -> "Deal":
        """Broadcasts. No ceiling is above a NaN rate, so no offer means no loan."""
        loan = best_loan(ceiling, rate, limit, None)
        interest = loan * np.nan_to_num(rate)
        return cls(loan, interest, interest - loan * funding_rate)

    @property
    def debt(self) -> Floats:
        return self.loan + self.interest

    def levered(self, mix_return: Floats) -> Floats:
        """The return on own capital when the mix returns `mix_return`."""
        return (1 + self.loan) * mix_return - self.interest


def paid_for_trades(mixes: Floats, outcomes: Floats, costs: Floats, deal: Deal) -> Floats:
    """What each period's trades cost, for each unit of that period's capital.

    `deal` is policies by periods by α by limits. The first purchase is free, as in a plan, and so
    is that of the borrower who follows a ruined one.
    """
    paid, held, alive = np.zeros(deal.loan.shape), np.zeros(()), np.zeros((), bool)
    for period, (mix, outcome) in enumerate(zip(mixes, outcomes, strict=True)):
        wanted = (1 + deal.loan[:, period, ..., None]) * mix[:, None]
        paid[:, period] = alive * (np.abs(wanted - held) @ costs)
        equity = 1 + wanted @ outcome - deal.interest[:, period] - paid[:, period]
        alive = equity > 0
        held = wanted * (1 + outcome) / np.where(alive, equity, 1)[..., None]
    return paid
