"""Three typical jobs, timed on each device and in each precision, and checked against the CPU."""

import platform
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from popl_jax._lending.margin.book import Book
from popl_jax._lending.margin.replay import replay
from popl_jax._market.market import Market
from popl_jax._market.scenarios import Scenarios
from popl_jax._portfolio.solve import solve
from popl_jax._portfolio.sweep import sweep
from popl_jax._util import Floats, workers
from popl_jax._version import __version__

_ASSETS, _DAYS = 85, 2500
# In γ over the market's scale and 1 + the limit, which is twice the default tolerance.
_ALLOWED = {"float64": 2e-8, "float32": 2e-4}


class Job(NamedTuple):
    name: str
    run: Callable[..., Floats]  # takes the device and any precision, and gives scaled answers
    precisions: tuple[str, ...] = ("float64", "float32")


class Timing(NamedTuple):
    job: str
    device: str
    precision: str
    first: float  # seconds, with compiling
    later: float
    difference: float | None  # from the CPU's float64, which itself has none

    @property
    def agrees(self) -> bool:
        return self.difference is None or self.difference <= _ALLOWED[self.precision]


def _jobs(size: float) -> list[Job]:
    """The jobs to time. They use made-up data, so that nothing is downloaded."""
    rng, (markets, points, accounts) = (
        np.random.default_rng(0),
        (max(round(size * x), 2) for x in (8192, 32768, 5000)),
    )
    loadings = np.c_[rng.uniform(0.01, 0.03, _ASSETS), rng.normal(0, 0.005, (_ASSETS, 4))]
    cov = loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.05, _ASSETS) ** 2)
    market = Market(rng.normal(0.002, 0.002, _ASSETS), cov)
    drawn, levels = Scenarios.estimation_error(market, 290, markets), np.linspace(0.05, 0.45, 9)
    alpha, rate, limit = rng.uniform([0.01, 0, 0], [0.49, 0.002, 3], (points, 3)).T
    days = (
        rng.multivariate_normal(market.mean / 5, cov / 5, _DAYS)
        * rng.chisquare(2, (_DAYS, 1)) ** 0.5
    )
    returns = pd.DataFrame(days, pd.bdate_range("2010-01-04", periods=_DAYS), market.names)
    shares = rng.dirichlet(np.full(_ASSETS, 0.1), accounts)
    book = Book(pd.DataFrame(1e5 * shares, columns=market.names), rng.uniform(0, 6e4, accounts))

    def swept(device: str, dtype: str) -> Floats:
        found = sweep(drawn, levels, 0.001, 2, device=device, dtype=dtype, progress=False)  # type: ignore[arg-type]
        return found["gamma"].values / (3 * market.scale)

    def solved(device: str, dtype: str) -> Floats:
        found = solve(market, alpha, rate, limit, "gradient", device=device, dtype=dtype)  # type: ignore[arg-type]
        return found.gamma / ((1 + limit) * market.scale)

    def replayed(device: str, _: str) -> Floats:
        return replay(book, returns, device=device, progress=False)["loss"].values / (
            3e4 * accounts
        )

    return [
        Job(f"sweep of {markets:,} markets by 9 alphas", swept),
        Job(f"gradient method, {points:,} points", solved),
        Job(f"replay of {accounts:,} accounts over 10 years", replayed, ("float64",)),
    ]


def devices() -> dict[str, str]:
    """A description of each device, by the name that `device=` takes. The CPU is first."""
    found = {"cpu": f"cpu, {workers()} threads"}
    others = [device for device in jax.local_devices() if device.platform != "cpu"]
    return found | {
        f"{x.platform}:{i}": f"{x.platform}:{i}, {x.device_kind}" for i, x in enumerate(others)
    }


def timings(size: float) -> Iterator[Timing]:
    for job in _jobs(size):
        reference: Floats | None = None
        for device, kind in devices().items():
            for precision in job.precisions:
                seconds = []
                for _ in range(2):
                    start = time.perf_counter()
                    found = job.run(device, precision)
                    seconds.append(time.perf_counter() - start)
                difference = None if reference is None else float(np.abs(found - reference).max())
                reference = found if reference is None else reference
                yield Timing(job.name, kind, precision, seconds[0], seconds[1], difference)


def versions() -> str:
    names = {x.name for x in metadata.distributions() if (x.name or "").startswith("jax-cuda")}
    listed = (f"{x} {metadata.version(x)}" for x in ("jax", "jaxlib", *sorted(names), "numpy"))
    system = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    return f"popl-jax {__version__}, {', '.join(listed)}; {system}"
