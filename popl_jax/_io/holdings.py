"""An account as it stands today."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from popl_jax import _io
from popl_jax._io.accounts.holdings import Holdings
from popl_jax._market.market import Market
from popl_jax._util import DataWarning, Floats, InputError, PathLike, checks, listed, naming, warn
from popl_jax._util.argument_types import DecimalMark

from .table import Hints

_ROUNDING = 0.01


def last_prices(prices: Any) -> dict[str, float]:
    """For every asset that `prices` knows; NaN where it has no price."""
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
) -> _io.Wishes:
    rates = {
        x: checks.positive("exchange_rates", rate) for x, rate in (exchange_rates or {}).items()
    }
    known = dict.fromkeys(texts(assets), np.nan) | last_prices(prices)
    return _io.Wishes(known, hints, columns or {}, texts(cash_rows), rates)


def unknown_assets(held: Holdings, names: Iterable[str]) -> str:
    """What to say of holdings that a history lacks; empty if there are none."""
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


def account_in_money(
    held: Holdings, capital: float | None, names: list[str]
) -> tuple[Floats, float]:
    """The holdings in the order of `names`, and own capital."""
    refuse_unknown(held, names)
    amounts = np.array([held.values.get(name, 0.0) for name in names])
    if short := [name for name, amount in held.values.items() if amount < 0]:
        raise InputError(
            f"{listed(short)} is held short, and the model is long-only. Set it aside with "
            "leave_out= (--leave-out)."
        )
    if capital is None and not held.in_money:
        raise InputError(
            "The holdings are percentages. Give the account's worth as capital (--capital)."
        )
    if capital is None and held.equity <= 0:
        raise InputError(
            f"The account is worth {held.equity:,.2f}, so it has no capital to invest."
        )
    capital = held.equity if capital is None else checks.positive("capital", capital)
    if held.in_money and held.cash and abs(capital - held.equity) > _ROUNDING * capital:
        raise InputError(
            f"capital is {capital:,.2f}, but the holdings and their cash come to "
            f"{held.equity:,.2f}. Leave capital out, or put new money in the file as cash."
        )
    return amounts * (1 if held.in_money else capital), capital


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
) -> Holdings:
    r"""One account, from a broker's export of positions or a table of asset,holding: CSV or Excel.

    Args:
        prices: a price history as a path, a frame or from `load_returns`; or a mapping. It values
            rows that have only shares, and a warning names any holding that it lacks.
        columns: titles for "asset", "value", "shares", "price" or "weight", where the file leaves
            them open.
        leave_out: holdings to set aside.
        cash_rows: rows that are cash under a name that does not say so.
        exchange_rates: what a unit of each other currency is worth, if the file has several.

    The other options are those of `load_returns`.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("mine.csv").write_text("Symbol,Market value\nAAA,6000\nCash,-1000\n")
        >>> held = pj.load_holdings("mine.csv")
        >>> held.values, held.cash
        ({'AAA': 6000.0}, -1000.0)
    """
    hints = Hints(decimal=decimal, sheet=sheet, encoding=encoding)
    wishes = wishes_of(prices, hints, columns, cash_rows, exchange_rates)
    held = _io.read_holdings(path, wishes, texts(leave_out))
    if wishes.prices and (said := unknown_assets(held, wishes.prices)):
        warn(said, DataWarning)
    return held
