"""`backtest`: walk forward through a history, deciding each period from earlier ones alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from popl_jax._engine import Advance, DeviceLike, Fields, RunOptions, each_batch, progress_bar
from popl_jax._io.inputs import history_with_gaps
from popl_jax._lending.pricing.dated_rates import is_series
from popl_jax._lending.pricing.losses import ReturnDistribution
from popl_jax._lending.pricing.policies import (
    Evidence,
    Policy,
    ShareOfCeiling,
    benchmark_floor,
    is_fitted,
    named_policies,
    rates_of,
    weighs_losses,
)
from popl_jax._market import unit_mistakes
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.empirical import is_cvar
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import Market, converter_of, period_of
from popl_jax._market.scenario_set import ScenarioSet
from popl_jax._market.scenario_sources import Rolling
from popl_jax._market.scenarios import labels_for
from popl_jax._portfolio.calibration.folds import EstimationWindows
from popl_jax._portfolio.calibration.promise import check_length, promises
from popl_jax._results import quantities
from popl_jax._util import DataWarning, Floats, InputError, PathLike, checks, listed, warn
from popl_jax._util.argument_types import EstimatorLike, Precision, RiskMeasure, Shrinkage
from popl_jax._util.picking import trading_costs

from .backtest_cvar import TailWalk, kept
from .backtest_loans import (
    EACH,
    EVERY,
    LoanRates,
    Variables,
    checked_margin,
    limits_of,
    loan_outcomes,
)
from .funding import funding_along
from .schedule import Schedule, Universe

if TYPE_CHECKING:
    import pandas as pd

    from popl_jax._io.history.gaps import History

_PROMISE = ("gamma", "expected_return", "volatility")


def kupiec(breaches: Floats, periods: int, alpha: Floats) -> tuple[Floats, Floats]:
    """The likelihood ratio for a breach rate of α (Kupiec 1995), and its χ²(1) p-value."""
    expected = periods * alpha
    kept = special.rel_entr(periods - breaches, periods - expected)
    ratio = special.rel_entr(breaches, expected) + kept
    statistic = np.maximum(2 * ratio, 0)
    return statistic, special.chdtrc(1, statistic)


def _estimates(when: Schedule, universe: Universe, how: Estimator) -> ScenarioSet:
    """The market of these assets before each period."""
    frame = universe.frame
    source = Rolling(frame.to_numpy(), when.window, when.horizon, Estimator.of(how, None, frame))
    return ScenarioSet.of(source, when.periods, frame, when.window).scaled(when.horizon)


def _walk(
    when: Schedule,
    universe: Universe,
    how: Estimator,
    alpha: Floats,
    options: RunOptions,
    keep_weights: bool,
    advance: Advance,
) -> Fields:
    """For each of its periods and α: the certified ceiling, and what its mix went on to return."""
    outcomes = when.outcomes[np.ix_(universe.periods, universe.assets)]
    shape = (len(outcomes), alpha.size)
    out: Fields = {name: np.empty(shape) for name in (*_PROMISE, "gap", "mix_return")}
    if keep_weights:
        out["weights"] = np.empty((*shape, outcomes.shape[1]))
    out |= {"converged": np.empty(shape, bool), "scale": np.empty(len(outcomes))}

    def consume(span: slice, mixes: Fields) -> None:
        mixes["mix_return"] = np.einsum("san,sn->sa", mixes["weights"], outcomes[span])
        for name, array in out.items():
            array[span] = mixes[name]
        advance(span.stop - span.start)

    windows = replace(_estimates(when, universe, how), numbers=universe.periods)
    each_batch(windows.stack(rules=universe.rules), alpha, options, consume, weights=True)
    return out


def _joined(when: Schedule, solve: Callable[[Universe], Fields]) -> Fields:
    """What `solve` finds for the periods of each universe, as arrays over all periods."""
    out: Fields = {}
    for universe in when.universes:
        for name, values in solve(universe).items():
            if name == "weights" and universe.assets.size < when.returns.shape[1]:
                own, values = values, np.zeros((*values.shape[:-1], when.returns.shape[1]))
                values[..., universe.assets] = own
            if name not in out:
                out[name] = np.empty((when.periods, *values.shape[1:]), values.dtype)
            out[name][universe.periods] = values
    return out


def _calibrate(
    walk: Fields, when: Schedule, how: Estimator, alpha: Floats, options: RunOptions
) -> Variables:
    """Put the calibrated promise in `walk`. The model's is returned."""

    def promised(universe: Universe) -> Fields:
        frame, starts = universe.frame, when.horizon * universe.periods
        own = Estimator.of(how, None, frame)
        folded = EstimationWindows(
            frame.to_numpy(), when.window, starts, when.horizon, own, universe.rules
        )
        return promises(folded, alpha, options)

    found, ceiling = _joined(when, promised), walk["gamma"]
    broken = walk["mix_return"] < ceiling - options.tol * walk["scale"][:, None]
    walk |= dict(zip(_PROMISE, (found[x] for x in ("ceiling", *_PROMISE[1:])), strict=True))
    walk["converged"] = walk["converged"] & found["converged"]
    return {"model_ceiling": (EACH, ceiling), "model_breach_rate": ("alpha", broken.mean(axis=0))}


def _solved(
    when: Schedule,
    how: Estimator | None,
    alpha: Floats,
    options: RunOptions,
    keep_weights: bool,
) -> tuple[Fields, Callable[[int], Market], Callable[[int], ReturnDistribution]]:
    """Each period's mixes, and what the lender then believed: its market and its distribution.

    With no estimator, the mixes go by each window's own scenarios.
    """
    with progress_bar(when.periods, "windows", options.progress) as advance:
        if how is None:
            walk = _joined(when, lambda own: TailWalk(when, own).walk(alpha, options, advance))
            return (
                walk,
                lambda period: TailWalk(when, when.universe(period)).market(period),
                lambda period: TailWalk(when, when.universe(period)).distribution(walk, period),
            )
        walk = _joined(
            when, lambda own: _walk(when, own, how, alpha, options, keep_weights, advance)
        )
    failed = int(np.count_nonzero(~walk["converged"]))
    options.report(failed, walk["converged"].size, when.universes[0].rules)
    return (
        walk,
        lambda period: _estimates(when, when.universe(period), how).market(period),
        lambda _: ReturnDistribution(),
    )


def _posted(
    policies: dict[str, Policy],
    market_of: Callable[[int], Market],
    distribution_of: Callable[[int], ReturnDistribution],
    walk: Fields,
    alpha: Floats,
    funding: Floats,
    limit: Floats,
) -> Floats:
    """Policies by periods by α."""
    rates = np.empty((len(policies), *walk["gamma"].shape))
    largest = np.broadcast_to(limit.max(axis=-1), rates.shape)
    for period, scale in enumerate(walk["scale"]):
        ceiling, mean, risk = (walk[name][period] for name in _PROMISE)
        known = partial(Evidence, partial(market_of, period), scale, alpha, ceiling)
        for i, policy in enumerate(policies.values()):
            distribution = (
                distribution_of(period) if weighs_losses(policy) else ReturnDistribution()
            )
            evidence = known(funding[period], mean, risk, largest[i, period], distribution)
            rates[i, period] = rates_of(policy, evidence)
    return rates


def backtest(
    returns: pd.DataFrame | ArrayLike | PathLike | History,
    alpha: ArrayLike,
    window: int | str,
    policies: Mapping[str, Any] | None = None,
    limit: ArrayLike = 1.0,
    funding_rate: Any = 0.0,
    *,
    horizon: int | str = 1,
    cost: Any = 0.0,
    maintenance: float | None = None,
    delay: int | str = 0,
    slippage: float = 0.0,
    calibrate: bool = False,
    constraints: Constraints | None = None,
    shrinkage: Shrinkage = None,
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    progress: bool | None = None,
    estimator: EstimatorLike = None,
    risk: RiskMeasure = "var",
    delisting_return: float | Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Estimate from `window` returns, post rates, hold for the next `horizon`, and repeat.

    Returns a dataset over (policy, period, alpha, limit); `summarize` makes it a table, and
    the manual defines each variable. Holding periods do not overlap.

    Args:
        returns: a path, or simple returns as from `load_returns`. They may have gaps: each period
            buys among the assets that trade then and have a whole window behind them.
        policies: as for `stress`, but not fitted ones; by default half the ceiling.
            `Secured` holds a policy's loans to their lending limits, and a `Spread` floats on
            the funding rate.
        funding_rate: one number for the holding period, or as "4%/y"; or yearly rates by date, as
            a series or a file for `load_rates`.
        maintenance, delay, slippage: margin calls, as in `simulate`, with a step for each row.
            There are none by default.
        cost: for each unit traded, as in `plan`. It lowers the returns, but not the promise.
        calibrate: promise, and post rates, by the ceiling that `calibrate` gives on each window.
        estimator: as in `load`. It sees each window, and each fold, on its own.
        risk: "cvar" solves on each window's own scenarios, as `Market.from_scenarios` makes them.
            A breach is then of their quantile, `value_at_risk`.
        delisting_return: as in `replay`.

    Examples:
        >>> walked = pj.backtest(pj.load_returns("made-up-prices"), [0.1, 0.3], "10y", horizon="1y")
        >>> walked["breach_rate"].values.round(2)
        array([0.26, 0.32])
    """
    alpha = checks.axis("alpha", checks.risk_levels(alpha))
    limit = checks.axis("limit", unit_mistakes.loan_limit(limit))
    options = RunOptions.of("auto", tol, device, dtype, progress)
    history = history_with_gaps(returns).with_delisting_return(delisting_return)
    frame = history.frame
    rows = period_of(frame).whole_rows
    window, horizon = rows("window", window, 2), rows("horizon", horizon)
    period = (converter := converter_of(frame, horizon)).period
    named = named_policies(
        {"half": ShareOfCeiling(0.5)} if policies is None else policies, converter
    )
    if fitted := [name for name, policy in named.items() if is_fitted(policy)]:
        raise InputError(
            f"Policy {listed(fitted)} is fitted on scenarios, and a backtest has none. "
            "Use Fixed, Spread, ShareOfCeiling, Posted, Table or a function."
        )
    flat_funding = None
    if not is_series(funding_rate):
        funding_rate = flat_funding = converter.one_amount("funding_rate", funding_rate)
    when = Schedule.of(history, window, horizon, constraints)
    frame, periods = when.frame, when.periods
    margin = checked_margin(named, maintenance, delay, slippage, when.per_year)
    funding = funding_along(funding_rate, frame, window, horizon, periods)
    checks.fits_in_memory(120 * len(named) * periods * alpha.size * limit.size, "Ask for less.")
    how, on_scenarios = Estimator.of(estimator, shrinkage), is_cvar(risk)
    if on_scenarios and (calibrate or not how.is_plain):
        raise InputError(
            "risk='cvar' goes by each window's own scenarios. Leave out calibrate, estimator and "
            "shrinkage."
        )
    how.warn_if_singular(window, max(universe.assets.size for universe in when.universes))
    how.warn_of_inflated_variances(
        when.universe(periods - 1).frame.iloc[: when.start(periods - 1)][-window:]
    )
    if calibrate:
        check_length(window, alpha, horizon, "A window")

    costs = trading_costs(cost, list(frame))
    keep_weights = bool(costs.any()) or margin is not None
    walk, market_of, distribution_of = _solved(
        when, None if on_scenarios else how, alpha, options, keep_weights
    )
    of_model = kept(walk, alpha) if on_scenarios else Variables()
    if calibrate:
        of_model = _calibrate(walk, when, how, alpha, options)
    terms = limits_of(named, limit, margin, walk.get("weights"), when)
    rate = _posted(named, market_of, distribution_of, walk, alpha, funding.known, terms.limit)
    floors = [
        benchmark_floor(policy) if flat_funding is None else None for policy in named.values()
    ]
    earned, of_options = loan_outcomes(walk, LoanRates(rate, funding, floors), terms, costs, when)
    if period.is_a_day and limit.any() and not earned["loan"][1].any():
        warn(f"No loan was ever taken. {period.hint(converter.moments()[1])}", DataWarning)

    promised = walk.get("value_at_risk", walk["gamma"])
    breach = walk["mix_return"] < promised - options.tol * walk["scale"][:, None]
    statistic, p_value = kupiec(breach.sum(axis=0), periods, alpha)
    compounded = {name: earned.pop(name) for name in ("wealth", "no_loan_wealth")}
    variables = {
        "ceiling": (EACH, walk["gamma"]),
        "mix_return": (EACH, walk["mix_return"]),
        "breach": (EACH, breach),
        "gap": (EACH, walk["gap"]),
        "converged": (EACH, walk["converged"]),
        "rate": (EVERY[:3], rate),
        **earned,
        "breach_rate": ("alpha", breach.mean(axis=0)),
        "kupiec_statistic": ("alpha", statistic),
        "kupiec_pvalue": ("alpha", p_value),
        **compounded,
        **of_model,
        **of_options,
    }
    if flat_funding is None:
        paid = funding.paid(np.ones((1, periods)), horizon)[0]
        variables["funding_rate"] = ("period", paid)
        variables["known_funding_rate"], flat_funding = ("period", funding.known), paid.mean()
    if when.universes[0].assets.size < frame.shape[1] or len(when.universes) > 1:
        variables["assets"] = "period", [when.universe(i).assets.size for i in range(periods)]
    ends = labels_for(frame.index[window + horizon - 1 :: horizon][:periods])
    coords = {"policy": np.array(list(named)), "period": ends, "alpha": alpha, "limit": limit}
    attrs = {"kind": "backtest", "window": window, "horizon": horizon, "funding_rate": flat_funding}
    attrs |= {"calibrated": int(calibrate), "time_unit": str(period), **options.attrs()}
    attrs |= {"risk": risk, "distribution": "scenarios"} if on_scenarios else {}
    if when.assumptions:
        attrs["assumptions"] = when.assumptions
    if margin is not None:
        attrs |= {"delay": margin.delay, "slippage": margin.slippage}
        attrs |= {} if maintenance is None else {"maintenance": margin.maintenance}
    return quantities.labelled(xr.Dataset(variables, coords, attrs))
