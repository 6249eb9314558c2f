"""What is held: one portfolio, what a limit on its assets costs, and the efficient ones."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from popl_jax._market.market import Market, data_of
from popl_jax._portfolio.models import markowitz
from popl_jax._portfolio.solve import Solution
from popl_jax._results import points
from popl_jax._util import InputError

from . import style


def portfolio(solution: Solution, ax: Axes | None = None, *, most: int = 20) -> Axes:
    """The holdings at one point, largest first. Those beyond the `most` largest are grouped.

    Examples:
        >>> pj.plots.portfolio(pj.solve(pj.load("port0"), 0.2))
        <Axes: ...>
    """
    if not hasattr(solution, "weights") or solution.weights.size != len(solution.names):
        raise InputError("This plot takes one portfolio. Solve for a single alpha, rate and limit.")
    weights = solution.weights.ravel()
    held = points.held(weights, style.DUST)
    labels = [style.literal(solution.names[i]) for i in held[:most]]
    sizes = [*weights[held[:most]]]
    colours = [style.colour(0 if size > 0 else 3) for size in sizes]
    if rest := held[most:].size:
        labels, sizes = [*labels, f"{rest} others"], [*sizes, weights[held[most:]].sum()]
        colours.append(style.GREY)
    ax = style.axes(ax, "holding, as a share of own capital", "")
    bars = ax.barh(range(len(sizes)), sizes, color=colours)
    ax.bar_label(bars, fmt="{:.1%}", padding=3, fontsize="small")
    ax.set_yticks(range(len(sizes)), labels)
    ax.invert_yaxis()
    ax.margins(x=0.12)
    ax.grid(False, axis="y")
    if not sizes:
        style.say(ax, "The portfolio holds nothing.")
    return style.finished(ax, "The portfolio", "x")


def cardinality(solutions: Mapping[int, Solution], ax: Axes | None = None) -> Axes:
    """γ against `max_assets`, from {K: solution}. A bar shows the gap of an unfinished search.

    Examples:
        >>> market, rules = pj.load("port0"), {k: pj.Constraints(max_assets=k) for k in (1, 2, 3)}
        >>> pj.plots.cardinality({k: pj.solve(market, 0.3, constraints=rules[k]) for k in rules})
        <Axes: ...>
    """
    if not isinstance(solutions, Mapping) or len({x.gamma.shape for x in solutions.values()}) != 1:
        raise InputError("This plot takes {K: solution}, each solved at the same points.")
    counts = sorted(solutions)
    gamma, gap = (
        np.array([getattr(solutions[k], f).ravel() for k in counts]) for f in ("gamma", "gap")
    )
    first = solutions[counts[0]]
    ax = style.axes(ax, "maximum number of assets, K", style.gamma_label(first))
    for i, point in enumerate(style.spread_out(first.gamma.size, 8)):
        label = f"α = {first.alpha.flat[point]:.3g}"
        if first.limit.any():
            label += f", L = {first.rate.flat[point]:.3g}, M = {first.limit.flat[point]:.3g}"
        bars = [0 * gap[:, point], gap[:, point]]
        ax.errorbar(
            counts, gamma[:, point], bars, marker="o", ms=4, color=style.colour(i), label=label
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax)
    return style.finished(ax, "The cost of a limit on the number of assets", "y")


def mean_variance(market: Market, ax: Axes | None = None, *, most: int = 12) -> Axes:
    """The efficient frontier with no loan, and the assets, which are named if at most `most`.

    Examples:
        >>> pj.plots.mean_variance(pj.load("port0"))
        <Axes: ...>
    """
    lowest = markowitz(market, data_of(market).mean.min()).expected_return
    efficient = markowitz(market, np.linspace(min(lowest, top := market.mean.max()), top, 200))
    per = style.per(market)
    ax = style.axes(ax, f"volatility, {per}", f"expected return, {per}")
    ax.plot(efficient.volatility, efficient.expected_return, color="black", label="frontier")
    ax.plot(market.volatility, market.mean, "o", ms=4, color=style.colour(0), label="assets")
    if len(market) <= most:
        for name, *at in zip(market.names, market.volatility, market.mean, strict=True):
            place = (at[0], at[1])
            ax.annotate(style.literal(name), place, (4, -9), textcoords="offset points", size=8)
    ax.margins(0.12)
    style.legend(ax)
    return style.finished(ax, "The mean-variance frontier", "xy")
