"""Counterparts of the paper's Figures 1 to 20 and Table 4."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import popl_jax as pj

from .study import LIMITS, TABLE_ALPHA, Study

_FIRST_FIXED = {"port0": 3, "port1": 7, "port2": 11}
_FIRST_DECIDED = {"port0": 15, "port1": 17, "port2": 19}


@contextmanager
def _figure(folder: Path, number: int, caption: str, reading: str = "") -> Iterator[Axes]:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    ax = figure.add_subplot(title=f"Figure {number}: {caption}")
    yield ax
    suffix = f"_{reading.replace(' ', '_')}" if reading else ""
    figure.savefig(folder / f"figure{number:02}{suffix}.png", dpi=110)


def _band(ax: Axes, limit: float) -> None:
    top = 1 + limit
    ax.fill([1, top, 0, 0], [0, 0, top, 1], color="0.88", label="feasible")
    ax.plot([1, 0], [0, 1], color="#0072B2", label="no loan: x₁ + x₂ = 1")
    ax.plot([top, 0], [0, top], color="#D55E00", label=f"whole loan: x₁ + x₂ = {top:g}")
    ax.set(
        xlabel="holding x₁", ylabel="holding x₂", xlim=(0, top + 0.2), ylim=(0, top + 0.2), aspect=1
    )


def geometry(folder: Path, port0: pj.Market) -> None:
    """Figures 1 and 2, on the first two assets of port0."""
    limit, alpha, rate = 2, 0.3, 0.01
    with _figure(folder, 1, f"the feasible region, M = {limit}") as ax:
        _band(ax, limit)
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    pair = pj.Market(port0.mean[:2], port0.cov[:2, :2])
    best = pj.solve(pair, alpha, rate, [0, limit], method="gradient")
    with _figure(folder, 2, f"borrowing pays, α = {alpha}, L = {rate}") as ax:
        _band(ax, limit)
        ax.annotate(
            "", best.weights[1], best.weights[0], arrowprops={"arrowstyle": "->", "shrinkB": 5}
        )
        for name, weights, gamma in zip(("x", "x̂"), best.weights, best.gamma, strict=True):
            ax.plot(*weights, "ko")
            ax.annotate(f"{name}: γ = {gamma:.3f}", weights, (8, -8), textcoords="offset points")
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def curves(folder: Path, study: Study) -> None:
    draws = {
        "efficient frontier": pj.plots.frontier,
        "loan": partial(pj.plots.loan, paper_sign=True),
    }
    results = [
        (_FIRST_FIXED[study.name] + 2 * i, study.fixed.sel(limit=[0, limit]), f"M = {limit}")
        for i, limit in enumerate(LIMITS)
    ]
    results.append((_FIRST_DECIDED[study.name], study.decided, "Table 4 rates"))
    for first, result, setting in results:
        for number, (what, draw) in enumerate(draws.items(), first):
            with _figure(folder, number, f"{what}, {study.title}, {setting}", study.reading) as ax:
                draw(result, ax)


def table_4(studies: list[Study]) -> pd.DataFrame:
    rows = {}
    for study in studies:
        rows[f"{study.name}: paper's rate"] = study.rates
        rows[f"{study.title}: ceiling"] = np.asarray(study.decision.ceiling)
    return pd.DataFrame(rows, pd.Index(TABLE_ALPHA, name="alpha")).T
