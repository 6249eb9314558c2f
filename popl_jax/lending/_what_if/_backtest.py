"""`backtest`: walk forward through a history, deciding each period from earlier ones alone."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike
from scipy import special

from ..._base import (
    DataWarning,
    Floats,
    InputError,
    checks,
    covariance,
    listed,
    quantities,
    slips,
    warn,
)
from ..._base.per_asset import trading_costs
from ..._running import (
    DeviceLike,
    Fields,
    MixRules,
    RunOptions,
    checked_rules,
    each_batch,
    progress_bar,
)
from ...calibration import Windows, check_length, promises
from ...constraints import Constraints
from ...market import history, period_of
from .._charge import Deal, Evidence, ShareOfCeiling, named_policies, paid_for_trades, typed_rates
from ._scenarios import Scenarios, labels_for

if TYPE_CHECKING:
    import pandas as pd

_EACH, _EVERY = ("period", "alpha"), ("policy", "period", "alpha", "limit")


def kupiec(breaches: Floats, periods: int, alpha: Floats) -> tuple[Floats, Floats]:
    """The likelihood ratio for a breach rate of α (Kupiec 1995), and its χ²(1) p-value."""
    expected = periods * alpha
    kept = special.rel_entr(periods - breaches, periods - expected)
    ratio = special.rel_entr(breaches, expected) + kept
    statistic = np.maximum(2 * ratio, 0)
    return statistic, special.chdtrc(1, statistic)


def _walk(
    windows: Scenarios,
    outcomes: Floats,
    alpha: Floats,
    options: RunOptions,
    rules: MixRules | None,
    keep_weights: bool,
) -> Fields:
    """For each window and α: the certified ceiling, and what its mix went on to return."""
    shape = (len(outcomes), alpha.size)
    out: Fields = {name: np.empty(shape) for name in ("gamma", "gap", "mix_return")}
    if keep_weights:
        out["weights"] = np.empty((*shape, outcomes.shape[1]))
    out |= {"converged": np.empty(shape, bool), "scale": np.empty(len(outcomes))}
    with progress_bar(len(outcomes), "windows", options.progress) as advance:

        def consume(span: slice, mixes: Fields) -> None:
            mixes["mix_return"] = np.einsum("san,sn->sa", mixes["weights"], outcomes[span])
            for name, array in out.items():
                array[span] = mixes[name]
            advance(span.stop - span.start)

        stack = windows._stack(slice(len(outcomes)), rules)  # the last window has nothing after it
        each_batch(stack, alpha, options, consume, weights=True)
    options.report(int(np.count_nonzero(~out["converged"])), out["converged"].size, rules)
    return out


def _realised(
    walk: Fields, deal: Deal, outcomes: Floats, costs: Floats
) -> tuple[Floats, Floats, dict[str, Any]]:
    """The returns with the loan and with none, after any costs; and the variables of those."""
    own, alone = deal.levered(walk["mix_return"][..., None]), walk["mix_return"]
    if not costs.any():
        return own, alone, {}
    paid = partial(paid_for_trades, walk["weights"], outcomes, costs)
    own_costs, no_deal = paid(deal), Deal(*np.zeros((3, 1, *alone.shape, 1)))
    alone = alone - paid(no_deal)[0, ..., 0]
    variables = {"trading_cost": (_EVERY, own_costs), "no_loan_return": (_EACH, alone)}
    return own - own_costs, alone, variables


def backtest(
    returns: "pd.DataFrame | ArrayLike",
    alpha: ArrayLike,
    window: int | str,
    policies: Mapping[str, Any] | None = None,
    limit: ArrayLike = 1.0,
    funding_rate: float = 0.0,
    *,
    horizon: int | str = 1,
    cost: Any = 0.0,
    calibrate: bool = False,
    constraints: Constraints | None = None,
    shrinkage: str | bool | None = None,
    tol: float | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = "float64",
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate from `window` returns, post rates, hold for the next `horizon`, and repeat.

    Returns a dataset over (policy, period, alpha, limit); `summarize` makes it a table, and
    docs/stress.md defines each variable. Holding periods do not overlap.

    Args:
        returns: simple returns, periods by assets, as from `load_returns`.
        policies: as for `stress`, but not fitted ones; by default half the ceiling.
        cost: for each unit traded, as in `plan`. It lowers the returns, but not the promise.
        calibrate: promise, and post rates, by the ceiling that `calibrate` gives on each window.
    """
    named = named_policies({"half": ShareOfCeiling(0.5)} if policies is None else policies)
    if fitted := [name for name, policy in named.items() if policy._fitted]:
        raise InputError(
            f"Policy {listed(fitted)} is fitted on scenarios, and a backtest has none. "
            "Use Fixed, ShareOfCeiling, Table or a function."
        )
    alpha = checks.axis("alpha", checks.risk_levels(alpha))
    limit = checks.axis("limit", checks.non_negative("limit", limit))
    funding_rate = checks.scalar("funding_rate", funding_rate)
    options = RunOptions.of("auto", tol, device, dtype, progress)
    frame = history(returns)
    rows = period_of(frame).whole_rows
    window, horizon = rows("window", window, 2), rows("horizon", horizon)
    period, volatility = period_of(frame).times(horizon), frame.std().to_numpy() * horizon**0.5
    means = frame.mean().to_numpy() * horizon
    slips.doubt_limit(limit)
    for name, values in (("rate", typed_rates(named)), ("funding_rate", funding_rate)):
        slips.doubt_amount(name, values, period, means, volatility)
    periods, n = (len(frame) - window) // horizon, frame.shape[1]
    if periods < 1:
        raise InputError(
            f"window = {window} and horizon = {horizon} leave nothing to test in {len(frame)} "
            "returns. Shorten the window."
        )
    checks.fits_in_memory(80 * len(named) * periods * alpha.size * limit.size, "Ask for less.")
    covariance.warn_if_singular(window, n, covariance.wants_shrinkage(shrinkage))
    if calibrate:
        check_length(window, alpha, horizon, "A window")

    windows = Scenarios.rolling(frame, window, horizon, shrinkage=shrinkage).scaled(horizon)
    ahead = frame.iloc[window : window + periods * horizon]
    outcomes = np.prod(1 + ahead.to_numpy().reshape(periods, horizon, n), axis=1) - 1
    rules, costs = checked_rules(constraints, list(frame)), trading_costs(cost, list(frame))
    walk = _walk(windows, outcomes, alpha, options, rules, keep_weights=bool(costs.any()))
    ceiling, mix_return, more = walk["gamma"], walk["mix_return"], dict[str, Any]()
    slack = options.tol * walk["scale"][:, None]
    if calibrate:
        starts = horizon * np.arange(periods)
        folded = Windows(frame.to_numpy(), window, starts, horizon, bool(shrinkage), rules)
        found = promises(folded, alpha, options)
        broken = mix_return < ceiling - slack
        more = {
            "model_ceiling": (_EACH, ceiling),
            "model_breach_rate": ("alpha", broken.mean(axis=0)),
        }
        ceiling, walk["converged"] = found["ceiling"], walk["converged"] & found["converged"]
    evidence = [
        Evidence(partial(windows.__getitem__, i), walk["scale"][i], alpha, ceiling[i], funding_rate)
        for i in range(periods)
    ]
    rate = np.array([[policy._rates(known) for known in evidence] for policy in named.values()])

    deal = Deal.struck(ceiling[..., None], rate[..., None], limit, funding_rate)
    if period.is_a_day and limit.any() and not deal.loan.any():
        warn(f"No loan was ever taken. {period.hint(volatility)}", DataWarning)
    own_return, no_loan_return, of_costs = _realised(walk, deal, outcomes, costs)
    loss = np.clip(-1 - own_return, 0, deal.debt)
    breach = mix_return < ceiling - slack
    statistic, p_value = kupiec(breach.sum(axis=0), periods, alpha)
    result = xr.Dataset(
        {
            "ceiling": (_EACH, ceiling),
            "mix_return": (_EACH, mix_return),
            "breach": (_EACH, breach),
            "gap": (_EACH, walk["gap"]),
            "converged": (_EACH, walk["converged"]),
            "rate": (_EVERY[:3], rate),
            "loan": (_EVERY, deal.loan),
            "gamma": (_EVERY, deal.levered(ceiling[..., None])),
            "borrower_return": (_EVERY, own_return + loss),
            "loss": (_EVERY, loss),
            "lender_profit": (_EVERY, deal.margin - loss),
            "breach_rate": ("alpha", breach.mean(axis=0)),
            "kupiec_statistic": ("alpha", statistic),
            "kupiec_pvalue": ("alpha", p_value),
            "wealth": (_EVERY, np.cumprod(np.maximum(1 + own_return, 0), axis=1)),
            "no_loan_wealth": (_EACH, np.cumprod(1 + no_loan_return, axis=0)),
            **more,
            **of_costs,
        },
        coords={
            "policy": np.array(list(named)),
            "period": labels_for(ahead.index[horizon - 1 :: horizon]),
            "alpha": alpha,
            "limit": limit,
        },
        attrs={
            "kind": "backtest",
            "window": window,
            "horizon": horizon,
            "funding_rate": funding_rate,
            "calibrated": int(calibrate),
            "time_unit": str(period),
        }
        | options.attrs(),
    )
    return quantities.labelled(result)
