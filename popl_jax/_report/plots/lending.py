"""The lender's side: uptake, profit and breaches."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import special

from popl_jax._lending.stress.summary import informed_margin
from popl_jax._results import quantities

from . import study, style
from .book import profit_by_start

_MARKERS = "osD^vP*X"


def uptake(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """From `stress`: the share of scenarios in which a rate is taken, and each policy's rate.

    Examples:
        >>> scenarios = pj.Scenarios.estimation_error(market := pj.load("port0"), 60)
        >>> pj.plots.uptake(pj.stress(market, {"flat": 0.04}, scenarios, 0.3))
        <Axes: ...>
    """
    result, which = style.first_setting(style.dataset(result, "stress"))
    result = result.isel(alpha=style.spread_out(result.sizes["alpha"], 3))
    ax = style.axes(ax, style.rate_label(result), "scenarios in which the loan is taken")
    ceilings = np.sort(result["ceiling"].transpose("alpha", "scenario").values, axis=1)
    posted = result["rate"].transpose("policy", "alpha").values
    top = 1.05 * max(np.quantile(ceilings, 0.995), np.nan_to_num(posted).max(), 0)
    rates = np.linspace(0, top or np.abs(ceilings).max() or 1, 500)

    def taken(row: np.ndarray, rate: np.ndarray) -> np.ndarray:
        return 1 - np.searchsorted(row, rate, side="right") / row.size

    for alpha, row, dash in zip(result["alpha"].values, ceilings, style.DASHES, strict=False):
        ax.plot(
            rates, taken(row, rates), dash, color="0.3", linewidth=1.2, label=f"α = {alpha:.3g}"
        )
    for i, (name, own) in enumerate(zip(result["policy"].values, posted, strict=True)):
        shares = [taken(row, rate) for row, rate in zip(ceilings, own, strict=True)]
        label = style.literal(name) + (" (no offer)" if np.isnan(own).all() else "")
        ax.plot(own, shares, _MARKERS[i % len(_MARKERS)], color=style.colour(i), label=label)
    ax.set(ylim=(-0.03, 1.03), xlim=(0, rates[-1]))
    if top == 0:
        style.say(ax, "No scenario has a positive ceiling.")
    style.legend(ax, beside=True)
    return style.finished(ax, f"Uptake by borrowers who know the scenario{which}", "xy")


def _book(values: xr.DataArray) -> xr.DataArray:
    kept = ("policy", "period", "scenario")
    return values.mean([dim for dim in values.dims if dim not in kept]).transpose("policy", ...)


def _cumulative_profit(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Plot what the loans earned each side over a backtest."""
    ax = style.axes(ax, "period", "cumulative gain per unit of borrowers' capital")
    lender = _book(result["lender_profit"]).fillna(0).values.cumsum(axis=1)
    gain = result["borrower_return"] - result.get("no_loan_return", result["mix_return"])
    if "wealth" in result:  # a sum would go on rising after the borrower was ruined
        gain = gain.where(result["wealth"].shift(period=1, fill_value=1) > 0)
    borrower = _book(gain).fillna(0).values.cumsum(axis=1)
    for i, name in enumerate(map(style.literal, result["policy"].values)):
        ax.plot(result["period"], lender[i], color=style.colour(i), label=f"{name}: lender")
        label = f"{name}: borrower's gain over no loan, until ruin"
        ax.plot(result["period"], borrower[i], "--", color=style.colour(i), label=label)
    ax.axhline(0, color="0.5", linewidth=0.8)
    if result["period"].dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)
    if not result["loan"].any():
        style.say(ax, "No loan was ever taken.")
    style.legend(ax)
    return style.finished(ax, "What the loan earned", "y")


def profit(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Profit and loss by policy, averaged over α, limit and any other settings.

    From `stress`: means, with the middle 90% of scenarios. From `backtest`: running totals.
    From `replay`: the book's profit by the day on which its term began.

    Examples:
        >>> scenarios = pj.Scenarios.estimation_error(market := pj.load("port0"), 60)
        >>> pj.plots.profit(pj.stress(market, {"low": 0.02, "high": 0.04}, scenarios, 0.3))
        <Axes: ...>
    """
    if getattr(result, "attrs", {}).get("kind") == "replay":
        return profit_by_start(result, ax)
    result = style.dataset(result, "stress", "backtest", "replay")
    if result.attrs["kind"] == "backtest":
        return _cumulative_profit(result, ax)
    ax = style.axes(ax, f"of borrowers' capital, {style.per(result)} (mean; 5% to 95%)", "policy")
    bars = {
        "profit on loans already taken": result["lender_profit"],
        "margin if borrowers know the scenario": informed_margin(result),
        "expected loss": -result["expected_loss"],
    }
    rows = np.arange(result.sizes["policy"])
    for i, (label, values) in enumerate(bars.items()):
        book, height = _book(values).values, rows + 0.27 * (i - 1)
        ax.barh(height, book.mean(axis=1), 0.25, color=style.COLOURS[(0, 5, 3)[i]], label=label)
        ax.hlines(height, *np.quantile(book, [0.05, 0.95], axis=1), color="black", linewidth=1)
    for row, loss in zip(rows, _book(result["expected_loss"]).values.mean(axis=1), strict=True):
        # Often too small to see beside the profit.
        said = f" loss {quantities.percent(loss)}"
        ax.text(0, row + 0.27, said, color=style.COLOURS[3], va="center", size="small")
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_yticks(rows, [style.literal(name) for name in result["policy"].values])
    ax.set_ylim(rows.size - 0.5, -0.5)
    ax.grid(False, axis="y")
    style.legend(ax, loc="lower left", bbox_to_anchor=(0, 1.08))
    if not (result["loan"].any() or result["demand"].any()):
        style.say(ax, "No loan is taken under any policy.")
    return style.finished(ax, "The lender's profit", "x")


def breaches(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """From `backtest`: how often the return fell below γ, against the α that was promised.

    Examples:
        >>> returns = pj.load_returns("made-up-prices")
        >>> pj.plots.breaches(pj.backtest(returns, [0.1, 0.3], "10y", horizon="1y"))
        <Axes: ...>
    """
    result = style.dataset(result, "backtest").isel(policy=0, limit=0)
    promise = "its VaR" if result.attrs.get("risk") == "cvar" else "γ"
    ax = style.axes(ax, style.ALPHA, f"share of periods with return below {promise}")
    periods, alpha = result.sizes["period"], np.linspace(1e-6, 0.5, 200)
    # The binomial's quantiles, from its distribution function: scipy.stats takes a second to load.
    at_most = special.bdtr(np.arange(periods + 1)[:, None], periods, alpha)
    low, high = (np.sum(at_most < level, axis=0) / periods for level in (0.025, 0.975))
    ax.fill_between(alpha, low, high, color="0.88", label="95% range if the promise holds")
    ax.plot(alpha, alpha, color="0.3", linewidth=1, label="promised")
    own = "calibrated" if result.attrs.get("calibrated") else "model"
    rates = {own: result["breach_rate"]}
    rates |= {
        x: result[f"{x}_breach_rate"]
        for x in ("model", "calibrated")
        if f"{x}_breach_rate" in result
    }
    for name, observed in rates.items():
        colour, label = style.COLOURS[3 * (name == "model")], f"{name}, in {periods:,} periods"
        alphas = result["alpha"].broadcast_like(observed).transpose(*observed.dims)
        ax.plot(alphas.values.ravel(), observed.values.ravel(), "o", color=colour, label=label)
    style.legend(ax, loc="upper left")
    return style.finished(ax, "How often the return fell below the promise", "xy")


def _to_ruin(periods: np.ndarray, path: np.ndarray, foot: float) -> tuple[np.ndarray, np.ndarray]:
    if end := int(np.argmax(path <= 0)):
        return periods[: end + 1], np.append(path[:end], foot)
    start = periods[0] - (periods[:2][-1] - periods[0])
    return np.array([start, periods[0]]), np.array([1, foot])


def wealth(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """From `backtest`: wealth on a log scale, with a loan and without. A × marks ruin.

    It shows up to three α, at the largest limit. Of a study it shows every setting in grey, and
    names those that ended best, in the middle and worst.

    Examples:
        >>> returns = pj.load_returns("made-up-prices")
        >>> pj.plots.wealth(pj.backtest(returns, 0.3, "10y", horizon="1y"))
        <Axes: ...>
    """
    result = style.dataset(result, "backtest")
    result = result.isel(limit=int(result["limit"].values.argmax()))
    if style.other_dimensions(result):
        return _on_log_scale(study.wealths(result, ax), result, "The borrower's wealth, by setting")
    borrows = np.flatnonzero((result["loan"] > 0).any(["policy", "period"]).values)
    places = borrows if borrows.size else np.arange(result.sizes["alpha"])
    ax = style.axes(ax, "period", "wealth, starting from 1 (log scale)")
    shown = result.isel(alpha=places[style.spread_out(places.size, 3)], policy=slice(3))
    left, periods = shown["wealth"].where(shown["wealth"] > 0, 1), shown["period"].values
    # A log scale has no 0, so ruin is drawn as a fall to the foot of the axis.
    foot = min(float(left.min()), float(shown["no_loan_wealth"].min()), 1) / 10 or 1e-3
    for i in range(shown.sizes["alpha"]):
        one, colour = shown.isel(alpha=i), style.colour(i)
        title = f"α = {float(one['alpha']):.3g}"
        paths = one["wealth"].transpose("policy", "period").values[: 3 * borrows.size]
        for name, path, dash in zip(one["policy"].values, paths, ("-", "--", "-."), strict=False):
            label = f"{title}, {style.literal(name)}" + (": ruined" if path[-1] <= 0 else "")
            when, drawn = (periods, path) if path[-1] > 0 else _to_ruin(periods, path, foot)
            ax.plot(when, drawn, dash, color=colour, label=label)
            if path[-1] <= 0:
                ax.plot(when[-1], foot, "x", color=colour, ms=10, mew=2.5)
        ax.plot(periods, one["no_loan_wealth"], ":", color=colour, label=f"{title}, no loan")
    style.legend(ax, beside=shown["wealth"].isel(period=0).size > 3)
    return _on_log_scale(ax, result, "The borrower's wealth")


def _on_log_scale(ax: Axes, result: xr.Dataset, title: str) -> Axes:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if 3 < high / low < 1000:  # whole powers of ten would be too few to read by
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_minor_formatter(NullFormatter())
    elif high / low <= 3:
        ax.yaxis.set_minor_formatter("{x:g}")
    ax.yaxis.set_major_formatter("{x:g}")
    if result["period"].dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=30)
    return style.finished(ax, title)
