"""Over time: a plan's holdings and loan, and a simulation's paths and margin calls."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from popl_jax._portfolio.plan import Plan
from popl_jax._util import InputError

from . import style


def plan(result: Plan, ax: Axes | None = None, *, most: int = 8) -> Axes:
    """One plan's holdings in each period. The part above own capital is the loan.

    Examples:
        >>> found = pj.plan([pj.load("port0")] * 3, 0.2, holdings={"asset4": 1}, cost=0.005)
        >>> pj.plots.plan(found)
        <Axes: ...>
    """
    if not isinstance(result, Plan) or result.gamma.size != 1:
        raise InputError("This plot takes one plan. Plan for a single alpha, rate and limit.")
    weights = result.weights.reshape(-1, len(result.names))
    today = weights[0] - result.trades.reshape(weights.shape)[0]
    weights = np.vstack([today, weights]) if today.any() else weights
    periods = np.arange(1 - today.any(), result.loan.size + 1)
    ax = style.axes(
        ax, "period" + " (0 is today)" * bool(today.any()), "holdings, as a multiple of own capital"
    )
    ends = np.zeros((2, periods.size))  # of the long and of the short holdings
    for label, colour, layer in style.layers(weights, result.names, most):
        ax.bar(periods, layer[0], 0.85, ends[0], color=colour, label=label)
        if layer[1].any():
            ax.bar(periods, layer[1], 0.85, ends[1], color=colour)
        ends = ends + layer
    ax.axhline(1, color="black", linewidth=1, linestyle="--", label="own capital")
    ax.plot(periods[-result.loan.size :], result.loan.ravel(), "kD-", ms=4, label="loan")
    ax.set_ylim(1.05 * ends.min(), 1.05 * ends.max())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(False, axis="x")
    style.legend(ax, beside=True, reverse=True)
    return style.finished(ax, "The plan", percent="y")


def _most_borrowed(result: xr.Dataset) -> xr.Dataset:
    """The simulation at the lowest α that borrows, if any does, and at the lowest rate."""
    result = style.dataset(result, "simulation").sortby(["rate", "limit"]).isel(rate=0)
    return result.isel(alpha=int((result["loan"] > 0).any("limit").values.argmax()))


def paths(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """From `simulate`: sample paths, each ended by its margin call.

    It shows the largest limit that starts above the first margin, at the lowest α that borrows.

    Examples:
        >>> simulated = pj.simulate(pj.load("port0"), 0.48, 0.03, [2, 2.5], paths=5000)
        >>> pj.plots.paths(simulated)
        <Axes: ...>
    """
    result = _most_borrowed(result).isel(maintenance=0)
    result = result.isel(limit=max(int((~result["under_margin"]).sum()) - 1, 0))
    loan, rate, margin = (float(result[x]) for x in ("loan", "rate", "maintenance"))
    time = result["time"].values
    needed = loan * (1 + rate * time) / (1 - margin)
    ax = style.axes(ax, "share of the loan's term", "assets, as a multiple of own capital")
    for assets in (1 + loan) * result["mix_value"].values:
        under = np.flatnonzero(assets < needed * (1 - 1e-12))
        shown = slice(under[0] + 1 if under.size else None)
        colour = style.COLOURS[3] if under.size else style.GREY
        ax.plot(
            time[shown], assets[shown], color=colour, linewidth=0.7, zorder=2 + bool(under.size)
        )
        ax.plot(time[under[:1]], assets[under[:1]], "kx", zorder=4)
    ax.plot(time, needed, color="black", label=f"margin call (×) below {margin:.0%} equity")
    ax.plot(time, needed * (1 - margin), "k:", label="debt")
    style.legend(ax, loc="upper left")
    title = (
        f"Sample paths at α = {float(result['alpha']):.3g}, with a loan of {loan:.3g}× own capital"
    )
    return style.finished(ax, title, percent="xy")


def calls(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """From `simulate`: the probability of a margin call against the limit, with two standard
    errors.

    It shows the lowest α that borrows, at the lowest rate.

    Examples:
        >>> simulated = pj.simulate(pj.load("port0"), 0.48, 0.03, [2, 2.5], paths=5000)
        >>> pj.plots.calls(simulated)
        <Axes: ...>
    """
    result = _most_borrowed(result)
    ax = style.axes(ax, style.LIMIT, "probability of a margin call")
    for i, place in enumerate(style.spread_out(result.sizes["maintenance"], 6)):
        one, colour = result.isel(maintenance=place), style.colour(i)
        chance, error = one["call_probability"].values, one["call_probability_error"].values
        label = f"margin {100 * float(one['maintenance']):.3g}%"
        bars = np.minimum(2 * error, [chance, 1 - chance])
        ax.errorbar(one["limit"], chance, bars, marker="o", ms=4, color=colour, label=label)
    under = (result["under_margin"].any("maintenance") & (result["loan"] > 0)).values
    if under.any():
        label = "below the margin on the first day"
        ax.plot(result["limit"][under], np.ones(under.sum()), "kx", ms=9, label=label)
    if not result["loan"].any():
        ax.set_ylim(-0.03, 1)
        style.say(ax, "The borrower declined the loan at this rate.")
    style.legend(ax, loc="upper left")
    return style.finished(ax, f"Margin calls at α = {float(result['alpha']):.3g}", percent="y")
