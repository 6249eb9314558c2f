"""What the accounts of a ledger hold: a row for each position, or a column for each asset."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._io.history import number_parsing
from popl_jax._util import DataWarning, Floats, InputError, warn

from . import currencies, vocabulary
from .account import refuse_absent
from .cells import words
from .columns import KINDS, columns_of
from .ledger import BOOK_FLAG, Ledger
from .rows import rows_of
from .sections import Section, layout_of, numbers_of
from .table import MONEY, SUMS, Rows, Wishes, spelled

_SAMPLE = 300  # rows, by which the columns are told apart
_MOST_WARNINGS = 3
_SNAPSHOT = re.compile(
    r"^(?:(?:report|valuation|position|business|value) )?date$|^as ?of\b|stichtag"
)


class BookPositions(NamedTuple):
    owners: np.ndarray
    assets: np.ndarray  # their names
    values: Floats
    numbers: dict[int, Floats]  # every column that was read as numbers
    taken: dict[str, int]  # the columns, by what they were taken for
    cash: Floats | None = None  # for each account, if any row was cash or a loan
    as_money: tuple[str, ...] = ()  # the names of such rows
    rows: np.ndarray | None = None  # those of the positions, in a long table


def _free(ledger: Ledger) -> list[int]:
    return [i for i in range(len(ledger.titles)) if i not in ledger.places.values()]


def _is_wide(ledger: Ledger, wishes: Wishes) -> bool:
    titles = [ledger.titles[i] for i in _free(ledger)]
    if set(wishes.columns) & set(KINDS) or len(ledger.accounts) < len(ledger.body):
        return False
    says_amount = {"value", "shares", "weight"} & set(map(vocabulary.role, titles))
    return bool(set(titles) & set(wishes.prices)) or not says_amount


def _wide(ledger: Ledger, wishes: Wishes) -> BookPositions:
    def is_asset(column: int) -> bool:
        title = ledger.titles[column]
        has_numbers = number_parsing.looks_numeric(ledger.texts(column)).any()
        is_total = vocabulary.is_bare_total(title) or vocabulary.role(title) == "value"
        return title in wishes.prices or bool(title and has_numbers and not is_total)

    if not (columns := list(filter(is_asset, _free(ledger)))):
        raise InputError("It has no holdings. Give columns of account, asset and value.")
    if wishes.cash_rows or wishes.exchange_rates:
        raise InputError(
            "cash_rows and exchange_rates need a row for each position. Leave them out."
        )
    numbers = ledger.numbers([*columns, *ledger.term_columns])
    amounts = np.nan_to_num(np.column_stack([numbers[i] for i in columns]))
    for i in columns:
        ledger.check_totals(i, numbers[i], np.ones(len(amounts), bool))
    names = np.array(spelled([ledger.titles[i] for i in columns], wishes.prices), object)
    rows, places = np.nonzero(amounts)
    return BookPositions(ledger.owners[rows], names[places], amounts[rows, places], numbers, {})


def _rows(ledger: Ledger, wishes: Wishes) -> tuple[Rows, dict[int, Floats], dict[str, int]]:
    """The role of each row; the columns that were read as numbers; and what each was taken for."""
    free = _free(ledger)
    titles, body = [ledger.titles[i] for i in free], ledger.body.iloc[:, free]
    some = body.iloc[:: -(-len(body) // _SAMPLE)]
    sample = Section(titles, some, numbers_of(some, *ledger.decimal), BOOK_FLAG)
    given = {kind: title for kind, title in wishes.columns.items() if kind in KINDS}
    columns = columns_of(sample, given, set(wishes.prices))
    if columns.weight is not None:
        raise InputError(
            f"Column {sample.title(columns.weight)!r} has percentages of an account, but a book "
            "needs amounts of money. Add a column of values."
        )
    # A book may be large, so its other columns are parsed only in the rows that lack an amount.
    wanted = {*columns[1:], *sample.with_role("multiplier", "exchange")}
    needed = sorted(i for i in wanted if i is not None and sample.is_numeric(i))
    parsed = ledger.numbers([*(free[i] for i in needed), *ledger.term_columns])
    numbers = np.full(body.shape, np.nan, order="F")
    amounts = free[next(i for i in (columns.value, columns.shares) if i is not None)]
    if (lacking := np.isnan(parsed.get(amounts, numbers[:, 0]))).any():
        numbers[lacking] = numbers_of(body.loc[lacking], *ledger.decimal)
    for i in needed:
        numbers[:, i] = parsed[free[i]]
    section = Section(titles, body, numbers, BOOK_FLAG, locate=ledger.where)
    layout = layout_of(pd.DataFrame([titles]))
    taken = {kind: free[i] for kind in KINDS if (i := getattr(columns, kind)) is not None}
    sides = [i for i in free if vocabulary.says("side", ledger.titles[i])]
    taken |= {"side": sides[0]} if sides else {}
    return rows_of(section, columns, wishes, layout, ledger.owners), parsed, taken


def _in_one_currency(ledger: Ledger, rows: Rows, wishes: Wishes) -> Floats:
    places, present = pd.factorize(rows.currencies)
    if len(set(present) - {""}) > 1 and {"debt", "cash"} & set(ledger.places):
        raise InputError(
            "Its values are in several currencies, so the currency of the debts is unclear. Give "
            "each loan as a row with its currency, or the debts in a file of their own (debts=, "
            "--debts)."
        )
    if wishes.exchange_rates and not set(present) & set(wishes.exchange_rates):
        raise InputError("No value is in a currency that exchange_rates names. Leave it out.")
    rates = rows.rates | dict(wishes.exchange_rates)
    home = currencies.account_currency(list(present), rates, rows.currency)
    if question := currencies.lacking_rates(list(present), rates, home):
        raise InputError(question)
    return rows.values * np.array([rates.get(code, 1.0) for code in present])[places]


def _report(ledger: Ledger, rows: Rows) -> None:
    """Refuse the first faulty row, or else warn of the first few that deserve a look."""
    unsigned = np.flatnonzero((rows.kinds == "unsigned") & (rows.values != 0)).tolist()
    ask = "it does not say whether this is cash or a loan. Call it 'Cash' or 'Margin loan'."
    if faults := dict.fromkeys(unsigned, ask) | rows.faults:
        raise InputError(f"{ledger.where(min(faults))}: {faults[min(faults)]}")
    for place, i in enumerate(sorted(rows.cautions)[:_MOST_WARNINGS], 1):
        more = len(rows.cautions) - place if place == _MOST_WARNINGS else 0
        rest = f" {more:,} more rows need checking." * bool(more)
        warn(f"{ledger.where(i)}: {rows.cautions[i]}{rest}", DataWarning)


def _warn_of_repeats(ledger: Ledger, codes: np.ndarray, is_asset: np.ndarray) -> None:
    """Lots of one asset add up; two days' books, or one pasted twice, must not."""
    again = (
        pd.DataFrame({"owner": ledger.owners, "asset": codes}).duplicated().to_numpy() & is_asset
    )
    if not again.any():
        return
    for i in _free(ledger):
        if _SNAPSHOT.search(words(ledger.titles[i])) and ledger.texts(i).nunique() > 1:
            ledger.refuse(
                again,
                f"it has this asset twice, and column {ledger.titles[i]!r} has several dates. "
                "Keep one day's rows; or if they are tax lots, remove that column.",
            )
    if (copies := ledger.body.duplicated().to_numpy()).any():
        warn(
            f"{ledger.where(int(copies.argmax()))} repeats an earlier row, and was added to it; "
            f"{copies.sum():,} in all. Remove any that is a copy.",
            DataWarning,
        )


def _long(ledger: Ledger, wishes: Wishes) -> BookPositions:
    rows, numbers, taken = _rows(ledger, wishes)
    codes, names = pd.factorize(rows.names)
    refuse_absent(wishes.cash_rows, set(names))
    _report(ledger, rows)
    kinds = pd.Series(rows.kinds, dtype=object)
    is_asset, is_cash, is_total = (kinds.isin(x).to_numpy() for x in (["position"], MONEY, SUMS))
    values = np.nan_to_num(_in_one_currency(ledger, rows, wishes))

    def by_account(chosen: np.ndarray) -> Floats:
        return np.bincount(ledger.owners, values * chosen, len(ledger.accounts)).astype(float)

    held, cash = by_account(is_asset), by_account(is_cash)
    if is_total.any():
        net = held + cash - sum(np.nan_to_num(x) for x in ledger.debts(numbers).values())
        sums = np.array([held, held + cash, net])[:, ledger.owners]
        is_off = np.abs(sums - values) > 1e-3 * np.abs(values)
        is_off = np.where(kinds == "equity", is_off[-1], is_off.all(axis=0))
        ledger.refuse(is_total & is_off, "this total is not the sum of the account's rows.")
    if "value" in taken:
        ledger.check_totals(
            taken["value"], numbers[taken["value"]] * (is_asset | is_cash), is_asset
        )
    _warn_of_repeats(ledger, codes, is_asset)
    as_money = tuple(dict.fromkeys(rows.names[is_cash]))
    positions = ledger.owners[is_asset], rows.names[is_asset], values[is_asset]
    money = cash if is_cash.any() else None, as_money
    return BookPositions(*positions, numbers, taken, *money, np.flatnonzero(is_asset))


def positions_of(ledger: Ledger, wishes: Wishes) -> BookPositions:
    return _wide(ledger, wishes) if _is_wide(ledger, wishes) else _long(ledger, wishes)
