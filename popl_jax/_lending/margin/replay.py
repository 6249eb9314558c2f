"""`replay`: today's book, put through the past."""

from __future__ import annotations

import math
import shutil
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from popl_jax._engine import DeviceLike, RunOptions, jobs
from popl_jax._io.inputs import history_with_gaps
from popl_jax._market.market import converter_of
from popl_jax._market.period import Period
from popl_jax._market.rates import has_text
from popl_jax._util import (
    DataWarning,
    Floats,
    InputError,
    PathLike,
    checks,
    local_path,
    naming,
    warn,
)
from popl_jax._util.argument_types import Rate

from . import replay_windows
from .book import Book
from .collateral import Collateral
from .replay_jobs import CASES, Losses, ReplayInputs, Shares
from .replay_windows import ReplayPeriods
from .rules import rules_for

_EPISODES = 5
_COST_OF_CAPITAL = 0.1  # a year


def _episodes(order: np.ndarray, periods: ReplayPeriods) -> list[int]:
    """The worst start, then the worst whose window shares no day with that one's, and so on."""
    if periods.kind != "history":
        return list(order)
    found, starts = list[int](), periods.windows.starts
    while order.size and len(found) < _EPISODES:
        found.append(order[0])
        order = order[np.abs(starts[order] - starts[order[0]]) >= periods.windows.span]
    return found


def worst_starts(
    whole: xr.Dataset, periods: ReplayPeriods, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    """The tail's starts and the episodes', for each rule and delay."""
    loss = whole["loss"].values
    calls = np.broadcast_to(whole["calls"].values[:, None], loss.shape)
    order = np.lexsort((-calls, -loss))
    found = [[_episodes(x, periods) for x in of_rule] for of_rule in order]
    count = min(len(x) for of_rule in found for x in of_rule)
    size = math.ceil(tail * loss.shape[-1] - 1e-9) if periods.kind == "history" else 0
    return order[..., :size], np.array([[x[:count] for x in of_rule] for of_rule in found])


def book_losses(lending: ReplayInputs, periods: ReplayPeriods, options: RunOptions) -> xr.Dataset:
    """The book's losses and calls at each start, and each account's means over the starts."""
    parts = jobs.run(Losses(lending, options)).compute()
    starts, debt = periods.first.size, lending.rules.debt

    def mean(name: str) -> tuple[tuple[str, ...], Floats]:
        sums = np.moveaxis(parts[name].values, 0, -2)
        flat = sums.reshape(*sums.shape[:-2], -1)[..., : debt.shape[1]]
        return (*CASES[: flat.ndim - 1], "account"), flat / starts

    whole = parts[["loss", "calls", "defaults"]].drop_vars([*CASES, "start"]).sum("part")
    found = {
        "proxied": ("start", periods.proxied),
        "debt": (("rule", "account"), debt),
        "lent": ("rule", debt.clip(0).sum(axis=1)),
        "call_probability": mean("own_calls"),
        "default_probability": mean("own_defaults"),
        "expected_loss": mean("own_loss"),
        "worst_loss_of_book": whole["loss"].max("start").variable,
    }
    labels = {"start": periods.first, "end": ("start", periods.last)}
    return (
        whole.drop_attrs()
        .assign(found)
        .assign_coords(labels | {"account": naming.as_labels(lending.positions.accounts)})
    )


def _with_statistics(
    whole: xr.Dataset, periods: ReplayPeriods, worst: np.ndarray, episodes: np.ndarray
) -> xr.Dataset:
    """With the episodes, and over a whole history the mean and tail of the losses."""
    loss, windows = whole["loss"].values, periods.windows
    whole = whole.assign_coords(episode=np.arange(1, episodes.shape[-1] + 1))
    whole["episode_start"] = (*CASES, "episode"), periods.first[episodes]
    if periods.kind != "history":
        return whole
    terms = (loss.shape[-1] + windows.span - 1) / windows.span
    # As if only the windows that share no day had been seen: more would claim too much.
    error = loss.std(axis=-1) / math.sqrt(terms - 1) if terms >= 2 else np.nan * loss[..., 0]
    found = {
        "expected_loss_of_book": loss.mean(axis=-1),
        "expected_loss_of_book_error": error,
        "expected_shortfall": np.take_along_axis(loss, worst, -1).mean(axis=-1),
    }
    known = {"independent_terms": terms}
    if not math.isnan(periods.years_a_row):
        known["independent_years"] = terms * windows.span * periods.years_a_row
    return whole.assign({name: (CASES, x) for name, x in found.items()}).assign_attrs(known)


def _pricing(
    held: Collateral, periods: ReplayPeriods, tail: Any, funding_rate: Any, capital_cost: Any
) -> dict[str, float]:
    """The checked arguments that an account's floor depends on."""
    if periods.kind != "history":
        if (tail, funding_rate, capital_cost) != (0.05, 0, None):
            raise InputError(
                "A shock or a named date has no chance, and so no tail and no floor. Leave out "
                "tail, funding_rate and capital_cost."
            )
        return {}
    if not 0 < checks.scalar("tail", tail) <= 1:
        raise InputError(f"tail = {tail:g} must be within (0, 1], as in 0.05 for the worst 5%.")
    if capital_cost is None:
        years = periods.windows.steps * periods.years_a_row
        capital_cost = _COST_OF_CAPITAL * (1 if math.isnan(years) else min(years, 10))
    converter = converter_of(held.history, periods.windows.steps)
    if has_text(capital_cost):
        capital_cost = converter.rate("capital_cost", capital_cost)
    return {
        "tail": float(tail),
        "funding_rate": converter.one_amount("funding_rate", funding_rate),
        "capital_cost": checks.fraction("capital_cost", capital_cost),
    }


def _attrs(held: Collateral, periods: ReplayPeriods) -> dict[str, Any]:
    """What the result records of how it was made."""
    windows = periods.windows
    attrs = {"kind": "replay", "through": periods.kind, "slippage": windows.slippage}
    attrs |= {"proxies": "; ".join(f"{k}={x}" for k, x in held.stated_proxies().items())}
    attrs |= {"unvalued": float(held.sums.unvalued.sum())}
    if periods.kind != "shock":
        attrs |= {"horizon": windows.steps, "time_unit": str(Period(windows.steps, held.per_year))}
        if assumed := " ".join(held.assumptions()):
            attrs["assumptions"] = assumed
            warn(assumed, DataWarning)
    return attrs


def _run(
    lending: ReplayInputs,
    periods: ReplayPeriods,
    attrs: dict[str, Any],
    labels: dict[str, Any],
    options: RunOptions,
) -> xr.Dataset:
    """The first job has a store of its own beside the result's, until that is whole."""
    inputs, parts = list[Any](), None
    if options.store is not None:
        ends = [periods.first.astype(str).tolist(), periods.proxied]
        terms = {name: x for name, x in attrs.items() if name != "assumptions"}  # which are words
        inputs = ["replay", *lending.identity, *ends, terms, [*labels]]
        if (done := jobs.finished(options.store, inputs)) is not None:
            return done
        parts = local_path(options.store).resolve()
        parts = parts.with_name(f"{parts.name}.parts")
    whole = book_losses(lending, periods, replace(options, store=parts)).assign_attrs(attrs)
    whole["rate"] = "account", lending.rate * periods.windows.steps
    worst, episodes = worst_starts(whole, periods, attrs.get("tail", 0))
    whole = _with_statistics(whole, periods, worst, episodes).assign_coords(labels)
    result = jobs.run(Shares(lending, whole, worst, episodes, inputs, options))
    if parts is not None:
        shutil.rmtree(parts, ignore_errors=True)
    return result


def replay(
    book: Book,
    returns: Any,
    horizon: int | str = "1y",
    maintenance: Any = 0.25,
    delay: Any = 5,
    slippage: float = 0.0,
    *,
    starts: Any = None,
    shock: float | Mapping[str, float] | None = None,
    rules: Mapping[str, Any] | None = None,
    fully_drawn: bool = False,
    proxies: Mapping[str, str] | None = None,
    tail: float = 0.05,
    funding_rate: Rate = 0.0,
    capital_cost: Rate | None = None,
    periods_per_year: float | None = None,
    device: DeviceLike = None,
    progress: bool | None = None,
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    delisting_return: float | Mapping[str, float] | None = None,
) -> xr.Dataset:
    """What today's book would have lost, had it been held through each window of the past.

    Nobody tops up: an account is sold `delay` rows after its equity is first under `maintenance`
    times its collateral. Losses are in the book's money, and rates are for the term.

    Args:
        returns: a history, as a path or a frame. It may have gaps, and no row is dropped.
        horizon: the loans' term, in rows or as "1y".
        maintenance: one number, one for each account, or a mapping from them.
        delay: rows, or a duration such as "5d". A list of them adds a dimension.
        slippage: the share of the collateral that is lost in a forced sale.
        starts: dates such as "2008-09-01", in place of every window.
        shock: in place of the history, one jump in prices: a number, or a mapping from assets in
            which "*" stands for all others.
        rules: names, each with a maintenance, `Margins`, a `LendingValue` or "lending-values".
            They add a dimension.
        fully_drawn: let every account owe all that a rule's lending value allows.
        proxies: what stands in where an asset has no returns: another asset, "average", or a
            multiple such as "1.5*SPY". Gaps have the average by default, at the asset's own
            volatility. An asset with no history and no proxy counts as nothing.
        tail: the share of the starts whose mean loss is the expected shortfall.
        funding_rate, capital_cost: for the term, or as "4%/y"; the second is "10%/y" by default.
            An account's `floor` is funding + (expected + capital_cost × (tail − expected))/debt.
        delisting_return: what an asset returns when its series just ends: one number, or a mapping
            from assets. By default it is sold at its last price, as in a takeover; -1 is a failure.
        chunk_size: accounts in each chunk of a store or a cluster, rounded up to thousands.

    Returns:
        Over `start`: `loss`, `calls`, `defaults`, and the share of the book that is `proxied`. Over
        `account`: `call_probability`, `expected_loss`, `tail_loss`, `floor` and `rate`. Over
        `episode`: `episode_start`, and each account's `episode_loss`. The manual has the rest.

    Examples:
        >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=700)
        >>> past = pj.replay(book, "made-up-daily", horizon="1y", delay="5d")
        >>> print(f"{past['worst_loss_of_book']:.0f}, from {past['episode_start'].values[0]!s:.10}")
        83, from 2016-03-31
    """
    if not isinstance(book, Book):
        raise InputError("book must be a Book. Make one with pj.Book, or read one with load_book.")
    options = RunOptions.of("auto", None, device, "float64", progress, store, client, chunk_size)
    history = history_with_gaps(returns, periods_per_year).with_delisting_return(delisting_return)
    held = Collateral(book._positions, history, proxies)
    slippage = checks.fraction("slippage", slippage)
    if shock is None:
        periods = replay_windows.of_history(held, horizon, delay, slippage, starts)
    elif delisting_return is not None:
        raise InputError("A shock has no delisting. Leave out delisting_return.")
    elif starts is not None or horizon != "1y" or np.ndim(delay) or delay != 5:
        raise InputError("A shock takes no time. Leave out starts, horizon and delay.")
    else:
        periods = replay_windows.of_shock(held, shock, slippage)
    if rules is not None and not (np.isscalar(maintenance) and maintenance == 0.25):
        raise InputError("Each of the rules has its own maintenance. Leave maintenance out.")
    attrs = _attrs(held, periods) | _pricing(held, periods, tail, funding_rate, capital_cost)
    if math.isnan(periods.years_a_row) and book.yearly_rate.any():
        held.rows_a_year("Interest is by the year")
    rate = book.yearly_rate * np.nan_to_num(periods.years_a_row)
    named = {"": maintenance} if rules is None else rules
    terms = rules_for(held, book.debt, named, fully_drawn, options.progress)
    lending = ReplayInputs(book._positions, held.kept, rate, terms, periods.windows)
    labels: dict[str, Any] = {"rule": terms.names} if rules is not None else {}
    labels |= {"delay": periods.windows.delays} if np.ndim(delay) else {}
    if "delay" not in labels and shock is None:
        attrs["delay"] = int(periods.windows.delays[0])
    return _run(lending, periods, attrs, labels, options)
