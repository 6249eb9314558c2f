"""What the accounts of a ledger hold: a row for each position, or a column for each asset."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from popl_jax._io.history import number_parsing
from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from . import vocabulary
from .cells import words
from .holdings import Wishes, refuse_absent
from .layout import KINDS, Layout, agree, layout_of
from .ledger import BOOK_FLAG, Ledger, plain_name
from .positions import in_one_currency, kind_of
from .statement import Block

_SAMPLE = 300  # rows, by which the columns are told apart
_SNAPSHOT = re.compile(
    r"^(?:(?:report|valuation|position|business|value) )?date$|^as ?of\b|stichtag"
)


class Collateral(NamedTuple):
    owners: np.ndarray
    assets: np.ndarray  # their names
    values: Floats
    numbers: dict[int, Floats]  # every column that was read as numbers
    taken: dict[str, int]  # the columns, by what they were taken for
    cash: Floats | None = None  # for each account, if any row was cash or a loan
    as_money: tuple[str, ...] = ()  # the names of such rows


def _free(ledger: Ledger) -> list[int]:
    return [i for i in range(len(ledger.titles)) if i not in ledger.places.values()]


def _of_account(ledger: Ledger) -> list[int]:
    return [i for kind, i in ledger.places.items() if kind != "account"]


def _is_wide(ledger: Ledger, wishes: Wishes) -> bool:
    titles = [ledger.titles[i] for i in _free(ledger)]
    if set(wishes.columns) & set(KINDS) or len(ledger.accounts) < len(ledger.body):
        return False
    says_amount = {"value", "shares", "weight"} & set(map(vocabulary.role, titles))
    return bool(set(titles) & set(wishes.prices)) or not says_amount


def _spelled(names: list[str], known: Mapping[str, float]) -> list[str]:
    """As the history spells them."""
    spellings = {plain_name(name).casefold(): name for name in known}
    return [x if x in known else spellings.setdefault(plain_name(x).casefold(), x) for x in names]


def _wide(ledger: Ledger, wishes: Wishes) -> Collateral:
    def is_asset(column: int) -> bool:
        title = ledger.titles[column]
        has_numbers = number_parsing.looks_numeric(ledger.texts(column)).any()
        is_total = vocabulary.BARE_TOTAL.search(words(title)) or vocabulary.role(title) == "value"
        return title in wishes.prices or bool(title and has_numbers and not is_total)

    if not (columns := list(filter(is_asset, _free(ledger)))):
        raise InputError("It has no holdings. Give columns of account, asset and value.")
    if wishes.cash_rows or wishes.exchange_rates:
        raise InputError("cash_rows and exchange_rates need a row for each position. Drop them.")
    numbers = ledger.numbers([*columns, *_of_account(ledger)])
    amounts = np.nan_to_num(np.column_stack([numbers[i] for i in columns]))
    for i in columns:
        ledger.check_totals(i, numbers[i], np.ones(len(amounts), bool))
    names = np.array(_spelled([ledger.titles[i] for i in columns], wishes.prices), object)
    rows, places = np.nonzero(amounts)
    return Collateral(ledger.owners[rows], names[places], amounts[rows, places], numbers, {})


def _layout(ledger: Ledger, wishes: Wishes) -> Layout:
    free = _free(ledger)
    sample = ledger.body.iloc[:: -(-len(ledger.body) // _SAMPLE), free]
    numbers = number_parsing.where_readable(number_parsing.stacked(sample), *ledger.decimal)
    block = Block(
        [ledger.titles[i] for i in free], sample, numbers.reshape(-1, len(sample)).T, BOOK_FLAG
    )
    given = {kind: title for kind, title in wishes.columns.items() if kind in KINDS}
    found = layout_of(block, given, set(wishes.prices))
    if found.weight is not None:
        raise InputError(
            f"Column {block.title(found.weight)!r} has shares of an account, and a book is in "
            "money. Add a column of values."
        )
    return Layout._make(None if i is None else free[i] for i in found)


def _kinds(
    names: list[str], codes: np.ndarray, shares: Floats, price: Floats, wishes: Wishes
) -> np.ndarray:
    """Each row's, by the first row that has its name."""
    first = np.unique(codes, return_index=True)[1]
    counts_shares = not np.isnan(shares).all()

    def kind(name: str, row: int) -> str:
        if name in wishes.cash_rows or name in wishes.prices:
            return "cash" if name in wishes.cash_rows else "position"
        return kind_of(name, name, shares[row], price[row], counts_shares)

    return np.array(list(map(kind, names, first)))[codes]


def _converted(ledger: Ledger, layout: Layout, values: Floats, wishes: Wishes) -> Floats:
    written = layout.price if layout.value is None else layout.value
    codes = np.full(values.size, "", object)
    is_local = layout.value in (None, layout.local) or layout.price is None
    title = "" if written is None else words(ledger.titles[written])
    if written is not None and is_local and not vocabulary.CONVERTED.search(title):
        titled = [i for i in _free(ledger) if vocabulary.role(ledger.titles[i]) == "currency"]
        for column in (*titled, written):
            own = vocabulary.currencies_in(ledger.texts(column))
            codes = np.where(own == "", codes, own)
    if len(set(codes) - {""}) > 1 and {"debt", "cash"} & set(ledger.places):
        raise InputError(
            "Its values are in several currencies, so the debts' is unclear. Give each loan as a "
            "row with its currency, or the debts in a file of their own (debts=, --debts)."
        )
    if wishes.exchange_rates and not set(codes) & {*wishes.exchange_rates, "GBp", "GBX"}:
        raise InputError("No value is in a currency that exchange_rates names. Drop it.")
    return in_one_currency(values, codes, wishes.exchange_rates, layout.value is None)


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
                f"it has this asset twice, and column {ledger.titles[i]!r} has several dates. Keep "
                "one day's rows; or if they are lots, remove that column.",
            )
    if (copies := ledger.body.duplicated().to_numpy()).any():
        warn(
            f"{ledger.where(int(copies.argmax()))} repeats an earlier row, and was added to it; "
            f"{copies.sum():,} in all. Remove any that is a copy.",
            DataWarning,
        )


def _long(ledger: Ledger, wishes: Wishes) -> Collateral:
    layout = _layout(ledger, wishes)
    taken = {x: i for x in KINDS if (i := getattr(layout, x)) is not None}
    read = [i for i in dict.fromkeys(layout[1:]) if i is not None]
    numbers = ledger.numbers([*read, *_of_account(ledger)])
    absent = np.full(len(ledger.body), np.nan)
    stated, shares, price, _, local = (numbers.get(i, absent) for i in layout[1:])  # type: ignore[arg-type]
    codes, written = pd.factorize(ledger.texts(layout.asset))
    refuse_absent(wishes.cash_rows, written)
    names = _spelled(list(written), wishes.prices)
    kinds = _kinds(names, codes, shares, price, wishes)
    is_asset, assets = kinds == "position", np.array(names, object)[codes]
    if (off := np.isfinite(shares * price * local) & ~agree(shares, price, local)).any():
        where = ledger.where(int(off.argmax()))
        warn(f"{where}: shares × price is not the value, which was used. Check it.", DataWarning)

    values = stated if layout.value is not None else shares * price
    values = _converted(ledger, layout, np.where(shares < 0, -np.abs(values), values), wishes)
    last = np.array([wishes.prices.get(name, np.nan) for name in names])[codes]
    values = np.where(np.isnan(values), shares * np.where(is_asset, last, 1), values)
    for i in _free(ledger):
        if vocabulary.SIDE.search(words(ledger.titles[i])):
            is_short = ledger.texts(i).str.lower().isin(vocabulary.SHORT).to_numpy(bool)
            values = np.where(is_short, -np.abs(values), values)
            taken |= {"side": i} if is_short.any() else {}
    is_named, is_known = assets != "", ~np.isnan(values)
    ledger.refuse(~is_named & is_known & (values != 0), "it has no asset. Name it in every row.")
    unpriced = is_asset & ~is_known & np.isfinite(shares)
    ledger.refuse(
        unpriced,
        f"there is only a number of shares for {listed(dict.fromkeys(assets[unpriced]))}. Give a "
        "history of their prices (prices=), or add a column of values.",
    )
    is_total = kinds == "total"
    ledger.refuse(is_named & ~is_known & ~is_total, "it has no value. Write 0 if none is held.")
    values = np.nan_to_num(np.where(kinds == "loan", -np.abs(values), values))

    def by_account(rows: np.ndarray) -> Floats:
        return np.bincount(ledger.owners, values * rows, len(ledger.accounts)).astype(float)

    sums = np.array([by_account(is_asset), by_account(~is_total)])[:, ledger.owners]
    wrong = (np.abs(sums - values) > 1e-3 * np.abs(values)).all(axis=0)
    ledger.refuse(is_total & is_known & wrong, "this total is not the sum of the account's rows.")
    if layout.value is not None:
        ledger.check_totals(layout.value, stated * ~is_total, is_asset)
    _warn_of_repeats(ledger, codes, held := is_asset & is_named)
    cash = by_account(is_cash) if (is_cash := ~is_asset & ~is_total).any() else None
    as_money = tuple(dict.fromkeys(assets[is_cash]))
    return Collateral(
        ledger.owners[held], assets[held], values[held], numbers, taken, cash, as_money
    )


def collateral_of(ledger: Ledger, wishes: Wishes) -> Collateral:
    return _wide(ledger, wishes) if _is_wide(ledger, wishes) else _long(ledger, wishes)
