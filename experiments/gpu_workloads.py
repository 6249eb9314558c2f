"""Calls that between them reach every compiled function, and a way to catch those functions.

The host plans its batches as it would for a GPU of a given memory. Earlier functions of a call run
on the CPU; the call is stopped at the last one that is wanted, so that large batches cost nothing.
"""

import importlib
import pkgutil
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import popl_jax as pj
from popl_jax._engine.placement import Placement


class Workload(NamedTuple):
    name: str
    kernels: str  # the names of those that it is for, apart by spaces
    call: Callable[[str], Any]  # given the precision
    has_float32: bool = True


class Caught(NamedTuple):
    kernel: str
    lowered: Callable[..., Any]  # for CUDA; and for the device of a `sharding`, if given one
    planned_bytes: int | None  # the planner's estimate for the batch


def market_of(n: int) -> pj.Market:
    rng = np.random.default_rng(n)
    loadings = np.c_[rng.uniform(0.01, 0.03, n), rng.normal(0, 0.005, (n, 4))]
    own = rng.uniform(0.02, 0.05, n) ** 2
    return pj.Market(rng.normal(0.002, 0.002, n), loadings @ loadings.T + np.diag(own))


def workloads(n: int, lanes: int) -> list[Workload]:
    """For markets of n assets, and enough points to fill so many lanes."""
    market, wide, alpha = market_of(n), market_of(520), np.linspace(0.01, 0.49, lanes)
    few, flat, equal = np.linspace(0.05, 0.45, 8), {"flat": 0.001}, np.full(n, 1 / n)
    rows = np.random.default_rng(0).multivariate_normal(market.mean, market.cov, 1000)
    drawn = pj.Scenarios.estimation_error(market, 4 * n, min(lanes, 4096))
    tracking = pj.Constraints(max_short=0.3, benchmark=equal, max_tracking_error=0.02)
    book = pj.load_book("made-up-book", history := pj.load_returns("made-up-daily"))
    scenario, leaving = pj.load_scenario("made-up-scenario"), {"attrition": 0.1}

    def solve(on: pj.Market, **options: Any) -> Callable[[str], Any]:
        return lambda dtype: pj.solve(on, alpha, 0.001, 2, dtype=dtype, **options)

    def predict(weight: Any, recent: Any) -> tuple[Any, Any]:
        return weight * recent, market.cov

    gradient, barrier = ({"method": x} for x in ("gradient", "barrier"))
    search, plan = pj.Constraints(max_assets=3), partial(pj.plan, cost=0.001, limit=1)
    return [
        Workload("frontier", "frontier _mixes", solve(market)),
        Workload("bounds", "frontier", solve(market, constraints=pj.Constraints(max_share=0.3))),
        Workload("gradient", "prepare points", solve(market, max_weight=0.3, **gradient)),
        Workload("barrier", "prepare points", solve(market, max_weight=0.3, **barrier)),
        Workload("working set", "price_points", solve(wide, **gradient)),
        Workload(
            "stress",
            "stack stacked_mixes on_base",
            lambda dtype: pj.stress(market, flat, drawn, few, dtype=dtype),
        ),
        Workload(
            "large markets",
            "stacked_mixes",
            lambda dtype: pj.sweep([wide] * min(lanes // 32, 64), few, dtype=dtype),
        ),
        Workload(
            "simulate",
            "_summed",
            lambda dtype: pj.simulate(market, few, 0.0, 1, paths=8 * lanes, dtype=dtype),
        ),
        Workload(
            "replay",
            "suspects sales staying",
            lambda dtype: pj.replay(
                book, history, policies={"low": "5%/y", "high": "6%/y"}, **leaving
            ),
            False,
        ),
        Workload(
            "scenario",
            "most_owed path_values block_suspects block_calls path_sales",
            lambda dtype: pj.stress_book(book, history, scenario, paths=64),
            False,
        ),
        Workload("mandate", "general", solve(market, constraints=tracking, **barrier), False),
        Workload("mandate", "general_near", solve(market, constraints=tracking), False),
        Workload("cvar", "_best", solve(pj.Market.from_scenarios(rows), risk="cvar"), False),
        Workload(
            "search",
            "node_mixes relax",
            lambda _: pj.solve(market, 0.01, constraints=search),
            False,
        ),
        Workload("models", "choices", lambda _: pj.roy(market, -alpha), False),
        Workload("plan", "prepare_periods plans", lambda _: plan([market] * 12, alpha), False),
        Workload("wide plan", "price_plans", lambda _: plan([wide] * 2, few), False),
        Workload(
            "long plan",
            "begin advance_plan finish",
            lambda _: plan([market_of(4)] * 8200, 0.4),
            False,
        ),
        Workload(
            "learn",
            "epoch _judged",
            lambda _: pj.learn(predict, 0.1, rows[:99], rows[1:100], 0.2, epochs=1),
            False,
        ),
    ]


def every_kernel() -> set[Any]:
    """The compiled functions that the host calls: all that are in the engine, or that it names."""
    for found in pkgutil.walk_packages(pj.__path__, "popl_jax."):
        if found.name.startswith(("popl_jax._engine", "popl_jax._portfolio.learning")):
            importlib.import_module(found.name)
    own = ("popl_jax._", "popl_jax.core._replay", "popl_jax.core._scenario")
    modules = [module for name, module in sys.modules.items() if name.startswith(own)]
    return {x for module in modules for x in vars(module).values() if _is_compiled(x)}


def _is_compiled(value: Any) -> bool:
    return type(value).__name__ == "PjitFunction"


class _Done(BaseException):
    pass


def _lowered(kernel: Any, arguments: tuple, keywords: dict, x64: bool, sharding: Any = None) -> Any:
    def abstract(x: Any) -> Any:
        if not isinstance(x, np.ndarray | jax.Array):
            return x
        dtype = jax.dtypes.canonicalize_dtype(x.dtype)
        return jax.ShapeDtypeStruct(x.shape, dtype, sharding=sharding)

    with Placement.of(None, "float64" if x64 else "float32").computing(None):
        traced = kernel.trace(*jax.tree.map(abstract, arguments), **keywords)
        return traced.lower(lowering_platforms=None if sharding else ("cuda",))


def caught(workload: Workload, dtype: str, memory: int) -> list[Caught]:
    """Each of the workload's kernels, as the host would call it on a GPU of so many bytes."""
    wanted, found, planned, kernels = workload.kernels.split(), {}, [None], every_kernel()
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 3 * memory // 4})
    batched = set(wanted) - {
        "prepare",
        "frontier",
        "prepare_periods",
        "begin",
        "node_mixes",
        "relax",
        "advance_plan",
        "finish",
    }
    most_lanes, batch_size = Placement.most_lanes, Placement.batch_size

    def plan(self: Placement, numbers: int, *more: Any, **named: Any) -> int:
        planned[:] = [None, numbers * self.dtype.itemsize]
        with mock.patch.object(Placement, "devices", [gpu]):
            return most_lanes(self, numbers, *more, **named)

    def size(self: Placement, count: int, *sizes: int) -> int:
        lanes = batch_size(self, count, *sizes)
        planned[0] = lanes * planned[-1] if len(planned) > 1 else None
        return lanes

    def spy(kernel: Any, *arguments: Any, **keywords: Any) -> Any:
        if (name := kernel.__name__) in wanted and name not in found:
            lowered = partial(_lowered, kernel, arguments, keywords, jax.config.jax_enable_x64)
            found[name] = Caught(name, lowered, planned[0] if name in batched else None)
        if len(found) == len(wanted):
            raise _Done
        return kernel(*arguments, **keywords)

    with ExitStack() as patches, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, value in {"on_cpu": False, "most_lanes": plan, "batch_size": size}.items():
            patches.enter_context(mock.patch.object(Placement, name, value))
        for module in [x for name, x in sys.modules.items() if name.startswith("popl_jax.")]:
            for name, value in list(vars(module).items()):
                if _is_compiled(value) and value in kernels:
                    (stand_in := partial(spy, value)).eval_shape = value.eval_shape
                    patches.enter_context(mock.patch.object(module, name, stand_in))
        with suppress(_Done):
            workload.call(dtype)
    if missing := set(wanted) - set(found):
        raise RuntimeError(f"The workload {workload.name!r} never called {missing}.")
    return list(found.values())
