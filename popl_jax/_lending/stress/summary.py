"""Stress tests, backtests and replays as short tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd
import xarray as xr

from popl_jax._lending.margin.replay_summary import summarize_replay
from popl_jax._util import InputError, listed
from popl_jax._util.argument_types import Apart

from .performance import performance

Split = (
    Apart
    | Literal["tier", "account", "rate", "market", "policy", "window", "estimator", "constraints"]
)
_AVERAGED = ("alpha", "limit")  # unless `by` keeps them apart
_ACROSS = {"stress": "scenario", "backtest": "period", "sweep": "market"}


def _mean_over(values: xr.DataArray, kept: list[str]) -> xr.DataArray:
    return values.mean([dim for dim in values.dims if dim not in kept])


def _worst(values: xr.DataArray, kept: list[str]) -> xr.DataArray:
    return values.max([dim for dim in values.dims if dim not in kept])


def _mean_and_tail(
    values: xr.DataArray, kept: list[str], across: str, level: float
) -> dict[str, xr.DataArray]:
    # One number for each scenario or period, so even a store far larger than memory fits.
    book, name = _mean_over(values, [*kept, across]).compute(), str(values.name)
    tail = book.quantile(level, across).drop_vars("quantile")
    return {name: book.mean(across), f"{name}_q{100 * level:02g}": tail}


def _uptake(loan: xr.DataArray) -> xr.DataArray:
    return (loan > 0).where(loan["limit"] > 0)


def informed_margin(result: xr.Dataset) -> xr.DataArray:
    """The lender's margin from borrowers who know the scenario."""
    return (result["rate"].fillna(0) - result.attrs["funding_rate"]) * result["demand"]


def _stress(result: xr.Dataset, kept: list[str], tail: float) -> dict[str, xr.DataArray]:
    """The summary's columns for a stress test."""
    columns = {
        "offered": _mean_over(result["rate"].notnull(), kept),
        "rate": _mean_over(result["rate"], kept),
        "uptake": _mean_over(_uptake(result["demand"]), kept),
    }
    columns["informed_margin"] = _mean_over(informed_margin(result), kept)
    for name in ("breach_probability", "default_probability", "expected_loss"):
        columns |= _mean_and_tail(result[name], kept, "scenario", 1 - tail)
    columns |= _mean_and_tail(result["lender_profit"], kept, "scenario", tail)
    if "estimation_breach" in result:
        columns["estimation_breach"] = _mean_over(result["estimation_breach"], kept)
    return columns


def _usual_figures(result: xr.Dataset, name: str, kept: list[str]) -> dict[str, xr.DataArray]:
    """The performance figures averaged over the settings, except that the drawdown is the worst."""
    found = performance(result, result[name])
    return {str(x): (_worst if x == "drawdown" else _mean_over)(found[x], kept) for x in found}


def _sweep(result: xr.Dataset, kept: list[str], tail: float) -> dict[str, xr.DataArray]:
    """The summary's columns for a sweep over markets."""
    columns = _mean_and_tail(result["gamma"], kept, "market", tail)
    columns["uptake"] = _mean_over(_uptake(result["loan"]), kept)
    names = "loan", "expected_return", "volatility"
    return columns | {name: _mean_over(result[name], kept) for name in names}


def _backtest(result: xr.Dataset, kept: list[str], tail: float) -> dict[str, xr.DataArray]:
    """The summary's columns for a backtest."""
    columns = {"breach_rate": _mean_over(result["breach_rate"], kept)}
    if "alpha" in kept:
        columns["kupiec_pvalue"] = result["kupiec_pvalue"]
    columns["uptake"] = _mean_over(_uptake(result["loan"]), kept)
    alone = "no_loan_return" if "no_loan_return" in result else "mix_return"  # after any costs
    columns["no_loan_return"] = _mean_over(result[alone], kept)
    for name in ("borrower_return", "lender_profit"):
        columns |= _mean_and_tail(result[name], kept, "period", tail)
    series = {"": "borrower_return", "no_loan_": alone, "equal_weight_": "equal_weight_return"}
    usual = {
        prefix + figure: values
        for prefix, name in series.items()
        if name in result
        for figure, values in _usual_figures(result, name, kept).items()
    }
    columns |= {x: usual[x] for x in ("growth", "drawdown", "no_loan_growth", "no_loan_drawdown")}
    columns["defaults"] = _worst((result["loss"] > 0).sum("period"), kept)
    columns["worst_loss"] = _worst(result["loss"], kept)
    for name in ("model_breach_rate", "calibrated_breach_rate", "trading_cost", "tail_return"):
        if name in result:
            columns[name] = _mean_over(result[name], kept)
    columns["loan"] = _mean_over(result["loan"], kept)
    columns["rate"] = _mean_over(result["rate"].where(result["loan"] > 0), kept)
    for name in ("lender_profit", "borrower_return"):
        columns[f"worst_{name}"] = _mean_over(result[name], [*kept, "period"]).min("period")
    if "called" in result:
        columns["call_rate"] = _mean_over(result["called"].where(result["loan"] > 0), kept)
    for name in ("turnover", "equal_weight_turnover"):
        if name in result:  # the first purchase is no turnover
            usual[name] = _mean_over(result[name].isel(period=slice(1, None)), kept)
    return columns | usual


def summarize(
    result: xr.Dataset,
    by: Split | Sequence[Split] = (),
    tail: float = 0.05,
    *,
    periods: Any = None,
) -> pd.DataFrame:
    """One row for each policy of a `stress`, `backtest` or `replay`: means, and quantiles of the
    worst outcomes.

    Borrowers of every α and limit count equally, unless `by` keeps "alpha" or "limit" apart. Any
    other dimension, such as a study's `window` or one from `xr.concat`, has rows of its own.
    Quantiles are across scenarios, periods or a sweep's markets, at the share `tail` from the
    adverse end. A backtest also gets the usual figures, beside those of no loan and of equal
    weights.

    For a replay, `by` may be "tier" or "account". Or `periods` compares parts of the history: a
    list such as `["2004:2007", "2008"]`, or a mapping from names to those or to pairs of dates.
    The result of `stress_book` is summarised in the same way, with a row for each scenario too.

    Examples:
        >>> market = pj.load("port0")
        >>> shocks = pj.Scenarios.shocks(market, mean_shift=[0, -0.01, -0.02, -0.04])
        >>> found = pj.stress(market, {"low": 0.02, "high": 0.04}, shocks, 0.3)
        >>> pj.summarize(found)["uptake"].to_dict()
        {'low': 0.75, 'high': 0.25}
    """
    kind = getattr(result, "attrs", {}).get("kind")
    if kind not in (*_ACROSS, "replay", "stress_book"):
        raise InputError(
            "summarize takes the dataset that sweep, stress, backtest, replay or stress_book "
            "returned."
        )
    by = [by] if isinstance(by, str) else list(by)
    if not 0 < tail < 0.5:
        raise InputError(f"tail = {tail:g} must be within (0, 0.5), as in 0.05.")
    if kind in ("replay", "stress_book"):
        return summarize_replay(result, [*by], tail, periods)
    if periods is not None:
        raise InputError("periods applies only to the result of replay. Leave it out.")
    columns, kept = summary_of(result, [*by], tail)
    return columns.to_dataframe(dim_order=kept)[list(columns)]


def summary_of(result: xr.Dataset, by: list[str], tail: float) -> tuple[xr.Dataset, list[str]]:
    """The summary's columns, and the dimensions of its rows."""
    kind = result.attrs["kind"]
    across, own = _ACROSS[kind], ("policy",) if kind != "sweep" else ("rate", "market")
    result = result.expand_dims([dim for dim in (*own, *_AVERAGED) if dim not in result.dims])
    dims = [str(x) for x in result["loan"].dims if x != across]
    if unknown := [dim for dim in by if dim not in dims]:
        raise InputError(f"by has {listed(unknown)}; it may hold {listed(dims, most=8)}.")
    others = [dim for dim in dims if dim not in (*_AVERAGED, "policy")]
    kept = [*dict.fromkeys([*others, *["policy"] * ("policy" in dims), *by])]
    columns = {"stress": _stress, "backtest": _backtest, "sweep": _sweep}[kind](result, kept, tail)
    return xr.Dataset(columns).assign_coords({dim: result[dim].values for dim in kept}), kept
