"""Timing, memory, and a row of the table."""

import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np


class Row(NamedTuple):
    work: str
    ours: str
    peer: str = ""
    result: str = ""
    difference: float | None = None  # in γ, over scale·(1 + M)

    def __str__(self) -> str:
        difference = "" if self.difference is None else f"{self.difference:.0e}"
        return f"| {' | '.join([*self[:4], difference])} |"


HEADER = "| Work | popl | Peer | Result | Largest difference |\n|---|---|---|---|---|"


class Timing(NamedTuple):
    seconds: float
    value: Any


def once(run: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    value = run()
    return Timing(time.perf_counter() - start, value)


def race(
    runs: Mapping[str, Callable[[], Any]], rounds: int, warm: bool = True
) -> dict[str, Timing]:
    """Median times. The contenders take turns, so a drift in machine speed touches all alike."""
    values = {name: run() for name, run in runs.items()} if warm else {}
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            took, values[name] = once(run)
            seconds[name].append(took)
    return {name: Timing(float(np.median(seconds[name])), values[name]) for name in runs}


def duration(seconds: float) -> str:
    size, unit = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{seconds / size:.3g} {unit}"


def faster(work: str, ours: float, peer: str, theirs: float, difference: float | None) -> Row:
    cells = duration(ours), f"{peer} {duration(theirs)}", f"{theirs / ours:,.1f}× as fast"
    return Row(work, *cells, difference)


def relative(
    work: str, ours: float, peer: str, theirs: float, difference: float | None = None
) -> Row:
    cells = duration(ours), f"{peer} {duration(theirs)}", f"{ours / theirs:.2f}× the time"
    return Row(work, *cells, difference)


def in_new_process(setup: str, timed: str) -> tuple[float, float]:
    """Seconds that `timed` takes in a fresh interpreter, and that process's peak bytes."""
    # VmHWM, since ru_maxrss would start from this process's own peak.
    code = f"""
import re, time, numpy as np, popl_jax as pj
{setup}
start = time.perf_counter()
{timed}
print(time.perf_counter() - start)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    folder = Path(__file__).parents[1]  # from which the code can import `bench`
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=folder)
    seconds, kibibytes = printed.split()[-2:]
    return float(seconds), 1024 * float(kibibytes)
