"""Does the promise hold? Walk forward through public histories, by the model and calibrated.

    python experiments/promise.py [FILE ...] [--output promise.png] [--estimator shrunk]

By default it reads the four weekly histories of Bruni, Cesarone, Scozzari and Tardella (2016,
doi:10.1016/j.dib.2016.06.031) and OR-Library's indtrack6, from under POPL_DATA_DIR.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import popl_jax as pj

ALPHA = np.array([0.01, 0.05, 0.15, 0.25, 0.35, 0.45])
FILES = ("DowJones.csv", "FF49Industries.csv", "FTSE100.csv", "NASDAQ100.csv", "indtrack6.txt")
WAYS = {"model": "model_ceiling", "calibrated": "ceiling"}


def walk(
    histories: list[pd.DataFrame], window: int, horizon: int, estimator: str | None = None
) -> dict[str, dict]:
    """For each way: its breach rates by history and pooled, its pinball loss, its tests passed."""
    usable = [returns for returns in histories if len(returns) >= window + horizon]
    options = {"horizon": horizon, "calibrate": True, "estimator": estimator}
    runs = [pj.backtest(x, ALPHA, window, **options) for x in usable]
    found = {}
    for way, name in WAYS.items():
        excess = [(run["mix_return"] - run[name]).values for run in runs]
        pooled = np.concatenate(excess)
        p_values = [kupiec_pvalue((x < 0).sum(axis=0), len(x)) for x in excess]
        found[way] = {
            "each": [(x < 0).mean(axis=0) for x in excess],
            "pooled": (pooled < 0).mean(axis=0),
            "pinball": (pooled * (ALPHA - (pooled < 0))).mean(axis=0),
            "passed": f"{np.sum(np.array(p_values) > 0.05)} of {ALPHA.size * len(runs)}",
            "periods": len(pooled),
        }
    return found


def kupiec_pvalue(breaches: np.ndarray, periods: int) -> np.ndarray:
    from scipy.stats import binom, chi2

    ratio = binom.logpmf(breaches, periods, breaches / periods) - binom.logpmf(
        breaches, periods, ALPHA
    )
    return chi2.sf(2 * ratio, 1)


def draw(ax: Axes, found: dict[str, dict], title: str) -> None:
    ax.plot([0, 0.5], [0, 0.5], color="0.3", linewidth=1, label="promised")
    for (way, figures), colour in zip(found.items(), ("#D55E00", "#0072B2"), strict=True):
        for rates in figures["each"]:
            ax.plot(ALPHA, rates, ".", color=colour, alpha=0.35)
        ax.plot(ALPHA, figures["pooled"], "o-", color=colour, label=f"{way}, pooled")
    ax.set(title=title, xlabel="accepted risk α", ylabel="share of periods under the ceiling")
    ax.legend(frameon=False)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--output", default="promise.png")
    parser.add_argument("--cases", default="104:1,104:13,260:52", help="window:horizon, in rows")
    parser.add_argument("--estimator")
    given = parser.parse_args()
    folder = os.environ.get("POPL_DATA_DIR")
    files = given.files or [f for name in FILES if folder for f in Path(folder).glob(f"**/{name}")]
    if not files:
        parser.error("name some histories, or set POPL_DATA_DIR to a folder that holds them")
    print(f"Histories: {', '.join(file.name for file in files)}\n")
    warnings.simplefilter("ignore", pj.DataWarning)  # more assets than rows, on purpose
    histories, cases = list(map(pj.load_returns, files)), given.cases.split(",")
    figure = Figure(figsize=(4.4 * len(cases), 4), layout="constrained")
    print(f"| Window, horizon | | {' | '.join(f'{a:g}' for a in ALPHA)} | Kupiec passed |")
    print("|---" * (ALPHA.size + 3) + "|")
    for i, case in enumerate(cases, 1):
        window, horizon = map(int, case.split(":"))
        found = walk(histories, window, horizon, given.estimator)
        title = f"{window}, {horizon} ({found['model']['periods']:,} periods)"
        for way, figures in found.items():
            rates = " | ".join(f"{x:.3f}" for x in figures["pooled"])
            print(f"| {title if way == 'model' else ''} | {way} | {rates} | {figures['passed']} |")
        ratios = found["calibrated"]["pinball"] / found["model"]["pinball"]
        print(f"| | pinball loss, over the model's | {' | '.join(f'{x:.3f}' for x in ratios)} | |")
        draw(figure.add_subplot(1, len(cases), i), found, f"horizon {horizon}, window {window}")
    figure.savefig(given.output, dpi=110)


if __name__ == "__main__":
    main()
