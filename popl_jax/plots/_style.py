"""The look that all plots share."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from .._base import InputError

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442", "#332288")
GREY = "#BBBBBB"
DASHES = ("-", "--", "-.", ":")
ALPHA = "accepted risk α"


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def axes(ax: Axes | None, x_label: str, y_label: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")[1]
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    return ax


def literal(name: object) -> str:
    """A name as plain text: matplotlib would typeset `$A$`, and hide `_A` from a legend."""
    text = " ".join(str(name).split())
    text = (text if len(text) <= 28 else text[:27] + "…").replace("$", r"\$")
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
        for d in ("policy", "alpha", "rate", "limit")
        if d in result.coords and d not in result.dims
    ]
    return result.expand_dims(dropped).sortby("alpha")
