"""A book of loans, from one table, from a table and its debts, or from a folder of exports."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._io.formats import archives, made_up
from popl_jax._io.source import about
from popl_jax._util import (
    DataWarning,
    Floats,
    InputError,
    PathLike,
    collected,
    listed,
    local_path,
    warn,
)

from . import vocabulary
from .account import Choice, account_of, refuse_absent, statement_in
from .book_positions import positions_of
from .cells import first_file, frame_as_grid, grid_of
from .columns import KINDS
from .holdings import Holdings
from .ledger import OF_ACCOUNT, Ledger, names_accounts, plain_name
from .sections import statement_of
from .stated_margins import margins_in
from .statement import Reading, reading_of
from .table import Wishes

_LONGEST_STATEMENT = 5000  # rows; a longer file is a lender's table


class Accounts(NamedTuple):
    """`owners`, `assets` and `values` have an entry for each position."""

    names: list[str]
    owners: np.ndarray
    assets: np.ndarray
    values: Floats
    debt: Floats | None = None  # None if the source says nothing of any
    yearly_rate: Floats | None = None  # NaN for an account that has none
    read: str = ""
    as_money: tuple[str, ...] = ()  # the names of rows and columns that were taken for cash
    spread: Floats | None = None  # over a benchmark; NaN for an account that has none
    maintenance: Floats | None = None  # for each position; NaN for one that has none


def _owed(names: list[str], sources: Mapping[str, Floats]) -> Floats | None:
    """Cash lessens a debt; but a loan that stands in two places may be one, written twice."""
    if not sources:
        return None
    parts = np.nan_to_num(list(sources.values()))
    if (twice := (parts > 0).sum(axis=0) > 1).any():
        i = int(twice.argmax())
        places = " and in ".join(x for x, part in zip(sources, parts, strict=True) if part[i] > 0)
        raise InputError(f"Account {names[i]!r} has a loan in {places}. Keep one of them.")
    return parts.sum(axis=0)


def _terms(
    ledger: Ledger, numbers: Mapping[int, Floats]
) -> tuple[dict[str, Floats], Floats | None]:
    owed = {f"the column of {kind}": x for kind, x in ledger.debts(numbers).items()}
    rate = ledger.places.get("rate")
    return owed, None if rate is None else ledger.yearly_rates(numbers[rate])


def _ledger(grid: pd.DataFrame, expected: str | None, wishes: Wishes) -> Ledger:
    return Ledger.of(grid, wishes.columns, wishes.prices, (wishes.hints.decimal, expected))


def _of_table(ledger: Ledger, wishes: Wishes) -> Accounts:
    held = positions_of(ledger, wishes)
    owed, rates = _terms(ledger, held.numbers)
    owed |= {} if held.cash is None else {"its rows": -held.cash}
    margins = margins_in(ledger, held.rows, held.owners, held.values)
    taken = ledger.places | held.taken
    taken = {kind: i for kind, i in taken.items() if kind != "maintenance" or margins is not None}
    read = ", ".join(f"{ledger.titles[i]!r} as the {kind}" for kind, i in taken.items())
    read += "" if held.taken else ", and a column for each asset"
    used = {*taken.values(), *held.numbers}
    if unused := [title for i, title in enumerate(ledger.titles) if title and i not in used]:
        read += f"; not {listed(unused)}"
    cash = [ledger.titles[i] for kind, i in ledger.places.items() if kind == "cash"]
    as_money = (*held.as_money, *cash * (not held.taken))
    read += f"; {listed(held.as_money)} as cash or a loan" * bool(held.as_money)
    terms = _owed(ledger.accounts, owed), rates, read, as_money, ledger.spreads(held.numbers)
    return Accounts(ledger.accounts, held.owners, held.assets, held.values, *terms, margins)


def accounts_of(held: Mapping[str, Holdings], says_debt: bool = True) -> Accounts:
    if in_percent := [name for name, account in held.items() if not account.in_money]:
        raise InputError(f"Account {listed(in_percent)} is in percentages. Give it in money.")
    every = [account.values | account.left_out for account in held.values()]
    owners = np.repeat(np.arange(len(held)), [*map(len, every)])
    assets = np.array([asset for x in every for asset in x], object)
    values = np.array([value for x in every for value in x.values()], float)
    debt = np.array([-x.cash for x in held.values()]) + 0.0 if says_debt else None
    return Accounts(list(held), owners, assets, values, debt)


def _each_account(reading: Reading, wishes: Wishes, file: str) -> dict[str, Holdings]:
    """The accounts of one export. An only account in a folder is named after its `file`."""
    if len(accounts := reading.accounts) <= 1:
        only = account_of(reading, wishes, Choice()).checked()
        return {file or "".join(accounts): only}
    return {
        f"{file}/{x}" if file else x: account_of(reading, wishes, Choice(x)).checked()
        for x in accounts
    }


def _of_statements(held: Mapping[str, Holdings], read: str) -> Accounts:
    unknown = [name for name, account in held.items() if not account.cash_is_known]
    says_debt = len(unknown) < len(held) or any(x.cash for x in held.values())
    if says_debt and unknown:
        warn(
            f"The export of account {listed(unknown)} does not show whether it has a loan, so "
            "none was assumed. If it has one, give it in a file of debts (debts=, --debts).",
            DataWarning,
        )
    return accounts_of(held, says_debt)._replace(read=read)


def _of_exports(files: list[tuple[str, bytes]], wishes: Wishes) -> Accounts:
    held, present, stems = dict[str, Holdings](), set[str](), set[str]()
    wishes = wishes._replace(columns={k: x for k, x in wishes.columns.items() if k in KINDS})
    for name, data in files:
        if (stem := plain_name(archives.stem(name))) in stems:
            raise InputError(f"Two files are for account {stem!r}. Keep one.")
        with about(name), collected(DataWarning) as caught:
            reading = reading_of(statement_in(data, wishes), wishes)
            titles = [x for section in reading.statement.sections for x in section.titles]
            if any(_is_of_loan(x) for x in titles) and len(reading.statement.sections) == 1:
                raise InputError(
                    "It has a column of debts, but each file in a folder is read as one account's "
                    "export. Pass this file on its own, or join such tables into one."
                )
            held |= _each_account(reading, wishes, stem)
        stems.add(stem)
        present |= {entry.name for entry in reading.entries}
        for warning in caught:
            warn(f"{name}: {warning}", DataWarning)
    refuse_absent(wishes.cash_rows, present)
    return _of_statements(held, "each file as an account, whose negative cash is its loan")


def _is_of_loan(title: str) -> bool:
    return bool(vocabulary.rank_in_book("debt", title))


def _as_statement(grid: pd.DataFrame, expected: str | None, wishes: Wishes) -> Accounts | None:
    """The accounts of a broker's statement; None for a lender's own table."""
    if len(grid) > _LONGEST_STATEMENT or set(wishes.columns) - set(KINDS):
        return None
    try:
        statement = statement_of(grid, wishes.hints.decimal, expected, wishes.prices)
    except InputError:  # a table's own refusal says more
        return None
    tables = [x.titles for x in statement.sections if any(x.titles)]
    is_one_table = len(tables) == 1 and not statement.layout.markers
    if (
        not tables
        or any(map(_is_of_loan, tables[0]))
        or (is_one_table and names_accounts(tables[0], {}))
    ):
        return None
    try:
        reading = reading_of(statement, wishes)
    except InputError:
        if is_one_table:
            return None
        raise
    if not all(reading.accounts) or (is_one_table and len(reading.accounts) < 2):
        return None
    refuse_absent(wishes.cash_rows, {entry.name for entry in reading.entries})
    return _of_statements(_each_account(reading, wishes, ""), reading.read)


def _with_debts(found: Accounts, ledger: Ledger) -> Accounts:
    if len(ledger.places) < 2:
        raise InputError(
            "It has no column of debt, cash, rate, spread or margin. Give a column one of those "
            "titles."
        )
    numbers = ledger.numbers(ledger.term_columns) if ledger.term_columns else {}
    owed, rates = _terms(ledger, numbers)
    names = [*dict.fromkeys([*found.names, *ledger.accounts])]
    if len(names) == len(found.names) + len(ledger.accounts):
        raise InputError(
            f"Its accounts, {listed(ledger.accounts, most=3)}, match none of the book's, "
            f"{listed(found.names, most=3)}. Use the same names in both files."
        )
    if bare := names[len(found.names) :]:
        warn(f"Account {listed(bare)} is in the file of debts, but holds nothing.", DataWarning)
    if owed and (lacking := sorted(set(found.names) - set(ledger.accounts))):
        warn(
            f"Account {listed(lacking)} is not in the file of debts, so it is assumed to have no "
            "loan.",
            DataWarning,
        )

    def aligned(values: Floats | None, own: list[str]) -> Floats:
        return pd.Series(np.nan if values is None else values, own).reindex(names).to_numpy()

    def overruled(in_book: Floats | None, in_debts: Floats | None) -> Floats | None:
        later = aligned(in_debts, ledger.accounts)
        merged = np.where(np.isnan(later), aligned(in_book, found.names), later)
        return None if np.isnan(merged).all() else merged

    sources = {"the file of debts": aligned(_owed(ledger.accounts, owed), ledger.accounts)}
    debt = _owed(names, sources | {"the book": aligned(found.debt, found.names)})
    owners = pd.Index(ledger.accounts).get_indexer(found.names)[found.owners]
    margins, listed_there = found.maintenance, owners >= 0
    own = margins_in(ledger, None, owners[listed_there], found.values[listed_there])
    if own is not None:
        margins = np.full(owners.size, np.nan) if margins is None else margins.copy()
        margins[listed_there] = np.fmax(margins[listed_there], own)
    return found._replace(
        maintenance=margins,
        names=names,
        debt=debt if owed or found.debt is not None else None,
        yearly_rate=overruled(found.yearly_rate, rates),
        spread=overruled(found.spread, ledger.spreads(numbers)),
    )


def _check_columns(given: Mapping[str, str], titles: list[str]) -> None:
    """Check the account columns that the user named. Position columns are checked elsewhere."""
    if unknown := [kind for kind in given if kind not in (*OF_ACCOUNT, *KINDS)]:
        every = listed((*OF_ACCOUNT, *KINDS[:-1]), most=10)
        raise InputError(f"columns has {listed(unknown)}; it may name {every}.")
    folded = {title.casefold() for title in titles}
    if absent := [given[x] for x in OF_ACCOUNT if x in given and given[x].casefold() not in folded]:
        raise InputError(f"There is no column {listed(absent)} in {listed(titles, most=20)}.")


def is_ledger(frame: pd.DataFrame) -> bool:
    """Whether it is more than amounts by account and asset."""
    is_numeric = all(dtype.kind in "fiu" for dtype in frame.dtypes)
    return not is_numeric or frame.index.nlevels > 1 or names_accounts([*map(str, frame)], {})


def accounts_in(frame: pd.DataFrame, wishes: Wishes) -> Accounts:
    if not names_accounts([*map(str, [*frame.index.names, *frame])], wishes.columns):
        frame = frame.rename_axis(["account", "asset"][: frame.index.nlevels])
    ledger = _ledger(frame_as_grid(frame), ".", wishes)
    _check_columns(wishes.columns, ledger.titles)
    found = _of_table(ledger, wishes)
    if netted := [x for x in found.as_money if x.isupper() and x not in wishes.cash_rows]:
        warn(
            f"{listed(netted)} was read as money, and counts in the debt. If it is a ticker, pass "
            f"assets={netted!r}.",
            DataWarning,
        )
    return found


def read_book(path: PathLike, debts: PathLike | None, wishes: Wishes) -> Accounts:
    titles, names = list[str](), list(wishes.prices)
    with about(path):
        if str(path) == made_up.BOOK and not os.path.exists(path):
            files = [("", made_up.book_as_csv().encode())]
        else:
            unpacker, apart = archives.Unpacker(), debts and local_path(debts).resolve()
            every = archives.files_of(local_path(path))
            files = [x for f in every if f.resolve() != apart for x in unpacker.contents(f)]
        if len(files) == 1 and not local_path(path).is_dir():
            cells = grid_of(files[0][1], names, wishes.hints, vocabulary.role)
            if (found := _as_statement(*cells, wishes)) is None:
                ledger = _ledger(*cells, wishes)
                found, titles = _of_table(ledger, wishes), ledger.titles
        else:
            found = _of_exports(files, wishes)
    if debts is not None:
        with about(debts):
            hints = replace(wishes.hints, sheet=None)
            ledger = _ledger(*grid_of(first_file(debts), names, hints), wishes)
            found, titles = _with_debts(found, ledger), [*titles, *ledger.titles]
    _check_columns(wishes.columns, titles)
    return found
