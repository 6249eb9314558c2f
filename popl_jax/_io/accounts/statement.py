"""From a broker's export to its accounts: a role for every row that holds a number."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from popl_jax._io.history.number_parsing import TEXT

from . import currencies, vocabulary
from .cells import words
from .columns import KINDS, Columns, columns_of
from .entries import Entry
from .rows import rows_of
from .sections import Section, Statement
from .summary import exchange_rates_in, summary_entries
from .table import MONEY, SUMS, Rows, Wishes
from .vocabulary import says

_MASKED_NUMBER = re.compile(r"(\.{3}|…|[Xx*•]{3,})-?\d{3,}")


@dataclass
class Reading:
    """Everything that a file says, before it is divided into accounts and reconciled."""

    statement: Statement
    entries: list[Entry] = field(default_factory=list)
    other_names: dict[str, set[str]] = field(default_factory=dict)  # of each account
    rates: dict[str, float] = field(default_factory=dict)
    currency: str = ""
    in_money: bool = True
    has_shares: bool = False
    read: str = ""  # which columns were taken for what
    shows_a_loan: bool = False  # by percentages of the account that sum to over 100

    @property
    def accounts(self) -> list[str]:
        """The accounts that hold or owe anything, in the file's order."""
        own = (x for x in self.entries if x.kind in ("position", *MONEY))
        return list(dict.fromkeys(x.account for x in own if x.account or not x.in_summary))


def _account_columns(section: Section) -> list[int]:
    """The columns that name the account, with the likeliest first."""
    ranks = [vocabulary.rank_in_book("account", title) for title in section.titles]
    found = [i for i in np.argsort(ranks, kind="stable")[::-1].tolist() if ranks[i]]
    found = [i for i in found if section.roles[i] in (None, "other", "name", "symbol")]
    found = [
        i for i in found if not np.nansum(section.numbers[:, i] % 1) and any(section.column(i))
    ]
    types = [i for i, title in enumerate(section.titles) if words(title) == "account type"]
    return found + [i for i in types if any(says("retirement", x) for x in section.column(i))]


def _named_in_lines(statement: Statement) -> pd.Series:
    """For each row, the account that the latest heading or "Account" line above it names."""
    numbered = {x for y in statement.sections for i in _account_columns(y) for x in y.column(i)}
    named = {}
    for row, cells in statement.lines.items():
        if len(cells) == 2 and re.fullmatch("account( (number|no|id))?", words(cells[0])):
            named[row] = cells[1]
        elif len(cells) == 1 and len(text := cells[0]) < 100 and not text.endswith("."):
            is_named = says("account_heading", text) or says("retirement", text)
            is_named &= not says("not_account_heading", text)
            if text in numbered or _MASKED_NUMBER.search(text) or is_named:
                named[row] = re.sub(r"(?i)^positions for account | as of .*", "", text)
    return pd.Series(named, dtype=TEXT).reindex([*statement.lines]).ffill().fillna("")


def _owners(section: Section, from_lines: pd.Series, other_names: dict[str, set[str]]) -> list[str]:
    """The account of each row. A report may name it only in its first."""
    if not (columns := _account_columns(section)):
        return list(from_lines[section.body.index])
    cells = section.column(columns[0]).astype(object)
    is_blank = (cells == "") | cells.map(vocabulary.sums_accounts)
    is_note = (section.body != "").sum(axis=1) == 1
    owners = cells.mask(is_blank | is_note).ffill().fillna("")
    for column in columns[1:]:
        for owner, name in zip(owners, section.column(column), strict=True):
            other_names.setdefault(owner, set()).add(name)
    return list(owners)


def _lists_positions(section: Section, wishes: Wishes) -> bool:
    """Whether it has assets with amounts, as a summary by class or by currency has not."""
    roles, has_assets = set(section.roles), any(x in wishes.prices for x in section.texts.ravel())
    if has_assets or ("shares" in roles and bool(roles & {"symbol", "name", "isin", "price"})):
        return True
    labels = [x for i in section.with_role("symbol", "isin") for x in section.column(i) if x]
    return "value" in roles and any(vocabulary.label_kind(x) is None for x in labels)


def _sort_sections(statement: Statement, wishes: Wishes) -> list[str]:
    """The purpose of each section: "positions", "summary", or the reason for ignoring it."""
    sections = statement.sections
    is_framed = any(says("positions_section", x.name) for x in sections)

    def purpose(section: Section) -> str:
        if says("summary_section", section.name):
            return "summary"
        if says("positions_section", section.name):
            return "positions"
        if section.name and (is_framed or says("other_section", section.name)):
            return f"the section {section.name!r} lists no positions or balances"
        if section.lists_trades:
            return "it is a past transaction"
        is_titled = any(section.titles) or len(sections) == 1
        return "positions" if is_titled and _lists_positions(section, wishes) else "summary"

    found = [*map(purpose, sections)]
    open_ = [i for i, x in enumerate(found) if x == "summary" and not sections[i].name]
    if "positions" not in found and open_:  # in no known words: the likeliest table

        def rank(i: int) -> tuple[bool, bool, int]:
            return any(sections[i].titles), "value" in sections[i].roles, len(sections[i].body)

        found[max(open_, key=rank)] = "positions"
    return found


def _in_words(section: Section, columns: Columns, rows: Rows) -> str:
    taken = [(kind, i) for kind in KINDS if (i := getattr(columns, kind)) is not None]
    said = ", ".join(f"{section.title(i)!r} as the {kind}" for kind, i in taken)
    said += f"; {rows.agreement}" * bool(rows.agreement)
    return said + "; valued at the last prices" * bool(
        (rows.is_estimated & (columns.price is None)).any()
    )


def _position_entries(section: Section, rows: Rows, owners: list[str]) -> Iterator[Entry]:
    classes = section.with_role("class")
    for i, row in enumerate(section.body.index):
        if rows.kinds[i] == "heading" and not np.isfinite(section.numbers[i]).any():
            continue
        is_heading = rows.kinds[i] == "heading"
        yield Entry(
            row,
            "unexplained" if is_heading else rows.kinds[i],
            rows.names[i] or "Total" * (rows.kinds[i] in SUMS),
            float(rows.values[i]),
            rows.currencies[i],
            shares=float(rows.shares[i]),
            quoted_in=rows.quoted_in[i],
            account=owners[i],
            group=(section.headings[row], *section.texts[i, classes], rows.quoted_in[i]),
            is_estimated=bool(rows.is_estimated[i]),
            matches_price=bool(rows.agreement) or bool(rows.is_estimated[i]),
            note=rows.notes.get(i, ""),
            caution=rows.cautions.get(i, ""),
            fault=rows.faults.get(i, ""),
        )


def _balance_columns(section: Section, columns: Columns, owners: list[str]) -> Iterator[Entry]:
    """A lender's table states an account's debt or cash in a column, beside its positions."""
    for j, title in enumerate(section.titles):
        kind = next((x for x in ("debt", "cash") if vocabulary.rank_in_book(x, title)), None)
        if kind is None or j in columns or not section.is_numeric(j):
            continue
        by_account = pd.Series(section.numbers[:, j], section.body.index).dropna()
        for owner, cells in by_account.groupby(pd.Series(owners, section.body.index), sort=False):
            amounts = cells[cells != 0].unique()
            amount = float(amounts[0]) * (-1 if kind == "debt" else 1) if amounts.size else 0.0
            role = "unexplained" if amounts.size > 1 else "loan" if amount < 0 else "cash"
            yield Entry(cells.index[0], role, title, amount, account=owner, in_summary=True)


def _rates_from_totals(entries: list[Entry]) -> dict[str, float]:
    """A total in a foreign currency may be followed at once by the same in the account's."""
    return {
        first.currency: second.written / first.written
        for first, second in pairwise(entries)
        if first.kind == second.kind == "total" and second.row == first.row + 1
        if first.currency and second.currency not in ("", first.currency) and first.written
    }


def _ignore_repeats(new: list[Entry], earlier: list[Entry]) -> None:
    """Ignore a second table that lists the same positions again."""

    def sums(entries: list[Entry], of: str) -> pd.Series:
        held = [x for x in entries if x.kind == "position"]
        index = pd.Index([f"{x.account}\0{x.name}" for x in held], dtype=object)
        return pd.Series([getattr(x, of) for x in held], index, float).groupby(level=0).sum()

    for of in ("shares", "written"):
        again = sums(new, of)
        if again.any() and np.allclose(again, sums(earlier, of).reindex(again.index), 1e-4):
            for entry in (x for x in new if x.kind not in MONEY):
                entry.ignore("its table lists the same positions again")
                entry.fault = entry.caution = ""
            return


def _add_positions(
    reading: Reading, section: Section, owners: list[str], wishes: Wishes
) -> list[Entry]:
    is_first = not reading.read
    titles = {section.title(i).casefold() for i in range(len(section.titles))}
    named = {k: x for k, x in wishes.columns.items() if is_first or x.casefold() in titles}
    columns = columns_of(section, named, set(wishes.prices))
    rows = rows_of(
        section,
        columns,
        wishes,
        reading.statement.layout,
        pd.factorize(np.array(owners, object))[0],
    )
    entries = list(_position_entries(section, rows, owners))
    _ignore_repeats(entries, reading.entries)
    if is_first:
        reading.read, reading.in_money = _in_words(section, columns, rows), columns.weight is None
    elif "differ" in rows.agreement:
        reading.read = re.sub(
            "; shares × price agree[^;]*|$", f"; {rows.agreement}", reading.read, count=1
        )
    reading.has_shares |= columns.shares is not None
    totals = _rates_from_totals(entries) if section.marked_totals else {}
    reading.rates = totals | rows.rates | reading.rates
    reading.currency = reading.currency or rows.currency
    is_counted = np.isin(rows.kinds, ("position", *MONEY))
    for j in section.with_role("weight") if columns.weight is None else ():
        if section.has_signs(j) and len(set(owners)) == 1 and not (rows.values < 0).any():
            reading.shows_a_loan |= bool(np.nansum(section.numbers[is_counted, j]) > 1.02)
    return [*entries, *_balance_columns(section, columns, owners)]


def _ignored(section: Section, statement: Statement, owners: list[str], reason: str) -> list[Entry]:
    """An entry for each row with a number, under its first few cells."""
    entries = []
    for row, numbers, owner in zip(section.body.index, section.numbers, owners, strict=True):
        if np.isfinite(numbers).any():
            name = " ".join(statement.lines[row][:3])
            entries.append(Entry(row, "ignored", name, np.nan, account=owner, note=reason))
    return entries


def _stated_currency(statement: Statement) -> str:
    """The account's currency, from a line such as "Base Currency, USD"."""
    pairs = (cells for cells in statement.lines.values() if len(cells) == 2)
    found = (code for label, code in pairs if says("base", label) and code in currencies.CODES)
    return next(found, "")


def _settle_owners(reading: Reading) -> None:
    """If the file has only one account, assign to it the rows that name none."""
    holders = {x.account for x in reading.entries if x.kind == "position"}
    if len(holders) == 1:
        (only,) = holders
        named = {x.account for x in reading.entries if x.in_summary} - {"", only}
        for entry in reading.entries:
            is_alias = (
                len(named) == 1
                and entry.in_summary
                and (not only or only in entry.account or entry.account in only)
            )
            if not entry.account or is_alias:
                entry.account = only


def reading_of(statement: Statement, wishes: Wishes) -> Reading:
    """Give each row its role. Only a table whose columns cannot be told apart is refused here."""
    reading = Reading(statement, currency=_stated_currency(statement))
    from_lines, purposes = _named_in_lines(statement), _sort_sections(statement, wishes)
    # The fullest table of positions goes first, so that it is another that is taken for a repeat.
    order = sorted(enumerate(statement.sections), key=lambda x: "value" not in x[1].roles)
    for place, section in order:
        owners = _owners(section, from_lines, reading.other_names)
        if purposes[place] == "positions":
            entries = _add_positions(reading, section, owners, wishes)
        elif purposes[place] == "summary" and not (rates := exchange_rates_in(section)):
            entries = summary_entries(section, owners)
        else:
            reason = purposes[place]
            if reason == "summary":
                reading.rates, reason = reading.rates | rates, "it is an exchange rate"
            entries = _ignored(section, statement, owners, reason)
        for entry in entries:
            entry.section = place
        reading.entries += entries
    marker = "it only marks where a section begins or ends"
    reading.entries += [Entry(x, "ignored", "", np.nan, note=marker) for x in statement.markers]
    reading.entries.sort(key=lambda entry: entry.row)
    _settle_owners(reading)
    return reading
