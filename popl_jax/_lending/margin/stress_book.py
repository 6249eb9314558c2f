"""`stress_book`: today's book, along many random paths through each scenario."""

from __future__ import annotations

import os
from collections.abc import Mapping
from threading import Event
from typing import Any

import jax
import numpy as np
import xarray as xr

from popl_jax._engine import Advance, DeviceLike, Placement, ReplayWindows, progress_bar, spans
from popl_jax._engine.placement import PerDevice
from popl_jax._engine.scenario import ScenarioPaths
from popl_jax._io.inputs import history_with_gaps
from popl_jax._lending.limits.margins import USUAL_MAINTENANCE, Margins
from popl_jax._market.rates import as_yearly
from popl_jax._results import quantities
from popl_jax._util import DataWarning, Floats, InputError, checks, naming, warn
from popl_jax._util.argument_types import Rate
from popl_jax.core._replay import FIGURES

from . import replay_results
from .book import Book, collateral_of, parts_of
from .book_terms import Pricing, checked_rules, labels_of, with_standing
from .collateral import Caution
from .positions import AT_ONCE
from .replay_jobs import CASES, SUMS, ReplayInputs, held_to_term
from .replay_windows import ReplayPeriods, delays_in_rows
from .scenario import StressScenario, load_scenario
from .scenario_model import Course, Exposures

_HOLDINGS_AT_ONCE, _MOST_LANES = 2**21, 10 * AT_ONCE
_GROUPS = 8  # of paths. It is fixed, so that sums are rounded alike on every machine.
_SHARED = ("debt", "lent", "tier")


def named_scenarios(given: Any) -> dict[str, StressScenario]:
    def one(scenario: Any) -> StressScenario:
        if isinstance(scenario, str | os.PathLike):
            return load_scenario(scenario)
        if not isinstance(scenario, StressScenario):
            raise InputError(
                "scenarios must map names to scenarios, as in {'fed': pj.load_scenario(path)}. "
                "Make one of your own with pj.StressScenario."
            )
        return scenario

    if isinstance(given, Mapping) and given:
        return {str(name): one(scenario) for name, scenario in given.items()}
    every = [*map(one, given if isinstance(given, list | tuple) and given else [given])]
    names = [x.name or f"scenario{i}" for i, x in enumerate(every, 1)]
    return dict(zip(naming.unique_names(names, "scenarios"), every, strict=True))


def _yearly(name: str, given: Any) -> float:
    if not abs(value := checks.scalar(name, as_yearly(name, given))) < 0.5:
        raise InputError(
            f"{name} = {value:g} is not a yearly rate as a fraction. For 4%, give 0.04 or '4%/y'."
        )
    return value


def _rates(course: Course, rows: int, funding_rate: Any, basis: Any) -> tuple[Floats, Floats]:
    """The benchmark and the cost of money, for each row."""
    given = np.full(rows, 0.0 if funding_rate is None else _yearly("funding_rate", funding_rate))
    market = given if course.scenario.rate is None else course.by_row(course.scenario.rate, rows)
    funding = market if funding_rate is None else given
    return (market + _yearly("basis", basis)) / course.per_year, funding / course.per_year


def _part_sums(
    lending: ReplayInputs,
    paths: ScenarioPaths,
    rule: int,
    accounts: slice,
    placement: Placement,
    advance: Advance,
) -> tuple[Floats, Floats, Floats]:
    """Some accounts' `SUMS` by path, their means by account, and each path's lowest index."""
    count, rates, stop, shared = accounts.stop - accounts.start, lending.rates, Event(), PerDevice()
    lanes, batches = -(-count // AT_ONCE) * AT_ONCE, paths.batches()
    cases = len(rates.names), lending.windows.delays.size
    by_path, lowest = np.zeros((paths.count, len(SUMS), *cases)), np.empty(paths.count)
    by_group = np.zeros((min(_GROUPS, len(batches)), len(SUMS), *cases, lanes))

    def placed() -> Any:
        loans = lending.loans(rule, accounts, lanes)
        book = paths.placed(loans, rates.rows, rates.attrition)
        return book, paths.placed_model(), held_to_term(lending, loans)

    def add_group(group: int, device: jax.Device) -> None:
        book, model, uncalled = shared.get(device, placed)
        for batch in batches[group :: len(by_group)]:
            if stop.is_set():
                return
            size, (index, values) = batch.stop - batch.start, paths.values(model, batch)
            lowest[batch] = np.asarray(index)[: lending.windows.steps + 1, :size].min(axis=0)
            of_paths, of_accounts = paths.sums(book, values, size, stop)
            by_path[batch] = uncalled[0]
            by_path[batch, : len(FIGURES)] += of_paths
            by_group[group] += size * np.moveaxis(uncalled[1], 0, -1)
            by_group[group, : len(FIGURES)] += of_accounts
            advance(size * count / lending.rules.debt.size)

    placement.run(add_group, range(len(by_group)), stop)
    return np.moveaxis(by_path, 0, -1), by_group.sum(axis=0)[..., :count] / paths.count, lowest


def _along(
    lending: ReplayInputs, paths: ScenarioPaths, placement: Placement, advance: Advance
) -> xr.Dataset:
    """The book's income and losses on each path, and each account's means over them."""
    rules, accounts = lending.rules.debt.shape
    shape = len(SUMS), rules, len(lending.rates.names), lending.windows.delays.size
    checks.fits_in_memory(
        8 * int(np.prod(shape)) * (paths.count + accounts), "Ask for fewer paths or policies."
    )
    by_path, by_account = np.zeros((*shape, paths.count)), np.zeros((*shape, accounts))
    cases = len(lending.rates.names) * lending.windows.delays.size
    fitting = _HOLDINGS_AT_ONCE // (lending.kept.size * cases) // AT_ONCE * AT_ONCE
    for rule in range(rules):
        for part in spans(accounts, min(max(fitting, AT_ONCE), _MOST_LANES)):
            sums, means, lowest = _part_sums(lending, paths, rule, part, placement, advance)
            by_path[:, rule] += sums
            by_account[:, rule, ..., part] = means
    whole = replay_results.dataset_of(lending, by_path, by_account, "path")
    return whole.assign(lowest_index=("path", lowest))


def _with_tail(whole: xr.Dataset, tail: float) -> xr.Dataset:
    loss = np.sort(whole["loss"].values, axis=-1)
    count = loss.shape[-1]
    error = loss.std(axis=-1) / np.sqrt(count - 1) if count > 1 else np.nan * loss[..., 0]
    found = {
        "expected_loss_of_book": loss.mean(axis=-1),
        "expected_loss_of_book_error": error,
        "expected_shortfall": loss[..., -int(np.ceil(tail * count - 1e-9)) :].mean(axis=-1),
    }
    return whole.assign({name: (CASES, x) for name, x in found.items()})


def stress_book(
    book: Book,
    returns: Any,
    scenarios: Any,
    paths: int = 1000,
    index: str | None = None,
    policies: Mapping[str, Any] | None = None,
    delay: Any = 5,
    slippage: float = 0.0,
    seed: int = 0,
    *,
    maintenance: Any = USUAL_MAINTENANCE,
    rules: Mapping[str, Any] | None = None,
    fully_drawn: bool = False,
    funding_rate: Rate | None = None,
    basis: Rate = 0.0,
    attrition: float | str = 0.0,
    clients: Mapping[float, float] | None = None,
    volatility_factor: float = 1.0,
    tail: float = 0.05,
    jump: float = 0.0,
    volume: Any = None,
    participation: float = 0.2,
    minimum: Margins | str | None = None,
    proxies: Mapping[str, str] | None = None,
    delisting_return: float | Mapping[str, float] | None = None,
    periods_per_year: float | None = None,
    device: DeviceLike = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find what today's book earns and loses in each scenario, on many random daily paths.

    A loss depends on the days between a scenario's dates, so the result is a distribution. Loans
    run through the whole scenario, and no borrower adds collateral. Amounts are in the book's
    money.

    Args:
        returns: a history, which gives the assets' betas and the shape of their moves.
        scenarios: a mapping from names to scenarios from `load_scenario` or `StressScenario`; or
            one of those, or a list.
        index: the asset of the history that the scenario's index stands for. By default it is the
            average of all.
        policies: as in `replay`, but a fixed rate is always yearly.
        funding_rate: the lender's yearly funding rate. By default it is the scenario's rate.
        basis: the yearly amount by which the benchmark of floating rates exceeds the scenario's
            rate.
        volatility_factor: multiplies the scenario's volatility. The Federal Reserve's is each
            quarter's peak, which overstates its average.
        tail: the share of the paths whose mean loss is the expected shortfall.

    The other options are those of `replay`.

    Returns:
        Over `scenario` and `path`: `interest`, `funding_cost`, `loss`, `profit`, `liquidated`,
        `calls` and `defaults`. Over `scenario`: `expected_loss_of_book` and `expected_shortfall`.
        Over `account`: `call_probability` and `expected_loss`. `summarize` makes a table of it.

    Examples:
        >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=600)
        >>> found = pj.stress_book(book, "made-up-daily", "made-up-scenario", paths=200)
        >>> print(f"{found['call_probability'].item():.0%}", found["loss"].shape)
        100% (1, 200)
    """
    parts_of(book)
    named, placement = named_scenarios(scenarios), Placement.of(device, "float64")
    paths, seed = checks.whole("paths", paths), checks.seed(seed)
    slippage = checks.fraction("slippage", slippage)
    factor = checks.scalar(
        "volatility_factor", checks.non_negative("volatility_factor", volatility_factor)
    )
    replay_results.check_tail(tail)
    history = history_with_gaps(returns, periods_per_year).with_delisting_return(delisting_return)
    held = collateral_of(book, history, proxies, Caution(jump, volume, participation, minimum))
    per_year = held.rows_a_year("A scenario has dates")
    terms = checked_rules(book, held, maintenance, rules, fully_drawn, progress)
    exposures, pricing = (
        Exposures.of(held, index, per_year),
        Pricing(policies, attrition, clients, per_year, True),
    )
    sale = delays_in_rows(delay, per_year), slippage, None, held.asset_delays()
    found = []
    with progress_bar(paths * len(named), "paths", progress) as advance:
        for name, scenario in named.items():
            course = Course.of(scenario, per_year, factor)
            # The paths have the prices. One window with none holds what they all share.
            windows = ReplayWindows(np.empty((0, 0)), np.array([0]), course.steps, *sale)
            label = np.array([name])
            periods = ReplayPeriods("scenario", windows, label, label, np.zeros(1), 1 / per_year)
            rates = _rates(course, windows.span, funding_rate, basis)
            lending = pricing.inputs(book, held, periods, terms, *rates)
            if lending.rates.floats.any() and scenario.rate is None and funding_rate is None:
                warn(
                    f"Scenario {name!r} has no rate, so spreads were added to 0. Give it one, or "
                    "funding_rate=.",
                    DataWarning,
                )
            model = exposures.model(course, ScenarioPaths.rows_for(windows.span))
            whole = _along(
                lending, ScenarioPaths(model, windows.sale, paths, seed), placement, advance
            )
            whole = replay_results.with_pricing(whole, lending, periods, True)
            found.append(_with_tail(whole, tail).assign(years=course.steps / per_year))
    result = xr.concat([x.drop_vars(_SHARED) for x in found], "scenario").assign(
        found[0][[*_SHARED]]
    )
    labels = labels_of(lending, rules, policies, delay)
    attrs = {"kind": "stress_book", "slippage": slippage, "tail": float(tail), "seed": seed}
    attrs |= {"index": index or "average", "volatility_factor": factor} | pricing.attrs()
    attrs |= {} if "delay" in labels else {"delay": int(sale[0][0])}
    result = with_standing(result.assign_attrs(attrs), terms, held)
    result["beta"] = "asset", exposures.beta
    labels |= {"scenario": [*named], "path": np.arange(paths)}
    labels["asset"] = naming.as_labels([held.positions.assets[i] for i in held.kept])
    result = result.assign_coords(labels).squeeze([dim for dim in CASES if dim not in labels])
    return quantities.labelled(quantities.in_money(result, "loss", "expected_loss"))
