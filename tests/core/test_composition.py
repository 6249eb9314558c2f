"""`core` inside other people's JAX programs, and the host functions beside them."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import popl_jax as pj
from popl_jax._engine.placement import enable_x64

from ..oracles import clarabel_plan

RETURNS = np.random.default_rng(0).normal(0.002, [0.01, 0.02, 0.03, 0.05], (60, 4))


def test_gamma_is_the_quantile_and_what_solve_reports(port0, x64):
    best = pj.solve(port0, 0.3, 0.03, 2)
    found = pj.core.gamma(best.weights, port0.mean, port0.cov, 0.3, 0.03)
    assert float(found) == pytest.approx(best.gamma, abs=1e-14)
    x = np.array([0.5, 0.4, -0.2, 0.1])
    mean = x @ port0.mean + 0.2 * 0.01 - 0.2 * 0.04
    found = pj.core.gamma(x, port0.mean, port0.cov, 0.1, 0.03, 0.01, short_fee=0.04)
    assert float(found) == pytest.approx(stats.norm(mean, (x @ port0.cov @ x) ** 0.5).ppf(0.1))


@pytest.mark.parametrize("estimator", ["sample", "shrunk", "bayes-stein"])
@pytest.mark.parametrize("shrinkage", [None, "ledoit-wolf"])
def test_moments_are_the_markets(estimator, shrinkage, x64):
    market = pj.Market.from_returns(RETURNS, estimator=estimator, shrinkage=shrinkage)
    mean, cov = jax.jit(lambda x: pj.core.moments(x, estimator, shrinkage=shrinkage))(RETURNS)
    np.testing.assert_allclose(mean, market.mean, rtol=1e-10)
    np.testing.assert_allclose(cov, market.cov, rtol=1e-10)
    assert pj.core.moments(RETURNS.astype(np.float32), estimator)[1].dtype == np.float32


@pytest.mark.parametrize("tail_df", [None, 4])
def test_loan_outcomes_are_the_integrals_and_those_of_stress(port0, tail_df, x64):
    x, wild = pj.solve(port0, 0.45, 0.02, 6).weights, 9 * port0.cov
    outcomes = jax.jit(lambda r: pj.core.loan_outcomes(x, port0.mean, wild, r, 0.01, tail_df))
    found, mean, risk = outcomes(0.02), x @ port0.mean - 0.12, (x @ wild @ x) ** 0.5
    law = stats.norm(mean, risk) if tail_df is None else stats.t(4, mean, risk * 0.5**0.5)
    loss = integrate.quad(law.cdf, -1 - 6.12, -1)[0]
    np.testing.assert_allclose(found, [law.cdf(-1), loss, 0.06 - loss], rtol=1e-7)
    world, terms = pj.Scenarios([port0.mean], [wild]), {"funding_rate": 0.01, "tail_df": tail_df}
    tested = pj.stress(port0, {"flat": 0.02}, world, 0.45, 6, **terms)
    np.testing.assert_allclose(found, [tested[name].item() for name in found._fields], rtol=1e-9)
    # A higher rate is earned only where the loan is repaid, or partly so.
    slope = jax.grad(lambda rate: outcomes(rate).lender_profit)(0.02)
    assert float(slope) == pytest.approx(6 * law.sf(-1), rel=1e-7)


def test_a_margin_call_is_that_of_a_plain_loop(x64):
    paths = np.exp(np.random.default_rng(1).normal(0, 0.06, (40, 25)).cumsum(axis=1))
    ends = jax.vmap(lambda x: pj.core.margin_call(x, 1.5, 0.06, 0.3, delay=2, slippage=0.01))(paths)
    debt = 1.5 * (1 + 0.06 * np.arange(25) / 24)
    for path, called, equity in zip(paths, ends.called, ends.equity, strict=True):
        assets = 2.5 * path / path[0]
        under = np.flatnonzero(assets - debt < 0.3 * assets)
        last = min(under[0] + 2, 24) if under.size else 24
        assert called == bool(under.size)
        assert float(equity) == pytest.approx(assets[last] * (1 - 0.01 * called) - debt[last])
    assert 5 < ends.called.sum() < 35


@pytest.mark.slow
@pytest.mark.parametrize("rules", [None, pj.Constraints(max_share=1.0)], ids=["plain", "general"])
def test_a_plan_is_clarabels_and_has_its_slopes(port0, rules, x64):
    markets = [pj.Market(port0.mean * x, port0.cov) for x in (1, 0.6, 1.3)]
    mean, cov = np.stack([x.mean for x in markets]), np.stack([port0.cov] * 3)
    start = np.array([0.1, 0.1, 0.3, 0.25])  # more is bought than sold, so its size matters

    def gamma(x):
        alpha, rate, limit, cost, cap, held, size = x
        terms = {"holdings": held * start, "cost": cost, "max_weight": cap, "constraints": rules}
        return pj.core.solve_plan(size * mean, cov, alpha, rate, limit, **terms).gamma

    def reference(x):
        alpha, rate, limit, cost, cap, held, size = x
        scaled = [pj.Market(size * own.mean, own.cov) for own in markets]
        return clarabel_plan(scaled, alpha, np.full(3, rate), limit, held * start, cost, cap)

    at = np.array([0.35, 0.02, 1.0, 0.004, 0.6, 1.4, 1.0])
    value, slopes = jax.value_and_grad(gamma)(at)
    assert float(value) == pytest.approx(reference(at), abs=1e-8)
    changes = [(reference(at + x) - reference(at - x)) / 2e-4 for x in 1e-4 * np.eye(at.size)]
    np.testing.assert_allclose(slopes, changes, rtol=1e-3, atol=1e-5)
    assert np.abs(changes).min() > 1e-4


class TestConstraintsAsATree:
    @pytest.mark.slow
    def test_they_pass_through_jit_and_vmap(self, port0, x64):
        caps = np.array([0.3, 0.4, 0.6])
        each = [pj.Constraints(max_share=x, groups={"g": ([1, 3], 0.0, x + 0.15)}) for x in caps]
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *each)

        def gamma(rules):
            return pj.core.solve(port0.mean, port0.cov, 0.45, constraints=rules).gamma

        expected = [pj.solve(port0, 0.45, constraints=rules).gamma for rules in each]
        np.testing.assert_allclose(jax.jit(jax.vmap(gamma))(stacked), expected, atol=1e-12)

    def test_nothing_is_lost_on_the_way(self):
        rules = pj.Constraints(
            max_share={"b": 0.5, 0: 0.4},
            groups={"z": (["a"], None, 0.5), "y": (np.array([True, False]), 0.1, None)},
            sectors=pd.Series({"a": "x", "b": "y"}),
            max_sector=0.9,
            linear={"beta": ({"b": 1.2}, 0, 1)},
            benchmark=[0.5, 0.5],
            max_tracking_error="3%/y",
            max_assets=2,
        )
        leaves, tree = jax.tree.flatten(rules)
        assert repr(jax.tree.unflatten(tree, leaves)) == repr(rules)
        assert len(leaves) == 11 and tree == jax.tree.structure(rules)


def test_core_under_strict_type_promotion(port0):
    mean, cov = (jnp.asarray(x, jnp.float32) for x in (port0.mean, port0.cov))

    def everything(alpha):
        best = pj.core.solve(mean, cov, alpha, 0.01, 2, deposit_rate=0.0)
        lent = pj.core.loan_outcomes(best.weights, mean, cov, 0.01).lender_profit
        return lent + pj.core.gamma(best.weights, mean, cov, alpha)

    usual = jax.jit(jax.grad(jax.jit(everything))).lower(0.3).as_text()
    with jax.numpy_dtype_promotion("strict"):
        assert len(jax.jit(jax.grad(jax.jit(everything))).lower(0.3).as_text()) > len(usual) / 2
        assert float(pj.core.solve_cvar(RETURNS, 0.25).gamma) < 0


SHARD_MAP = """
import jax, numpy as np, popl_jax as pj
from jax.sharding import PartitionSpec
jax.config.update("jax_enable_x64", True)
market, alpha = pj.load("port0"), np.linspace(0.1, 0.4, 4)
noise = np.random.default_rng(0).normal(0, 0.1, (40, 4))
rules = pj.Constraints(max_short=0.2)
solvers = {
    "normal": lambda mean, a: pj.core.solve(mean, market.cov, a, 0.03, 2).volatility,
    "cvar": lambda mean, a: pj.core.solve_cvar(mean[None] + noise, a).gamma,
    "general": lambda mean, a: pj.core.solve(mean, market.cov, a, constraints=rules).volatility,
}
lanes = jax.vmap(solvers[NAME], (None, 0))
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("x",))
specs = PartitionSpec(), PartitionSpec("x")
sharded = jax.shard_map(lanes, mesh=mesh, in_specs=specs, out_specs=specs[1])
found = jax.jit(jax.value_and_grad(lambda *x: sharded(*x).sum(), (0, 1)))(market.mean, alpha)
def on_host(mean, a):
    if NAME == "cvar":
        return pj.solve(pj.Market.from_scenarios(mean + noise), a, risk="cvar").gamma.sum()
    terms = {"rate": 0.03, "limit": 2} if NAME == "normal" else {"constraints": rules}
    return pj.solve(pj.Market(mean, market.cov), a, **terms).volatility.sum()
np.testing.assert_allclose(found[0], on_host(market.mean, alpha), rtol=1e-5)
steps = 1e-6 * np.eye(4)
changes = [on_host(market.mean + x, alpha) - on_host(market.mean - x, alpha) for x in steps]
np.testing.assert_allclose(found[1][0], np.array(changes) / 2e-6, rtol=2e-3, atol=1e-5)
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "cvar", "general"])
def test_shard_map_with_its_defaults(name):
    flags = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    code = f"NAME = {name!r}\n{SHARD_MAP}"
    subprocess.run([sys.executable, "-c", code], env=os.environ | flags, check=True)


def test_an_array_that_was_traced_in_float32_is_still_float64_elsewhere():
    market = pj.load("port0")
    mean, cov = market.mean, market.cov
    traced = jax.jit(lambda x: x * mean @ cov)
    assert traced(1.0).dtype == np.float32
    scenarios = pj.Scenarios.shocks(market, [0, 0.01])
    ceiling = pj.stress(market, FLAT, scenarios, 0.2)["ceiling"][0].item()
    assert ceiling == pytest.approx(pj.solve(market, 0.2).gamma, abs=1e-14)
    with enable_x64(True):
        assert float(pj.core.solve(mean, cov, 0.2).gamma) == pytest.approx(ceiling, abs=1e-14)


def history():
    return pj.load_returns("made-up-prices")


FLAT = {"flat": 0.02}
HOST_CALLS = {
    "solve": lambda m: pj.solve(m, 0.2, 0.03, 2),
    "capped": lambda m: pj.sweep(m, 0.2, 0.03, 2, max_weight=0.6),
    "search": lambda m: pj.solve(m, 0.2, constraints=pj.Constraints(max_assets=2)),
    "cvar": lambda m: pj.solve(pj.Market.from_scenarios(RETURNS), 0.2, risk="cvar"),
    "markowitz": lambda m: pj.markowitz(m, 0.06),
    "stress": lambda m: pj.stress(m, FLAT, pj.Scenarios.estimation_error(m, 60, 4), 0.2),
    "breaking_point": lambda m: pj.breaking_point(m, 0.4, 0.02),
    "plan": lambda m: pj.plan([m] * 3, 0.2, cost=0.005),
    "simulate": lambda m: pj.simulate(m, 0.4, 0.02, 1, paths=100),
    "backtest": lambda m: pj.backtest(RETURNS, 0.2, 50, limit=0),
    "replay": lambda m: pj.replay(pj.load_book("made-up-book"), history()),
}


@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
@pytest.mark.parametrize("name", HOST_CALLS)
def test_host_functions_work_on_constants_whatever_the_callers_settings(name, port0):
    found = []
    with jax.transfer_guard("disallow"), jax.numpy_dtype_promotion("strict"):
        jax.jit(lambda: found.append(HOST_CALLS[name](port0))).lower()
    assert str(found[0]) == str(HOST_CALLS[name](port0))


@pytest.mark.parametrize(
    ("call", "instead"),
    [
        (lambda m, x: pj.solve(m, x), "solve"),
        (lambda m, x: pj.solve(m, 0.1, x), "solve"),
        (lambda m, x: pj.solve(m, 0.1, max_weight=x), "solve"),
        (lambda m, x: pj.solve(m, 0.1, constraints=pj.Constraints(max_share=x)), "solve"),
        (lambda m, x: pj.sweep(m, [x, 0.2], 0, 0), "solve"),
        (lambda m, x: pj.decide_rate(m, 0.1, x), "solve"),
        (lambda m, x: pj.Market(x * m.mean, m.cov), "solve"),
        (lambda m, x: pj.Market(m.mean, x * m.cov), "solve"),
        (lambda m, x: pj.Market.from_returns(x * RETURNS), "moments"),
        (lambda m, x: pj.Market.from_scenarios(x * RETURNS), "solve_cvar"),
        (lambda m, x: pj.plan([m], 0.1, cost=x), "solve_plan"),
        (lambda m, x: pj.simulate(m, 0.1, x, 1), "margin_call"),
        (
            lambda m, x: pj.stress(m, {"a": x}, pj.Scenarios([m.mean], [m.cov]), 0.1),
            "loan_outcomes",
        ),
    ],
)
def test_a_tracer_is_sent_to_core(call, instead, port0):
    with pytest.raises(pj.InputError, match=rf"Use popl_jax\.core\.{instead},"):
        jax.jit(lambda x: call(port0, x))(0.3)
