"""What to charge, and how much to lend."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from popl_jax._lending.limits.haircuts import BASEL_HAIRCUTS
from popl_jax._lending.limits.lending_value import LendingValue
from popl_jax._lending.pricing.post_rate import PostedRate
from popl_jax._results import quantities
from popl_jax._util import InputError

from . import style


def gains(result: PostedRate, ax: Axes | None = None) -> Axes:
    """From `post_rate`: both sides' gain against the rate. The lender's gain drops as clients
    leave.

    Examples:
        >>> pj.plots.gains(pj.post_rate(pj.load("port0"), [0.05, 0.2, 0.4], funding_rate=0.02))
        <Axes: ...>
    """
    if not isinstance(result, PostedRate):
        raise InputError("This plot takes the result of post_rate.")
    per = style.per(result)
    ax = style.axes(ax, style.rate_label(result), f"gain {per}, as a share of clients' own capital")
    ax.plot(result.rates, result.lender_curve, color=style.colour(0), label="lender")
    ax.plot(result.rates, result.borrower_curve, color=style.colour(1), label="borrowers")
    ax.axhline(0, color="0.5", linewidth=0.8)
    marks = {"a rival's": (result.rival_rate, "-.")}
    if result.viable:
        marks |= {"floor": (result.floor, ":"), "most profitable rate": (result.best_rate, "--")}
        label = f"posted: {quantities.percent_down(result.rate)}"
        both = result.lender_gain, result.borrower_gain
        ax.plot([result.rate] * 2, both, "ko", ms=6, label=label, zorder=4)
    else:
        style.say(ax, "No rate suits both sides.")
    for name, (rate, dash) in marks.items():
        if rate is not None and rate <= result.rates[-1]:
            written = quantities.percent_down if "best" in name else quantities.percent
            label = f"{name}: {written(rate)}"
            ax.axvline(rate, color="0.4", linewidth=1, linestyle=dash, label=label)
    style.legend(ax)
    return style.finished(ax, "One posted rate for all clients", "xy")


def haircuts(result: LendingValue, ax: Axes | None = None, *, most: int = 25) -> Axes:
    """From `lending_value`: haircuts beside Basel's, in rising order, for at most `most` names.

    Examples:
        >>> pj.plots.haircuts(pj.lending_value(pj.load_returns("made-up-prices")))
        <Axes: ...>
    """
    if not isinstance(result, LendingValue):
        raise InputError("This plot takes the result of lending_value.")
    haircut, lent = result.haircut.ravel(), result.lending_value.ravel()
    shown = np.argsort(haircut, kind="stable")[style.spread_out(haircut.size, most)]
    label = (
        f"price drop in {result.days:g} days, at {quantities.risk(result.confidence)} confidence"
    )
    ax, rows = style.axes(ax, label, ""), np.arange(shown.size)
    bars = ax.barh(rows, haircut[shown], 0.7, color=style.colour(5))
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    ax.bar_label(bars, [f"lend {x:.0%}" for x in lent[shown]], padding=3, size="x-small", bbox=box)
    for (kind, level), dash in zip(BASEL_HAIRCUTS.items(), ("--", ":"), strict=True):
        level *= (result.days / 10) ** 0.5
        ax.axvline(level, color="0.3", linewidth=1, linestyle=dash, label=f"Basel, {kind}")
    ax.set_yticks(rows, [style.literal(result.names[i]) for i in shown], size="small")
    ax.set(ylim=(max(shown.size, 4) - 0.4, -0.6), xlim=(0, 1.15 * ax.get_xlim()[1]))
    ax.grid(False, axis="y")
    style.legend(ax, beside=True)
    some = f", {shown.size} of {haircut.size:,}" * (shown.size < haircut.size)
    return style.finished(ax, f"Haircuts{some}", "x")
