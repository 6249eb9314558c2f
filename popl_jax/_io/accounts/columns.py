"""Which column of a statement is what: by its title, checked by shares × price = value."""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from popl_jax._util import Floats, InputError, listed

from . import currencies, vocabulary
from .sections import Section
from .vocabulary import says

KINDS = ("asset", "value", "shares", "price", "weight")
_LABELS = ("symbol", "name", "isin")
ROUNDING = 0.006  # of a value, from a rounded price or a quote of another minute


class Columns(NamedTuple):
    asset: int
    value: int | None
    shares: int | None
    price: int | None
    weight: int | None
    local: int | None  # the value that is shares × price, in the asset's own currency


def name_it(kind: str, title: str, flag: str) -> str:
    """How to name a column, in Python and in the command."""
    return f"as in columns={{{kind!r}: {title!r}}} ({flag} '{kind}={title}')"


def _ask(section: Section, kind: str, among: list[int]) -> InputError:
    titles = list(map(section.title, among))
    hint = name_it(kind, titles[-1] if titles else "its title", section.flag)
    could = f"It could be {listed(titles)}. " if titles else ""
    return InputError(f"The titles do not say which column is the {kind}. {could}Name it, {hint}.")


def agree(
    shares: Floats | float, price: Floats, value: Floats, units: tuple[float, ...] = (1, 0.01, 100)
) -> np.ndarray:
    """Prices may be in pence or in percent of a bond's face, and an option is for 100 shares."""
    product, slack = np.abs(shares * price), ROUNDING * np.abs(value) + 0.01
    return np.any([np.abs(product * unit - np.abs(value)) <= slack for unit in units], 0)


def _products(section: Section, free: dict[str, list[int]]) -> list[tuple[int, int, int]]:
    """The (shares, price, value) that hold in most rows, best first."""
    found, multiplier = {}, np.ones(len(section.numbers))
    for column in section.with_role("multiplier"):
        multiplier = np.nan_to_num(section.numbers[:, column], nan=1)
    for value in free["value"]:
        for pair in combinations(sorted({*free["shares"], *free["price"]} - {value}), 2):
            ways = [
                x for x in (pair, pair[::-1]) if x[0] in free["shares"] and x[1] in free["price"]
            ]
            columns = section.numbers[:, [*pair, value]]
            columns[:, 0] *= multiplier
            full = columns[(np.abs(columns) > 0).all(axis=1)]
            if section.roles[value] is None:  # one share's value looks like any other of its prices
                full = full[(np.abs(full[:, :2]) != 1).all(axis=1)] if any(section.titles) else full
            if ways and len(full) and agree(*full.T).mean() > 0.5:
                # Of two untitled factors, the shares are the one that is more often whole.
                shares, price = max(ways, key=lambda x: np.sum(section.numbers[:, x[0]] % 1 == 0))
                found[shares, price, value] = agree(*full.T).mean()
    return sorted(found, key=lambda x: -found[x])


def _converts(section: Section, local: int, other: int) -> bool:
    """Whether `other` is `local` at one rate for each currency, and one of those is 1."""
    with np.errstate(all="ignore"):
        ratios = section.numbers[:, other] / section.numbers[:, local]
    cells = section.texts[:, [local, *section.currency_columns]]
    codes = np.array([next(filter(None, map(currencies.currency_in, row)), "") for row in cells])
    each = [ratios[np.isfinite(ratios) & (codes == code)] for code in set(codes) - {""}]
    each = [x for x in each if x.size]
    steady = all(np.ptp(x) <= ROUNDING * np.abs(x).max() for x in each)
    return len(each) > 1 and steady and sum(abs(x[0] - 1) < 1e-4 for x in each) == 1


def _value(section: Section, free: list[int], local: int | None) -> int | None:
    """The column of values in the account's currency, if there is one."""
    if local is not None and (found := [i for i in free if _converts(section, local, i)]):
        return found[0]

    def rank(column: int) -> tuple[bool, bool, bool, bool]:
        title = section.titles[column]
        is_converted = says("base", title) or currencies.currency_in(title) not in ("", "$")
        return not says("local", title), is_converted, column == local, says("current", title)

    if not (titled := [i for i in free if section.roles[i] == "value" or i == local]):
        return None
    best = [i for i in titled if rank(i) == max(map(rank, titled))]
    if len({np.nan_to_num(section.numbers[:, i]).tobytes() for i in best}) > 1:
        raise _ask(section, "value", best)
    return best[0]


def _asset(section: Section, names: set[str], taken: set[int | None]) -> int:
    folded = {name.casefold() for name in names}

    def rank(column: int) -> tuple[int, int, bool, int]:
        cells, role = [x for x in section.texts[:, column] if x], section.roles[column]
        known = len({x.casefold() for x in cells} & folded)
        titled = len(_LABELS) - _LABELS.index(role) if role in _LABELS else 0
        in_words = not section.is_numeric(column) and not all(map(currencies.is_currency, cells))
        is_account = bool(vocabulary.rank_in_book("account", section.titles[column]))
        return (
            known,
            titled - 4 * is_account,
            in_words,
            len(set(cells)) - sum(" " in x for x in cells),
        )

    columns = [i for i, cells in enumerate(section.texts.T) if i not in taken and any(cells)]
    best = max(columns, key=rank, default=None)
    if best is None or max(rank(best)[:3]) <= 0:
        raise _ask(section, "asset", columns)
    return best


def _named(section: Section, given: Mapping[str, str]) -> dict[str, int]:
    titles = [section.title(i).casefold() for i in range(len(section.titles))]
    for kind, title in given.items():
        if kind not in KINDS:
            raise InputError(f"columns has {kind!r}; it may name {listed(KINDS)}.")
        if title.casefold() not in titles:
            every = listed(filter(None, section.titles), most=20)
            raise InputError(f"There is no column {title!r}. The titles are {every}.")
    return {kind: titles.index(title.casefold()) for kind, title in given.items()}


def _lone_number(section: Section, unknown: list[int]) -> str:
    """The role of the only column of numbers, when its title is not recognised."""
    if len(unknown) != 1:
        raise _ask(section, "value", unknown)
    numbers = section.numbers[:, (column := unknown[0])]
    if section.titles[column] and not np.nansum(numbers % 1):
        title = section.title(column)
        raise InputError(
            f"Column {title!r} may be money or a number of shares. Say which, "
            f"{name_it('value', title, section.flag)}, or with 'shares'."
        )
    return "value"


def columns_of(section: Section, given: Mapping[str, str], names: set[str]) -> Columns:
    """The user may have `given` some titles. `names` are the assets of the history."""
    named = _named(section, given)
    numeric = [
        i for i in range(len(section.titles)) if section.is_numeric(i) and i not in named.values()
    ]
    roles = {i: section.roles[i] for i in numeric}
    roles |= {i: "weight" for i in numeric if section.has_signs(i) and roles[i] in (None, *KINDS)}
    # Tickers may be numbers too.
    unknown = [i for i in numeric if roles[i] is None and not names & set(section.texts[:, i])]
    unknown = [i for i in unknown if not vocabulary.rank_in_book("account", section.titles[i])]
    titled = {kind: [i for i in numeric if roles[i] == kind] for kind in KINDS[1:]}
    titled |= {kind: [column] for kind, column in named.items()}
    free = {kind: titled[kind] or unknown for kind in KINDS[1:4]}
    amounts = [i for i in numeric if roles[i] == "value" or i in unknown]
    products = _products(section, free) or _products(section, free | {"value": amounts})
    if (
        len({section.roles[x[2]] for x in products} | {None}) == 1
        and len({x[2] for x in products}) > 1
    ):
        raise _ask(section, "value", sorted({x[2] for x in products}))  # one is what it cost

    found: dict[str, int | None] = {kind: next(iter(titled[kind]), None) for kind in KINDS[1:]}
    local = None
    if products:
        found["shares"], found["price"], local = products[0]
    if "value" not in named:
        says_otherwise = "weight" in named or ("shares" in named and not products)
        found["value"] = None if says_otherwise else _value(section, amounts, local)
    if all(found[kind] is None for kind in ("value", "shares", "weight")):
        found[_lone_number(section, unknown)] = unknown[0]
    if "weight" not in named and (found["value"] is not None or found["shares"] is not None):
        found["weight"] = None
    elif "weight" in named:
        found["shares"] = found["price"] = None
    asset = named["asset"] if "asset" in named else _asset(section, names, set(found.values()))
    return Columns(asset, **found, local=local)
