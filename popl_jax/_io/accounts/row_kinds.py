"""What each row is: a position, money, a total, a lot, or nothing that is held."""

import numpy as np
import pandas as pd

from popl_jax._io.history import dates

from . import currencies, vocabulary
from .columns import ROUNDING
from .table import MONEY, PositionTable
from .vocabulary import is_labelled, says


def _kind(name: str, description: str, is_counted: bool, is_priced: bool, is_par: bool) -> str:
    """The kind of a row that names no known asset.

    `is_par` means a price of 1, or no price where all other rows have one.
    """
    # Where a total sums the shares too, only its bare name tells it from TotalEnergies.
    is_total = vocabulary.is_bare_total(name) if is_counted else says("total", name)
    is_total |= not is_priced and vocabulary.sums_accounts(name)
    # A money fund has a symbol, so there it is the description that tells.
    telling = f"{name} {description}" if is_par else name
    is_security = is_priced or says("security", telling)
    # A number among the shares may be an amount out of place, but NAV alone is also a ticker.
    is_figure = not is_security and (not is_counted or " " in name)
    if is_figure and says("not_held", name):
        return "ignored"
    if is_figure and vocabulary.label_kind(name) == "equity":
        return "equity"
    if is_total and (is_counted or not says("security", name)):
        return "total"
    if is_security:
        return "position"
    if is_labelled("unsigned", telling):
        return "unsigned"
    if is_labelled("loan", telling) and "fund" not in telling.lower():
        return "loan"
    if is_labelled("pending", name):
        return "pending"
    return "cash" if is_labelled("cash", telling) or name in currencies.COMMON else "position"


def classify(table: PositionTable) -> None:
    """Give each row its kind: by its name, or failing that by its description or asset class."""
    found, section, wishes = table.found, table.section, table.wishes
    is_counted = np.isfinite(found.shares)
    is_priced = np.isfinite(found.shares * table.price) & (table.price != 1)
    is_par = (table.price == 1) | (~is_counted & (table.columns.shares is not None))
    places, names = pd.factorize(found.names)
    is_known = np.array([x in wishes.prices for x in names], bool)[places]
    # Rows that are alike in all that matters are judged once.
    described = np.full(places.size, "", object)
    if table.word_columns != [table.columns.asset]:
        for i in np.flatnonzero(is_par & ~is_known).tolist():
            described[i] = " ".join(table.words_in(i))
    keys = (pd.factorize(described)[0] * len(names) + places) * 8
    keys += 4 * is_counted + 2 * is_priced + is_par
    _, first, alike = np.unique(keys, return_index=True, return_inverse=True)
    facts = found.names, described, is_counted, is_priced, is_par
    found.kinds[:] = np.array([_kind(*(x[i] for x in facts)) for i in first], object)[alike]

    is_code = np.array([x in currencies.CODES for x in names], bool)[places]
    is_cash = is_code & (found.names == table.currency_column("value")) & ~is_priced
    for column in section.with_role("class"):
        says_cash = section.column(column).str.match(r"(?i)cash\b").to_numpy(bool)
        is_cash |= says_cash & (is_code | ~is_priced)
    found.kinds[is_cash & table.of_kind("position")] = "cash"
    found.kinds[is_known] = "position"
    found.kinds[np.array([x in wishes.cash_rows for x in names], bool)[places]] = "cash"
    found.kinds[section.body.index.isin(section.marked_totals)] = "total"
    for i in np.flatnonzero(table.of_kind("loan") & (found.values > 0)).tolist():
        if vocabulary.label_kind(found.names[i]) == "cash":  # and its description says loan
            found.kinds[i] = "unsigned"
    for i in np.flatnonzero(table.of_kind("ignored")).tolist():
        found.notes[i] = "it is not money that is held or owed"
    is_future = table.rows_saying(section.with_role("class"), "future") & table.of_kind("position")
    for i in np.flatnonzero(is_future).tolist():
        found.kinds[i] = "ignored"
        found.cautions[i] = (
            f"{found.names[i]!r} is a future, whose gains are in the cash. Its risk is not "
            "included in any result."
        )


def find_lots(table: PositionTable, owners: np.ndarray) -> None:
    """Lots stand under the position that they make up, and must not be counted again."""
    found, section = table.found, table.section
    (held,) = np.nonzero(table.of_kind("position"))
    places, names = pd.factorize(found.names[held])
    is_bare = np.array(
        [x not in table.wishes.prices and (not x or dates.looks_like_date(x)) for x in names],
        bool,
    )[places]
    is_marked = table.rows_saying(section.with_role("detail"), "lot")[held]
    # A position that has no date of its own, above rows of the same name that have one
    repeats = np.append(False, (np.diff(places) == 0) & (np.diff(owners[held]) == 0))[: held.size]
    is_dated = np.zeros(held.size, bool)
    for column in range(len(section.titles)) if repeats.any() else ():
        if not section.is_numeric(column) and column != table.columns.asset:
            codes, cells = section.column(column).iloc[held].factorize()
            if any(map(dates.looks_like_date, cells[:5])):
                is_date = np.array([*map(dates.looks_like_date, cells)], bool)[codes]
                is_dated |= is_date & (not is_date.all())
    first = np.maximum.accumulate(np.where(repeats, 0, np.arange(held.size)))
    is_lot = is_bare | (repeats & (is_marked | is_dated) & ~(is_marked | is_dated)[first])
    parents = np.maximum.accumulate(np.where(is_lot, -1, np.arange(held.size)))
    sizes = np.abs(found.values[held])
    sums = np.bincount(parents[is_lot] + 1, sizes[is_lot], held.size + 1)[parents + 1]
    adds_up = (parents >= 0) & (np.abs(sums - sizes[parents]) <= ROUNDING * sizes[parents])
    for j in np.flatnonzero(is_lot).tolist():
        i, parent = int(held[j]), held[parents[j]]
        if adds_up[j]:
            found.kinds[i], found.notes[i] = "lot", f"part of {section.where(parent).lower()}"
        elif is_marked[j]:
            found.faults[i] = "the lots do not add up to the position above them. Correct them."


def find_bare_sums(table: PositionTable) -> None:
    """Find totals with no known label: rows with no shares or no name that sum the rows above."""
    found = table.found
    is_uncounted = np.isnan(found.shares) & (table.columns.shares is not None)
    for i in np.flatnonzero(
        table.of_kind("position") & (is_uncounted | (found.names == ""))
    ).tolist():
        name, value = found.names[i], found.values[i]
        if name in table.wishes.prices or np.isnan(value):
            continue
        near = slice(max(i - 5000, 0), i)
        counts = np.isin(found.kinds[near], ("position", *MONEY))
        runs = np.cumsum(found.values[near][counts][::-1])
        if np.isclose(runs[bool(name) or not is_uncounted[i] :], value, 1e-5).any():
            found.kinds[i] = "total"
    places, names = pd.factorize(found.names)
    is_date = [
        x not in table.wishes.prices and not x.isalnum() and dates.looks_like_date(x) for x in names
    ]
    is_unnamed = (found.names == "") | np.array(is_date, bool)[places]
    for i in np.flatnonzero(table.of_kind("position") & is_unnamed).tolist():
        if found.values[i]:
            found.faults.setdefault(i, "it has no asset. Name it in every row.")
        else:
            found.kinds[i], found.notes[i] = "ignored", "it has no name and no value"
