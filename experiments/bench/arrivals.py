"""Rows on the ways in: `jit` and `vmap`, the first call, a new size, and a short command."""

import compileall
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import popl_jax as pj

from .measure import Row, duration, in_new_process, race, relative
from .peers import Points

_LANES = 1000
_BY_POINT = (None, None, 0, 0, 0)


def _to_host(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """From NumPy arguments to NumPy results, like the host call that it is set against."""
    import jax

    from popl_jax._engine.placement import enable_x64

    compiled = jax.jit(function)

    def run() -> Any:
        with enable_x64(True):
            return jax.device_get(compiled(*arguments))

    return run


def _over_points(name: str) -> Iterator[Row]:
    import jax

    market = pj.load(name)
    arguments = market.mean, market.cov, *(points := Points.random(market, _LANES))
    slopes = jax.grad(lambda *point: pj.core.solve(*point).gamma, (0, 2, 3, 4))
    for caps, rounds in ((None, 41), (0.1, 3)):
        runs = {
            "host": partial(pj.solve, market, *points, max_weight=caps),
            "solve": _to_host(
                jax.vmap(partial(pj.core.solve, max_weight=caps), _BY_POINT), *arguments
            ),
        }
        if caps is None:
            runs["grad"] = _to_host(jax.vmap(slopes, _BY_POINT), *arguments)
        times = race(runs, rounds)
        host, ours = times["host"], times["solve"]
        assert ours.value.converged.all()
        unit = market.scale * (1 + points.limit)
        difference = np.max(np.abs(ours.value.gamma - host.value.gamma) / unit)
        work = f"`jit(vmap(core.solve))`, 1,000 {'capped ' * bool(caps)}points, {name}"
        yield relative(work, ours.seconds, "`solve`", host.seconds, difference)
        if caps is None:
            work = f"`jit(vmap(grad))` of γ in μ, α, L and M, 1,000 points, {name}"
            yield relative(work, times["grad"].seconds, "`solve`", host.seconds)


def vmap() -> Iterator[Row]:
    import jax

    for name in ("port2", "port5"):
        yield from _over_points(name)
    market = pj.load("port2")
    drawn = list(pj.Scenarios.estimation_error(market, 290, _LANES))
    stack = np.stack([m.mean for m in drawn]), np.stack([m.cov for m in drawn])
    runs = {
        "host": lambda: pj.stress(market, {"flat": 0}, pj.Scenarios(*stack), 0.2)["ceiling"].values,
        "vmap": _to_host(jax.vmap(partial(pj.core.solve, alpha=0.2)), *stack),
    }
    host, ours = race(runs, rounds=5).values()
    difference = np.abs(ours.value.gamma - host.value[:, 0]).max() / market.scale
    work = "`jit(vmap(core.solve))`, 1,000 markets of 85 assets"
    yield relative(work, ours.seconds, "`stress`", host.seconds, difference)


_READY = """
import jax; jax.config.update("jax_enable_x64", True); jax.devices()
market = pj.load("port2"); pj.solve, pj.core, pj.breaking_point
gamma = lambda mean: pj.core.solve(mean, market.cov, 0.1, 0.001, 2).gamma
alpha = np.linspace(0.01, 0.49, 128)
"""
_FIRST_CALLS = {
    **{
        f"`solve`, `{m}`": f"pj.solve(market, alpha, 0.001, 2, {m!r})"
        for m in ("auto", "gradient", "barrier")
    },
    "`core.solve`": "gamma(market.mean).tolist()",
    "`grad`": "jax.grad(gamma)(market.mean).tolist()",
    "`jit(core.solve)`": "jax.jit(gamma)(market.mean).tolist()",
    "`jit(vmap(core.solve))`": (
        "jax.jit(jax.vmap(lambda a: pj.core.solve(market.mean, market.cov, "
        "a)))(alpha).gamma.tolist()"
    ),
    "`breaking_point`": "pj.breaking_point(market, 0.45, 0.001)",
}
_SIZES = """
import jax, numpy as np, popl_jax as pj, time
market, events = pj.load("port4"), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
for n in (98, *range(88, 98)):
    pj.solve(pj.Market(market.mean[:n], market.cov[:n, :n]), 0.1)
    if n == 98:
        events.clear(); start = time.perf_counter()
print(time.perf_counter() - start, sum("backend_compile" in event for event in events))
"""


def first_calls() -> Iterator[Row]:
    for name, call in _FIRST_CALLS.items():
        seconds = np.median([in_new_process(_READY, call)[0] for _ in range(3)])
        yield Row(f"First call of {name}, port2", duration(seconds))
    seconds, count = map(float, subprocess.check_output([sys.executable, "-c", _SIZES]).split())
    work = "Ten markets of 88 to 97 assets, after one of 98"
    yield Row(work, duration(seconds), "", f"{count:g} compilations")


def startup() -> Iterator[Row]:
    compileall.compile_dir(Path(pj.__file__).parent, quiet=1)  # as pip does, and did for JAX
    with TemporaryDirectory() as folder:
        pj.load("port2").save(Path(folder, "port2.json"))
        env = os.environ | {"POPL_CACHE_DIR": folder}
        market = "port2" if "POPL_DATA_DIR" in env else f"{folder}/port2.json"
        lines = {
            "ours": ["-m", "popl_jax", "rate", market],
            "jax": ["-c", "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()"],
        }
        run = partial(subprocess.run, env=env, check=True, capture_output=True)
        runs = {name: partial(run, [sys.executable, *line]) for name, line in lines.items()}
        ours, theirs = race(runs, rounds=11).values()
    work = "`popl rate port2`, whole process, filled compile cache"
    yield relative(work, ours.seconds, "importing JAX and making an array", theirs.seconds)
