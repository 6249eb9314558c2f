"""The amounts that stand outside the tables of positions: cash, loans, totals and equity."""

import re
from collections.abc import Iterator

import numpy as np

from popl_jax._io.history import dates

from . import currencies, vocabulary
from .cells import words
from .entries import Entry
from .sections import Section
from .table import MONEY
from .vocabulary import label_kind, says

_NOT_A_BALANCE = "it is not a balance"


def _is_about_account(title: str) -> bool:
    return bool(vocabulary.rank_in_book("account", title)) or words(title) == "account type"


def _amount_columns(section: Section, i: int) -> list[int]:
    """The columns in which the row has a number that could be money."""
    return [
        j
        for j in np.flatnonzero(np.isfinite(section.numbers[i])).tolist()
        if "%" not in section.texts[i, j] and not _is_about_account(section.titles[j])
    ]


def _label(section: Section, i: int, before: int, after: int = -1) -> str:
    """The row's words between two columns."""
    return " ".join(
        cell
        for j in range(after + 1, before)
        if np.isnan(section.numbers[i, j]) and not _is_about_account(section.titles[j])
        if (cell := section.texts[i, j]) and not currencies.is_currency(cell)
    )


def _latest(section: Section, places: list[int]) -> int | None:
    """Which of a row's amounts is today's; None if its titles do not say."""
    if not any(section.titles[j] for j in places):
        return places[0] if len(places) == 1 else None

    def rank(column: int) -> tuple[bool, bool, bool]:
        title = section.titles[column]
        return label_kind(title) != "other", says("current", title), says("total", title)

    return max(places, key=rank)


def _labelled(section: Section, i: int) -> Iterator[tuple[str | None, str, int]]:
    """The kind, the label and the column of each amount in a row."""
    if not (places := _amount_columns(section, i)):
        return
    titled = [(label_kind(section.titles[j]), section.titles[j], j) for j in places]
    if not any(section.titles):  # labels and amounts may alternate along a line
        labels = [_label(section, i, j, k) for k, j in zip([-1, *places], places, strict=False)]
        if all(labels):
            yield from ((label_kind(x), x, j) for x, j in zip(labels, places, strict=True))
            return
    label = _label(section, i, places[0])
    kind = "total" if section.body.index[i] in section.marked_totals else label_kind(label)
    codes = [x for x in section.texts[i] if currencies.is_currency(x)]
    is_lone_total = kind is None and len(section.body) == 1 and any(x[0] == "total" for x in titled)
    if is_lone_total or any(x in (*MONEY, "equity") for x, _, _ in titled):
        yield from titled
    elif (column := _latest(section, places)) is None:
        yield "other" if kind == "other" else None, label, places[0]
    elif not label and codes and section.roles[column] == "value" and not titled[0][0]:
        yield "cash", codes[0], column
    elif not label or (kind is None and titled[0][0] == "other"):
        yield from titled
    else:
        yield kind, label, column


def _currency(section: Section, i: int, column: int, label: str) -> str:
    """The currency of one amount; empty if it is the account's, or is not stated."""
    cells = section.texts[i]
    if any(says("base", cell) for cell in cells):
        return ""
    texts = (cells[column], section.titles[column], label, *filter(currencies.is_currency, cells))
    found = (currencies.currency_in(text) for text in texts)
    return next((code for code in found if code in currencies.CODES), "")


def _dated_rows(section: Section) -> set[int]:
    """The rows of all days but the last, in a table that has a row for each day."""
    for j, title in enumerate(section.titles):
        if re.fullmatch("(report )?date", words(title)):
            days = [re.sub(r"\D", "", cell) for cell in section.texts[:, j]]
            is_iso = all(re.match("(19|20)..[01].[0-3]", day) for day in days)
            last = max(days) if is_iso else days[-1]
            return {i for i, day in enumerate(days) if day != last}
    return set()


def _keep_balances(entries: list[Entry], in_base: set[int]) -> None:
    """Ignore the figures in a table that only break down other figures or lead up to them."""
    kinds = {x.kind for x in entries}
    closing = [
        x for x in entries if re.search("(?i)ending|closing", x.name) and x.kind != "ignored"
    ]
    has_base = any(x.row in in_base and x.kind != "ignored" for x in entries)
    for entry in (x for x in entries if x.kind != "ignored"):
        is_class = words(entry.name) == "equity" and {"cash", "total"} <= kinds
        if has_base and entry.row not in in_base and entry.currency:
            entry.ignore("it is part of the figures in the account's currency")
        elif closing and entry.row < closing[0].row and len(entries) > 2 and entry.kind != "loan":
            entry.ignore("it is a movement that leads up to the closing figure")
        elif entry.kind == "part" or is_class:
            entry.ignore("it is a class of assets, whose positions are listed")


def summary_entries(section: Section, by_account: list[str]) -> list[Entry]:
    """An entry for each amount that has a role, and at least one for each row with a number."""
    entries, earlier, in_base = list[Entry](), _dated_rows(section), set[int]()
    for i, row in enumerate(section.body.index):
        if not np.isfinite(section.numbers[i]).any():
            continue
        in_base |= {row} if any(says("base", cell) for cell in section.texts[i]) else set()
        found = []
        for kind, label, j in () if i in earlier else _labelled(section, i):
            cell, number = section.texts[i, j], float(section.numbers[i, j])
            is_detail = _is_about_account(label) or (not kind and dates.looks_like_date(cell))
            if kind != "other" and (kind or (number and not is_detail)):
                amount = -abs(number) if kind == "loan" else number
                code = _currency(section, i, j, label)
                found.append(Entry(row, kind or "unexplained", label, amount, code))
        if not found:
            label = _label(section, i, len(section.titles)) or section.name
            reason = "it is of an earlier day" if i in earlier else _NOT_A_BALANCE
            found = [Entry(row, "ignored", label, np.nan, note=reason)]
        for entry in found:
            entry.account, entry.in_summary = by_account[i], True
        entries += found
    for account in dict.fromkeys(by_account):
        _keep_balances([x for x in entries if x.account == account], in_base)
    return entries


def exchange_rates_in(section: Section) -> dict[str, float]:
    """The exchange rates in a table that says that they convert into the account's currency."""
    said = " ".join([section.name, *section.titles])
    columns = [j for j, title in enumerate(section.titles) if words(title).endswith("rate")]
    if not (says("base", said) and columns and section.currency_columns):
        return {}
    pairs = zip(
        section.column(section.currency_columns[0]), section.numbers[:, columns[0]], strict=True
    )
    return {code: float(rate) for code, rate in pairs if rate > 0}
