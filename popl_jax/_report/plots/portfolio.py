"""The borrower's side: frontiers, loans, ceilings, gains and holdings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import ScaledTranslation

from popl_jax._lending.pricing.decide_rate import RateDecision
from popl_jax._portfolio.solve import Solution
from popl_jax._util import InputError

from . import curves, study, style

_MOST_CELLS = 400  # along each side of a heat map


def _styled(found: curves.Curves) -> Iterator[tuple[curves.Curve, dict[str, Any]]]:
    """Colour follows the rate and dashes the limit; with one rate, colour follows the limit."""
    rates = list(dict.fromkeys(curve.rate.tobytes() for curve in found.borrowing))
    limits = list(dict.fromkeys(curve.limit.tobytes() for curve in found.borrowing))
    for i, curve in enumerate(found.borrowing):
        hue = rates.index(curve.rate.tobytes()) if len(rates) > 1 else i
        dash = style.DASHES[limits.index(curve.limit.tobytes()) % len(style.DASHES)]
        yield (
            curve,
            {"color": style.colour(hue), "linestyle": dash, "label": curve.label(found.across)},
        )
    if found.no_loan is not None:
        yield found.no_loan, {"color": "black", "linewidth": 1.2, "label": "no loan"}


def _finish(ax: Axes, found: curves.Curves, title: str, percent: str, beside: bool) -> Axes:
    if ax.lines:
        style.legend(ax, beside, title="a sample of the grid" if found.thinned else None)
    else:
        style.say(ax, "No point is left to show.")
    return style.finished(ax, title, percent + "x" * (found.across != "limit"))


def frontier(result: xr.Dataset | Solution, ax: Axes | None = None) -> Axes:
    """γ against α, or else the rate or limit that varies, beside the curve with no loan.

    Under `max_weight` that curve is drawn only if the result includes limit 0. A sweep over markets
    or constraints has a curve for each, at the first rate and the largest limit.

    Examples:
        >>> alpha = np.linspace(0.01, 0.49, 49)
        >>> pj.plots.frontier(pj.sweep(pj.load("port0"), alpha, [0.03, 0.05], 2))
        <Axes: ...>
    """
    if style.first_setting(result)[1]:
        return study.frontiers(result, ax)  # type: ignore[arg-type]
    found = curves.curves(result)
    ax = style.axes(ax, found.x_label, style.gamma_label(result))
    for curve, look in _styled(found):
        marker = "o" if curve.alpha.size <= 12 else None
        ax.plot(getattr(curve, found.across), curve.gamma, marker=marker, markersize=3, **look)
    return _finish(ax, found, "The optimal return quantile γ", "y", beside=False)


def loan(
    result: xr.Dataset | Solution, ax: Axes | None = None, *, paper_sign: bool = False
) -> Axes:
    """The loan against α, the rate or the limit, with jumps dotted. `paper_sign` shows the paper's
    x₀ = −loan.

    Examples:
        >>> pj.plots.loan(pj.sweep(pj.load("port0"), np.linspace(0.01, 0.49, 49), [0.03, 0.05], 2))
        <Axes: ...>
    """
    result, which = style.first_setting(result)
    found, sign = curves.curves(result), -1 if paper_sign else 1
    quantity = "x₀ = −loan" if paper_sign else "loan, in units of own capital"
    ax = style.axes(ax, found.x_label, quantity)
    for place, (curve, look) in enumerate(_styled(found)):
        x, y = getattr(curve, found.across), sign * curve.loan
        # Curves often coincide, so each is drawn a line's width from the one before.
        lift = 2.0 * (len(found.borrowing) / 2 - place)
        moved = ax.transData + ScaledTranslation(0, lift / 72, ax.figure.dpi_scale_trans)
        ax.update_datalim(np.column_stack([x, y]))
        for i, at in reversed(curves.jumps(curve, found.separable, found.across)):
            ax.plot([at, at], y[i : i + 2], ":", color=look["color"], lw=1.2, transform=moved)
            x, y = np.insert(x, i + 1, [at] * 3), np.insert(y, i + 1, [y[i], np.nan, y[i + 1]])
        ax.plot(x, y, marker="o" if x.size == 1 else None, transform=moved, **look)
    if not any((curve.loan > 0).any() for curve in found.borrowing) and ax.lines:
        style.say(ax, "No one borrows at these rates and limits.")
    most = max((curve.limit.max() for curve in found.borrowing), default=1)
    ax.update_datalim([(0, sign * most)], updatex=False)
    ax.autoscale_view()
    return _finish(ax, found, f"The loan taken{which}", "", beside=True)


def ceiling(decision: RateDecision, ax: Axes | None = None) -> Axes:
    """The band from floor to ceiling against α, at the first limit, and the rate decided.

    Examples:
        >>> pj.plots.ceiling(pj.decide_rate(pj.load("port0"), np.linspace(0.01, 0.49, 49)))
        <Axes: ...>
    """
    if not isinstance(decision, RateDecision):
        raise InputError("This plot takes the result of decide_rate.")
    ax = style.axes(ax, style.ALPHA, style.rate_label(decision))
    alpha, first = np.unique(decision.alpha, return_index=True)
    top, bottom = decision.ceiling.ravel()[first], np.zeros(alpha.size)
    marker: dict[str, Any] = {"marker": "o" if alpha.size <= 12 else None, "markersize": 3}
    calibrated = decision.model_ceiling is not None
    ax.plot(alpha, top, color="black", label="calibrated " * calibrated + "ceiling γ₀*", **marker)
    if decision.model_ceiling is not None:
        model = decision.model_ceiling.ravel()[first]
        ax.plot(alpha, model, "-.", color="0.55", label="the model's ceiling", **marker)
    if decision.floor is not None:
        bottom = np.where(np.isfinite(floor := decision.floor.ravel()[first]), floor, np.nan)
        limits = np.unique(decision.limit.ravel()[first])
        label = "floor" + f" at limit {limits[0]:g}" * (limits.size == 1)
        ax.plot(alpha, bottom, color=style.COLOURS[3], label=label, **marker)
    ax.axhline(0, color="0.5", linewidth=0.8)
    if (viable := top > bottom).any():
        band: dict[str, Any] = {"color": style.COLOURS[5], "alpha": 0.3, "linewidth": 0}
        ax.fill_between(
            alpha, bottom, top, viable, interpolate=True, label="both sides gain", **band
        )
        shares = np.unique(decision.share)
        for i, share in enumerate(shares[style.spread_out(shares.size, 3)]):
            rate = np.where(viable, bottom + share * (top - bottom), np.nan)
            label = f"rate at share {share:g}"
            ax.plot(alpha, rate, "--", color=style.colour(i), label=label, **marker)
    else:
        style.say(ax, "No rate suits both sides.")
    if alpha[0] < decision.min_alpha < alpha[-1]:
        label = f"no rate below α = {decision.min_alpha:.3g}"
        ax.axvline(decision.min_alpha, color="0.4", linestyle=":", label=label)
    style.legend(ax)
    return style.finished(ax, "Rates that suit both sides", "xy")


def gain(result: xr.Dataset, ax: Axes | None = None, *, limit: float | None = None) -> Axes:
    """What the loan adds to γ over α × L, with the ceiling. By default at the largest limit.

    Examples:
        >>> alpha, rate = np.linspace(0.01, 0.49, 49), np.linspace(0, 0.06, 31)
        >>> pj.plots.gain(pj.sweep(pj.load("port0"), alpha, rate, 2))
        <Axes: ...>
    """
    result, which = style.first_setting(style.dataset(result, "sweep").sortby("rate"))
    if min(result.sizes["alpha"], result.sizes["rate"]) < 2:
        raise InputError("A heat map needs a sweep with at least two values of alpha and of rate.")
    result = result.isel(
        {d: style.spread_out(result.sizes[d], _MOST_CELLS) for d in ("alpha", "rate")}
    )
    limits, capped = result["limit"].values, result.attrs["capped"]
    limit = limits.max() if limit is None else limit
    for needed in [limit, 0] if capped else [limit]:
        if not np.isclose(limits, needed).any():
            raise InputError(f"This plot needs limit {needed:g} in the sweep; add it.")

    def at(name: str, limit: float) -> np.ndarray:
        column = result[name].isel(limit=int(np.abs(limits - limit).argmin()))
        return column.transpose("rate", "alpha").values

    alpha, rate = result["alpha"].values, result["rate"].values
    gamma, borrowed = at("gamma", limit), at("loan", limit)
    no_loan = at("gamma", 0) if capped else curves.ceiling_of(gamma, rate[:, None], borrowed)
    ax = style.axes(ax, style.ALPHA, style.rate_label(result))
    gained = np.ma.masked_where(~(borrowed > 0), gamma - no_loan)
    ax.grid(False)
    ax.set_facecolor("0.93")
    top = gained.max() if gained.count() else result.attrs["scale"]
    mesh = ax.pcolormesh(alpha, rate, gained, cmap="viridis", vmin=0, vmax=top, rasterized=True)
    label = f"gain in γ {style.per(result)}, at M = {limit:g}"
    ax.figure.colorbar(mesh, ax=ax, format=PercentFormatter(1), label=label)
    span = ax.get_ylim()
    line = np.fmax.reduce(no_loan)
    if capped:  # the last rate that is still taken
        line = np.where(
            borrowed.max(axis=0) > 0, ((borrowed > 0) * rate[:, None]).max(axis=0), np.nan
        )
    ax.plot(alpha, line, color=style.COLOURS[3], linewidth=2, label="ceiling: no loan above it")
    ax.set_ylim(span)
    style.legend(ax, loc="upper left")
    if not gained.count():
        style.say(ax, "No one borrows at these rates.")
    return style.finished(ax, f"The gain from the loan{which}", "xy")


def _holdings(result: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The α, the weights at each and the assets' names, from any result with weights."""
    if isinstance(result, Solution | RateDecision):
        alpha, first = np.unique(result.alpha, return_index=True)
        return alpha, result.weights.reshape(-1, len(result.names))[first], result.names
    result = style.dataset(result, "sweep")
    if "weights" not in result:
        raise InputError("This plot needs the weights; sweep with weights=True.")
    weights = result["weights"].isel(rate=0, limit=0).transpose("alpha", "asset")
    return result["alpha"].values, weights.fillna(0).values, list(result["asset"].values)


def mix(
    result: xr.Dataset | Solution | RateDecision, ax: Axes | None = None, *, most: int = 8
) -> Axes:
    """Shares of the money invested against α, at the first rate and limit.

    The `most` largest holdings are named, and the others are grouped.

    Examples:
        >>> pj.plots.mix(pj.solve(pj.load("port0"), np.linspace(0.01, 0.49, 49)))
        <Axes: ...>
    """
    result, which = style.first_setting(result)
    alpha, weights, names = _holdings(result)
    if alpha.size < 2:
        raise InputError("This plot needs several values of alpha.")
    total = weights.sum(axis=1, keepdims=True)
    shares = weights / np.where(total > 0, total, 1)
    labels, colours, layers = zip(*style.layers(shares, names, most), strict=True)
    ax = style.axes(ax, style.ALPHA, "share of the money invested")
    long, short = np.swapaxes(layers, 0, 1)
    ax.stackplot(alpha, long, labels=labels, colors=colours, edgecolor="white", linewidth=0.4)
    if short.any():
        ax.stackplot(alpha, short, colors=colours, edgecolor="white", linewidth=0.4)
        ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlim=(alpha[0], alpha[-1]), ylim=(short.sum(axis=0).min(), 1 - short.sum(axis=0).min()))
    style.legend(ax, beside=True, reverse=True)
    return style.finished(ax, f"The mix of assets{which}", "xy")
