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
from popl_jax._lending.limits.margins import USUAL_MAINTENANCE, Margins
from popl_jax._lending.pricing.dated_rates import is_series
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
    warn,
)
from popl_jax._util.argument_types import Rate

from . import replay_rates, replay_results, replay_windows
from .book import Book, collateral_of, parts_of
from .book_terms import Pricing, checked_rules, labels_of, with_standing
from .collateral import Caution, Collateral
from .replay_episodes import crash_rows, worst_starts
from .replay_jobs import CASES, ReplayInputs, Shares
from .replay_windows import ReplayPeriods
from .rules import BY_RISK

_COST_OF_CAPITAL = 0.1  # a year
_INCOME = ("interest", "funding_cost", "lost_interest", "profit")


def _tail_terms(
    held: Collateral, periods: ReplayPeriods, tail: Any, funding_rate: float, capital_cost: Any
) -> dict[str, float]:
    """The checked arguments that an account's floor depends on."""
    replay_results.check_tail(tail)
    if periods.kind != "history":
        if (tail, capital_cost) != (0.05, None):
            warn(
                "Chosen start dates have no probability, so neither an expected shortfall nor a "
                "break-even rate can be computed from them. tail and capital_cost were not used.",
                DataWarning,
            )
        return {"funding_rate": funding_rate} if funding_rate else {}
    if capital_cost is None:
        years = periods.windows.steps * periods.years_a_row
        capital_cost = _COST_OF_CAPITAL * (1 if math.isnan(years) else min(years, 10))
    if has_text(capital_cost):
        converter = converter_of(held.history, periods.windows.steps)
        capital_cost = converter.rate("capital_cost", capital_cost)
    return {
        "tail": float(tail),
        "funding_rate": funding_rate,
        "capital_cost": checks.fraction("capital_cost", capital_cost),
    }


def _funding(given: Any, held: Collateral, periods: ReplayPeriods) -> tuple[Floats, float]:
    """The funding cost of each row, and the mean funding cost of a term."""
    windows = periods.windows
    if not is_series(given):
        for_term = converter_of(held.history, windows.steps).one_amount("funding_rate", given)
        return np.full(len(windows.values) - 1, for_term / windows.steps), for_term
    by_row = replay_rates.rates_by_row("funding_rate", given, held, periods)
    before = np.append(0, by_row.cumsum())
    return by_row, float(np.mean(before[windows.starts + windows.steps] - before[windows.starts]))


def has_rule_by_risk(maintenance: Any, rules: Any) -> bool:
    every = rules.values() if isinstance(rules, Mapping) else [maintenance]
    return any(isinstance(rule, str) and rule == BY_RISK for rule in every)


def _attrs(held: Collateral, periods: ReplayPeriods) -> dict[str, Any]:
    """The result's attributes, which record how it was made."""
    windows = periods.windows
    attrs = {"kind": "replay", "through": periods.kind, "slippage": windows.slippage}
    attrs |= {"proxies": "; ".join(f"{k}={x}" for k, x in held.stated_proxies().items())}
    attrs |= {"unvalued": float(held.sums.unvalued.sum())}
    if periods.kind != "shock":
        attrs |= {"horizon": windows.steps, "time_unit": str(Period(windows.steps, held.per_year))}
        attrs |= (
            {} if windows.asset_delays is None else {"slowest_sale": windows.span - windows.steps}
        )
        if assumed := " ".join(held.assumptions()):
            attrs["assumptions"] = assumed
            warn(assumed, DataWarning)
    return attrs


def _with_episodes(
    whole: xr.Dataset,
    lending: ReplayInputs,
    periods: ReplayPeriods,
    held: Collateral,
    episodes: np.ndarray,
    options: RunOptions,
) -> xr.Dataset:
    whole = whole.assign_coords(episode=np.arange(1, episodes.shape[-1] + 1))
    whole["episode_start"] = (*CASES, "episode"), periods.first[episodes]
    if periods.kind != "shock":
        rows = crash_rows(lending, whole, episodes, options.placement)
        whole["episode_crash"] = (
            (*CASES, "episode"),
            replay_windows.row_labels(held.history.index)[rows],
        )
    return whole


def _run(
    lending: ReplayInputs,
    periods: ReplayPeriods,
    held: Collateral,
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
        inputs += lending.rates.identity() if "benchmark" in attrs else []
        if (done := jobs.finished(options.store, inputs)) is not None:
            return done
        parts = local_path(options.store).resolve()
        parts = parts.with_name(f"{parts.name}.parts")
        if (parts / "own_loss").is_dir():  # the sums of release 0.5 lack the income
            shutil.rmtree(parts)
    whole = replay_results.book_losses(lending, periods, replace(options, store=parts))
    whole = replay_results.with_pricing(
        whole.assign_attrs(attrs), lending, periods, "benchmark" in attrs
    )
    whole = with_standing(whole, lending.rules, held)
    if periods.kind != "shock":
        whole["net_interest"] = (
            ("rule", "policy"),
            lending.rates.net_interest(lending.rules.debt, periods),
        )
    worst, episodes = worst_starts(whole, periods, attrs.get("tail", 0))
    whole = _with_episodes(whole, lending, periods, held, episodes, options).assign_coords(labels)
    if periods.kind == "history":
        whole = replay_results.with_tail(whole, periods, worst)
    elif periods.kind == "shock":
        whole = whole.drop_vars([f"{of}{name}" for of in ("", "expected_") for name in _INCOME])
    result = jobs.run(Shares(lending, whole, worst, episodes, inputs, options))
    if parts is not None:
        shutil.rmtree(parts, ignore_errors=True)
    return result


def replay(
    book: Book,
    returns: Any,
    horizon: int | str = "1y",
    maintenance: Any = USUAL_MAINTENANCE,
    delay: Any = 5,
    slippage: float = 0.0,
    *,
    starts: Any = None,
    shock: float | Mapping[str, float] | None = None,
    rules: Mapping[str, Any] | None = None,
    fully_drawn: bool = False,
    proxies: Mapping[str, str] | None = None,
    tail: float = 0.05,
    funding_rate: Any = 0.0,
    capital_cost: Rate | None = None,
    periods_per_year: float | None = None,
    device: DeviceLike = None,
    progress: bool | None = None,
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    delisting_return: float | Mapping[str, float] | None = None,
    policies: Mapping[str, Any] | None = None,
    benchmark: Any = None,
    attrition: float | str = 0.0,
    clients: Mapping[float, float] | None = None,
    jump: float = 0.0,
    volume: Any = None,
    participation: float = 0.2,
    minimum: Margins | str | None = None,
) -> xr.Dataset:
    """Find what today's book of loans would have earned and lost in each window of a history.

    No borrower adds collateral. An account is liquidated `delay` rows after its equity first falls
    below `maintenance` times its collateral. Amounts are in the book's money, and rates are for the
    term.

    Args:
        returns: a history, as a path or a frame. It may have gaps, and no row is dropped.
        horizon: the loans' term, in rows or as "1y".
        maintenance: one number, one for each account, a mapping from accounts or from securities,
            or `Margins`. By default it is 25%, or the book's own if that has a column of margins.
        delay: rows, or a duration such as "5d". A list of them adds a dimension.
        slippage: the share of the collateral that is lost in a forced sale.
        starts: dates such as "2008-09-01", in place of every window.
        shock: in place of the history, one jump in prices: a number, or a mapping from assets in
            which "*" stands for all others.
        rules: names, each with a maintenance, `Margins`, a `LendingValue`, "lending-values" or
            "us". They add a dimension.
        fully_drawn: let every account owe all that a rule's lending value allows.
        proxies: what to use where an asset has no returns: another asset, "average", or a multiple
            such as "1.5*SPY". Gaps have the average by default, at the asset's own volatility. An
            asset with no history and no proxy counts as nothing.
        tail: the share of the starts whose mean loss is the expected shortfall.
        funding_rate: the lender's funding rate: for the term, or as "4%/y"; or yearly rates by
            date, as a series or a file for `load_rates`.
        capital_cost: the cost of risk capital, for the term or as "10%/y", which is the default. An
            account's `floor` is funding + (expected + capital_cost × (tail − expected))/debt.
        policies: names, each with a `policies.Spread`, a fixed rate such as "7%/y", or "book" for
            the rates in the book. They add a dimension, and the first is the baseline.
        benchmark: what spreads are added to, given like `funding_rate`, which is the default.
        attrition: who leaves when a policy is more expensive than the baseline. With a number e, an
            account stays with probability exp(−e × the rise in percentage points). With "model", it
            stays while the rate is below its own portfolio's ceiling.
        clients: for "model", the weight of each α. By default α is uniform from 0 to 0.5.
        delisting_return: what an asset returns when its series ends early: one number, or a mapping
            from assets. By default it is sold at its last price, as in a takeover; -1 is a failure.
        jump: as in `lending_value`, for the rule "lending-values".
        volume, participation: as in `lending_value`. Each asset is then sold no sooner than all its
            holders together could sell it.
        minimum: `Margins`, or "us", that no rule may be looser than.
        chunk_size: accounts in each chunk of a store or a cluster, rounded up to thousands.

    Returns:
        Over `start`: `interest`, `funding_cost`, `loss`, `profit`, `liquidated`, `calls` and
        `defaults`. Over `account`: `call_probability`, `expected_loss`, `expected_profit`,
        `tail_loss`, `floor` and `rate`. Over `episode`: `episode_start`, `episode_crash`, and each
        account's `episode_loss`. `summarize` makes a table of it, and the manual has the rest.

    Examples:
        >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=700)
        >>> past = pj.replay(book, "made-up-daily", horizon="1y", delay="5d")
        >>> print(f"{past['worst_loss_of_book']:.0f}, from {past['episode_start'].values[0]!s:.10}")
        83, from 2016-03-31
        >>> policies = {"floating": pj.policies.Spread("1.5%"), "flat": "4%/y"}
        >>> past = pj.replay(book, "made-up-daily", funding_rate="made-up-rates", policies=policies)
        >>> past["profit"].sel(start="2023-06-01").round(1).values
        array([ 10.5, -10.2])
    """
    parts_of(book)
    options = RunOptions.of("auto", None, device, "float64", progress, store, client, chunk_size)
    history = history_with_gaps(returns, periods_per_year).with_delisting_return(delisting_return)
    held = collateral_of(book, history, proxies, Caution(jump, volume, participation, minimum))
    slippage = checks.fraction("slippage", slippage)
    if shock is None:
        periods = replay_windows.of_history(held, horizon, delay, slippage, starts)
    elif delisting_return is not None:
        raise InputError("Nothing is delisted in a shock. Leave out delisting_return.")
    elif starts is not None or horizon != "1y" or np.ndim(delay) or delay != 5:
        raise InputError("A shock is instantaneous. Leave out starts, horizon and delay.")
    elif is_series(funding_rate) or (tail, funding_rate, capital_cost) != (0.05, 0, None):
        raise InputError(
            "A shock has no probability, so neither an expected shortfall nor a break-even rate "
            "can be computed from it. Leave out tail, funding_rate and capital_cost."
        )
    elif policies is not None or benchmark is not None:
        raise InputError(
            "A shock is instantaneous, so no interest is earned. Leave out policies and benchmark."
        )
    elif volume is not None and not has_rule_by_risk(maintenance, rules):
        raise InputError(
            "A shock is instantaneous, so the size of a position cannot delay its sale. Leave out "
            "volume."
        )
    else:
        periods = replay_windows.of_shock(held, shock, slippage)
    if jump and not has_rule_by_risk(maintenance, rules):
        warn(
            f"jump applies only to the rule {BY_RISK!r}, and was not used. For the loss from a "
            "jump in one price, use concentration.",
            DataWarning,
        )
    terms = checked_rules(book, held, maintenance, rules, fully_drawn, options.progress)
    funding, for_term = _funding(funding_rate, held, periods)
    attrs = _attrs(held, periods) | _tail_terms(held, periods, tail, for_term, capital_cost)
    is_priced = policies is not None or benchmark is not None or is_series(funding_rate)
    over = (
        funding
        if benchmark is None
        else replay_rates.rates_by_row("benchmark", benchmark, held, periods)
    )
    pricing = Pricing(policies, attrition, clients, periods.windows.steps, is_priced)
    lending = pricing.inputs(book, held, periods, terms, over, funding)
    if is_priced or lending.rates.floats.any():
        attrs |= {"benchmark": "funding" if benchmark is None else "given"} | pricing.attrs()
        if shock is None:
            replay_rates.warn_of_idle_benchmark(lending.rates, benchmark is not None)
    labels = labels_of(lending, rules, policies, delay)
    if "delay" not in labels and shock is None:
        attrs["delay"] = int(periods.windows.delays[0])
    return _run(lending, periods, held, attrs, labels, options)
