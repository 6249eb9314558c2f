"""Which column of a statement is what: by its title, checked by shares × price = value."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from popl_jax._util import Floats, InputError, listed

from . import vocabulary
from .cells import words
from .statement import Block

KINDS = ("asset", "value", "shares", "price", "weight")
_LABELS = ("symbol", "name", "isin")
_ROUNDING = 0.006  # of a value, from a rounded price or a quote of another minute


class Layout(NamedTuple):
    asset: int
    value: int | None
    shares: int | None
    price: int | None
    weight: int | None
    local: int | None  # the value that is shares × price, in the asset's own currency


def name_it(kind: str, title: str, flag: str) -> str:
    return f"as in columns={{{kind!r}: {title!r}}} ({flag} '{kind}={title}')"


def _ask(block: Block, kind: str, among: list[int]) -> InputError:
    titles = list(map(block.title, among))
    hint = name_it(kind, titles[-1] if titles else "its title", block.flag)
    could = f"It could be {listed(titles)}. " if titles else ""
    return InputError(f"The titles do not say which column is the {kind}. {could}Name it, {hint}.")


def agree(shares: Floats, price: Floats, value: Floats) -> np.ndarray:
    """Prices may be in pence or in percent of a bond's face, and an option is for 100 shares."""
    product = np.abs(shares * price)
    slack = _ROUNDING * np.abs(value) + 0.01
    return np.any([np.abs(product * unit - np.abs(value)) <= slack for unit in (1, 0.01, 100)], 0)


def _products(block: Block, free: dict[str, list[int]]) -> list[tuple[int, int, int]]:
    """The (shares, price, value) that hold in most rows."""
    found = []
    for value in free["value"]:
        for pair in combinations(sorted({*free["shares"], *free["price"]} - {value}), 2):
            ways = [
                x for x in (pair, pair[::-1]) if x[0] in free["shares"] and x[1] in free["price"]
            ]
            columns = block.numbers[:, [*pair, value]]
            full = columns[(np.abs(columns) > 0).all(axis=1)]
            if ways and len(full) and agree(*full.T).mean() > 0.5:
                # Of two untitled factors, the shares are the one that is more often whole.
                shares, price = max(ways, key=lambda x: np.sum(block.numbers[:, x[0]] % 1 == 0))
                found.append((shares, price, value))
    return found


def currencies(block: Block, layout_columns: list[int]) -> list[str]:
    """Each row's: as written in those columns, or else in a column of codes."""
    beside = [
        i
        for i, column in enumerate(block.texts.T)
        if column.any() and all(map(vocabulary.is_currency, filter(None, column)))
    ]
    cells = block.texts[:, [*layout_columns, *beside]]
    return [next(filter(None, map(vocabulary.currency_in, row)), "") for row in cells]


def _converts(block: Block, local: int, other: int) -> bool:
    """Whether `other` is `local` at one rate for each currency, and one of those is 1."""
    with np.errstate(all="ignore"):
        ratios = block.numbers[:, other] / block.numbers[:, local]
    codes = np.array(currencies(block, [local]))
    each = [ratios[np.isfinite(ratios) & (codes == code)] for code in set(codes) - {""}]
    each = [x for x in each if x.size]
    steady = all(np.ptp(x) <= _ROUNDING * np.abs(x).max() for x in each)
    return len(each) > 1 and steady and sum(abs(x[0] - 1) < 1e-4 for x in each) == 1


def _value(block: Block, free: list[int], local: int | None) -> int | None:
    """In the account's currency."""
    if local is not None and (found := [i for i in free if _converts(block, local, i)]):
        return found[0]

    def rank(column: int) -> tuple[bool, bool, bool, bool]:
        said = words(block.titles[column])
        is_local, is_converted = vocabulary.LOCAL.search(said), vocabulary.CONVERTED.search(said)
        return (
            not is_local,
            bool(is_converted),
            column == local,
            bool(vocabulary.CURRENT.search(said)),
        )

    if not (titled := [i for i in free if block.roles[i] == "value" or i == local]):
        return None
    best = [i for i in titled if rank(i) == max(map(rank, titled))]
    if len({np.nan_to_num(block.numbers[:, i]).tobytes() for i in best}) > 1:
        raise _ask(block, "value", best)
    return best[0]


def _asset(block: Block, names: set[str], taken: set[int | None]) -> int:
    folded = {name.casefold() for name in names}

    def rank(column: int) -> tuple[int, int, bool, int]:
        cells, role = [x for x in block.texts[:, column] if x], block.roles[column]
        known = len({x.casefold() for x in cells} & folded)
        titled = len(_LABELS) - _LABELS.index(role) if role in _LABELS else 0
        in_words = not block.is_numeric(column) and not all(map(vocabulary.is_currency, cells))
        return known, titled, in_words, len(set(cells)) - sum(" " in x for x in cells)

    columns = [i for i, cells in enumerate(block.texts.T) if i not in taken and any(cells)]
    if not columns or not any(rank(best := max(columns, key=rank))[:3]):
        raise _ask(block, "asset", columns)
    return best


def _named(block: Block, given: Mapping[str, str]) -> dict[str, int]:
    titles = [block.title(i).casefold() for i in range(len(block.titles))]
    for kind, title in given.items():
        if kind not in KINDS:
            raise InputError(f"columns has {kind!r}; it may name {listed(KINDS)}.")
        if title.casefold() not in titles:
            every = listed(filter(None, block.titles), most=20)
            raise InputError(f"There is no column {title!r}. The titles are {every}.")
    return {kind: titles.index(title.casefold()) for kind, title in given.items()}


def _lone_number(block: Block, unknown: list[int]) -> str:
    """What the one column of numbers is, when its title is in no known words."""
    if len(unknown) != 1:
        raise _ask(block, "value", unknown)
    numbers = block.numbers[:, (column := unknown[0])]
    if block.titles[column] and not np.nansum(numbers % 1):
        title = block.title(column)
        raise InputError(
            f"Column {title!r} may be money or a number of shares. Say which, "
            f"{name_it('value', title, block.flag)}, or with 'shares'."
        )
    return "value"


def layout_of(block: Block, given: Mapping[str, str], names: set[str]) -> Layout:
    named = _named(block, given)
    numeric = [
        i for i in range(len(block.titles)) if block.is_numeric(i) and i not in named.values()
    ]
    roles = {i: block.roles[i] for i in numeric}
    roles |= {i: "weight" for i in numeric if block.has_signs(i) and roles[i] != "other"}
    # Tickers may be numbers too.
    unknown = [i for i in numeric if roles[i] is None and not names & set(block.texts[:, i])]
    titled = {kind: [i for i in numeric if roles[i] == kind] for kind in KINDS[1:]}
    titled |= {kind: [column] for kind, column in named.items()}
    free = {kind: titled[kind] or unknown for kind in KINDS[1:4]}
    amounts = [i for i in numeric if roles[i] in ("value", None)]
    products = _products(block, free) or _products(block, free | {"value": amounts})
    if (
        len({block.roles[x[2]] for x in products} | {None}) == 1
        and len({x[2] for x in products}) > 1
    ):
        raise _ask(block, "value", sorted({x[2] for x in products}))  # one is what it cost

    found: dict[str, int | None] = {kind: next(iter(titled[kind]), None) for kind in KINDS[1:]}
    local = None
    if products:
        found["shares"], found["price"], local = products[0]
    if "value" not in named:
        says_otherwise = "weight" in named or ("shares" in named and not products)
        found["value"] = None if says_otherwise else _value(block, amounts, local)
    if all(found[kind] is None for kind in ("value", "shares", "weight")):
        found[_lone_number(block, unknown)] = unknown[0]
    if "weight" not in named and (found["value"] is not None or found["shares"] is not None):
        found["weight"] = None
    elif "weight" in named:
        found["shares"] = found["price"] = None
    asset = named["asset"] if "asset" in named else _asset(block, names, set(found.values()))
    return Layout(asset, **found, local=local)
