import importlib
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import popl_jax as pj
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import Placement
from popl_jax._lending.stress.stress_jobs import Ceilings

from ..oracles import ROOT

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


@pytest.fixture
def gpu_workloads(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    return importlib.import_module("gpu_workloads")


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda_without_calling_python_or_a_cpu_library(gpu_workloads):
    """Those that have a float32 form are lowered in it, and must have no float64."""
    lowered = set()
    for workload in gpu_workloads.workloads(6, 64):
        dtype = "float32" if workload.has_float32 else "float64"
        for kernel, lower, _ in gpu_workloads.caught(workload, dtype, 2**34):
            text = lower().as_text()
            assert not re.search(
                "callback|infeed|outfeed|stablehlo.send|stablehlo.recv|lapack", text
            )
            assert dtype == "float64" or "f64" not in text, kernel
            lowered.add(kernel)
    assert lowered == {kernel.__name__ for kernel in gpu_workloads.every_kernel()}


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
