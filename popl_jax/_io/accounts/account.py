"""One account of a broker's export: in one currency, reconciled, and with all that is wrong."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._util import DataWarning, InputError, listed, warn

from . import currencies, vocabulary
from .cells import grid_of
from .entries import Entry
from .holdings import Holdings
from .reconcile import reconcile
from .sections import Statement, statement_of
from .statement import Reading
from .table import MONEY, SUMS, Wishes

# How far a total may be off, as a share of the amounts that were not taken from the file.
_BY_LAST_PRICES, _BY_FILES_PRICES, _BY_GIVEN_RATES = 0.05, 0.005, 0.02
_COUNTED = ("position", *MONEY)


class Choice(NamedTuple):
    """Which account of a file is meant, and what its owner says beside the file."""

    account: str | None = None
    cash: float | None = None
    loan: float | None = None


@dataclass
class Account:
    entries: list[Entry]
    holdings: Holdings | None = None  # None if there are `faults`
    read: str = ""  # which columns and rows were taken for what
    reconciliation: str = ""
    faults: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    given_balance: float | None = None  # what the user's cash or loan added

    def checked(self, hint: str = "") -> Holdings:
        """Refuse the account if anything is wrong, and else warn of what deserves a look."""
        if self.holdings is None:
            more = f" There are {len(self.faults) - 3:,} more." * (len(self.faults) > 3)
            raise InputError(" ".join(self.faults[:3]) + more + hint)
        for caution in self.cautions:
            warn(caution, DataWarning)
        return self.holdings


def rows_frame(entries: list[Entry]) -> pd.DataFrame:
    """The entries as the table that `Holdings.rows` shows."""
    columns = {
        "row": [x.row for x in entries],
        "role": [x.role for x in entries],
        "name": [x.name for x in entries],
        "amount": [x.amount for x in entries],
        "note": [x.fault or x.caution or x.note for x in entries],
    }
    if len({x.account for x in entries} - {""}) > 1:
        columns = {"account": [x.account for x in entries]} | columns
    return pd.DataFrame(columns)


def statement_in(data: bytes, wishes: Wishes) -> Statement:
    grid, expected = grid_of(data, list(wishes.prices), wishes.hints, vocabulary.role)
    return statement_of(grid, wishes.hints.decimal, expected, wishes.prices)


def _chosen(reading: Reading, wanted: str | None) -> str:
    """The account that is meant: by its number or name, or by a part that only one has."""
    accounts = reading.accounts or [""]
    if wanted is None and len(accounts) == 1:
        return accounts[0]
    names = {x: [x, *sorted(reading.other_names.get(x, set()) - {""})] for x in accounts}
    shown = listed(accounts, lambda x: " ".join([repr(x), *(f"({y})" for y in names[x][1:])]), 12)
    if wanted is None:
        raise InputError(
            f"It holds {len(accounts)} accounts, which must not be added up, since each loan is "
            f"secured only by its own account's holdings: {shown}. Choose one with account= "
            "(--account)."
        )
    typed = wanted.casefold()
    exact = [x for x in accounts if typed in map(str.casefold, names[x])]
    found = exact or [x for x in accounts if any(typed in y.casefold() for y in names[x])]
    if len(found) != 1:
        has = f"It has {shown}" if accounts != [""] else "It names none, so leave account out"
        raise InputError(f"account={wanted!r} is not one of its accounts. {has}.")
    return found[0]


def _accept_if_converted(entries: list[Entry], counted: list[Entry]) -> None:
    """Assume one currency if the file itself adds up the values, unless its prices disagree."""
    whole = sum(x.written for x in counted)
    totals = [x for x in entries if x.kind in SUMS and np.isclose(x.written, whole, 1e-5)]
    if (
        totals
        and len({x.currency for x in counted} - {""}) > 1
        and not any(x.matches_price for x in counted)
    ):
        totals[
            0
        ].caution = (
            "it adds up the values as they stand, so they were taken to be already in one currency."
        )
        for entry in entries:
            entry.currency = ""


def _convert(
    account: Account, reading: Reading, wishes: Wishes
) -> tuple[str, dict[str, float], float]:
    """Set each amount in the account's currency. Returns that currency, the rates and the slack."""
    entries, given = account.entries, wishes.exchange_rates
    rates, counted = reading.rates | dict(given), [x for x in entries if x.kind in _COUNTED]
    _accept_if_converted(entries, counted)
    present = list(dict.fromkeys(x.currency for x in counted if x.currency and x.written))
    home = currencies.account_currency(present, rates, reading.currency)
    if question := currencies.lacking_rates(present, rates, home):
        account.faults.append(question)
    for entry in entries:
        is_own = entry.currency in ("", home) or (
            not home and not question and entry.currency in present
        )
        is_own |= not present
        rate = (
            rates.get(entry.currency, 1.0 if is_own else np.nan) if entry.currency != home else 1.0
        )
        entry.amount = entry.written * (rate if entry.written else 1.0)
        if np.isnan(rate) and entry.kind in SUMS and not question:
            entry.ignore(f"it is in {entry.currency}, whose rate is not known")
        elif rate != 1 and np.isfinite(entry.amount) and not entry.note:
            entry.note = f"{entry.written:,.2f} {entry.currency} at {rate:.6g}"
    if unused := [x for x in given if x not in present and any(y.quoted_in == x for y in counted)]:
        account.cautions.append(
            f"The values of the positions in {listed(unused, str)} are already in the account's "
            "currency, and were not converted. The exchange rate only prices new purchases."
        )
    by_user = sum(abs(x.amount) for x in counted if x.currency in given)
    return home, rates, _BY_GIVEN_RATES * by_user


def _summed(entries: list[Entry], of: str) -> dict[str, float]:
    sums: dict[str, float] = {}
    for entry in entries:
        sums[entry.name] = sums.get(entry.name, 0) + getattr(entry, of)
    return sums


def _warn_of_likely_lots(positions: list[Entry]) -> None:
    """A row that the next rows of its name add up to may be their sum; or all may be copies."""
    counts = Counter((x.name, x.amount) for x in positions)
    if len(counts) > 1 and min(counts.values()) > 1:
        positions[
            -1
        ].caution = "every position is listed twice, and was counted so. Remove any copy."
    for i, entry in enumerate(positions):
        if i and positions[i - 1].name == entry.name:
            continue
        end = next((j for j in range(i, len(positions)) if positions[j].name != entry.name), None)
        if len(run := positions[i:end]) > 1:
            sums = {0: sum(x.amount for x in run[1:]), -1: sum(x.amount for x in run[:-1])}
            for place in (x for x, total in sums.items() if np.isclose(run[x].amount, total, 1e-5)):
                run[place].caution = run[place].caution or (
                    f"the other rows of {entry.name!r} add up to this one, and all were counted. "
                    "If they are its tax lots or a duplicate, remove them."
                )
                break


def _faults(entries: list[Entry]) -> list[str]:
    """Each distinct fault once, with the first row that has it."""
    first = {x.fault: x.row for x in entries[::-1] if x.fault}
    return [f"Row {first[fault]}: {fault}" for fault in sorted(first, key=first.__getitem__)]


def account_of(reading: Reading, wishes: Wishes, choice: Choice) -> Account:
    """Convert and reconcile one account. What is wrong is listed in the result, and not raised."""
    name = _chosen(reading, choice.account)
    is_only = len(reading.accounts) <= 1
    own = [replace(x) for x in reading.entries if x.account == name or is_only or not x.account]
    for entry in (x for x in own if x.account != name and x.kind != "ignored"):
        if entry.kind in MONEY and not is_only:
            entry.fault = f"it does not say which account {entry.name!r} belongs to."
        elif not is_only or entry.account:
            entry.ignore("it is not of this account alone")
    account = Account(own, read=reading.read)
    if not is_only:
        _ignore_grand_totals(own, reading)
    home, rates, slack = _convert(account, reading, wishes)
    positions = [x for x in own if x.kind == "position"]
    by_prices = _BY_FILES_PRICES if "as the price" in reading.read else _BY_LAST_PRICES
    slack += by_prices * sum(abs(x.amount) for x in positions if x.is_estimated)
    if not reading.in_money and choice[1:] != (None, None):
        raise InputError("Its holdings are percentages, so add cash or a loan as a row of its own.")
    if not reading.read:
        raise InputError("It has only summaries or past transactions. Export the positions.")
    if account.faults:
        account.reconciliation = "The amounts cannot be added up without exchange rates."
        account.faults += _faults(own)
        return account

    balance = reconcile(own, slack, choice.cash, choice.loan)
    if not any("equals the positions" in x.note for x in own):
        _warn_of_likely_lots(positions)
    account.reconciliation = balance.reconciliation
    if counted := dict.fromkeys(x.name for x in own if x.kind in MONEY):
        account.read += f"; {listed(counted)} as cash"
    account.faults += _faults(own) + balance.faults
    account.cautions += [f"Row {x.row}: {x.caution}" for x in own if x.caution]
    is_given = choice[1:] != (None, None)
    if is_given:
        account.given_balance = balance.cash - sum(x.amount for x in own if x.kind in MONEY)
    if account.faults:
        return account

    has_loan = any(x.amount < 0 for x in own if x.kind in ("cash", "loan"))
    hides_loan = (reading.statement.layout.omits_loan or reading.shows_a_loan) and not has_loan
    is_known = balance.is_stated and (is_given or balance.equity_is_stated or not hides_loan)
    if balance.is_stated and not is_known:
        account.reconciliation += " A margin loan would not be in this file."
    kept = [x for x in positions if x.name not in wishes.leave_out]
    aside = [x for x in positions if x.name in wishes.leave_out]
    for entry in aside:
        entry.note = entry.note or "set aside: it is not traded"
    cash, has_cash = balance.cash, is_given or any(x.kind in MONEY for x in own)
    if not (reading.in_money or has_cash):
        cash = round(1 - sum(x.amount for x in positions), 12) + 0.0
    account.holdings = Holdings(
        _summed(kept, "amount"),
        cash,
        {x: count for x, count in _summed(kept, "shares").items() if np.isfinite(count)},
        reading.in_money,
        _summed(aside, "amount"),
        account.read,
        not reading.has_shares and not has_cash,
        cash_is_known=is_known or not reading.in_money,
        currency=home or None,
        exchange_rates={x: rate for x, rate in rates.items() if x != home},
        quoted_in={x.name: x.quoted_in for x in kept if x.quoted_in},
        reconciliation=account.reconciliation if reading.in_money else "",
        rows=rows_frame(own),
    )
    return account


def _ignore_grand_totals(own: list[Entry], reading: Reading) -> None:
    """A total of all accounts may follow the last one's rows."""
    for kinds in (_COUNTED, ("position",)):
        whole = sum(x.written for x in reading.entries if x.kind in kinds)
        alone = sum(x.written for x in own if x.kind in kinds)
        for entry in own:
            if entry.kind in SUMS and np.isclose(entry.written, whole, 1e-5) and whole != alone:
                entry.ignore("it is the sum of all the accounts")


def refuse_absent(named: Collection[str], present: Collection[str]) -> None:
    if unknown := [name for name in named if name not in present]:
        raise InputError(f"It has no row {listed(unknown)}. Check the spelling.")


def named_account(reading: Reading, wishes: Wishes, choice: Choice) -> Account:
    """`account_of`, once the rows that the user named are known to be there."""
    refuse_absent((*wishes.leave_out, *wishes.cash_rows), {x.name for x in reading.entries})
    return account_of(reading, wishes, choice)
