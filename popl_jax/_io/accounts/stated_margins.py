"""A book's column of maintenance margins, as a share of each position."""

import numpy as np

from popl_jax._util import DataWarning, Floats, InputError, warn

from .ledger import Ledger

_MOST_FRACTION, _MOST_PERCENT = 5, 500  # a short may have a margin of several times its value


def _is_of_account(ledger: Ledger, values: Floats, is_money: bool) -> bool:
    """Whether the column stands once for each account, as its debt does, or repeats a sum."""
    said = ~np.isnan(values)
    once = np.bincount(ledger.owners, said, len(ledger.accounts)).max() <= 1
    if not is_money:
        terms = [ledger.places[kind] for kind in ("debt", "cash") if kind in ledger.places]
        return once and any((said == (ledger.texts(i) != "").to_numpy(bool)).all() for i in terms)
    each = np.zeros(len(ledger.accounts))
    each[ledger.owners[said]] = values[said]
    return bool((each[ledger.owners] == values)[said].all())


def _shares(ledger: Ledger, rows: np.ndarray | None, owners: np.ndarray, held: Floats) -> Floats:
    column = ledger.places["maintenance"]
    values = np.abs(ledger.numbers([column])[column])
    is_bare = ~ledger.texts(column).str.contains("%", regex=False).to_numpy(bool)
    bare = values[is_bare & (values > 0)]
    has_currency = ledger.texts(column).str.contains("[$€£¥]").any()
    is_money = has_currency or bare.max(initial=0) > _MOST_PERCENT
    if not is_money and bare.max(initial=0) >= _MOST_FRACTION:
        if bare.min() < 1:
            raise InputError("It has fractions among percentages. Add a % sign to each.")
        values = np.where(is_bare, values / 100, values)
    sizes = np.abs(held)
    if rows is None or _is_of_account(ledger, values, is_money):
        found, sizes = (
            ledger.once_each("margin", values)[owners],
            np.bincount(owners, sizes)[owners],
        )
    else:
        found = values[rows]
    found = found / np.where(sizes > 0, sizes, np.inf) if is_money else found
    has_short = np.bincount(owners, held < 0)[owners] > 0
    if (wrong := found > np.where(has_short, _MOST_FRACTION, 1 + 1e-6)).any():
        i = int(wrong.argmax())
        raise InputError(
            f"Account {ledger.accounts[owners[i]]!r} would have a margin of {found[i]:.0%}. Give "
            "each as a percentage, with a % sign."
        )
    return found


def margins_in(
    ledger: Ledger, rows: np.ndarray | None, owners: np.ndarray, held: Floats
) -> Floats | None:
    """The maintenance margin of each position; NaN if it has none.

    `rows` are the positions' rows, if each has a row of its own.
    """
    if "maintenance" not in ledger.places:
        return None
    try:
        found = _shares(ledger, rows, owners, held)
    except InputError as error:  # the book is of use without them
        title = ledger.titles[ledger.places["maintenance"]]
        warn(f"Column {title!r} was not used for margins. {error}", DataWarning)
        return None
    return found if (found > 0).any() else None
