"""`Holdings`: one account as it stands today."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from popl_jax._results import display, quantities

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Holdings:
    """One account's positions and cash, as `load_holdings` reads them.

    `values` maps each asset to its value, and negative `cash` is a loan.

    Attributes:
        shares: the number of shares of each asset, where the file gives it.
        in_money: false if the file had percentages. The amounts are then shares of the account.
        left_out: the values of holdings that are set aside. They are not traded, but they count
            as collateral, or as a liability if they are short.
        read: which columns were taken for what.
        cash_is_known: false if the file does not show whether there is a loan.
        currency: the account's, if the file shows it.
        exchange_rates: what a unit of each other currency is worth in that one.
        quoted_in: the currency of each asset's price, where the file shows it.
        reconciliation: whether the positions and the cash add up to the file's own totals.
        rows: the role of every row of the file that holds a number.

    Examples:
        >>> pj.Holdings({"AAA": 6000, "BBB": 4000}, cash=-2500).equity
        7500.0
    """

    values: dict[str, float]
    cash: float = 0.0
    shares: dict[str, float] = field(default_factory=dict)
    in_money: bool = True
    left_out: dict[str, float] = field(default_factory=dict)
    read: str = ""
    _is_bare: bool = False  # amounts alone, whose unit the file does not say
    _: KW_ONLY
    cash_is_known: bool = True
    currency: str | None = None
    exchange_rates: dict[str, float] = field(default_factory=dict)
    quoted_in: dict[str, str] = field(default_factory=dict)
    reconciliation: str = ""
    rows: pd.DataFrame | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"exchange_rates": {}, "quoted_in": {}} | state)  # new in 0.6

    @property
    def equity(self) -> float:
        """The values, those that are set aside, and the cash together."""
        return math.fsum([*self.values.values(), *self.left_out.values(), self.cash])

    def to_frame(self) -> pd.DataFrame:
        """One row for each asset.

        Examples:
            >>> pj.Holdings({"AAA": 6000, "BBB": 4000}).to_frame()["value"].tolist()
            [6000, 4000]
        """
        import pandas as pd

        shares = [self.shares.get(name, np.nan) for name in self.values]
        return pd.DataFrame(
            {"asset": [*self.values], "value": [*self.values.values()], "shares": shares}
        )

    def _summary(self) -> str:
        def written(amount: float) -> str:
            return f"{amount:,.2f}" if self.in_money else f"{amount:.2%}"

        count, worth = len(self.values), written(math.fsum(self.values.values()))
        rest = f"a loan of {written(-self.cash)}" if self.cash < 0 else f"cash {written(self.cash)}"
        if not self.cash_is_known:
            rest = (
                f"cash {written(self.cash)} but " * bool(self.cash) + "no mention of a margin loan"
            )
        aside = f", {written(sum(self.left_out.values()))} set aside" * bool(self.left_out)
        return f"{quantities.count(count, 'asset')} worth {worth}{aside}, and {rest}"

    def _repr_html_(self) -> str:
        written = quantities.sums if self.in_money else quantities.percents
        columns = {"asset": [*self.values], "value": written(self.values.values())}
        said = f"{self._summary()}." + f" Read with {self.read}." * bool(self.read)
        said += f" {self.reconciliation}"
        return display.page("Holdings:", said.strip(), display.table(columns, whole=True))

    def __repr__(self) -> str:
        return f"Holdings({self._summary()}{'; ' * bool(self.read)}{self.read})"
