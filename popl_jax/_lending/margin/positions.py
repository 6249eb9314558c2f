"""Holdings as a table of accounts by assets, and arguments with a number for each."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from popl_jax import _io
from popl_jax._engine import spans
from popl_jax._io.holdings import wishes_of
from popl_jax._lending.limits.margins import Holders
from popl_jax._market.rates import as_yearly
from popl_jax._util import Floats, InputError, checks, default_names, listed, naming

AT_ONCE = 1000  # accounts
# Whole titles only, since an asset may well be called "Emerging debt".
_TERMS = {
    "debt": re.compile("(margin )?(debts?|loans?|debit|borrowed|owed|drawn)( balance| amount)?"),
    "yearly_rate": re.compile("((yearly|annual|interest|loan) )?rate"),
    "spread": re.compile("((yearly|annual|interest|loan|rate) )?spread"),
    "maintenance": re.compile("maintenance( margin)?"),
}


def _dense(part: Any) -> Floats:
    return part.toarray() if sparse.issparse(part) else part


def compact(part: Floats) -> Any:
    return part if np.count_nonzero(part) > part.size / 2 else sparse.csr_array(part)


class Positions(NamedTuple):
    accounts: list[str]
    assets: list[str]
    parts: list[Any]  # of `AT_ONCE` accounts each; sparse where that is smaller

    def rows(self, which: slice | np.ndarray) -> Floats:
        """The holdings of some accounts, whose numbers must be in rising order."""
        rows = np.arange(*which.indices(len(self.accounts))) if isinstance(which, slice) else which
        found = np.empty((rows.size, len(self.assets)))
        for part in np.unique(rows // AT_ONCE):
            own = slice(*rows.searchsorted([part * AT_ONCE, (part + 1) * AT_ONCE]))
            found[own] = _dense(self.parts[part][rows[own] % AT_ONCE])
        return found

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        return zip(spans(len(self.accounts), AT_ONCE), map(_dense, self.parts), strict=True)

    def by_asset(self) -> Floats:
        """The money that is long, and that which is short."""
        sums = [(x.clip(0).sum(axis=0), (-x).clip(0).sum(axis=0)) for _, x in self.blocks()]
        return np.sum(sums, axis=0) + np.zeros((2, len(self.assets)))

    def holders(self) -> Holders:
        return Holders(self.accounts, self.assets, self.each)

    def by_account(self, values: Floats) -> "Positions":
        """These positions, each replaced by its account's entry in `values`."""
        parts = [compact((rows != 0) * values[span, None]) for span, rows in self.blocks()]
        return self._replace(parts=parts)

    def refuse(self, wrong: np.ndarray, name: str, values: Floats, reason: str) -> None:
        if wrong.any():
            i = int(wrong.argmax())
            raise InputError(f"Account {self.accounts[i]!r}: {name} = {values[i]:g} {reason}")

    def in_order(self, name: str, given: Any) -> Any:
        """A mapping from every account as an array, and anything else as it is."""
        given = naming.as_pandas(given)
        if isinstance(given, Mapping) or naming.labels_of(given, "index", name, self.accounts):
            labels, given = zip(*given.items(), strict=True) if len(given) else ((), ())
            if self.accounts != _numbered(len(labels)) or labels[0] in self.accounts:
                given = np.array(given, object)[self._places(name, list(map(str, labels)))]
        return given

    def each(self, name: str, given: Any) -> Floats:
        """One number, one for each account, or a mapping from every account."""
        given, count = self.in_order(name, given), len(self.accounts)
        given = as_yearly(name, given) if name in ("yearly_rate", "spread") else given
        if (values := checks.numbers(name, given)).shape not in ((), (count,)):
            raise InputError(
                f"{name} has shape {values.shape}; give one number, {count:,} numbers, or a "
                "mapping from the accounts."
            )
        values = np.broadcast_to(values, count).copy()
        wrong = np.isinf(values) if name == "spread" else ~np.isfinite(values)  # NaN is no spread
        self.refuse(wrong, name, values, "is not a finite number; replace it.")
        return values

    def _places(self, name: str, labels: list[str]) -> list[int]:
        """The position of each account among the `labels`, which must match the accounts."""
        where = {label: i for i, label in enumerate(labels)}
        if lacking := [account for account in self.accounts if account not in where]:
            raise InputError(f"{name} lacks account {listed(lacking)}. Give one for each account.")
        if unknown := sorted(set(labels) - set(self.accounts)):
            raise InputError(
                f"{name} has account {listed(unknown)}, but the book does not. Add it."
            )
        return [where[account] for account in self.accounts]


def _numbered(count: int) -> list[str]:
    return [f"account{i + 1}" for i in range(count)]


def of_grid(grid: np.ndarray, accounts: list[str], assets: list[str]) -> Positions:
    """A part at a time, since the grid may fill much of the memory. A blank is nothing held."""

    def part(span: slice) -> Any:
        values = checks.numbers("holdings", grid[span])
        if (wrong := np.isinf(values)).any():
            row, column = np.argwhere(wrong)[0]
            where = f"Account {accounts[span][row]!r}: its holding of {assets[column]!r}"
            raise InputError(f"{where} is not a finite number; replace it.")
        return compact(np.nan_to_num(values))

    return Positions(accounts, assets, list(map(part, spans(len(grid), AT_ONCE))))


def of_records(found: _io.Accounts) -> Positions:
    """Positions from one record for each. An account's records of the same asset are added up."""
    places, assets = pd.factorize(found.assets)
    if (wrong := ~np.isfinite(found.values)).any():
        i = int(wrong.argmax())
        where = f"Account {found.names[found.owners[i]]!r}: its holding of {found.assets[i]!r}"
        raise InputError(f"{where} is not a finite number; replace it.")
    shape = len(found.names), len(assets)
    amounts = sparse.csr_array((found.values, (found.owners, places)), shape=shape)
    return Positions(found.names, list(assets), [amounts[x] for x in spans(shape[0], AT_ONCE)])


def stated_margins(found: _io.Accounts) -> Positions | None:
    """The maintenance margin of each position that has one. Of several lots, the highest counts."""
    if found.maintenance is None:
        return None
    lots = pd.DataFrame({"owner": found.owners, "asset": found.assets})
    margins = pd.Series(np.nan_to_num(found.maintenance)).groupby([lots["owner"], lots["asset"]])
    return of_records(
        found._replace(values=margins.transform("max").to_numpy() * ~lots.duplicated().to_numpy())
    )


def _of_mapping(given: Mapping[Any, Any]) -> _io.Accounts:
    """The accounts in a mapping from their names to their holdings."""
    held, names = {}, naming.unique_names(given, "holdings")
    for name, account in zip(names, given.values(), strict=True):
        if not isinstance(account, _io.Holdings):
            if not hasattr(account, "items"):
                raise InputError(f"Account {name!r} must be a mapping from assets to money.")
            values = checks.numbers(f"Account {name!r}", [x for _, x in account.items()])
            assets = naming.unique_names(account.keys(), f"Account {name!r}")
            account = _io.Holdings(dict(zip(assets, values, strict=True)))
        held[name] = account
    return _io.accounts_of(held, all(isinstance(x, _io.Holdings) for x in given.values()))


def _is_term(kind: str, title: str, given: Any, assets: Collection[str]) -> bool:
    """Capitals are a ticker, such as LOAN, unless the user passes that very column."""
    if isinstance(given, pd.Series) and str(given.name) == title:
        return title not in assets
    is_titled = _TERMS[kind].fullmatch(re.sub(r"[\W_]+", " ", title.lower()).strip())
    return bool(is_titled) and not title.isupper() and title not in assets


def split_terms(
    holdings: Any, given: Mapping[str, Any], assets: Collection[str]
) -> tuple[Any, dict[str, Any]]:
    """Split a frame of accounts by assets from its columns of debt, rate and other terms."""
    if not isinstance(holdings, pd.DataFrame) or _io.is_ledger(holdings):
        return holdings, {}
    found = dict[str, pd.Series]()
    for kind in _TERMS:
        titles = [x for x in holdings if _is_term(kind, str(x), given.get(kind), assets)]
        if titles[1:]:
            raise InputError(f"The {kind} could be column {listed(titles)}. Keep one of them.")
        if titles:
            found[kind] = holdings[titles[0]]
    return holdings.drop(columns=[x.name for x in found.values()]) if found else holdings, found


def by_row(given: Any, holdings: Any, accounts: list[str]) -> Any:
    """Put a series in the frame's order, if it is labelled by row and not by account."""
    if not isinstance(given, pd.Series) or not isinstance(holdings, pd.DataFrame):
        return given
    rows = holdings.index
    is_by_row = rows.is_unique and given.index.is_unique and set(given.index) == set(rows)
    if not is_by_row or len(rows) != len(accounts) or set(map(str, rows)) == set(accounts):
        return given
    return given.reindex(rows).to_numpy()


def read(holdings: Any, assets: Collection[str], cash_rows: Any) -> Positions | _io.Accounts:
    """A grid of amounts as it is; anything else as records, which may state debts and rates."""
    if isinstance(holdings, pd.Series) and holdings.index.nlevels > 1:
        holdings = holdings.to_frame("value")
    if cash_rows and not (isinstance(holdings, pd.DataFrame) and _io.is_ledger(holdings)):
        raise InputError("cash_rows needs a table with a row for each position. Leave it out.")
    if isinstance(holdings, Mapping):
        return _of_mapping(holdings)
    if isinstance(holdings, pd.DataFrame):
        if _io.is_ledger(holdings):
            wishes = wishes_of(None, _io.Hints(), cash_rows=cash_rows, assets=assets)
            return _io.accounts_in(holdings, wishes)
        accounts = naming.unique_names(holdings.index, "holdings' index")
        titles = naming.labels_of(holdings, "columns", "holdings' columns")
        grid = holdings.to_numpy(float, na_value=np.nan)
        return of_grid(grid, accounts, titles or default_names(grid.shape[1]))
    is_grid = isinstance(holdings, np.ndarray) and holdings.dtype.kind in "fiu"
    if isinstance(holdings, str) or hasattr(holdings, "__fspath__"):
        raise InputError("holdings is a path. Read a file with load_book.")
    if (grid := holdings if is_grid else checks.numbers("holdings", holdings)).ndim != 2:
        raise InputError(f"holdings has shape {grid.shape}; give a table of accounts by assets.")
    return of_grid(grid, _numbered(len(grid)), default_names(grid.shape[1]))
