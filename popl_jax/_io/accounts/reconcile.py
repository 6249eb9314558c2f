"""Whether an account's positions and cash add up to the totals that its statement gives."""

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from popl_jax._util import listed

from .cells import words
from .entries import Entry
from .table import MONEY, SUMS
from .vocabulary import is_labelled

_RELATIVE = 1e-4  # of the gross amounts: the parts and the total may be from different minutes
_MOST_CHOICES = 8  # balances whose combinations are tried
_GIVE_CASH = "loan= (--loan) if you owe it, or as cash= (--cash) if it is yours"


class Balance(NamedTuple):
    cash: float  # negative for a loan
    is_stated: bool  # by a row of cash, by an equity that the positions reach, or by the user
    equity_is_stated: bool
    reconciliation: str
    faults: list[str]


def _total(entries: list[Entry]) -> float:
    return math.fsum(x.amount for x in entries)


def _are_equal(first: float, second: float) -> bool:
    return abs(first - second) <= 0.011 + 1e-6 * abs(first)


class _Account:
    """The entries of one account, in the order of the file."""

    def __init__(self, entries: list[Entry], slack: float) -> None:
        self.entries, self.faults = entries, list[str]()
        self.positions = self.of("position")
        counted = self.of("position", *MONEY)
        unit = 0.01 if any(x.written % 1 for x in self.of("position", *MONEY, *SUMS)) else 1
        gross = sum(abs(x.amount) for x in counted)
        # Percentages and multiples of capital are too small for whole units to be rounding.
        self.allowed = min(unit * (len(counted) + 1) / 2, 0.005 * gross) + _RELATIVE * gross + slack

    def of(self, *kinds: str) -> list[Entry]:
        return [x for x in self.entries if x.kind in kinds]

    def reaches(self, stated: float, found: float) -> bool:
        return abs(stated - found) <= self.allowed

    def take_lone_totals(self) -> None:
        """Treat a row such as "Total cash" as the balance itself, if no other row has it."""
        for entry in self.of("total"):
            kind = next((x for x in ("loan", "cash") if is_labelled(x, entry.name)), None)
            has_more = {"and", "investments", "securities"} & set(words(entry.name).split())
            if kind and not has_more and not [x for x in self.of(*MONEY) if not x.in_summary]:
                entry.kind = kind
                entry.amount = -abs(entry.amount) if kind == "loan" else entry.amount

    def balances(self) -> list[list[Entry]]:
        """The money by table and kind, without a summary's own repeats and sums."""
        groups: dict[tuple[bool, int, str], list[Entry]] = {}
        for entry in self.of(*MONEY):
            groups.setdefault((entry.in_summary, entry.section, entry.kind), []).append(entry)
        for (in_summary, *_), group in groups.items():
            for entry in group[::-1] if in_summary else ():
                others = [x for x in group if x is not entry]
                same = [x for x in others if _are_equal(x.amount, entry.amount)]
                if same or (others[1:] and _are_equal(entry.amount, _total(others))):
                    entry.kind, entry.note = "total", f"repeats row {(same or others)[0].row}"
                    group[:] = others
        return [groups[key] for key in sorted(groups, key=lambda key: key[:2])]

    def choose(self, groups: list[list[Entry]], given: float | None) -> None:
        """Count each balance once, and give a sign to those that have none."""
        options, seen = list[tuple[int, ...]](), list[list[Entry]]()
        for group in groups:
            amount, first = _total(group), group[0]
            sums = [*map(_total, seen), sum(map(_total, seen))]
            is_repeat = bool(amount) and any(
                _are_equal(abs(amount), abs(x))
                if first.kind == "unsigned"
                else _are_equal(amount, x)
                for x in sums
            )
            if first.kind == "unsigned":
                options.append((0,) if is_repeat or given is not None else (1, -1))
            else:
                options.append((0, 1) if is_repeat else (1, 0) if first.in_summary else (1,))
            seen += [group] * (not is_repeat)

        def cash(choice: tuple[int, ...]) -> float:
            return sum(x * _total(y) for x, y in zip(choice, groups, strict=True)) + (given or 0)

        invested, choices = _total(self.positions), [tuple(x[0] for x in options)]
        choices = [*product(*options)] if len(groups) <= _MOST_CHOICES else choices
        # A plain total may be of the positions alone, so it never rules a balance out.
        fitting = [
            choice
            for choice in choices
            for stated in self.of("equity") or self.of("total")
            if self.reaches(stated.amount, invested + cash(choice))
            and (stated.kind == "equity" or not self.reaches(stated.amount, invested))
        ]
        chosen = (*fitting, choices[0])[0]
        # A balance so small that either sign would fit is still open.
        signs = {x[i] for x in fitting for i, own in enumerate(options) if own == (1, -1)}
        is_proved = bool(fitting) and not {1, -1} <= signs
        for group, factor, own in zip(groups, chosen, options, strict=True):
            for entry in group:
                self._apply(entry, factor, own[0] == 0, is_proved, given)
        if not fitting:
            self._refuse_two_balances([x for x in groups if x[0].kind in MONEY])

    def _apply(
        self, entry: Entry, factor: int, is_repeat: bool, is_proved: bool, given: float | None
    ) -> None:
        if entry.kind == "unsigned" and given is not None:
            entry.ignore("the cash or loan that was given takes its place")
        elif not factor and is_repeat:
            entry.kind, entry.note = "total", "repeats a balance that is counted already"
            entry.caution = "" if entry.in_summary or is_proved else f"{entry.name!r} {entry.note}."
        elif not factor:
            entry.ignore("the stated equity is reached without it")
        elif entry.kind == "unsigned" and (is_proved or not entry.amount):
            entry.amount *= factor
            entry.kind = "loan" if entry.amount < 0 else "cash"
            entry.note = "its sign follows from the stated total"
        elif entry.kind == "unsigned":
            entry.fault = (
                f"{entry.name!r} does not say whether {abs(entry.amount):,.2f} is yours or owed. "
                f"Give it as {_GIVE_CASH}."
            )

    def _refuse_two_balances(self, groups: list[list[Entry]]) -> None:
        for first, second in combinations(groups, 2):
            is_alike = first[0].kind == second[0].kind != "pending"
            if is_alike and second[0].in_summary and _total(first) and _total(second):
                self.faults.append(
                    f"It states the {first[0].role} twice, as {_total(first):,.2f} in row "
                    f"{first[0].row} and as {_total(second):,.2f} in row {second[0].row}, and no "
                    "total shows whether one includes the other."
                )

    def _subtotals(self, total: Entry) -> Iterator[float]:
        """Every sum that a row called a total could stand for."""
        rows = [x for x in self.entries if x.kind in ("position", *SUMS) or x.kind in MONEY]
        rows = [x for x in rows if not x.in_summary or x.kind in SUMS]
        place = next(i for i, x in enumerate(rows) if x is total)
        for side in (rows[:place][::-1], rows[place + 1 :]):
            run: list[Entry] = []
            for entry, following in zip(side, [*side[1:], None], strict=False):
                run += [entry] * (entry.kind not in SUMS)
                ends = following is None or following.kind != entry.kind
                if run and (ends or following is None or following.group != entry.group):
                    yield from (_total(run), _total([x for x in run if x.kind == "position"]))
                elif run and following and len({x.name for x in run} | {following.name}) == 2:
                    yield _total(run)  # of one asset's lots
        for key in ("group", "currency", "quoted_in"):
            for value in {getattr(x, key) for x in self.positions}:
                alike = [x for x in self.of("position", *MONEY) if getattr(x, key) == value]
                yield from (_total(alike), _total([x for x in alike if x.kind == "position"]))
        for sign in (1, -1):  # the longs, and the shorts
            yield sum(x.amount for x in self.positions if sign * x.amount > 0)

    def check(self, total: Entry, cash: float) -> bool:
        """Whether this total is the account's equity. One that fits nothing is a fault."""
        invested = _total(self.positions)
        if self.reaches(total.amount, invested + cash):
            has_cash = bool(cash or self.of(*MONEY))
            total.note = "equals the positions and the cash" if has_cash else "equals the positions"
            return has_cash or total.kind == "equity"
        several = len({x.currency for x in self.of("position", *MONEY)}) > 1
        if total.kind == "total" or words(total.name) == "equity" or (several and total.currency):
            sums = [invested, *self._subtotals(total)]
            if any(self.reaches(abs(total.amount), abs(x)) for x in sums if x or not total.amount):
                total.note = "equals the rows that it sums"
                return False
        own = [x for x in self.entries if x.section == total.section and x is not total]
        if (
            total.kind == "total"
            and total.in_summary
            and own
            and {x.kind for x in own} == {"ignored"}
        ):
            is_of_classes = any("class of assets" in x.note for x in own)
            if not is_of_classes:
                total.ignore("it sums figures that are not balances")
                return False
        total.fault = self._difference(total, invested, cash)
        return False

    def _difference(self, total: Entry, invested: float, cash: float) -> str:
        """The error for a total that does not add up, with the rows that might explain it."""
        difference = total.amount - invested - cash
        said = (
            f"{total.name or 'the total'!r} says {total.amount:,.2f}, but the holdings sum to "
            f"{invested:,.2f}"
        )
        said += f", and with the cash to {invested + cash:,.2f}" * bool(cash)
        said += f": a difference of {difference:,.2f}."
        others = [x for x in self.entries if x is not total and x.kind not in (*SUMS, "lot")]
        fitting = [
            x for x in others for k in (1, 2) if self.reaches(abs(difference), k * abs(x.amount))
        ]
        if suspects := fitting or [x for x in others if x.kind == "unexplained" or x.caution]:
            said += f" Look at {listed(dict.fromkeys(map(str, suspects)), str)}."
        if not self.of(*MONEY) and not cash and (total.kind == "equity" or not fitting):
            name, size = "loan" if difference < 0 else "cash", f"{abs(difference):.2f}"
            said += f" No row is cash or a loan. If that is your {name}, pass {name}={size} "
            said += f"(--{name} {size})."
        return said


def _given_balance(account: _Account, cash: float | None, loan: float | None) -> float | None:
    """The amount that the user's `cash` and `loan` add to the file's; None if neither is given."""
    if cash is None and loan is None:
        return None
    added, balances = 0.0, account.of("cash", "loan")
    has_unsigned = bool(account.of("unsigned"))
    for name, amount in (("cash", cash), ("loan", None if loan is None else -loan)):
        if amount is None:
            continue
        # A loan is not contradicted by a money fund, which an account may hold beside it.
        stated = [x for x in balances if x.amount < 0 or (name == "cash" and x.amount > 0)]
        stated = (
            [x for x in stated if x.amount > 0] if name == "cash" and loan is not None else stated
        )
        if not stated or has_unsigned:
            added += amount
        elif not any(_are_equal(amount, x) for x in (_total(stated), *(y.amount for y in stated))):
            account.faults.append(
                f"{name} is {abs(amount):,.2f}, but the file has {listed(stated, str)}. Leave "
                f"{name}= (--{name}) out, or correct the file."
            )
    return added


def reconcile(
    entries: list[Entry], slack: float, cash: float | None, loan: float | None
) -> Balance:
    """Settle the role of each balance and total in `entries`, and check every total.

    `slack` is how far the totals may be off because some values are only estimates.
    """
    account = _Account(entries, slack)
    account.take_lone_totals()
    groups, given = account.balances(), _given_balance(account, cash, loan)
    account.choose(groups, given)
    balance = _total(account.of(*MONEY)) + (given or 0) + 0.0
    totals = [x for x in account.of(*SUMS) if not x.note.startswith("repeats")]
    if any(x.fault for x in entries) or np.isnan(_total(account.positions)):
        return Balance(balance, True, False, "Some rows must be corrected first.", account.faults)
    equities = [x for x in totals if account.check(x, balance)]
    for entry in account.of("unexplained"):
        if equities:
            entry.ignore("the stated equity is reached without it")
        else:
            entry.caution = (
                f"{entry.name!r} has the amount {entry.written:,.2f}, but stands apart from the "
                "positions and was not counted. If it is an asset, cash or a loan, move it under "
                "the same titles."
            )

    invested = _total(account.positions)
    rest = f"a loan of {-balance:,.2f}" if balance < 0 else f"cash of {balance:,.2f}"
    said = f"Positions of {invested:,.2f} and {rest} make {invested + balance:,.2f}"
    is_stated = bool(equities or account.of("cash", "loan") or given is not None)
    if wrong := [x for x in totals if x.fault]:
        said += f", which does not agree with {listed(wrong, str)}."
    elif equities:
        said += f", which agrees with {equities[-1]}."
    elif not is_stated:
        said = f"The positions come to {invested:,.2f}. The file states neither cash nor equity."
    else:
        said += ". The file states no equity to check that against."
    return Balance(balance, is_stated, bool(equities), said, account.faults)
