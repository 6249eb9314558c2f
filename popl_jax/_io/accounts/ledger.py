"""A lender's table: whose each row is, and what each account owes and pays."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from popl_jax._io.history import number_parsing
from popl_jax._io.history.number_parsing import MISSING
from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from . import currencies, vocabulary
from .cells import words
from .columns import name_it
from .spreads import FloatingRate, check_benchmarks, floating_rate, yearly_spreads

OF_ACCOUNT = ("account", "debt", "cash", "spread", "maintenance", "rate")
BOOK_FLAG = "--book-columns"
_HEADER_ROWS = 20
# Between these, a rate is high as a fraction and low as a percentage.
_LEAST_PERCENT, _MOST_FRACTION = 0.5, 0.25


def plain_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _title_of(kind: str, titles: list[str], assets: Collection[str]) -> int | None:
    ranks = [0 if title in assets else vocabulary.rank_in_book(kind, title) for title in titles]
    best = [i for i, rank in enumerate(ranks) if rank and rank == max(ranks)]
    if not best[1:]:
        return next(iter(best), None)
    question = (
        f"The {kind} could be column {listed(titles[i] for i in best)}. Name it, "
        f"{name_it(kind, titles[best[0]], BOOK_FLAG)}."
    )
    if kind != "maintenance":
        raise InputError(question)
    warn(f"The book's own margins were not used. {question}", DataWarning)
    return None


def names_accounts(titles: Collection[str], given: Mapping[str, str]) -> bool:
    if "account" in given:
        return given["account"].casefold() in {title.casefold() for title in titles}
    return any(vocabulary.rank_in_book("account", title) for title in titles)


def _header_row(grid: pd.DataFrame, given: Mapping[str, str]) -> int:
    """The fullest row that has a title for the account; a report's own title may name one too."""
    rows = [[cell for cell in row if cell] for row in grid.iloc[:_HEADER_ROWS].to_numpy(object)]
    sizes = [len(row) * names_accounts(row, given) for row in rows]
    if max(sizes, default=0) < 2:
        titles = max(rows, key=len, default=["its title"])
        raise InputError(
            f"No column is titled as the account; the titles are {listed(titles, most=12)}. Name "
            f"it, {name_it('account', titles[0], BOOK_FLAG)}. If you gave the history in place of "
            "the book, swap them. If you have one export for each account, put them in a folder."
        )
    return next(i for i, size in enumerate(sizes) if 2 * size > max(sizes) and size > 1)


def _filled_down(owners: pd.Series, is_total: np.ndarray) -> pd.Series:
    """A report may name an account only in its first row. Then it does so for every account."""
    if not (blank := (owners == "").to_numpy(bool) & ~is_total).any():
        return owners
    if blank[0] or owners[(owners != "") & ~is_total].duplicated().any():
        raise InputError(f"Row {owners.index[blank][0]} has no account. Name it in every row.")
    return owners.mask(blank).ffill()


@dataclass(frozen=True)
class Ledger:
    titles: list[str]
    body: pd.DataFrame  # text, by the file's row numbers
    places: dict[str, int]  # of the columns that are about the account
    decimal: tuple[str | None, str | None]  # as asked for, and as is likely
    totals: pd.DataFrame  # the rows that sum accounts
    written_spreads: Floats | None = None  # for each row, from cells such as "SOFR+1.5%"

    @classmethod
    def of(
        cls,
        grid: pd.DataFrame,
        given: Mapping[str, str],
        assets: Collection[str],
        decimal: tuple[str | None, str | None],
    ) -> "Ledger":
        row = _header_row(grid, given)
        titles, body = list(grid.iloc[row]), grid.iloc[row + 1 :]
        folded, places = [title.casefold() for title in titles], {}
        taken = {title.casefold() for title in given.values()}
        free = ["" if title.casefold() in taken else title for title in titles]
        for i, cells in enumerate(body.iloc[:_HEADER_ROWS].to_numpy(object).T):
            is_words = all(re.fullmatch(r"\D{3,}", x) and x.lower() not in MISSING for x in cells)
            if is_words and not vocabulary.rank_in_book("account", free[i]):
                free[i] = ""  # as under "Margin/Cash", which then is no amount
        for kind in OF_ACCOUNT:
            if kind in given and given[kind].casefold() in folded:
                places[kind] = folded.index(given[kind].casefold())
            elif (place := _title_of(kind, free, assets)) is not None:
                places[kind], free[place] = place, ""
        owner = places["account"]
        body = body.loc[body.iloc[:, owner] != titles[owner]]  # titles again, on a later page
        first = body.iloc[:, owner].mask(body.iloc[:, owner] == "", body.iloc[:, 0])
        sums = [x for x in first.unique() if vocabulary.sums_accounts(x)]
        is_total, body = first.isin(sums).to_numpy(bool), body.copy()
        body.isetitem(owner, _filled_down(body.iloc[:, owner], is_total))
        # An account's name alone is a heading or a footnote.
        is_record = ~is_total & ((body != "").sum(axis=1) > 1).to_numpy(bool)
        if not is_record.any():
            raise InputError("It has no rows under its titles. Add the accounts.")
        return cls(titles, body.loc[is_record], places, decimal, body.loc[is_total])._split_rates()

    def _split_rates(self) -> "Ledger":
        """The ledger with each cell such as "SOFR+1.5%" taken out of the table and kept as a
        spread.
        """
        body, spreads = self.body, np.full(len(self.body), np.nan)
        rates = list[FloatingRate | None]()
        for column in (self.places[kind] for kind in ("rate", "spread") if kind in self.places):
            places, texts = pd.factorize(self.texts(column))
            if any(found := [*map(floating_rate, texts)]):
                own = np.array([np.nan if x is None else x.spread for x in found])[places]
                body, rates = body.copy(), rates + found
                body.isetitem(column, self.texts(column).where(np.isnan(own), ""))
                spreads = np.where(np.isnan(own), spreads, own)
        check_benchmarks(rates)
        return replace(self, body=body, written_spreads=spreads) if rates else self

    @cached_property
    def _factorised(self) -> tuple[np.ndarray, list[str]]:
        """An account that is spelled in two ways would be two, each with the whole debt."""
        rows, typed = pd.factorize(self.texts(self.places["account"]))
        owners, names = pd.factorize(np.array([plain_name(x) for x in typed], object))
        if (alike := pd.Index([x.casefold() for x in names]).duplicated(keep=False)).any():
            warn(
                f"Accounts {listed(names[alike])} differ only in upper and lower case, and were "
                "kept apart. If they are one account, spell it the same way.",
                DataWarning,
            )
        return owners[rows], list(names)

    @property
    def owners(self) -> np.ndarray:
        """For each row, its account's place in `accounts`."""
        return self._factorised[0]

    @property
    def accounts(self) -> list[str]:
        return self._factorised[1]

    @property
    def term_columns(self) -> list[int]:
        """The columns of each account's debt, cash, rate and spread."""
        return [i for kind, i in self.places.items() if kind not in ("account", "maintenance")]

    def texts(self, column: int) -> pd.Series:
        return self.body.iloc[:, column]

    def where(self, row: int) -> str:
        return f"Row {self.body.index[row]}, account {self.accounts[self.owners[row]]!r}"

    def refuse(self, wrong: np.ndarray, reason: str) -> None:
        if wrong.any():
            raise InputError(f"{self.where(int(wrong.argmax()))}: {reason}")

    def numbers(self, columns: list[int]) -> dict[int, Floats]:
        """Read together, so that all share one decimal mark. A percentage is a fraction."""
        cells, length = number_parsing.stacked(self.body.iloc[:, columns]), len(self.body)

        def locate(cell: int) -> str:
            return f"{self.where(cell % length)}, column {self.titles[columns[cell // length]]!r}"

        if (failed := number_parsing.is_error(cells)).any():
            cell = int(failed.argmax())
            raise InputError(
                f"{locate(cell)}: {cells[cell]!r} is a spreadsheet formula error. Correct it."
            )
        if cells.str.contains(r"[^\d.,\-%]").any():
            cells = currencies.without_currency(cells)
        found = number_parsing.parse(cells, length, *self.decimal, locate, hint="Correct it.")
        rates = [self.places.get(kind) for kind in ("rate", "spread", "maintenance")]
        is_money = np.repeat([i not in rates for i in columns], length)
        if (shares := found.percent & is_money).any():
            raise InputError(f"{locate(int(shares.argmax()))} is a percentage. Give it in money.")
        values = np.where(found.percent, found.values / 100, found.values)
        return dict(zip(columns, values.reshape(-1, length), strict=True))

    def check_totals(self, column: int, values: Floats, is_asset: np.ndarray) -> None:
        """Check each row of totals against the rows since the last one, or against all rows.

        A total may include the cash or not.
        """
        if self.totals.empty:
            return
        stated = replace(self, body=self.totals).numbers([column])[column]
        ends = np.searchsorted(self.body.index, self.totals.index)
        sums = [np.append(0, np.nancumsum(values * kept)) for kept in (1, is_asset)]
        parts = np.array([[x[ends] - x[np.append(0, ends[:-1])], x[-1] + 0 * ends] for x in sums])
        if (off := (np.abs(parts - stated) > 1e-3 * np.abs(stated)).all(axis=(0, 1))).any():
            i = int(off.argmax())
            raise InputError(
                f"Row {self.totals.index[i]} is a total of {stated[i]:,.2f}, but the rows above it "
                f"sum to {parts[0, 0, i]:,.2f}. Add what is missing, or remove that row."
            )

    def once_each(self, kind: str, values: Floats) -> Floats:
        """One value for each account, given in all its rows or in one; NaN if it is in none."""
        is_said = ~np.isnan(values) & (values != 0)
        each = np.full(len(self.accounts), np.nan)
        each[self.owners[values == 0]] = 0
        each[self.owners[is_said][::-1]] = values[is_said][::-1]
        self.refuse(
            is_said & (values != each[self.owners]),
            f"its {kind} differs from that in an earlier row. Give the account's whole {kind}, "
            "the same in each row or in one row only.",
        )
        return each

    def yearly_rates(self, values: Floats) -> Floats:
        title, cells = self.titles[self.places["rate"]], self.texts(self.places["rate"])
        if re.search(r"month|daily|week|quarter", words(title)):
            raise InputError(
                f"Column {title!r} is not a yearly rate. Convert it to one, and change its title."
            )
        is_bare = ~cells.str.contains("%", regex=False).to_numpy(bool)
        sizes = np.abs(np.nan_to_num(values)) * is_bare
        if re.search(r"\bbps?\b|basis", words(title)):
            values = np.where(is_bare, values / 1e4, values)
        elif sizes.max() >= _LEAST_PERCENT:
            self.refuse(
                (sizes > 0) & (sizes < _MOST_FRACTION),
                "its rate looks like a fraction, among others in percent. Add a % sign to each.",
            )
            values = np.where(is_bare, values / 100, values)
        return self.once_each("rate", values)

    def spreads(self, numbers: Mapping[int, Floats]) -> Floats | None:
        """Each account's yearly spread, which is NaN at a fixed rate; None if none has one."""
        found = self.written_spreads
        if (column := self.places.get("spread")) is not None:
            has_sign = self.texts(column).str.contains("%", regex=False).to_numpy(bool)
            own = yearly_spreads(self.titles[column], numbers[column], has_sign)
            found = own if found is None else np.where(np.isnan(own), found, own)
        return None if found is None else self.once_each("spread", found)

    def debts(self, numbers: Mapping[int, Floats]) -> dict[str, Floats]:
        """Each account's debt, according to the debt column and according to the cash column."""
        found = {
            kind: sign * self.once_each(kind, numbers[self.places[kind]])
            for kind, sign in (("debt", 1), ("cash", -1))
            if kind in self.places
        }
        if (debt := found.get("debt")) is None:
            return found
        title = self.titles[self.places["debt"]]
        if (debt < 0).any() and not (debt > 0).any():
            raise InputError(
                f"Column {title!r} is never above 0, so no account would owe anything. If a loan "
                f"is written as negative, read it as cash, {name_it('cash', title, BOOK_FLAG)}."
            )
        if np.isnan(debt).any():
            blank = listed(self.accounts[i] for i in np.flatnonzero(np.isnan(debt)))
            warn(
                f"Column {title!r} is empty for account {blank}, which is assumed to have no loan.",
                DataWarning,
            )
        return found
