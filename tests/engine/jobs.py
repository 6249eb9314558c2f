"""A sweep and a stress test of several chunks each."""

import numpy as np

import popl_jax as pj

from ..oracles import DATA


def sweep(limit=(0, 2), **options):
    axes = np.linspace(0.05, 0.45, 23), [0.01, 0.03], limit
    return pj.sweep(pj.load("port0"), *axes, weights=True, **{"chunk_size": 8} | options)


def stress(limit=(0, 2), **options):
    market = pj.load("port0")
    scenarios = pj.Scenarios.estimation_error(market, 60, 45)
    policies = {"own": lambda market, alpha: alpha / 10, "robust": pj.policies.Robust(0.8)}
    return pj.stress(market, policies, scenarios, [0.1, 0.3], limit, **{"chunk_size": 4} | options)


def small_sweep(**options):
    """The job in tests/data/store-v1."""
    market = pj.load(DATA / "market-v1.json")
    return pj.sweep(market, [0.1, 0.4], 0.01, [0, 2], weights=True, **options)


def small_shocks(**options):
    """The job in tests/data/shocks-v1, which set half of its shocks aside."""
    market = pj.load(DATA / "market-v1.json")
    shocks = pj.Scenarios.shocks(market, [0, -0.01], [1, 2])
    return pj.stress(market, {"robust": pj.policies.Robust(0.8)}, shocks, 0.4, 2, **options)


def small_stress(**options):
    """The job in tests/data/stress-v1."""
    market = pj.load(DATA / "market-v1.json")
    scenarios = pj.Scenarios.estimation_error(market, 60, 3)
    policies = {
        "flat": 0.01,
        "table": pj.policies.Table({0.4: 0.02}),
        "robust": pj.policies.Robust(),
    }
    return pj.stress(market, policies, scenarios, 0.4, 2, **options)
