"""Training."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from popl_jax._util import InputError

from . import style


def learning(result: Any, ax: Axes | None = None) -> Axes:
    """From `learn`: the γ earned after each epoch, on the training rows and the held-out rows."""
    if not hasattr(result, "held_out"):
        raise InputError("This plot takes the result of learn.")
    ax = style.axes(ax, "epoch", f"γ earned, per {result._time_unit}")
    ax.plot(result.training, color=style.colour(0), label="trained on")
    ax.plot(result.held_out, color=style.colour(1), label="held out")
    label = "kept" + ", though its gain is not significant" * (not result.is_significant)
    ax.plot(result.best_epoch, result.held_out[result.best_epoch], "ko", label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax)
    return style.finished(ax, "Training through the solver", "y")
