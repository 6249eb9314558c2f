"""An amount in a statement, with the role that it was given."""

from dataclasses import dataclass

import numpy as np

_ROLES = {"pending": "cash", "unsigned": "cash or loan", "equity": "total"}


@dataclass
class Entry:
    row: int
    # "position", "lot", "ignored", "unexplained", or one of `MONEY` or `SUMS`
    kind: str
    name: str
    written: float  # in `currency`
    currency: str = ""  # empty for the account's own
    amount: float = np.nan  # in the account's currency, once the rates are known
    shares: float = np.nan
    quoted_in: str = ""
    account: str = ""
    section: int = 0
    in_summary: bool = False
    group: tuple[str, ...] = ()  # its heading and asset class, by which subtotals go
    is_estimated: bool = False
    matches_price: bool = False  # whether its table's values were checked against its prices
    note: str = ""
    caution: str = ""  # for a warning
    fault: str = ""  # for a refusal

    @property
    def role(self) -> str:
        """The kind, in the few words that a reader is shown."""
        return _ROLES.get(self.kind, self.kind)

    def ignore(self, reason: str) -> None:
        self.kind, self.note = "ignored", reason

    def __str__(self) -> str:
        amount = self.written if np.isnan(self.amount) else self.amount
        return f"row {self.row} ({self.name!r}" + f", {amount:,.2f}" * bool(amount == amount) + ")"
