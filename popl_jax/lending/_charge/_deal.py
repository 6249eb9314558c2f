"""What a borrower does with a posted rate, shared by the stress test and the backtest."""

from typing import Any, NamedTuple

import numpy as np

from ..._base import Floats
from ...core._problem import best_loan


class Deal(NamedTuple):
    loan: Floats
    interest: Floats
    margin: Floats  # the lender's, if the loan is repaid

    @classmethod
    def struck(cls, ceiling: Floats, rate: Floats, limit: Floats, funding_rate: Any) -> "Deal":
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
