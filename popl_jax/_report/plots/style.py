"""The look that all plots share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popl_jax._market.market import Market, period_of
from popl_jax._results import points
from popl_jax._util import InputError

from . import fonts

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442", "#332288")
DUST = 1e-6  # a smaller holding is not drawn
GREY = "#BBBBBB"
DASHES = ("-", "--", "-.", ":")
_TITLE_PLACES: tuple[Any, ...] = ("left", "center", "right")
_USUAL_DIMENSIONS = ("policy", "period", "scenario", "alpha", "rate", "limit", "asset")
ALPHA, LIMIT = "risk tolerance α", "loan limit M"


def per(result: Any) -> str:
    """The unit of time of a dataset, a `Solution`, a rate's result or a `Market`."""
    if isinstance(result, xr.Dataset):
        return f"per {result.attrs.get('time_unit', 'period')}"  # older stores do not say
    return f"per {period_of(result) if isinstance(result, Market) else result._time_unit}"


def rate_label(result: Any) -> str:
    return f"interest rate L, {per(result)}"


def gamma_label(result: Any) -> str:
    risk = (
        result.attrs.get("risk") if isinstance(result, xr.Dataset) else getattr(result, "risk", "")
    )
    meaning = "the mean of the worst α" if risk == "cvar" else "met with probability 1 − α"
    return f"return γ {per(result)}, {meaning}"


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    """The given axes, or new ones, in the package's style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    return ax


def finished(ax: Axes, title: str, percent: str = "") -> Axes:
    """`percent` names the axes that hold fractions."""
    # In the usual place, so that the user's own title replaces it and never lies over it.
    if not any(ax.get_title(place) for place in _TITLE_PLACES):
        ax.set_title(title, fontsize="medium", fontweight="bold")
    for name in percent:
        getattr(ax, f"{name}axis").set_major_formatter(
            lambda x, _: f"{100 * round(x, 12) + 0:.6g}%"
        )
    fonts.add_fallbacks(ax)
    return ax


def say(ax: Axes, sentence: str) -> None:
    """Why a panel has nothing to show."""
    box = {"facecolor": "white", "edgecolor": "0.8"}
    ax.text(0.5, 0.6, sentence, transform=ax.transAxes, ha="center", bbox=box, zorder=5)


def layers(shares: np.ndarray, names: list[str], most: int) -> list[tuple[str, str, np.ndarray]]:
    """A label, a colour, and the long and short parts, of the `most` largest and of the rest."""
    held = points.held(np.abs(shares).max(axis=0) + np.abs(shares).mean(axis=0), 2 * DUST)
    found = [(literal(names[j]), colour(i), shares[:, [j]]) for i, j in enumerate(held[:most])]
    if (rest := held[most:]).size or not found:
        label = f"{rest.size} other{'s' * (rest.size != 1)}"
        found.append((label, GREY, shares[:, rest]))
    return [
        (label, hue, np.stack([x.clip(0).sum(axis=1), x.clip(max=0).sum(axis=1)]))
        for label, hue, x in found
    ]


def literal(name: object) -> str:
    """A name as plain text: matplotlib would typeset `$A$`, and hide `_A` from a legend."""
    text = " ".join(str(name).split())
    text = fonts.spelled(text if len(text) <= 28 else text[:27] + "…").replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def legend(ax: Axes, beside: bool = False, **options: Any) -> None:
    if beside:
        options |= {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    ax.legend(
        fontsize="small", title_fontsize="small", framealpha=0.85, edgecolor="none", **options
    )


def spread_out(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def dataset(result: Any, *kinds: str) -> xr.Dataset:
    """`result`, checked, with any dimension that `.sel` dropped put back."""
    if not isinstance(result, xr.Dataset) or result.attrs.get("kind") not in kinds:
        raise InputError(f"This plot takes the result of {' or '.join(kinds)}.")
    dropped = [
        d
        for d in ("policy", "alpha", "rate", "limit", "maintenance")
        if d in result.coords and d not in result.dims
    ]
    return result.expand_dims(dropped).sortby("alpha")


def other_dimensions(result: xr.Dataset) -> list[str]:
    """The dimensions that a study adds, such as windows or markets."""
    return [str(dim) for dim in result["loan"].dims if dim not in _USUAL_DIMENSIONS]


def setting(result: xr.Dataset, dims: list[str]) -> str:
    """The values of these dimensions, of which one has been selected from each."""

    def named(dim: str) -> str:
        value = result[dim].item() if dim in result.coords else ""
        text = f"{value:.3g}" if isinstance(value, float) else str(value)
        return f"α = {text}" if dim == "alpha" else text if "=" in text else f"{dim} {text}"

    return ", ".join(literal(named(dim)) for dim in dims)


def first_setting(result: Any) -> tuple[Any, str]:
    """The first setting and words for the title, for a plot that can show only one setting."""
    if (
        not isinstance(result, xr.Dataset)
        or "loan" not in result
        or not (dims := other_dimensions(result))
    ):
        return result, ""
    first = result.isel(dict.fromkeys(dims, 0))
    return first, f" ({setting(first, dims)})"
