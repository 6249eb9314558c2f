import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from threadpoolctl import threadpool_info, threadpool_limits

import popl_jax as pj
from popl_jax._market.normal import risk_multiple
from popl_jax._util.threads import load_lapack, serial_blas

from ..markets import KINDS
from ..oracles import assert_consistent, clarabel, random_points

METHODS = ("auto", "gradient", "barrier")


@pytest.mark.parametrize("method", METHODS)
def test_broadcasting(port0, method):
    alpha, rate = np.array([[0.3], [0.1]]), np.array([0.0, 0.03, 0.05])
    many = pj.solve(port0, alpha, rate, 2, method)
    assert many.weights.shape == (2, 3, 4)
    assert many.to_frame().shape == (6, 13)
    for i, j in np.ndindex(2, 3):
        one = pj.solve(port0, alpha[i, 0], rate[j], 2)
        assert isinstance(one.gamma, np.ndarray)
        assert one.gamma.shape == ()
        assert many.gamma[i, j] == pytest.approx(one.gamma, abs=1e-8)
    assert pj.solve(port0, [], method=method).weights.shape == (0, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": 0.95}, r"0\.95.*mean 0\.05\?"),
        ({"alpha": 5}, r"mean 0\.05\?"),
        ({"alpha": 95}, r"mean 0\.05\?"),
        ({"alpha": [0.1, 0.5]}, r"alpha\[1\] = 0.5"),
        ({"alpha": 0}, "outside"),
        ({"alpha": np.nan}, "alpha = nan"),
        ({"alpha": "low"}, "real number"),
        ({"alpha": None}, "real number"),
        ({"rate": -0.01}, "rate = -0.01 is negative"),
        ({"limit": -1}, "limit = -1 is negative"),
        ({"limit": np.inf}, "limit = inf"),
        ({"alpha": [0.1, 0.2], "rate": [0, 0, 0]}, r"alpha \(2,\), rate \(3,\)"),
        ({"method": "newton"}, "newton"),
        ({"tol": 0}, "tol = 0"),
        ({"dtype": "float16"}, "float16"),
        ({"device": "cpu:99"}, "cpu:99"),
        ({"rate": np.zeros((10**6, 1)), "limit": np.zeros(10**6)}, "GB of memory"),
        ({"max_weight": 0.2}, "sum to 0.8"),
        ({"max_weight": -1}, "max_weight = -1"),
        ({"max_weight": np.nan}, "max_weight = nan"),
        ({"max_weight": [1, 1]}, r"shape \(2,\)"),
        ({"max_weight": {"gold": 1}}, "'gold'"),
        ({"deposit_rate": 0.02, "rate": [0.03, 0.01]}, "0.02 is above the loan rate 0.01"),
    ],
)
def test_refusals(port0, arguments, message):
    with pytest.raises(pj.InputError, match=message):
        pj.solve(port0, **{"alpha": 0.1} | arguments)


def test_an_uncertified_point_warns_at_the_callers_line(port0):
    with pytest.warns(pj.UncertifiedWarning, match="of 12 points") as caught:
        solution = pj.solve(port0, np.linspace(0.1, 0.4, 12), method="barrier", tol=1e-30)
    assert caught[0].filename == __file__
    assert np.isfinite(solution.gamma).all()
    assert "NOT certified" in repr(solution)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("caps", [0.6, [0, 2, 0.5, 0.5], 0.25, [0.1, 0.2, 0.7, 0]])
@pytest.mark.slow
def test_caps(port0, caps, method):
    points = random_points(port0, 12)
    solution = pj.solve(port0, *points, method, max_weight=caps)
    np.testing.assert_allclose(solution.gamma, clarabel(port0, *points, caps), atol=2e-8)
    assert_consistent(port0, solution, np.array(caps))


@pytest.mark.slow
def test_caps_on_a_real_market_make_partial_loans(real_market):
    market = real_market("port2")
    points = np.linspace(0.35, 0.49, 10), 0.001, 3
    best = clarabel(market, *points, 0.1)
    for method in METHODS:
        solution = pj.solve(market, *points, method, max_weight=0.1)
        assert np.abs(solution.gamma - best).max() <= 1e-7 * market.scale * 4
        assert np.any((solution.loan > 0.1) & (solution.loan < 2.9))


def test_caps_by_name(port0):
    expected = pj.solve(port0, 0.2, max_weight=[0.2, np.inf, 0.1, np.inf]).weights
    assert expected[0] == pytest.approx(0.2)
    for caps in (named := {"asset3": 0.1, "asset1": 0.2}, pd.Series(named)):
        np.testing.assert_array_equal(pj.solve(port0, 0.2, max_weight=caps).weights, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_deposit(port0, method):
    alpha = np.linspace(0.01, 0.45, 12)
    solution = pj.solve(port0, alpha, 0.04, 2, method, deposit_rate=0.02)
    assert set(solution.loan.round(7)) == {-1, 0, 2}
    np.testing.assert_allclose(
        solution.gamma, clarabel(port0, alpha, 0.04, 2, None, 0.02), atol=2e-8
    )
    assert_consistent(port0, solution, deposit_rate=0.02)


@pytest.mark.parametrize("cap", [0, 0.1])
@pytest.mark.slow
def test_with_a_deposit_caps_need_not_reach_one(port0, cap):
    solution = pj.solve(port0, 0.45, 0.02, max_weight=cap, deposit_rate=0.01)
    assert solution.loan == pytest.approx(4 * cap - 1)


def test_a_new_market_or_length_does_not_compile(port0, compiled):
    pj.solve(port0, np.linspace(0.1, 0.4, 100))
    compiled.clear()
    pj.solve(port0.scaled(2), np.linspace(0.1, 0.4, 777), 0.01, 2, tol=1e-9)
    assert not compiled
    jax.jit(lambda x: x + 1)(1)
    assert compiled, "a real compilation should be seen"


@pytest.mark.slow
@pytest.mark.parametrize("caps", [None, 0.2])
def test_markets_of_like_sizes_share_their_code(compiled, caps):
    mean, factor = KINDS["plain"](np.random.default_rng(0), 98)
    for n in (98, *range(88, 98)):
        market = pj.Market(mean[:n], factor[:n] @ factor[:n].T)
        solution = pj.solve(market, [0.05, 0.45], 0.01, 2, max_weight=caps)
        assert_consistent(market, solution, caps or np.inf)
        if n == 98:
            compiled.clear()
    assert len(compiled) <= 2
    best = clarabel(market, [0.05, 0.45], 0.01, 2, caps)
    np.testing.assert_allclose(solution.gamma, best, atol=2e-8)


@pytest.mark.slow
def test_rank_promotion_may_be_forbidden(port0):
    assert jax.config.jax_numpy_rank_promotion == "raise"
    returns = np.random.default_rng(0).normal(0.01, 0.05, (30, 4))
    for method in METHODS:
        for options in ({}, {"max_weight": 0.6, "deposit_rate": 0.01}):
            assert pj.solve(port0, [0.1, 0.3], 0.03, 2, method, **options).converged.all()

            def weights(mean, method=method, options=options):
                return pj.core.solve(mean, port0.cov, 0.1, method=method, **options).weights

            jax.eval_shape(jax.vmap(jax.jacrev(weights)), port0.mean[None])
    for model in (pj.markowitz, pj.roy, pj.mean_variance):
        assert model(port0, 0.05).converged
    for scenarios in (
        pj.Scenarios.estimation_error(port0, 30, 2),
        pj.Scenarios.shocks(port0, [0, 0.01]),
        pj.Scenarios.bootstrap(returns, 2, shrinkage=True),
    ):
        assert pj.stress(port0, {"flat": 0.01}, scenarios, 0.2)["converged"].all()


def test_the_risk_multiple_is_scipys():
    alpha = np.r_[np.linspace(1e-9, 0.5 - 1e-12, 2001), np.logspace(-320, -1, 500)]
    np.testing.assert_allclose(risk_multiple(alpha), -ndtri(alpha), rtol=2e-15)


@pytest.mark.slow
def test_the_package_leaves_jax_alone():
    code = """
import sys, popl_jax as pj
assert "jax" not in sys.modules
for name in pj.__all__:
    getattr(pj, name)
import jax
assert not jax._src.xla_bridge.backends_are_initialized()
market = pj.load("port0")
assert pj.solve(market, 0.1).gamma.dtype == "float64"
assert pj.core.solve(market.mean, market.cov, 0.1, method="gradient").gamma.dtype == "float32"
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_blas_threads_are_limited_only_meanwhile():
    def threads():
        return sorted(x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas")

    load_lapack()
    with threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(KeyError), serial_blas(), serial_blas():
            inside = threads()
            raise KeyError
        assert threads() == before
        assert inside.count(1) > before.count(1) or not before
