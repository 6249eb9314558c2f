"""Rows whose amount is not in its cell: shifted, valued from a price, worthless or faulty."""

import numpy as np
import pandas as pd

from popl_jax._io.history.number_parsing import MISSING
from popl_jax._util import listed

from . import currencies, vocabulary
from .columns import ROUNDING
from .currencies import DOLLAR
from .table import MONEY, PositionTable

_UNPRICED = (
    "there is only a number of shares for {}. Give a history with its prices (prices=), or add a "
    "column of values. If it is worthless, set it aside with leave_out= (--leave-out)."
)
_SHIFTS = (-1, 1, -2, 2)  # columns, by which a row's cells may be out of place


def realign(table: PositionTable) -> None:
    """Take a row's numbers from a little to one side, if only there they multiply out."""
    columns, found, numbers = table.columns, table.found, table.section.numbers
    if columns.shares is None or columns.price is None or columns.value is None:
        return
    places = np.array([columns.shares, columns.price, columns.value])
    shifts = [x for x in _SHIFTS if min(places) + x >= 0 and max(places) + x < numbers.shape[1]]
    has_enough = np.isfinite(numbers).sum(axis=1) >= places.size
    for i in np.flatnonzero(
        has_enough & np.isnan(found.shares + table.price + found.values)
    ).tolist():
        for shift in shifts:
            shares, price, value = numbers[i, places + shift]
            # One share's price is its value, so such a match would show nothing.
            if value and abs(shares) != 1 and abs(shares * price - value) <= ROUNDING * abs(value):
                found.shares[i], table.price[i] = shares, price
                found.values[i] = value
                side = "left" if shift < 0 else "right"
                found.cautions[i] = (
                    f"its cells stand too far to the {side}, and were read from there."
                )
                break


def fill_gaps(table: PositionTable) -> None:
    """Deal with each row that has no number where its amount should be."""
    found, section = table.found, table.section
    amounts = table.columns.shares if table.stated_in is None else table.stated_in
    assert amounts is not None
    has_no_value = np.isnan(found.values) & ~table.of_kind("ignored")
    if table.stated_in is None:  # in a table of shares, cash stands among them
        is_money = has_no_value & table.of_kind(*MONEY) & np.isfinite(found.shares)
        found.values[is_money] = (found.shares * np.nan_to_num(table.price, nan=1))[is_money]
        has_no_value &= ~is_money
    last = pd.Series(found.names, dtype=object).map(table.wishes.prices).to_numpy(float)
    is_valued = has_no_value & table.of_kind("position") & np.isfinite(found.shares * last)
    is_valued &= section.column(amounts).str.lower().isin(MISSING).to_numpy(bool) | (
        table.stated_in is None
    )
    found.values[is_valued] = (found.shares * last)[is_valued]
    found.currencies[is_valued], found.is_estimated[is_valued] = (
        found.quoted_in[is_valued],
        True,
    )
    # The plain file that `popl holdings` writes has a note wherever a value is still to be given.
    notes = [j for j, title in enumerate(section.titles) if title == "note"]
    for i in np.flatnonzero(has_no_value & ~is_valued).tolist():
        cell = section.texts[i, amounts]
        if cell.lower() not in MISSING and np.isnan(section.numbers[i, amounts]):
            what = "a spreadsheet formula error" if cell.startswith("#") else "not a number"
            found.faults[i] = f"{cell[:40]!r} is {what}. Correct it."
        elif any(section.texts[i, notes]):
            found.faults[i] = (
                f"it has no value for {found.names[i]!r}. Fill it in, or delete the row."
            )
        elif found.kinds[i] == "position":
            _without_value(table, i)
        else:
            _look_aside(table, i)
    if unpriced := [i for i, fault in found.faults.items() if fault == _UNPRICED]:
        names = listed(dict.fromkeys(found.names[unpriced]))
        found.faults |= dict.fromkeys(unpriced, _UNPRICED.format(names))


def _without_value(table: PositionTable, i: int) -> None:
    """Classify a position with no value as worthless, as a heading or as a fault."""
    found, section, name = table.found, table.section, table.found.names[i]
    weights = section.numbers[i, section.with_role("weight")]
    if name in table.wishes.leave_out and not found.shares[i] < 0:
        found.values[i], found.notes[i] = (
            0.0,
            "it has no value, and so does not count as collateral",
        )
    elif np.isfinite(found.shares[i]) and weights.size and (weights == 0).all():
        found.kinds[i] = "ignored"
        found.cautions[i] = (
            f"{name!r} has no value and is 0% of the account, so it counts as nothing. Naming "
            "it in leave_out= (--leave-out) confirms that."
        )
    elif np.isfinite(found.shares[i]):
        found.faults[i] = _UNPRICED
    elif name and (
        name in table.wishes.prices
        or len(section.titles) <= 2
        or np.isfinite(section.numbers[i]).any()
    ):
        found.faults[i] = f"it has no value for {name!r}. Write 0 if none is held."
    else:
        found.kinds[i] = "heading"


def _look_aside(table: PositionTable, i: int) -> None:
    """A balance or a total may stand in another column, if it is the row's only amount."""
    found, section = table.found, table.section
    numbers, others = section.numbers, table.of_kind("position", "lot")
    places = [
        j
        for j in np.flatnonzero(np.nan_to_num(numbers[i])).tolist()
        if "%" not in section.texts[i, j]
        and not vocabulary.rank_in_book("account", section.titles[j])
    ]
    if found.kinds[i] == "total" and (table.stated_in is None or len(places) != 1):
        places = []
    elif found.kinds[i] == "total":  # which may be of its own column, such as the costs
        runs = np.nancumsum(numbers[:i, places[0]][others[:i]][::-1])
        places *= not np.isclose(runs, numbers[i, places[0]], 1e-4).any()
    if not places:
        found.kinds[i] = "ignored" if np.isfinite(numbers[i]).any() else "heading"
        found.notes[i] = "it has no amount among the values"
    elif len(set(numbers[i, places])) == 1:
        found.values[i] = numbers[i, places[0]]
        found.currencies[i] = currencies.currency_in(section.texts[i, places[0]]).replace(
            DOLLAR, found.currencies[i]
        )
        said = f"the amount of {found.names[i]!r} was read from the cell under "
        remarks = found.cautions if found.kinds[i] in MONEY else found.notes
        remarks[i] = f"{said}{section.title(places[0])!r}."
    else:
        found.faults[i] = (
            f"{found.names[i]!r} has several numbers, and none among the values. Move its "
            "amount to that cell."
        )
