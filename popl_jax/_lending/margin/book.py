"""`Book`: a lender's accounts, each with its own holdings and debt."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from popl_jax import _io
from popl_jax._io.holdings import texts, wishes_of
from popl_jax._io.inputs import history_with_gaps
from popl_jax._lending.limits.margins import USUAL_MAINTENANCE, Margins, is_looser_than_us
from popl_jax._market.rates import as_yearly, has_text
from popl_jax._util import DataWarning, Floats, InputError, PathLike, checks, listed, naming, warn
from popl_jax._util.argument_types import DecimalMark, Rate

from . import positions
from .collateral import Caution, Collateral
from .rules import margins_for


def _fixed_and_floating(rates: Any) -> tuple[Any, Any]:
    """The rates with 0 for each that floats, such as "SOFR+1.5%"; and the spreads, if any."""
    if not has_text(rates):
        return rates, None
    cells = np.array(rates, object)
    if not any(floating := [*map(_io.floating_rate, cells.flat)]):
        return rates, None
    _io.check_benchmarks(floating)
    spreads = np.reshape([np.nan if x is None else x.spread for x in floating], cells.shape)
    return np.where(np.isnan(spreads), cells, 0.0), spreads


class Book:
    """Accounts, with what they hold and owe, all in one currency.

    Args:
        holdings: the value of each position, negative if short. It may be a table or array of
            accounts by assets; a long table with columns of account, asset and value; or a mapping
            from accounts to their holdings.
        debt: one number, one for each account, or a mapping from them. Negative is cash. It may be
            left out if `holdings` states it.
        yearly_rate: the simple interest on the debt, as 0.06 or "6%/y", given in the same ways.
            A floating rate is written as "SOFR+1.5%".
        spread: each floating rate's yearly spread over the benchmark, and NaN for a fixed rate.
        assets: names that are assets, though they look like cash or a loan: CASH, USD or LOAN.
        cash_rows: names in a long table that are cash, and so are taken off the debt.

    Examples:
        >>> pj.Book({"A1": {"AAA": 900}, "A2": {"AAA": 200, "BBB": 300}}, [400, 100], "6%/y")
        Book(2 accounts with 1,400 in 2 assets; 500 lent)
    """

    accounts: list[str]
    assets: list[str]
    debt: Floats
    yearly_rate: Floats
    spread: Floats | None = None  # if no rate floats, and in books that earlier releases pickled
    _margins: positions.Positions | None = None  # if it states any

    def __init__(
        self,
        holdings: Any,
        debt: Any = None,
        yearly_rate: Any = 0.0,
        *,
        assets: Iterable[str] | None = None,
        cash_rows: Iterable[str] | None = None,
        spread: Any = None,
    ) -> None:
        given, known = {"debt": debt, "yearly_rate": yearly_rate, "spread": spread}, texts(assets)
        table, columns = positions.split_terms(naming.as_pandas(holdings), given, known)
        is_read = isinstance(table, _io.Accounts)
        found = table if is_read else positions.read(table, known, cash_rows)
        self._read, stated_debt, stated_rate = "", None, None
        stated_spread = columns["spread"].to_numpy(float) if "spread" in columns else None
        if isinstance(found, _io.Accounts):
            stated_spread = found.spread
            self._read, stated_debt, stated_rate = found.read, found.debt, found.yearly_rate
            self._margins, found = positions.stated_margins(found), positions.of_records(found)
        if unknown := [name for name in known if name not in found.assets]:
            raise InputError(f"assets has {listed(unknown)}, which no account holds. Remove it.")
        if "debt" in columns:
            stated_debt = found.each("debt", columns["debt"].to_numpy())
        if "maintenance" in columns:
            margins = found.each("maintenance", columns["maintenance"].fillna(0).to_numpy())
            reason = "is outside [0, 1]; give a fraction, as in 0.25."
            found.refuse((margins < 0) | (margins > 1), "maintenance", margins, reason)
            self._margins = found.by_account(margins)
        if "yearly_rate" in columns:
            stated_rate = columns["yearly_rate"].to_numpy(float, na_value=np.nan)
            if np.ndim(yearly_rate) and columns["yearly_rate"].equals(yearly_rate):
                yearly_rate = 0.0
        debt, yearly_rate, spread = (
            positions.by_row(x, table, found.accounts) for x in (debt, yearly_rate, spread)
        )
        if not any(rows.any() for _, rows in found.blocks()):
            raise InputError("The book holds nothing. Give its accounts' holdings.")
        self._positions, self.accounts, self.assets = found, found.accounts, found.assets
        if debt is None and stated_debt is None:
            raise InputError(
                "The book has no debts. Add a column of them, or give them separately: debt= to "
                "Book, and debts= (--debts) for a file."
            )
        self.debt = found.each("debt", stated_debt if debt is None else debt)
        if debt is not None and stated_debt is not None and (self.debt != stated_debt).any():
            found.refuse(
                (self.debt != stated_debt) & (stated_debt != 0),
                "debt",
                self.debt,
                "is not what its holdings state. Leave debt out.",
            )
        yearly_rate, written = _fixed_and_floating(found.in_order("yearly_rate", yearly_rate))
        if stated_rate is not None and written is not None:
            written = np.where(np.isnan(stated_rate), found.each("spread", written), np.nan)
        self.spread = self._spreads(spread, stated_spread, written)
        self.yearly_rate = self._rates(found.each("yearly_rate", yearly_rate), stated_rate)

    def _spreads(self, *sources: Any) -> Floats | None:
        """Each account's spread, from the first source that gives it one."""
        found = np.full(len(self), np.nan)
        for source in sources:
            if source is not None:
                found = np.where(np.isnan(found), self._positions.each("spread", source), found)
        wrong, reason = (
            np.abs(found) >= _io.LARGEST_SPREAD,
            "is too large for a fraction. For 1.5%, give 0.015.",
        )
        self._positions.refuse(wrong, "spread", found, reason)
        return None if np.isnan(found).all() else found

    def _rates(self, given: Floats, stated: Floats | None) -> Floats:
        """Each account's yearly rate: its own where it has one, else the `given`."""
        if stated is not None:
            lacking = np.isnan(stated) & (self.debt > 0)
            lacking &= True if self.spread is None else np.isnan(self.spread)
            if given.any() and not lacking.any():
                warn(
                    "Every loan has its own rate, so yearly_rate (--rate) was not used.",
                    DataWarning,
                )
            if (free := lacking & (given == 0)).any():
                warn(
                    f"Account {listed(self.accounts[i] for i in np.flatnonzero(free))} has no "
                    "rate, and pays no interest. Give it one, or set the rate of all such "
                    "accounts with yearly_rate= (--rate).",
                    DataWarning,
                )
            given = np.where(lacking, given, np.nan_to_num(stated))
        wrong, reason = (given < 0) | (given > 1), "is outside [0, 1]; give a fraction, as in 0.06."
        self._positions.refuse(wrong, "yearly_rate", given, reason)
        return given

    @property
    def holdings(self) -> pd.DataFrame:
        """Accounts by assets, in money."""
        index = pd.Index(self.accounts, name="account")
        return pd.DataFrame(self._positions.rows(slice(None)), index, self.assets, copy=False)

    def today(
        self,
        returns: Any,
        maintenance: Any = USUAL_MAINTENANCE,
        *,
        proxies: Mapping[str, str] | None = None,
        periods_per_year: float | None = None,
        progress: bool | None = None,
        jump: float = 0.0,
        volume: Any = None,
        participation: float = 0.2,
        minimum: Margins | str | None = None,
    ) -> pd.DataFrame:
        """A table of each account's loan-to-value and distance from a margin call.

        The arguments are those of `replay`.

        `collateral` is long plus short holdings, without the `unvalued` ones that have no history.
        `loan_to_value` is 1 − equity/collateral, and `lending_value` the most that it should be;
        `headroom` is the further debt that this allows. A margin call comes once every holding has
        moved against the account by `fall_to_call`. A share `proxied` of it has a proxy for some
        years. `maintenance` is its mean margin, and `looser_than_us` marks a lending value or a
        margin that US rules would not allow. With a volume, `days_to_sell` is for its slowest
        position.

        Examples:
            >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=600)
            >>> book.today("made-up-daily")["fall_to_call"].round(2).to_dict()
            {'A1': 0.2}
        """
        history = history_with_gaps(returns, periods_per_year)
        held = collateral_of(self, history, proxies, Caution(jump, volume, participation, minimum))
        margins, debt = margins_for(maintenance, held, progress), self.debt
        value, (long, short, proxied, unvalued) = held.by_risk(progress)[1], held.sums
        (cushion, at_risk), margin = margins.cushion(long, short, debt), margins.mean(long, short)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio, fall = (debt + 2 * short) / (long + short), cushion / at_risk
            columns = {
                "collateral": long + short,
                "debt": debt,
                "equity": long - short - debt,
                "loan_to_value": np.fmax(ratio, 0),
                "lending_value": value,
                "headroom": held.most_debt(value) - debt,
                "fall_to_call": np.where((short == 0) & (debt <= 0), np.inf, np.maximum(fall, 0)),
                "under_margin": cushion < -1e-12 * at_risk,
                "proxied": np.nan_to_num(proxied / (long + short)),
                "unvalued": unvalued,
                "maintenance": margin,
                "looser_than_us": is_looser_than_us(margin, value, short / (long + short)),
            }
        if (days := held.days_to_sell) is not None:
            each = [((rows != 0) * days).max(axis=1) for _, rows in self._positions.blocks()]
            columns["days_to_sell"] = np.concatenate(each)
        return pd.DataFrame(columns, pd.Index(self.accounts, name="account"))

    def exposures(self) -> pd.DataFrame:
        """For each asset, largest first: what is held `long` and `short`, by how many `accounts`,
        and the `debt` that it secures, with each account's debt spread over its holdings.

        Examples:
            >>> book = pj.Book({"A1": {"AAA": 900}, "A2": {"AAA": 200, "BBB": 300}}, [400, 100])
            >>> book.exposures()["debt"].round().to_dict()
            {'AAA': 440.0, 'BBB': 60.0}
        """
        found = np.pad(self._positions.by_asset(), ((0, 2), (0, 0)))
        for span, rows in self._positions.blocks():
            sizes, lent = np.abs(rows), np.maximum(self.debt[span], 0)
            gross = sizes.sum(axis=1)
            found[2] += np.count_nonzero(rows, axis=0)
            found[3] += lent / np.where(gross > 0, gross, 1) @ sizes
        index = pd.Index(self.assets, name="asset")
        table = pd.DataFrame(found.T, index, ["long", "short", "accounts", "debt"])
        order = np.argsort(-found[0] - found[1], kind="stable")
        return table.astype({"accounts": int}).iloc[order]

    def __len__(self) -> int:
        return len(self.accounts)

    def _summary(self) -> str:
        long, short = self._positions.by_asset().sum(axis=1)
        shorts = f" and {short:,.0f} short" * bool(short)
        return (
            f"{len(self):,} account{'s' * (len(self) > 1)} with {long:,.0f} in "
            f"{len(self.assets):,} assets{shorts}; {self.debt.clip(0).sum():,.0f} lent"
        )

    def __repr__(self) -> str:
        return f"Book({self._summary()})"


def parts_of(book: Book) -> tuple[positions.Positions, positions.Positions | None]:
    """A book's holdings, and the margins that it states."""
    if not isinstance(book, Book):
        raise InputError("book must be a Book. Make one with pj.Book, or read one with load_book.")
    return book._positions, book._margins


def collateral_of(
    book: Book, history: _io.History, proxies: Mapping[str, str] | None, caution: Caution
) -> Collateral:
    holdings, margins = parts_of(book)
    return Collateral(holdings, history, proxies, margins, caution)


def load_book(
    path: PathLike,
    prices: Any = None,
    *,
    debts: PathLike | None = None,
    yearly_rate: Rate = 0.0,
    columns: Mapping[str, str] | None = None,
    cash_rows: Iterable[str] | None = None,
    exchange_rates: Mapping[str, float] | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    assets: Iterable[str] | None = None,
) -> Book:
    """A book from a CSV, Excel or Parquet table; from a folder of exports; or "made-up-book".

    A table has a row for each position, with its account, or a column for each asset. In a folder
    each file is one account, as `load_holdings` reads it.

    Args:
        prices: a price history, which values rows that have only shares.
        debts: a table of account, debt and perhaps rate or spread, if the book lacks them.
        yearly_rate: the interest rate on the loans that have none of their own.
        columns: titles for "account", "debt", "cash", "rate", "spread", "maintenance", "asset",
            "value", "shares" or "price", where the file is ambiguous.
        assets: names that are assets, though they look like cash. All those in `prices` are.

    The other options are those of `load_holdings`.

    Examples:
        >>> pj.load_book("made-up-book", "made-up-daily")  # or "book.csv", "prices.csv"
        Book(500 accounts with 93,643,284 in 8 assets and 397,725 short; 33,101,905 lent)
    """
    hints = _io.Hints(decimal=decimal, sheet=sheet, encoding=encoding)
    found = _io.read_book(
        path, debts, wishes_of(prices, hints, columns, cash_rows, exchange_rates, assets)
    )
    rate = checks.scalar("yearly_rate", as_yearly("yearly_rate", yearly_rate))
    if rate and found.yearly_rate is None and found.debt is not None:  # cash does not earn it
        found = found._replace(yearly_rate=np.full(len(found.names), np.nan))
    with _io.about(path):
        return Book(found, yearly_rate=rate)
