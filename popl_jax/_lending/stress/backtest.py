"""`backtest`: walk forward through a history, deciding each period from earlier ones alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popl_jax._engine import Caps, DeviceLike, RunOptions, jobs
from popl_jax._engine.problem import checked_caps
from popl_jax._io.inputs import history_with_gaps
from popl_jax._lending.pricing.dated_rates import is_series
from popl_jax._lending.pricing.policies import (
    Secured,
    ShareOfCeiling,
    benchmark_floor,
    is_fitted,
    named_policies,
)
from popl_jax._market import unit_mistakes
from popl_jax._market.constraints.stated import short_fees
from popl_jax._market.empirical import is_cvar
from popl_jax._market.estimators import Estimator
from popl_jax._market.market import converter_of, period_of
from popl_jax._market.settings import ConstraintSets, Settings, constraint_settings
from popl_jax._portfolio.calibration.promise import check_length
from popl_jax._util import (
    DataWarning,
    Floats,
    InputError,
    PathLike,
    checks,
    listed,
    warn,
    warned_once,
)
from popl_jax._util.argument_types import (
    EstimatorLike,
    Precision,
    RiskMeasure,
    Shrinkage,
    UniverseRule,
    check_choice,
)
from popl_jax._util.picking import trading_costs

from .backtest_job import SETTINGS, Backtest, Loans
from .backtest_loans import check_lending_values, checked_margin
from .backtest_mixes import Walker
from .funding import funding_along
from .schedule import EXPANDING, Schedule, Study, first_row, from_last_listing

if TYPE_CHECKING:
    import pandas as pd

    from popl_jax._io.history.gaps import History


def _schedules(
    study: Study, windows: list[int | None], start: Any, universe: str
) -> list[Schedule]:
    """The periods that all windows share. What had to be assumed for them is said once."""
    check_choice("universe", universe, UniverseRule)
    history, said = from_last_listing(study.history) if universe == "fixed" else (study.history, [])
    try:
        found = study._replace(history=history).schedules(
            windows, first_row(history, windows, start)
        )
    except InputError as error:
        raise InputError(" ".join([str(error), *said])) from None
    found[0].assumptions.extend(said)
    if found[0].assumptions:
        warn(" ".join(found[0].assumptions), DataWarning)
    return found


def _check_estimates(
    schedules: list[Schedule],
    estimators: list[Estimator | None],
    alpha: Floats,
    calibrate: bool,
    options: RunOptions,
) -> None:
    shortest = min(schedules, key=lambda when: when.window)
    for how in estimators:
        n = max(universe.assets.size for universe in shortest.universes)
        (how or Estimator()).warn_if_singular(shortest.window, n)
        if how is None:
            Walker(shortest, None, alpha, options).problem(0).warn_if_few_in_tail(alpha)
        else:
            how.warn_of_inflated_variances(shortest.past(shortest.periods - 1))
    if calibrate:
        check_length(shortest.window, alpha, shortest.horizon, "A window")


def _of_loans(
    loans: Loans, when: Schedule, maintenance: Any, flat_funding: float | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The result's variables and attributes that say what the loans' terms were."""
    known, attrs = dict[str, Any](), {"funding_rate": flat_funding}
    if flat_funding is None:
        paid = loans.funding.paid(np.ones((1, when.periods)), when.horizon)[0]
        known = {
            "funding_rate": ("period", paid),
            "known_funding_rate": ("period", loans.funding.known),
        }
        attrs["funding_rate"] = float(paid.mean())
    if (margin := loans.margin) is not None:
        attrs |= {"delay": margin.delay, "slippage": margin.slippage}
        attrs |= {} if maintenance is None else {"maintenance": margin.maintenance}
    return known, attrs


def _warn_of_turnover(result: xr.Dataset, when: Schedule) -> None:
    for case, limit in enumerate(when.turnover):
        if limit is None:
            continue
        turnover = result["turnover"].isel(constraints=case, missing_dims="ignore")
        most = turnover.max([dim for dim in turnover.dims if dim != "period"]).values
        if (over := most > limit.most + 1e-5).any():
            warn(
                f"In {over.sum()} of {over.size} periods, prices or a delisting had moved the "
                "holdings so far that the other constraints needed more than "
                f"max_turnover={limit.most:g}. The turnover there is the least that satisfies "
                f"them, and reaches {most.max():.3g}.",
                DataWarning,
            )


def backtest(
    returns: pd.DataFrame | ArrayLike | PathLike | History,
    alpha: ArrayLike,
    window: int | str | Sequence[int | str] | Mapping[Any, int | str],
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
    constraints: ConstraintSets = None,
    shrinkage: Shrinkage = None,
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    progress: bool | None = None,
    estimator: EstimatorLike | Sequence[Any] | Mapping[Any, Any] = None,
    risk: RiskMeasure = "var",
    delisting_return: float | Mapping[str, float] | None = None,
    start: Any = None,
    universe: UniverseRule = "fixed",
    max_weight: Caps = None,
    weights: bool = False,
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    short_fee: Any = None,
) -> xr.Dataset:
    """Run a walk-forward backtest: estimate on a `window`, set rates, hold for a `horizon`, repeat.

    Returns a dataset over (policy, period, alpha, limit); `summarize` makes it a table, and
    the manual defines each variable. Holding periods do not overlap. A list or a mapping as
    `window`, `estimator` or `constraints` adds that dimension, and all settings share their
    periods.

    Args:
        returns: a path, or simple returns as from `load_returns`. They may have gaps: each period
            buys among the assets that are trading then and have a full window of history.
        window: rows, a duration such as "5y", or "expanding" for all the earlier rows.
        policies: as for `stress`, but not fitted ones; by default half the ceiling.
            `Secured` holds a policy's loans to their lending limits, and a `Spread` floats on
            the funding rate.
        funding_rate: one number for the holding period, or as "4%/y"; or yearly rates by date, as
            a series or a file for `load_rates`.
        maintenance, delay, slippage: margin calls, as in `simulate`, with a step for each row.
            There are none by default.
        cost: the trading cost, as a share of each trade, as in `plan`. It lowers the returns, but
            not γ.
        calibrate: take γ and the rates from the out-of-sample ceiling that `calibrate` gives on
            each window.
        estimator: as in `load`. It sees each window, and each fold, on its own.
        risk: "cvar" solves on each window's own scenarios, as `Market.from_scenarios` makes them. A
            breach is then a return below their quantile, `value_at_risk`.
        delisting_return: as in `replay`.
        start: when the first period begins: a date, or the rows or the duration before it. By
            default it is once the longest window is full; for "expanding" alone, halfway through.
        universe: "fixed" uses no row before the last listing. With "changing", each asset enters
            once it has a whole window. Either way, one that fails or is delisted leaves.
        max_weight, short_fee: as in `solve`. Under `max_weight` the borrower takes only as much of
            each loan as raises γ.
        weights: also keep the portfolio weights, on a last dimension `asset`.
        store, client: as in `sweep`.
        chunk_size: the most sets of constraints in a chunk, which has one window and estimator.

    Examples:
        >>> walked = pj.backtest(pj.load_returns("made-up-prices"), [0.1, 0.3], "10y", horizon="1y")
        >>> walked["breach_rate"].values.round(2)
        array([0.26, 0.32])
    """
    alpha = checks.axis("alpha", checks.risk_levels(alpha))
    limit = checks.axis("limit", unit_mistakes.loan_limit(limit))
    options = RunOptions.of("auto", tol, device, dtype, progress, store, client, chunk_size)
    history = history_with_gaps(returns).with_delisting_return(delisting_return)
    frame = history.frame
    rows = period_of(frame).whole_rows
    settings = [
        Settings.of("window", window, lambda x: x),
        Settings.of("estimator", estimator, lambda x: str(Estimator.of(x, None))),
        constraint_settings(constraints),
    ]
    windows = [None if x == EXPANDING else rows("window", x, 2) for x in settings[0].values]
    horizon = rows("horizon", horizon)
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
    estimators: list[Any] = [Estimator.of(x, shrinkage) for x in settings[1].values]
    if is_cvar(risk):
        if calibrate or not all(how.is_plain for how in estimators):
            raise InputError(
                "risk='cvar' uses the rows of each window as its scenarios. Leave out calibrate, "
                "estimator and shrinkage."
            )
        estimators = [None] * len(estimators)
    if calibrate and max_weight is not None:
        raise InputError("calibrate cannot be combined with max_weight. Leave one out.")
    caps, fee = (
        checked_caps(history.names, max_weight, limit, False),
        short_fees(short_fee, history.names, converter),
    )
    study = Study(history, horizon, settings[2].values, caps, fee)
    when, *_ = schedules = _schedules(study, windows, start, universe)
    loans = Loans(
        named,
        limit,
        funding_along(funding_rate, when.frame, when.first, horizon, when.periods),
        [benchmark_floor(x) if flat_funding is None else None for x in named.values()],
        checked_margin(named, maintenance, delay, slippage, when.per_year),
        trading_costs(cost, history.names),
    )
    if any(isinstance(policy, Secured) for policy in named.values()):
        check_lending_values(when)
    checks.fits_in_memory(
        120 * len(named) * when.periods * alpha.size * limit.size,
        "Ask for fewer settings or periods.",
    )
    _check_estimates(schedules, estimators, alpha, calibrate, options)

    labels = {
        dim: x.labels for dim, x in zip(SETTINGS, settings, strict=True) if x.labels is not None
    }
    job = Backtest(schedules, estimators, labels, alpha, loans, calibrate, bool(weights), options)
    known, attrs = _of_loans(loans, when, maintenance, flat_funding)
    attrs |= {"kind": "backtest", "horizon": horizon, "calibrated": int(calibrate)}
    attrs |= {} if "window" in labels else {"window": windows[0] or EXPANDING}
    attrs |= {"time_unit": str(period), **options.attrs()}
    attrs |= {} if period.years is None else {"periods_per_year": 1 / period.years}
    attrs |= {"risk": risk, "distribution": "scenarios"} if is_cvar(risk) else {}
    attrs |= {"assumptions": " ".join(when.assumptions)} if when.assumptions else {}
    job.known, job.attrs = {**known, **job.known}, attrs
    with warned_once():
        result = jobs.run(job)[job.order()]
    _warn_of_turnover(result, when)
    largest = result["loan"].max().values
    if period.is_a_day and limit.any() and not largest:
        warn(f"No loan was ever taken. {period.hint(converter.moments()[1])}", DataWarning)
    if maintenance is not None and loans.margin is not None and loans.margin.barrier(largest) > 1:
        warn(
            "Some loans are below the maintenance margin on their first day, and get a margin "
            "call at once. Lower the limit or the maintenance margin.",
            DataWarning,
        )
    return result
