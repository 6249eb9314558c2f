"""An account as a plain table of asset and value, for its owner to correct and pass back.

What could not be read has no value and a note, so the table is refused until it is filled in.
"""

import numpy as np
import pandas as pd

from .account import Account
from .sections import Statement
from .table import MONEY, SUMS

_CASH = "Cash"


def _table(rows: list[tuple[str, float, str]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=["asset", "value", "note"])
    return table if table["note"].any() else table.drop(columns="note")


def plain_table(account: Account) -> pd.DataFrame:
    """A row for each asset, one for the cash or loan if it is known, and one for each warning."""
    held = account.holdings
    if held is not None and not held.in_money:
        shares = held.values | held.left_out | {_CASH: held.cash}
        return pd.DataFrame({"asset": [*shares], "value": [f"{x:.6%}" for x in shares.values()]})
    values: dict[str, float] = {}
    open_rows, cash = [], account.given_balance
    for entry in account.entries:
        written = f"{entry.written:,.2f} {entry.currency}".strip()
        if entry.kind in SUMS and entry.fault:
            note = f"Row {entry.row}: {entry.fault} Add what is missing, and delete this row."
            open_rows.append(("Unexplained difference", np.nan, note))
        elif entry.fault or entry.kind == "unexplained":
            name = _CASH if entry.kind in MONEY else entry.name or f"Row {entry.row}"
            open_rows.append((name, np.nan, f"Row {entry.row}: {entry.fault or entry.caution}"))
        elif entry.kind in ("position", *MONEY) and np.isnan(entry.amount):
            name = _CASH if entry.kind in MONEY else entry.name
            open_rows.append((name, np.nan, f"Write {written} in the account's currency."))
        elif entry.kind == "position":
            values[entry.name] = values.get(entry.name, 0) + entry.amount
        elif entry.kind in MONEY:
            cash = (cash or 0) + entry.amount
    if held is None and not open_rows:
        open_rows = [
            ("Unexplained difference", np.nan, f"{account.faults[0]} Then delete this row.")
        ]
    if held is not None and not held.cash_is_known and cash is not None:
        open_rows.append(("Margin loan", np.nan, "Write what you owe, or 0."))
    elif held is not None and held.cash_is_known:
        cash = held.cash
    values |= {} if cash is None else {_CASH: cash}
    return _table([*((name, round(x, 6), "") for name, x in values.items()), *open_rows])


def blank_table(statement: Statement) -> pd.DataFrame:
    """The rows of a file whose columns cannot be told apart, each with a value to fill in."""
    rows = []
    for section in statement.sections:
        for row, numbers, cells in zip(
            section.body.index, section.numbers, section.texts, strict=True
        ):
            if np.isfinite(numbers).any():
                name = next(
                    (x for x, number in zip(cells, numbers, strict=True) if x and np.isnan(number)),
                    "",
                )
                rows.append(
                    (row, name or f"Row {row}", f"Row {row}: {' | '.join(statement.lines[row])}")
                )
    return _table([(name, np.nan, note) for _, name, note in sorted(rows)])
