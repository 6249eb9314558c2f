"""An account as it stands today."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from popl_jax import _io
from popl_jax._io.accounts.holdings import Holdings
from popl_jax._market.market import Market
from popl_jax._util import DataWarning, Floats, InputError, PathLike, checks, listed, naming, warn
from popl_jax._util.argument_types import DecimalMark

from .accounts.account import Choice, named_account, statement_in
from .accounts.cells import first_file
from .accounts.currencies import checked_codes
from .accounts.statement import reading_of
from .accounts.table import Wishes
from .table import Hints

_ROUNDING = 0.01
_SAME = 0.02  # how near two prices are if they are in one currency
_FAR = 1.1  # a factor between two prices of one asset


def last_prices(prices: Any) -> dict[str, float]:
    """The last price of every asset that `prices` knows; NaN where it has none."""
    if isinstance(prices, str | os.PathLike | list | tuple):
        prices = _io.read(prices, Hints(keep_gaps=True))
    if prices is None or isinstance(prices, Market):
        return dict.fromkeys(getattr(prices, "names", ()), np.nan)
    if hasattr(prices := naming.as_pandas(prices), "columns"):
        if not _io.is_sealed(prices, may_have_gaps=True):
            prices = _io.returns_of(prices, Hints(keep_gaps=True))
        known = _io.fact(prices, "last_prices") or {}
        return {name: known.get(name, np.nan) for name in prices.columns}
    if not hasattr(prices, "items"):
        raise InputError("prices must be a price history, or a mapping from assets to prices.")
    return {str(name): float(checks.numbers("prices", price)) for name, price in prices.items()}


def texts(given: Iterable[Any] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given or ()))


def wishes_of(
    prices: Any,
    hints: Hints,
    columns: Any = None,
    cash_rows: Any = None,
    exchange_rates: Any = None,
    assets: Any = None,
    leave_out: Any = None,
) -> Wishes:
    rates = {
        x: checks.positive("exchange_rates", rate) for x, rate in (exchange_rates or {}).items()
    }
    known = dict.fromkeys(texts(assets), np.nan) | last_prices(prices)
    return Wishes(
        known, hints, columns or {}, texts(cash_rows), checked_codes(rates), texts(leave_out)
    )


def unknown_assets(held: Holdings, names: Iterable[str]) -> str:
    """The message about holdings that a history lacks; empty if there are none."""
    known = set(names)
    if not (lacking := [name for name, x in held.values.items() if x and name not in known]):
        return ""
    flag = _io.typed_names(every := [*held.left_out, *lacking])
    return (
        f"The history lacks {listed(lacking, lambda x: f'{x!r} ({held.values[x]:,.6g})')}. Add "
        f"prices for it; or set it aside with leave_out={every!r} (--leave-out {flag}); or if it "
        "is cash, name it in cash_rows= (--cash-rows)."
    )


def refuse_unknown(held: Holdings, names: Iterable[str]) -> None:
    if said := unknown_assets(held, names):
        raise InputError(said)


class InMoney(NamedTuple):
    """An account in money, with its traded holdings in the order of a history's assets."""

    amounts: Floats
    equity: float
    aside_long: float
    aside_short: float  # as a positive amount


def account_in_money(held: Holdings, capital: float | None, names: list[str]) -> InMoney:
    """The account in money. `capital` is its equity, needed only if the holdings do not say it."""
    refuse_unknown(held, names)
    amounts = np.array([held.values.get(name, 0.0) for name in names])
    if short := [name for name, amount in held.values.items() if amount < 0]:
        every = [*held.left_out, *short]
        raise InputError(
            f"{listed(short)} is held short, and the model is long-only. Set it aside with "
            f"leave_out={every!r} (--leave-out {_io.typed_names(every)})."
        )
    if capital is None and not held.in_money:
        raise InputError(
            "The holdings are percentages. Give the account's equity as capital (--capital)."
        )
    if capital is None and held.equity <= 0:
        raise InputError(
            f"The account is worth {held.equity:,.2f}, so it has no capital to invest."
        )
    capital = held.equity if capital is None else checks.positive("capital", capital)
    is_complete = held.in_money and held.cash and held.cash_is_known
    if is_complete and abs(capital - held.equity) > _ROUNDING * capital:
        raise InputError(
            f"capital is {capital:,.2f}, but the holdings and their cash come to "
            f"{held.equity:,.2f}. Leave capital out, or put new money in the file as cash."
        )
    unit = 1 if held.in_money else capital
    aside = unit * np.array([*held.left_out.values()])
    return InMoney(
        unit * amounts, capital, float(aside.clip(0).sum()), float((-aside).clip(0).sum())
    )


class Quotes(NamedTuple):
    prices: dict[str, float]  # in the account's currency; NaN where that is not known
    notes: list[str]


def purchase_prices(held: Holdings, history: Mapping[str, float]) -> Quotes:
    """Each asset's price in the account's currency, from the file and the `history`'s last prices.

    A history does not say its currency. The positions that it shares with the file may show it.
    Where they do not, other assets get no price, and so are bought by amount and not by number.
    """
    own = {x: held.values[x] / n for x, n in held.shares.items() if n * held.values.get(x, 0) > 0}
    ratios = {x: own[x] / history[x] for x in own if history.get(x, 0) > 0}
    foreign = {x: code for x, code in held.quoted_in.items() if code != held.currency}
    foreign = foreign if held.currency or held.exchange_rates else {}
    rates, home = held.exchange_rates, held.currency or "the account's currency"

    def currency_of_history(name: str) -> str | None:
        ratio, code = ratios.get(name, np.nan), foreign.get(name)
        if name not in held.quoted_in and len(rates) == 1:
            code = next(iter(rates))
        is_own = abs(ratio - 1) < min(_SAME, abs(ratio / rates.get(code or "", np.inf) - 1))
        return None if is_own else code

    codes = {currency_of_history(x) for x in held.values if x in history} or set(rates) or {None}
    code, rate = next(iter(codes)), 1.0
    notes = list[str]()
    if codes != {None} and (len(codes) > 1 or code not in rates):
        rate = np.nan
        notes.append(
            f"The history's prices are not all known to be in {home}, so new purchases are given "
            "as amounts in that currency, and not as numbers of shares."
        )
    elif code is not None:
        rate = rates[code]
        notes.append(
            f"The history's prices were taken to be in {code}, and converted into {home} at "
            f"{rate:.6g}. Changes in that rate are not included in any result."
        )
    far = [x for x in ratios if abs(np.log(ratios[x] / rate)) > np.log(_FAR)]
    if far and len(far) == len(ratios):
        rate = np.nan
        notes = [
            "Every price in your file is far from the history's, which may be old or in another "
            "currency. So new purchases are given as amounts, and not as numbers of shares."
        ]
    elif far:
        notes.append(f"Your file's price of {listed(far)} is far from the history's, and was used.")
    return Quotes({x: price * rate for x, price in history.items()} | own, notes)


def checked_choice(account: Any, cash: Any, loan: Any) -> Choice:
    if loan is not None:
        loan = checks.scalar("loan", checks.non_negative("loan", loan))
    cash = None if cash is None else checks.scalar("cash", cash)
    return Choice(None if account is None else str(account), cash, loan)


def read_holdings(path: PathLike, wishes: Wishes, choice: Choice) -> Holdings:
    """`load_holdings`, from checked arguments, and with no word on what the history lacks."""
    typed = shlex.quote(str(path)) + f" --account {shlex.quote(choice.account or '')}" * bool(
        choice.account
    )
    hint = (
        " To see each row's role, and get a plain file that you can correct and pass instead, "
        "run: "
        f"popl holdings {typed} -o plain.csv"
    )
    with _io.about(path):
        statement = statement_in(first_file(path), wishes)
        try:
            reading = reading_of(statement, wishes)
        except InputError as error:
            raise InputError(f"{error}{hint}") from None
        return named_account(reading, wishes, choice).checked(hint)


def load_holdings(
    path: PathLike,
    prices: Any = None,
    *,
    columns: Mapping[str, str] | None = None,
    leave_out: Iterable[str] | None = None,
    cash_rows: Iterable[str] | None = None,
    exchange_rates: Mapping[str, float] | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    account: str | None = None,
    cash: float | None = None,
    loan: float | None = None,
) -> Holdings:
    r"""One account, from a broker's export of positions or a table of asset,holding: CSV or Excel.

    Every row with a number gets a role, which the result's `rows` shows. If the file states a total
    or its equity, the positions and the cash must add up to it, or the file is refused.

    Args:
        prices: a price history as a path, a frame or from `load_returns`; or a mapping. It values
            rows that have only shares, and a warning names any holding that it lacks.
        columns: titles for "asset", "value", "shares", "price" or "weight", where the file is
            ambiguous.
        leave_out: holdings that are not to be traded. They still count as collateral.
        cash_rows: rows that are cash under a name that does not say so.
        exchange_rates: what a unit of each other currency is worth, if the file has several.
        account: the number or name of the account, if the file has several.
        cash, loan: for a file that does not state them, or not their sign. 0 means none.

    The other options are those of `load_returns`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("mine.csv").write_text("Symbol,Market value\nAAA,6000\nCash,-1000\n")
        >>> held = pj.load_holdings("mine.csv")
        >>> held.values, held.cash
        ({'AAA': 6000.0}, -1000.0)
    """
    hints = Hints(decimal=decimal, sheet=sheet, encoding=encoding)
    wishes = wishes_of(prices, hints, columns, cash_rows, exchange_rates, leave_out=leave_out)
    held = read_holdings(path, wishes, checked_choice(account, cash, loan))
    if wishes.prices and (said := unknown_assets(held, wishes.prices)):
        warn(said, DataWarning)
    return held
