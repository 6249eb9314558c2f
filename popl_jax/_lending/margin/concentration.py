"""`concentration`: what a book loses if a single security jumps."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from popl_jax._lending.limits.margins import USUAL_MAINTENANCE, Margins, Schedule, as_margins
from popl_jax._util import Floats, InputError, checks
from popl_jax.core._margin import lowered, proceeds

from .book import Book, parts_of
from .collateral import days_to_sell_all
from .rules import AccountMargins


class _Accounts(NamedTuple):
    """Some accounts by assets. A jump in one asset changes one term of each account's sums."""

    holdings: Floats
    pledged: Floats
    fetched: Floats
    debt: Floats

    def after(self, move: Floats | float) -> tuple[np.ndarray, Floats]:
        """Whether each is called, and its loss, if each asset alone makes this `move`."""
        kept, sold = (x.sum(axis=1, keepdims=True) + move * x for x in (self.pledged, self.fetched))
        before = self.pledged.sum(axis=1, keepdims=True)  # a call that is due today stands
        called = np.minimum(kept, before) < lowered(self.debt, self.holdings.shape[1])[:, None]
        return called, np.maximum(self.debt[:, None] - sold, 0) * called


def _largest(some: _Accounts, fall: float) -> dict[str, np.ndarray]:
    """Each account's margin call and loss, if its own largest holding moves against it."""
    place = np.abs(some.holdings).argmax(axis=1)
    own, gross = (np.arange(place.size), place), np.abs(some.holdings).sum(axis=1)
    called, loss = some.after(-fall * np.sign(some.holdings))
    holding = some.holdings[own]
    share = np.abs(holding) / np.where(gross > 0, gross, np.nan)
    found = {"asset": place, "holding": holding, "share": share, "debt": some.debt}
    return found | {"called": called[own], "loss": loss[own]}


def concentration(
    book: Book,
    fall: float = 0.5,
    *,
    maintenance: Any = USUAL_MAINTENANCE,
    slippage: float = 0.0,
    by: Literal["asset", "account"] = "asset",
    volume: Any = None,
    participation: float = 0.2,
    minimum: Margins | str | None = None,
) -> pd.DataFrame:
    """Find what the book loses if the price of any one asset jumps, with the worst asset first.

    All other prices stay as they are, and every account that is then below its maintenance margin
    is liquidated at once. It needs no history, so it finds the risk of a fraud or a squeeze that no
    history shows.

    Args:
        fall: the size of the jump. Each asset is tried down and, for its shorts, up.
        by: "account" gives a row for each account, with the loss if its own largest holding jumps.

    The other options are those of `replay`.

    Returns:
        For each asset, the worse `move`, with the whole book's `loss`, `calls` and `defaults` after
        it; what is held `long` and `short`; and the `worst_account`. `loss_as_largest` is the loss
        on the accounts whose largest holding it is, so its sum is the loss if every account's
        largest holding jumps. With a volume, `days_to_sell` is for all its holders together.

    Examples:
        >>> book = pj.Book({"A1": {"AAA": 900}, "A2": {"AAA": 200, "BBB": 3000}}, [600, 1000])
        >>> pj.concentration(book, fall=0.5)["loss"].to_dict()
        {'AAA': 150.0, 'BBB': 0.0}
    """
    held, stated = parts_of(book)
    if not 0 < (fall := checks.scalar("fall", fall)) <= 1:
        raise InputError(f"fall = {fall:g} must be within (0, 1]. For a jump of 50%, give 0.5.")
    if by not in ("asset", "account"):
        raise InputError(f"by={by!r} is unknown; use 'asset' or 'account'.")
    slippage, days = (
        checks.fraction("slippage", slippage),
        days_to_sell_all(held, volume, participation),
    )
    least = None if minimum is None else Schedule.of(as_margins("minimum", minimum), held.holders())
    margins = AccountMargins.of(as_margins("maintenance", maintenance), held, stated, least=least)
    n, moves, each = len(held.assets), (-fall, fall), []
    sums, most, whose = np.zeros((2, 3, n)), np.zeros((2, n)), np.full((2, n), -1)
    for span, rows in held.blocks():
        some = _Accounts(
            rows, margins.pledged(span, rows), proceeds(rows, slippage), book.debt[span]
        )
        each.append(pd.DataFrame(_largest(some, fall)))
        for i, move in enumerate(moves):
            called, loss = some.after(move)
            sums[i] += [x.sum(axis=0) for x in (loss, called, loss > 0)]
            loss *= rows != 0
            whose[i] = np.where(
                loss.max(axis=0) > most[i], span.start + loss.argmax(axis=0), whose[i]
            )
            most[i] = np.maximum(most[i], loss.max(axis=0))
    accounts, (long, short) = pd.concat(each), held.by_asset()
    place = accounts["asset"].to_numpy()
    if by == "account":
        table = accounts.set_axis(pd.Index(held.accounts, name="account"))
        table["asset"] = np.where(table["holding"] != 0, np.array(held.assets, object)[place], "")
        table = table if days is None else table.assign(days_to_sell=days[place])
        return table.sort_values(["loss", "called"], ascending=False, kind="stable")
    # The worse move loses more; or else calls more; or else is against the larger side.
    rises = np.lexsort([np.array([long, short]), sums[:, 1], sums[:, 0]], axis=0)[-1]
    worse = rises, np.arange(n)
    loss, calls, defaults = sums.swapaxes(0, 1)[:, *worse]
    columns = {"loss": loss, "calls": calls.astype(int), "defaults": defaults.astype(int)}
    columns |= {"move": np.array(moves)[rises], "long": long, "short": short}
    columns["worst_account"] = np.array([*held.accounts, ""], object)[whose[worse]]
    columns["loss_as_largest"] = np.bincount(place, accounts["loss"], n)
    columns |= {} if days is None else {"days_to_sell": days}
    table = pd.DataFrame(columns, pd.Index(held.assets, name="asset"))
    return table.sort_values(["loss", "calls"], ascending=False, kind="stable")
