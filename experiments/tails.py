"""Do scenarios give a better mix, or a truer promise, than the normal law? Walk forward.

    python experiments/tails.py [FILE ...]

Every 13 weeks both choose, from the last 260, the mix with the best mean of the worst α of weeks.
The table has what each promised, and that mean as the mixes then earned it, in percent a week and
averaged over the histories. The error is by resampling whole quarters.
The histories are those of mixes.py.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from limits import FILES
from mixes import RESAMPLES, STEP, WINDOW, weekly

import popl_jax as pj

ALPHA = np.array([0.05, 0.1, 0.25])


def tail(quarters: np.ndarray) -> np.ndarray:
    """From quarters by weeks by models by α."""
    ordered = np.sort(np.concatenate(quarters), axis=0)
    room = np.clip(ALPHA * len(ordered) - np.arange(len(ordered))[:, None], 0, 1)
    return np.einsum("wma,wa->ma", ordered, room / room.sum(axis=0))


def walk(returns: pd.DataFrame, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    promised, earned = [], []
    for start in range(WINDOW, len(returns) - STEP + 1, STEP):
        listed = pj.Market.from_scenarios(returns[start - WINDOW : start])
        both = [
            pj.solve(x, ALPHA, risk="cvar") for x in (pj.Market(listed.mean, listed.cov), listed)
        ]
        promised.append([x.gamma for x in both])
        mixes = np.array([x.weights for x in both])
        earned.append(np.einsum("wn,man->wma", returns[start : start + STEP], mixes))
    draws = np.random.default_rng(seed).integers(len(earned), size=(RESAMPLES, len(earned)))
    again = [np.subtract(*tail(np.array(earned)[draw])) for draw in draws]
    return np.mean(promised, axis=0), tail(np.array(earned)), np.array(again)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    folder = Path(os.environ.get("POPL_DATA_DIR", "none"))
    files = parser.parse_args().files or [x for name in FILES for x in folder.glob(f"**/{name}")]
    if not files:
        parser.error("name a history, or set POPL_DATA_DIR")
    warnings.simplefilter("ignore", pj.DataWarning)
    walks = zip(*(walk(weekly(path), i) for i, path in enumerate(files)), strict=True)
    promised, earned, again = (100 * np.mean(x, axis=0) for x in walks)
    print("| α | Normal: promised | earned | Scenarios: promised | earned | Their gain |")
    print("|---" * 6 + "|")
    for i, alpha in enumerate(ALPHA):
        cells = " | ".join(f"{x[model, i]:.2f}" for model in (0, 1) for x in (promised, earned))
        print(
            f"| {alpha} | {cells} | {earned[1, i] - earned[0, i]:+.2f} ± {again[:, i].std():.2f} |"
        )


if __name__ == "__main__":
    main()
