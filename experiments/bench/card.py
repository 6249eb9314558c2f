"""The row for the rate card."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from .measure import Row, duration, once


def _card(n: int, years: int, options: str = "") -> Row:
    rng, days = np.random.default_rng(0), pd.bdate_range("1995-01-02", periods=years * 261)
    returns = rng.normal(6e-4, 0.015, (days.size, n)) + rng.normal(0, 0.01, (days.size, 1))
    prices = pd.DataFrame(100 * np.cumprod(1 + returns, axis=0), days).add_prefix("stock")
    line = f"-m popl_jax report prices.csv --horizon 1y --funding-rate 4%/y {options}"
    with tempfile.TemporaryDirectory() as folder:
        prices.to_csv(Path(folder, "prices.csv"), index_label="date")
        how = {"cwd": folder, "env": os.environ | {"POPL_CACHE_DIR": folder}, "check": True}
        call = [sys.executable, *line.split()]
        seconds, done = once(lambda: subprocess.run(call, capture_output=True, **how))
    assert b"Lend at" in done.stdout  # so that no section was left out
    work = (
        f"`popl report`, {n:,} assets × {years} years of days, whole process, empty compile cache"
    )
    return Row(work, duration(seconds))


def report() -> Iterator[Row]:
    yield _card(20, 30)
    yield _card(2000, 5, "--shrinkage --alpha 0.25,0.35,0.45")
