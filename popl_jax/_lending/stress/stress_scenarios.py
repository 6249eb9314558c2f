"""Scenarios for one stress test: checked against its market, and split for fitted policies."""

from dataclasses import replace

import numpy as np

from popl_jax._engine.jobs import fingerprint
from popl_jax._market import scenario_sources
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._market.scenario_set import ScenarioSet
from popl_jax._market.scenarios import Scenarios, set_of
from popl_jax._util import DataWarning, InputError, naming, warn

_FITTING_DRAWS = 1000


def _period_ratio(scenarios: ScenarioSet, market: Market) -> float | None:
    """The ratio of the market's period to the scenarios', if it can be inferred."""
    own, base = scenarios.period, period_of(market)
    if own is not None and own.years and base.years:
        return base.years / own.years
    if own is not None and own.per_year == base.per_year and own.horizon != base.horizon:
        return base.horizon / own.horizon
    if isinstance(scenarios.source, scenario_sources.ShockGrid | scenario_sources.RandomShocks):
        return None
    # With no dates to go by, variances a tenth or ten times the market's tell of it.
    some = np.linspace(0, len(scenarios) - 1, 5).astype(int)
    variance = np.median([scenarios.stack().market(i)[1].diagonal().sum() for i in some])
    if variance > 0 and not 0.1 < (seen := data_of(market).risk.diagonal().sum() / variance) < 10:
        return float(f"{seen:.2g}") or None
    return None


def for_market(name: str, given: object, market: Market) -> ScenarioSet:
    """The argument `name`, in the market's order of the assets."""
    scenarios = set_of(given, name)
    if scenarios.n != len(market):
        raise InputError(
            f"The scenarios have {scenarios.n} assets and the market {len(market)}. "
            "Make them from the same assets."
        )
    if (ratio := _period_ratio(scenarios, market)) is not None and abs(np.log(ratio)) > 0.1:
        warn(
            f"The market's period is about {ratio:.3g} times the scenarios', so they cannot be "
            f"compared. Pass scenarios.scaled({ratio:.6g}).",
            DataWarning,
        )
    order = naming.order_by_name(market.names, scenarios.names or market.names, "scenarios")
    return scenarios if order == sorted(order) else replace(scenarios, order=order)


def warn_if_singular(scenarios: ScenarioSet) -> None:
    rows, n = scenarios.observations, scenarios.n
    how = getattr(scenarios.source, "estimator", Estimator())
    if rows is not None and rows <= n and how.own is None and not how.shrinks:
        warn(
            f"Each scenario is estimated from {rows:,} observations of {n:,} assets, so its "
            "covariance is singular and its ceiling far too high. Give more observations "
            "(--observations, --window), or shrink the estimates from a history (--shrinkage).",
            DataWarning,
        )


def _split(scenarios: ScenarioSet, halves_shocks: bool) -> tuple[ScenarioSet, ScenarioSet]:
    """Scenarios to fit a policy on, and different ones to judge it on."""
    source, numbers = scenarios.source, scenarios.numbers
    if isinstance(source, scenario_sources.Seeded):
        return replace(scenarios, source=source.independent()), scenarios
    if isinstance(source, scenario_sources.ShockGrid) and not halves_shocks:
        ranges = source.shocks.min(axis=0), source.shocks.max(axis=0)
        drawn = scenario_sources.RandomShocks(0, 1, source.mean, source.cov, *ranges)
        draws = np.arange(_FITTING_DRAWS)
        return replace(scenarios, source=drawn, numbers=draws, details={}), scenarios
    if isinstance(source, scenario_sources.Rolling):
        # Earlier windows, then later ones that share no period with them.
        overlap = (source.window - 1) // source.step
        half = max(len(numbers) - overlap, 0) // 2
        fitting, judging = numbers[:half], numbers[half + overlap :]
    else:  # shuffled, since a given list is often in some order
        shuffled = np.random.default_rng(0).permutation(numbers)
        fitting, judging = map(np.sort, np.split(shuffled, [len(numbers) // 2]))
    if not (len(fitting) and len(judging)):
        raise InputError(
            "A fitted policy is evaluated on scenarios that it was not fitted on, and these are "
            "too few, or overlap too much, to split. Give more, or pass fit_scenarios."
        )
    return replace(scenarios, numbers=fitting), replace(scenarios, numbers=judging)


def fitting_and_judging(
    market: Market, scenarios: ScenarioSet, fit_scenarios: Scenarios | None, halves_shocks: bool
) -> tuple[ScenarioSet, ScenarioSet]:
    """Scenarios to fit a policy on, and others to judge it on."""
    if fit_scenarios is None:
        return _split(scenarios, halves_shocks)
    fitting = for_market("fit_scenarios", fit_scenarios, market)
    if len({fingerprint(each.source.identity()) for each in (fitting, scenarios)}) == 1:
        raise InputError(
            "fit_scenarios are the same scenarios that the policies are evaluated on, which would "
            "make a fitted policy look too good. Use another seed, or leave fit_scenarios out."
        )
    return fitting, scenarios
