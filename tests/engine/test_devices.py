import os
import re
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import popl_jax as pj
from popl_jax._engine import kernels, simulation
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import Placement
from popl_jax._lending.stress.stress_jobs import Ceilings
from popl_jax.core._general import Program, Root
from popl_jax.core._planning import Planner, PlanTerms, WholeMarket
from popl_jax.core._problem import Rules, Spread
from popl_jax.core._simulation import LoanGrid, Motion

ON_THREE_DEVICES = """
import jax, numpy as np, popl_jax as pj
from popl_jax._engine import kernels

used = set()
def watched(kernel):
    def call(*arguments):
        result = kernel(*arguments)
        used.update(jax.tree.leaves(result)[0].devices())
        return result
    return call
for name in ("mixes", "points", "stacked_mixes"):
    setattr(kernels, name, watched(getattr(kernels, name)))

market, alpha = pj.load("port0"), np.linspace(0.01, 0.49, 5003)
scenarios = pj.Scenarios.estimation_error(market, 60, 301)
for run in (
    lambda **where: pj.solve(market, alpha, 0.03, 2, **where).weights,
    lambda **where: pj.solve(market, alpha[::9], 0.03, 2, "gradient", **where).weights,
    lambda **where: pj.stress(market, {"flat": 0.03}, scenarios, 0.2, **where)["ceiling"],
):
    used.clear()
    everywhere = run()
    assert used == set(jax.devices()) and len(used) == 3, used
    used.clear()
    np.testing.assert_allclose(run(device=jax.devices()[1]), everywhere, atol=1e-12)
    assert used == {jax.devices()[1]}, used
for name in dir(kernels):
    if hasattr(getattr(kernels, name), "lower") and not name.startswith("_"):
        setattr(kernels, name, watched(getattr(kernels, name)))
used.clear()
assert pj.decide_rate(market, 0.3, device="cpu:2").min_alpha < 0.3 and used == {jax.devices()[2]}
"""


@pytest.mark.slow
def test_uneven_batches_spread_over_all_devices():
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], env=env, check=True, timeout=300)


def calls(dtype):
    mean, cov, lanes, number = (
        np.ones(6, dtype),
        np.eye(6, dtype=dtype),
        np.ones(8, dtype),
        dtype(1),
    )

    def prepared(method):
        if method == "frontier":
            return kernels.frontier.eval_shape(mean, cov, 6)
        return kernels.prepare.eval_shape(method, mean, cov, 6, number)

    yield kernels.frontier, (mean, cov, 6)
    for method in ("gradient", "barrier"):
        yield kernels.prepare, (method, mean, cov, 6, number)
    yield kernels.mixes, (True, prepared("frontier"), lanes)
    twice = np.stack([mean] * 2), np.stack([cov] * 2)
    yield kernels.stacked_mixes, (False, True, *twice, 6, lanes, None, 2)
    if dtype == np.float64:
        stack = pj.Scenarios.estimation_error(pj.Market(mean, cov), 9, 2)._data.stack()
        shared = stack.recipe.shared, None, 1.0, cov
        yield kernels.on_base, (np.ones((2, 8, 6)), mean, cov)
        yield (
            kernels.stack,
            (False, stack.recipe.make, 8, np.dtype(dtype), shared, stack.batch(slice(2), 2), 2),
        )
        more = mean, number, mean, number, mean, number
        rules = Rules(-mean, mean, np.ones((2, 6)), mean[:2], mean[:2], *more)
        program = Program(mean[None], Root(cov[None]), jax.tree.map(lambda x: x[None], rules))
        yield kernels.general, (False, program, number, {"k": lanes, "allowed": lanes}, 8)
        near = {"k": lanes, "allowed": lanes, "start": np.ones((8, 6))}
        yield kernels.general_near, (False, program, number, near, 8)
        markets = np.stack([mean] * 3), np.stack([cov] * 3), number
        yield kernels.periods, markets
        terms = PlanTerms(number, mean[:3], number, mean, markets[0], mean)
        periods = kernels.periods.eval_shape(*markets)
        yield kernels.plans, (periods, terms, lanes, lanes, lanes, number)
        found = kernels.plans.eval_shape(periods, terms, lanes, lanes, lanes, number)
        whole = WholeMarket(markets[0], Spread(markets[1], *[markets[0]] * 2), np.arange(6), number)
        yield kernels.price_plans, (whole, terms, found, lanes, lanes, lanes, number)
        planner = Planner(periods, terms, number)
        yield kernels.begin_plan, (planner,)
        for kernel in (kernels.advance_plan, kernels.finish_plan):
            yield kernel, (planner, kernels.begin_plan.eval_shape(planner))
    motion = Motion(mean, cov, lanes, None, np.int32(1))
    loans, seed = LoanGrid(*[lanes] * 4, number, number), np.zeros(2, np.uint32)
    yield (
        simulation._blocks,
        (False, 5, 1, (motion, mean, loans, seed, np.int32(9)), np.zeros(2, np.int32)),
    )
    rules = Rules(0 * mean, mean, np.ones((2, 6), dtype), mean[:2], mean[:2])
    nodes = jax.tree.map(lambda x: np.stack([x, x]), (mean, cov, rules))
    yield kernels.frontier, (mean, cov, 6, rules, number, number)
    yield kernels.node_mixes, (*nodes, number, number)
    yield kernels.relaxed_nodes, (cov, cov, cov > 0, cov > 0, mean, cov)
    for model in ("markowitz", "roy", "mean_variance"):
        yield kernels.choices, (model, prepared("frontier"), lanes, lanes, lanes, number)
    for method in ("gradient", "barrier"):
        for constraints in ((None, None), (mean, number)):
            given = lanes, lanes, lanes, *constraints, number
            yield kernels.points, (method, prepared(method), *given)
            found = kernels.points.eval_shape(method, prepared(method), *given)
            whole = mean, Spread(cov, mean, mean), mean > 0, number
            yield kernels.price_points, (whole, found, *given)
    yield jax.jit(jax.jacrev(lambda mean: pj.core.solve(mean, cov, 0.1)[:2])), (mean,)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_without_calling_python_or_a_cpu_library(dtype):
    lowered, only_float64 = set(), {kernels.stack, kernels.on_base, kernels.periods, kernels.plans}
    only_float64 |= {
        kernels.begin_plan,
        kernels.advance_plan,
        kernels.finish_plan,
        kernels.price_plans,
        kernels.general,
        kernels.general_near,
    }
    with Placement.of(None, dtype).computing(None):
        for kernel, arguments in calls(dtype):
            text = jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module()
            assert not re.search(
                "callback|infeed|outfeed|stablehlo.send|stablehlo.recv|lapack", text
            )
            assert dtype == np.float64 or "f64" not in text
            lowered.add(kernel)
    assert lowered | (only_float64 if dtype == np.float32 else set()) >= {
        value
        for value in vars(kernels).values()
        if hasattr(value, "eval_shape") and callable(value)
    }


def pretend_gpus(monkeypatch, count=1, gigabytes=16):
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
    monkeypatch.setattr(Placement, "devices", [gpu] * count)


def test_batches_follow_the_accelerators_memory(monkeypatch):
    def lanes(gigabytes, dtype):
        pretend_gpus(monkeypatch, gigabytes=gigabytes)
        return Placement.of(None, dtype).most_lanes(2**20, on_cpu=1)

    assert (lanes(4, "float64"), lanes(16, "float64"), lanes(16, "float32")) == (128, 512, 1024)


@pytest.mark.parametrize("devices", [1, 2, 3, 8])
def test_accelerators_pad_under_double_and_none_is_idle(monkeypatch, devices):
    pretend_gpus(monkeypatch, devices)
    for count in (*range(1, 70), 1100, 2**14, 2**14 + 1, 10**6):
        size = Placement.of(None, "float64").batch_size(count, 2**14)
        batches = -(-count // size)
        assert min(count, devices) <= batches
        assert batches * size < 2 * count


def test_each_chunk_of_a_large_stress_test_feeds_both_accelerators(monkeypatch, port0):
    class Seen(Exception):
        pass

    def first_chunk(self, work, batches, stop):
        raise Seen(len(batches))

    job = Ceilings(
        pj.Scenarios.estimation_error(port0, 60, 10**6)._data, np.array([0.1]), RunOptions.of()
    )
    pretend_gpus(monkeypatch, 2)
    monkeypatch.setattr(Placement, "run", first_chunk)
    with pytest.raises(Seen) as seen:
        job.fill({"scenario": slice(0, job._chunk_size(9))}, {}, None)
    assert seen.value.args[0] >= 2


SHARDED = """
import jax, numpy as np, popl_jax as pj
from jax.sharding import NamedSharding, PartitionSpec
market, mesh = pj.load("port0"), jax.make_mesh((2,), ("lanes",))
means, alpha = market.mean + np.linspace(0, 0.01, 4)[:, None], np.linspace(0.1, 0.4, 4)
def gamma(mean, alpha):
    return pj.core.solve(mean, market.cov, alpha, 0.03, 2).gamma
sharded = jax.device_put((means, alpha), NamedSharding(mesh, PartitionSpec("lanes")))
values, slopes = jax.jit(jax.vmap(jax.value_and_grad(gamma)))(*sharded)
assert len(values.sharding.device_set) == 2 and not values.is_fully_replicated
for i in range(4):
    best = pj.solve(pj.Market(means[i], market.cov), alpha[i], 0.03, 2)
    np.testing.assert_allclose(np.asarray(values)[i], best.gamma, atol=1e-5)
    np.testing.assert_allclose(np.asarray(slopes)[i], best.weights, atol=1e-4)
"""


@pytest.mark.slow
def test_lanes_sharded_over_a_meshs_default_axes():
    flags = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | flags, check=True)
