"""Which estimate gives the better mix? Walk forward through public histories.

    python experiments/mixes.py [FILE ...] [--learn]

Every 13 weeks a mix for a year's horizon is chosen from the last 260, and is kept until the next.
The figure is the yearly γ that it went on to earn, 52·m − k·√52·s, averaged over the histories.
Its error is that of the difference from the sample's mix, by resampling whole quarters.

With --learn, `pj.learn` trains on the first 60% of each history, which includes its held-out rows,
and is judged on the rest, beside "shrunk" with a new mix each week too.

By default it reads the histories that limits.py does. Daily prices are cut to weeks.
"""

import argparse
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from limits import FILES
from scipy.special import ndtri

import popl_jax as pj

ALPHA = np.array([0.05, 0.15, 0.25, 0.35, 0.45])
WINDOW, STEP, YEAR, RESAMPLES = 260, 13, 52, 1000
LEARNED_ALPHA, TRAINED_SHARE, SPANS = 0.15, 0.6, (4, 26, 52, WINDOW)


def weekly(path: Path) -> pd.DataFrame:
    returns = pj.load_returns(path)
    if (returns.attrs["periods_per_year"] or YEAR) > YEAR:
        returns = (1 + returns).resample("W-FRI").prod() - 1
    return pd.DataFrame(returns.to_numpy(), columns=returns.columns)


def gamma(earned: np.ndarray, alpha: Any) -> np.ndarray:
    """Weeks are the first axis."""
    return YEAR * earned.mean(axis=0) + ndtri(alpha) * YEAR**0.5 * earned.std(axis=0)


def walk(returns: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each rule: quarters by weeks by α."""
    found: dict[str, list[np.ndarray]] = {}
    for start in range(WINDOW, len(returns) - STEP + 1, STEP):
        past, ahead = returns[start - WINDOW : start], returns[start : start + STEP].to_numpy()
        markets = {
            name: pj.Market.from_returns(past, horizon=YEAR, estimator=name)
            for name in ("sample", "bayes-stein", "shrunk")
        }
        mixes = {name: pj.solve(market, ALPHA).weights for name, market in markets.items()}
        mixes["equal shares"] = np.full(mixes["sample"].shape, 1 / returns.shape[1])
        no_means = pj.Market(np.zeros(returns.shape[1]), markets["shrunk"].cov)
        mixes["least variance"] = pj.solve(no_means, ALPHA).weights
        for name, mix in mixes.items():
            found.setdefault(name, []).append(ahead @ mix.T)
    return {name: np.array(x) for name, x in found.items()}


def resampled(quarters: np.ndarray, alpha: Any, seed: int) -> np.ndarray:
    draws = np.random.default_rng(seed).integers(len(quarters), size=(RESAMPLES, len(quarters)))
    return np.array([gamma(np.concatenate(quarters[draw]), alpha) for draw in draws])


def compare(histories: dict[str, pd.DataFrame]) -> None:
    walks = [walk(returns) for returns in histories.values()]
    print(f"| Rule | α = {' | '.join(map(str, ALPHA))} |\n|---|{'---|' * ALPHA.size}")
    draws = {x: [resampled(w[x], ALPHA, i) for i, w in enumerate(walks)] for x in walks[0]}
    means = {x: np.mean([gamma(np.concatenate(w[x]), ALPHA) for w in walks], axis=0) for x in draws}
    print(f"| sample | {' | '.join(f'{100 * x:.1f}' for x in means['sample'])} |")
    for name in list(draws)[1:]:
        errors = np.mean(np.subtract(draws[name], draws["sample"]), axis=0).std(axis=0)
        pairs = zip(100 * (means[name] - means["sample"]), 100 * errors, strict=True)
        print(f"| {name} | {' | '.join(f'{x:+.1f} ± {error:.1f}' for x, error in pairs)} |")


def predict(params: Any, features: Any) -> tuple[Any, Any]:
    """The shrunk estimate, plus a multiple of each asset's lead over four spans of the past."""
    mean, cov, leads = features
    return mean + 1e-3 * leads @ params, cov


def learned(name: str, returns: pd.DataFrame) -> str:
    markets = pj.Scenarios.rolling(returns[:-1], WINDOW, estimator="shrunk")
    markets = [markets[i] for i in range(len(markets))]
    leads = np.stack([returns.rolling(x).mean().shift(1)[WINDOW:] for x in SPANS], axis=-1)
    leads = (leads - leads.mean(axis=1, keepdims=True)) / leads.std(axis=1, keepdims=True)
    features = np.array([x.mean for x in markets]), np.array([x.cov for x in markets]), leads
    ahead, cut = returns[WINDOW:].to_numpy(), round(TRAINED_SHARE * len(markets))
    early, late = (tuple(x[part] for x in features) for part in (slice(cut), slice(cut, None)))
    found = pj.learn(predict, np.zeros(len(SPANS)), early, ahead[:cut], LEARNED_ALPHA, horizon=YEAR)
    plain = np.array([pj.solve(x.scaled(YEAR), LEARNED_ALPHA).weights for x in markets[cut:]])
    earned = [(mixes * ahead[cut:]).sum(axis=1) for mixes in (plain, found.weights(late))]
    before, after = (gamma(x, LEARNED_ALPHA) for x in earned)
    quarters = [x[: x.size // STEP * STEP].reshape(-1, STEP) for x in earned]
    error = np.subtract(*(resampled(x, LEARNED_ALPHA, 0) for x in quarters)).std()
    held_out = f"{100 * found.gain:+.1f} ± {100 * found.gain_error:.1f}"
    later = f"{100 * before:.1f} | {100 * (after - before):+.1f} ± {100 * error:.1f}"
    return f"| {name} | {held_out} | {later} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--learn", action="store_true")
    options, folder = parser.parse_args(), Path(os.environ.get("POPL_DATA_DIR", "none"))
    if not (files := options.files or [x for name in FILES for x in folder.glob(f"**/{name}")]):
        parser.error("name a history, or set POPL_DATA_DIR")
    warnings.simplefilter("ignore", pj.DataWarning)
    histories = {path.stem: weekly(path) for path in files}
    if not options.learn:
        return compare(histories)
    print(
        "| History | Gain on the held-out rows | Later: shrunk | Later: gain |\n|---|---|---|---|"
    )
    for name, returns in histories.items():
        print(learned(name, returns), flush=True)


if __name__ == "__main__":
    main()
