"""A book, replayed."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from popl_jax._lending.margin.replay_windows import start_label
from popl_jax._results import quantities
from popl_jax._util import InputError

from .style import COLOURS, DASHES, axes, colour, finished, legend, literal, say, spread_out

_MOST_BARS = 12
_NAMED = 0.2  # of the worst loss
_LABEL_WIDTH = 0.1  # of the axis


def _replay(result: Any, by_policy: bool = False) -> xr.Dataset:
    """The replay, with dimensions for rules and delays even if it had only one of each.

    With `by_policy` it has one for policies too, and otherwise it is for the first policy.
    """
    if not isinstance(result, xr.Dataset) or result.attrs.get("kind") != "replay":
        raise InputError("This plot takes the result of replay.")
    if not by_policy:
        result = result.isel(policy=0, missing_dims="ignore", drop=True)
    elif "profit" not in result:
        raise InputError("This replay has no income to plot. Replay a history, and not a shock.")
    plain = {"policy": "book"} if by_policy else {}
    plain |= {"rule": "the book", "delay": result.attrs.get("delay", 0)}
    result = result.assign_coords({dim: x for dim, x in plain.items() if dim not in result.coords})
    return result.expand_dims([dim for dim in plain if dim not in result.dims])


def _in_money(ax: Axes, *names: str) -> None:
    for name in names:
        getattr(ax, f"{name}axis").set_major_formatter(lambda x, _: f"{x:,.10g}")


def _accounts(result: xr.Dataset, ax: Axes | None) -> Axes:
    """A bar for each of the accounts that lose most."""
    loss = result["episode_loss"].isel(rule=0, delay=0, episode=0).to_series()
    loss = loss[loss > 0].nlargest(_MOST_BARS)
    ax = axes(ax, "lender's loss", "")
    ax.barh(np.arange(loss.size), loss, 0.7, color=colour(0))
    ax.set_yticks(np.arange(loss.size), list(map(literal, loss.index)), size="small")
    ax.set(ylim=(max(loss.size, 4) - 0.4, -0.6), xlim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    if loss.empty:
        ax.set_xticks([0])
        say(ax, "No account causes a loss.")
    _in_money(ax, "x")
    return finished(ax, "The largest losses")


def _by_start(
    result: xr.Dataset, ax: Axes | None, y_label: str
) -> tuple[Axes, np.ndarray, dict[str, Any]]:
    """Axes over the starts; where each start lies on them; and the style of a line."""
    term, start = result.attrs["time_unit"], result["start"].values
    ax = axes(ax, f"start of the term ({term})", y_label)
    is_history = result.attrs["through"] == "history"
    places = start if start.dtype.kind in "Mi" and is_history else np.arange(start.size)
    if places is not start:
        shown = spread_out(start.size, 6)
        ax.set_xticks(shown, [literal(start_label(x)) for x in start[shown]])
        ax.set_xlim(-0.5, start.size - 0.5)
    style: dict[str, Any] = {"linewidth": 1.1}
    style |= {} if is_history else {"marker": "o", "linestyle": ""}
    return ax, places, style


def _name_crashes(result: xr.Dataset, ax: Axes) -> None:
    """Label the largest episodes with their crash, which may come long after their start."""
    first = result.isel(rule=0, delay=0)
    is_dated = "episode_crash" in first and first["episode_crash"].dtype.kind == "M"
    if not is_dated or result.attrs["through"] != "history":
        return
    named, spacing = list[Any](), _LABEL_WIDTH * np.ptp(first["start"].values)
    for start, crash in zip(
        first["episode_start"].values, first["episode_crash"].values, strict=True
    ):
        loss, is_clear = (
            float(first["loss"].sel(start=start)),
            all(abs(start - x) > spacing for x in named),
        )
        if is_clear and loss > _NAMED * float(first["loss"].max()):
            named.append(start)
            place = {"xytext": (0, 2), "textcoords": "offset points", "size": "x-small"}
            ax.annotate(f"{crash!s:.7}", (start, loss), ha="center", **place)  # type: ignore[arg-type]


def _exceedance(result: xr.Dataset, ax: Axes | None) -> Axes:
    """A line for each scenario and delay, at the first rule and policy."""
    result = result.isel(rule=0, policy=0, missing_dims="ignore", drop=True)
    loss = result["loss"].expand_dims([x for x in ("scenario", "delay") if x not in result.dims])
    loss = loss.transpose("scenario", "delay", "path")
    ax = axes(ax, "lender's loss", "share of the paths with a larger loss")
    larger = np.linspace(1, 0, loss.sizes["path"] + 1)
    for i, j in np.ndindex(loss.shape[:2]):
        label = literal(loss["scenario"].values[i])
        label += f", delay {loss['delay'].values[j]}" * (loss.sizes["delay"] > 1)
        style: dict[str, Any] = {"color": colour(i), "linestyle": DASHES[j % len(DASHES)]}
        ax.step(np.append(0, np.sort(loss[i, j])), larger, where="post", label=label, **style)
    if not loss.any():
        ax.set_xticks([0])
        say(ax, "No path has a loss.")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    _in_money(ax, "x")
    legend(ax)
    return finished(ax, "Today's book, in each scenario", "y")


def losses(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """From `replay`: the book's loss by the day on which its term began; for one window, by
    account.

    It has a line for each rule at the first delay, or else for each delay. From `stress_book`, it
    shows how likely each loss is to be exceeded in each scenario.

    Examples:
        >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=700)
        >>> pj.plots.losses(pj.replay(book, "made-up-daily"))
        <Axes: ...>
    """
    if getattr(result, "attrs", {}).get("kind") == "stress_book":
        return _exceedance(result, ax)
    if (result := _replay(result)).sizes["start"] == 1:
        return _accounts(result, ax)
    ax, places, style = _by_start(result, ax, "lender's loss")
    by, other = ("rule", "delay") if result.sizes["rule"] > 1 else ("delay", "rule")
    lines = result["loss"].isel({other: 0}).transpose(by, "start")
    depth = np.argsort(np.argsort(-lines.values.sum(axis=1)))  # the smaller in front
    for i, name in enumerate(lines[by].values):
        label = literal(name) if by == "rule" else f"delay {name}"
        ax.plot(places, lines[i], color=colour(i), label=label, zorder=2 + depth[i], **style)
    if "expected_shortfall" in result and len(lines) == 1 and result["loss"].any():
        label = f"mean of the worst {quantities.risk(result.attrs['tail'])}"
        ax.axhline(float(result["expected_shortfall"][0, 0]), color="0.4", ls=":", label=label)
    if (proxied := result["proxied"].values.reshape(-1, places.size)[0]).any():
        label = f"up to {proxied.max():.0%} priced by proxies"
        whole = ax.get_xaxis_transform()
        ax.fill_between(places, 0, 1, proxied > 0, label=label, transform=whole, color="0.93")
    _name_crashes(result, ax)
    if not result["loss"].any():
        ax.set_ylim(0, 1)
        say(ax, "No window has a loss.")
    ax.set_ylim(bottom=0)
    _in_money(ax, "y")
    legend(ax)
    return finished(ax, "Today's book, replayed through the history")


def rules(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """From `replay`: each rule's worst loss against what it lends. Lower right is better.

    Examples:
        >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=700)
        >>> pj.plots.rules(pj.replay(book, "made-up-daily", rules={"25%": 0.25, "10%": 0.1}))
        <Axes: ...>
    """
    result = _replay(result)
    ax = axes(ax, "amount lent", "worst loss, as a share of the amount lent")
    for i in range(result.sizes["rule"]):
        one = result.isel(rule=i).sortby("delay")
        lent = float(one["lent"].max())
        worst = one["worst_loss_of_book"].values / (lent or np.nan)
        label = literal(one["rule"].item())
        ax.plot([lent] * worst.size, worst, "o-", color=colour(i), label=label, clip_on=False)
        for delay, loss in zip(one["delay"].values, worst, strict=True):
            if worst.size > 1 and delay == one["delay"].max():
                place = {"xytext": (6, 2), "textcoords": "offset points", "size": "x-small"}
                ax.annotate(f"delay {delay}", (lent, loss), **place)  # type: ignore[arg-type]
    ax.margins(0.15)
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    _in_money(ax, "x")
    legend(ax, beside=True)
    return finished(ax, "The amount lent and the worst loss under each rule", "y")


def profit_by_start(result: xr.Dataset, ax: Axes | None) -> Axes:
    """A line for each policy, at the first rule and delay."""
    result = _replay(result, by_policy=True).isel(rule=0, delay=0)
    ax, places, style = _by_start(result, ax, "lender's profit")
    for i, name in enumerate(result["policy"].values):
        dashes: dict[str, Any] = {"linestyle": DASHES[i // len(COLOURS) % len(DASHES)]}
        ax.plot(places, result["profit"][i], color=colour(i), label=literal(name), **dashes | style)
    ax.axhline(0, color="0.3", linewidth=0.8)
    _in_money(ax, "y")
    legend(ax)
    return finished(ax, "Today's book, under each rate policy")


def policies(result: xr.Dataset, ax: Axes | None = None) -> Axes:
    """From `replay`: each policy's mean profit against its worst loss. Upper left is better.

    The worst loss is that on the loans. A line leads down to the profit of the worst window, which
    also counts what a rise in funding costs.

    Examples:
        >>> book = pj.Book({"A1": {"made-up tech": 1000}}, debt=700)
        >>> rates = {"floating": pj.policies.Spread("1.5%"), "flat": "4%/y"}
        >>> past = pj.replay(book, "made-up-daily", funding_rate="made-up-rates", policies=rates)
        >>> pj.plots.policies(past)
        <Axes: ...>
    """
    result = _replay(result, by_policy=True).isel(delay=0)
    ax = axes(ax, "worst loss on the loans", "profit: mean (dot) and worst window (bar)")
    for i, (rule, policy) in enumerate(np.ndindex(result.sizes["rule"], result.sizes["policy"])):
        one = result.isel(rule=rule, policy=policy)
        names = [one[dim].item() for dim in ("policy", "rule")][: 1 + (result.sizes["rule"] > 1)]
        loss, profit = float(one["worst_loss_of_book"]), one["profit"].values
        ax.plot(loss, profit.mean(), "o", color=colour(i), label=", ".join(map(literal, names)))
        ax.plot(
            [loss, loss],
            [profit.min(), profit.mean()],
            "_-",
            color=colour(i),
            markevery=[0],
            linewidth=1,
        )
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.margins(0.15)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    if not result["worst_loss_of_book"].any():
        ax.set_xticks([0])
    _in_money(ax, "x", "y")
    legend(ax, beside=True)
    return finished(ax, "The profit and the worst loss under each policy")
