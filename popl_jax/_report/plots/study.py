"""Results over many settings: windows, estimators, constraints or markets."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from popl_jax._lending.stress.summary import summary_of
from popl_jax._results import quantities
from popl_jax._util import InputError, listed

from . import style

_MOST_NAMED, _MOST_GREY, _MOST_WRITTEN, _MOST_TICKS = 8, 200, 120, 12
_USUAL_FIGURE = {"backtest": "sharpe_ratio", "stress": "lender_profit", "sweep": "gamma"}


def frontiers(result: xr.Dataset, ax: Axes | None) -> Axes:
    """A curve for each market and set of constraints. Of many markets, their median and range."""
    result = style.dataset(result, "sweep")
    result = result.isel(rate=0, limit=int(result["limit"].values.argmax()))
    dims, alpha = style.other_dimensions(result), result["alpha"].values
    is_crowded = "market" in dims and result["gamma"].size > _MOST_NAMED * alpha.size
    named = [dim for dim in dims if not (is_crowded and dim == "market")]
    ax, places = (
        style.axes(ax, style.ALPHA, style.gamma_label(result)),
        [*np.ndindex(*(result.sizes[x] for x in named))],
    )
    for i, place in enumerate(places[j] for j in style.spread_out(len(places), _MOST_NAMED)):
        one = result.isel(dict(zip(named, place, strict=True)))
        gamma, label = one["gamma"].compute(), style.setting(one, named) or "median"
        if is_crowded:
            low, gamma, high = gamma.quantile([0.05, 0.5, 0.95], "market")
            ax.fill_between(alpha, low, high, color=style.colour(i), alpha=0.2, linewidth=0)
        ax.plot(
            alpha,
            gamma,
            marker="o" if alpha.size <= 12 else None,
            markersize=3,
            color=style.colour(i),
            label=label,
        )
    style.legend(ax, title="median and middle 90% of the markets" if is_crowded else None)
    terms = f" (L = {result['rate'].item():.3g}, M = {result['limit'].item():.3g})" * bool(
        result["limit"]
    )
    return style.finished(ax, f"The optimal return quantile γ{terms}", "xy")


def wealths(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Every setting's wealth, at one limit."""
    dims = [str(x) for x in result["wealth"].dims if x != "period"]
    paths = result["wealth"].transpose(*dims, "period").values.reshape(-1, result.sizes["period"])
    ends = np.array([path[~np.isnan(path)][-1] for path in paths])
    order, periods = np.argsort(-ends, kind="stable"), result["period"].values
    paths = np.where(
        paths <= 0, paths[paths > 0].min(initial=1) / 10, paths
    )  # a log scale has no 0
    ax = style.axes(ax, "period", "wealth, starting from 1 (log scale)")
    ax.plot(
        periods,
        paths[order[style.spread_out(order.size, _MOST_GREY)]].T,
        color="0.82",
        linewidth=0.6,
    )
    ranks = {order[0]: "best in hindsight", order[order.size // 2]: "median", order[-1]: "worst"}
    for i, (place, rank) in enumerate(ranks.items()):
        one = result.isel(
            dict(zip(dims, np.unravel_index(place, [result.sizes[x] for x in dims]), strict=True))
        )
        label = f"{rank}: {style.setting(one, [x for x in dims if result.sizes[x] > 1])}"
        ax.plot(
            periods,
            paths[place],
            color=style.colour(i),
            label=label + ": ruined" * bool(ends[place] <= 0),
        )
    if "equal_weight_return" in result:
        equal = result["equal_weight_return"].mean(
            [x for x in result["equal_weight_return"].dims if x != "period"]
        )
        ax.plot(
            periods,
            (1 + equal.fillna(0).values).cumprod(),
            "k--",
            linewidth=1.2,
            label="equal weights",
        )
    style.legend(ax, title=f"{order.size:,} settings", loc="upper left")
    return ax


def _ticks(ax: Axes, name: str, labels: np.ndarray) -> None:
    shown = style.spread_out(labels.size, _MOST_TICKS)
    texts = [
        f"{x:.3g}" if isinstance(x, float) else style.literal(x) for x in labels[shown].tolist()
    ]
    is_long = name == "x" and sum(map(len, texts)) > 50
    getattr(ax, f"set_{name}ticks")(
        shown, texts, **{"rotation": 30, "ha": "right"} if is_long else {}
    )


def heatmap(
    result: xr.Dataset,
    figure: str | None = None,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One figure of a `backtest`, `stress` or `sweep` over two dimensions, averaged over the rest.

    Args:
        figure: a column of `summarize`. By default it is the Sharpe ratio of a backtest, the
            lender's profit in a stress test, and γ in a sweep.
        x, y: the dimensions. By default they are the two with the most values.

    Examples:
        >>> study = pj.backtest("made-up-prices", [0.1, 0.4], ["5y", "10y"], limit=0, horizon="1y")
        >>> pj.plots.heatmap(study, "sharpe_ratio", x="alpha", y="window")
        <Axes: ...>
    """
    result = style.dataset(result, *_USUAL_FIGURE)
    dims = [str(dim) for dim in result["loan"].dims if dim not in ("period", "scenario")]
    if not {x, y} <= {*dims, None} or (x is not None and x == y):
        raise InputError(f"x and y must be two of {listed(dims, most=8)}, not {x!r} and {y!r}.")
    free = iter(
        sorted((dim for dim in dims if dim not in (x, y)), key=lambda dim: -result.sizes[dim])
    )
    x, y, figure = x or next(free), y or next(free), figure or _USUAL_FIGURE[result.attrs["kind"]]
    is_own = result.attrs["kind"] == "sweep" and figure in result and figure != "weights"
    found = (
        result
        if is_own
        else summary_of(result, [dim for dim in (x, y) if dim != "market"], 0.05)[0]
    )
    if figure not in found or not {x, y} <= set(found[figure].dims):
        raise InputError(f"figure={figure!r} is unknown here. It may be {listed(found, most=40)}.")
    others = [dim for dim in found[figure].dims if dim not in (x, y)]
    values = found[figure].astype(float).mean(others).transpose(y, x).values
    ax = style.axes(ax, style.ALPHA if x == "alpha" else x, style.ALPHA if y == "alpha" else y)
    ax.grid(False)
    image = ax.imshow(
        values, cmap="viridis", aspect="auto", origin="lower", interpolation="nearest"
    )
    title = figure.replace("_", " ").replace("sharpe", "Sharpe")
    unit = f", {style.per(result)}" * quantities.is_timed(figure)
    ax.figure.colorbar(
        image, ax=ax, format=PercentFormatter(1) if quantities.is_percentage(figure) else None
    )
    for (i, j), value in np.ndenumerate(values) if values.size <= _MOST_WRITTEN else ():
        colour = "white" if np.asarray(image.norm(value)) < 0.6 else "black"
        ax.text(
            j,
            i,
            quantities.cell(figure, value),
            ha="center",
            va="center",
            size="x-small",
            color=colour,
        )
    _ticks(ax, "x", result[x].values)
    _ticks(ax, "y", result[y].values)
    mixed = [dim for dim in dims if dim not in (x, y) and result.sizes[dim] > 1]
    over = f"\nmean over {', '.join(mixed)}" * bool(mixed)
    return style.finished(ax, f"{title[0].upper()}{title[1:]}{unit}{over}")
