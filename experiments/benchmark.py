"""Measure popl against its peers, and print the rows that docs/performance.md quotes.

    pip install ".[benchmark]"
    python experiments/benchmark.py [GROUP ...]

It uses whichever device JAX finds. The memory and cluster rows need Linux, and the 457 stocks
need indtrack6.txt, and the replay daily/prices.csv, under POPL_DATA_DIR.
"""

import argparse
import os
import platform
from importlib.metadata import version

from bench import (
    arrivals,
    books,
    card,
    mandates,
    measure,
    periods,
    rules,
    scale,
    solvers,
    studies,
    tails,
    training,
    waiting,
)

GROUPS = {
    group.__name__: group
    for group in (
        solvers.points,
        solvers.capped,
        solvers.frontier,
        rules.bounds,
        mandates.mandates,
        mandates.long_short,
        rules.factors,
        rules.wide,
        rules.cardinality,
        rules.singular,
        periods.plans,
        periods.simulation,
        books.replay,
        books.scenario,
        studies.study,
        tails.cvar,
        tails.large_cvar,
        scale.grid,
        scale.capped_grid,
        scale.command,
        card.report,
        scale.stress,
        scale.many_scenarios,
        scale.calibrated,
        scale.reading,
        scale.store,
        scale.cluster,
        solvers.large,
        solvers.baseline,
        solvers.float32,
        arrivals.vmap,
        training.gradients,
        arrivals.first_calls,
        arrivals.startup,
        waiting.first_answers,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    chosen = parser.parse_args().groups or list(GROUPS)
    if unknown := set(chosen) - set(GROUPS):
        parser.error(f"unknown group {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    # Some rows start processes of their own, which need their share of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    packages = ", ".join(
        f"{name} {version(name)}"
        for name in ("jax", "moreau", "clarabel", "daqp", "cvxcla", "cvxpy")
    )
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    print(
        f"Devices: {devices}; {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {packages}\n"
    )
    print(measure.HEADER)
    for name in chosen:
        for row in GROUPS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
