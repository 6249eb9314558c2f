"""Training."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._base import InputError
from . import _style


def learning(result: Any, ax: Axes | None = None) -> Axes:
    """From `learn`: the γ that was earned after each epoch, on the rows trained on and the rest."""
    if not hasattr(result, "held_out"):
        raise InputError("This plot takes the result of learn.")
    ax = _style.axes(ax, "epoch", f"γ earned, per {result._time_unit}")
    ax.plot(result.training, color=_style.colour(0), label="trained on")
    ax.plot(result.held_out, color=_style.colour(1), label="held out")
    label = "kept" + ", though its gain may be chance" * (not result.is_significant)
    ax.plot(result.best_epoch, result.held_out[result.best_epoch], "ko", label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _style.legend(ax)
    return _style.finished(ax, "Training through the solver", "y")
