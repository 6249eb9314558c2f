"""`stress`: posted rates against markets that differ from the estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popl_jax._engine import DeviceLike, Problem, RunOptions, route_for
from popl_jax._engine.jobs import run, started_in_version
from popl_jax._lending.pricing.losses import ReturnDistribution
from popl_jax._lending.pricing.policies import Evidence, Secured, is_fitted, named_policies
from popl_jax._market import unit_mistakes
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.market import Market, data_of
from popl_jax._market.scenarios import Scenarios
from popl_jax._util import InputError, PathLike, checks
from popl_jax._util.argument_types import Precision, Rate, RiskMeasure

from . import stress_scenarios
from .stress_jobs import Ceilings, Stress


def stress(
    market: Market,
    policies: Mapping[str, Any],
    scenarios: Scenarios,
    alpha: ArrayLike,
    limit: ArrayLike = 1.0,
    funding_rate: Rate = 0.0,
    *,
    tail_df: float | None = None,
    fit_scenarios: Scenarios | None = None,
    constraints: Constraints | None = None,
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    risk: RiskMeasure = "var",
    short_fee: Any = None,
) -> xr.Dataset:
    """Stress-test rate policies: set the rates from `market`, and evaluate them in each scenario.

    Returns a dataset over (policy, scenario, alpha, limit); `summarize` makes it a table, and
    the manual defines each variable.

    Args:
        policies: names mapped to `popl_jax.policies`, rates, or functions of (market, alpha).
        funding_rate: the lender's funding rate.
        tail_df: use Student-t tails of equal variance, with this many degrees of freedom.
        fit_scenarios: what `Robust` and `MaxProfit` are fitted on. By default an independent draw
            of generated scenarios and shocks, or half of the explicit scenarios, which are then
            left out of the result.
        chunk_size: the most scenarios in one chunk.
        risk: as in `solve`. The scenarios are normal markets, so their ceilings use the normal
            distribution's expected shortfall. A breach is a return below the α-quantile, as in a
            backtest.

    The other options are those of `sweep`.

    Examples:
        >>> market = pj.load("port0")
        >>> shocks = pj.Scenarios.shocks(market, mean_shift=[0, -0.02, -0.04])
        >>> pj.stress(market, {"flat": 0.02}, shocks, alpha=0.3, limit=2)["demand"].values.ravel()
        array([2., 2., 0.])
    """
    converter = data_of(market).converter
    named = named_policies(policies, converter)
    if any(isinstance(policy, Secured) for policy in named.values()):
        raise InputError(
            "Secured needs a history and margin calls, so it works only in a backtest. Here, pass "
            "the limit that lending_value returns as the limit."
        )
    judged = stress_scenarios.for_market("scenarios", scenarios, market)
    alpha = checks.axis("alpha", checks.risk_levels(alpha))
    limit = checks.axis("limit", unit_mistakes.loan_limit(limit))
    funding_rate = converter.one_amount("funding_rate", funding_rate)
    distribution = ReturnDistribution.of(tail_df)
    options = RunOptions.of("auto", tol, device, dtype, progress, store, client, chunk_size)
    # A store in format 1 was started with half of its shocks set aside, and resumes so.
    halves_shocks = store is not None and started_in_version(store) == 1
    stress_scenarios.warn_if_singular(judged)

    exact = RunOptions.of("auto", tol, device if client is None else None)
    (problem := Problem.of(market, constraints, risk, short_fee)).warn_if_few_in_tail(alpha)
    base = route_for(problem, exact).mixes(alpha)
    if problem.is_cvar:
        base["value_at_risk"] = problem.quantiles(base, alpha)
    fitting_ceilings, fitted_on, proved = None, None, base["converged"].all()
    if any(is_fitted(policy) for policy in named.values()):
        fitting, judged = stress_scenarios.fitting_and_judging(
            market, judged, fit_scenarios, halves_shocks
        )
        fit = run(
            Ceilings(fitting, alpha, replace(options, store=None), problem.rules, problem.is_cvar)
        )
        fitting_ceilings, fitted_on = fit["ceiling"].values.astype(float), fitting.identity()
        proved &= fit["converged"].values.all()
    mixes = (
        base["expected_return"],
        base["volatility"],
        np.full(alpha.shape, limit.max()),
        distribution,
    )
    evidence = Evidence(
        lambda: market, market.scale, alpha, base["gamma"], funding_rate, *mixes, fitting_ceilings
    )
    data_of(market).warn_if_no_loan(lambda: (base["gamma"] <= 0).all())
    job = Stress(
        evidence, base, named, judged, fitted_on, limit, distribution, options, problem.rules
    )
    if not proved:
        job.mark_as_unproved()
    return run(job)
