"""The paper's mathematics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import popl_jax as pj
from popl_jax.core._problem import Moments, Region, gamma

pytestmark = pytest.mark.usefixtures("x64")
K, RATE = 0.7, 0.02


@pytest.fixture
def objective(port0):
    market = Moments.of(jnp.array(port0.mean), jnp.array(port0.cov))
    return lambda x: gamma(market, K, Region(jnp.array(RATE), jnp.array(9.0)), x)


@pytest.fixture
def mixes():
    return np.random.default_rng(0).dirichlet(np.ones(4), 400)


def test_theorem_1_gamma_is_concave(objective, mixes):
    a, b, value = 2 * mixes, 3 * mixes[::-1], jax.vmap(objective)
    assert np.all(value(0.3 * a + 0.7 * b) >= 0.3 * value(a) + 0.7 * value(b))


@pytest.mark.parametrize("total", [1, 1.5], ids=["theorem 2", "theorem 3"])
def test_borrowing_more_pays_exactly_when_gamma_exceeds_the_rate(objective, mixes, total):
    before, after = (jax.vmap(objective)(factor * total * mixes) for factor in (1, 1.4))
    np.testing.assert_allclose(after - before, 0.4 * (before - RATE), atol=1e-15)
    assert 0 < np.mean(before > RATE) < 1


def test_equation_31_is_the_gradient(objective, mixes, port0):
    x = 2 * mixes
    pull = x @ port0.cov
    expected = port0.mean - RATE - K * pull / np.sqrt(np.sum(pull * x, axis=1, keepdims=True))
    np.testing.assert_allclose(jax.vmap(jax.grad(objective))(x), expected, atol=1e-14)


@pytest.mark.parametrize("method", ["gradient", "barrier"])
def test_separation(port0, method):
    grid = pj.sweep(port0, [0.05, 0.2, 0.45], [0, 0.03, 0.05, 0.1], [0, 0.5, 3], True, method)
    no_loan = grid.sel(rate=0, limit=0, drop=True)
    loan = (no_loan["gamma"] > grid["rate"]) * grid["limit"]
    assert abs(grid["loan"] - loan).max() < 1e-6
    assert abs(grid["weights"] / (1 + loan) - no_loan["weights"]).max() < 2e-4
    assert (
        abs(grid["gamma"] - no_loan["gamma"] - loan * (no_loan["gamma"] - grid["rate"])).max()
        < 2e-8
    )


def test_the_return_falls_below_gamma_with_probability_alpha(port0):
    alpha, draws = np.array([0.01, 0.2, 0.45]), 400_000
    best = pj.solve(port0, alpha, 0.03, 2)
    returns = np.random.default_rng(0).multivariate_normal(port0.mean, port0.cov, draws)
    below = np.mean(returns @ best.weights.T - 0.03 * best.loan < best.gamma, axis=0)
    assert np.all(np.abs(below - alpha) < 4 * np.sqrt(alpha * (1 - alpha) / draws))


def test_closed_form_for_identical_independent_assets():
    best = pj.solve(pj.Market(np.full(4, 0.2), 0.04 * np.eye(4)), 0.1, 0.01, 2)
    np.testing.assert_allclose(best.weights, 0.75)
    assert best.gamma == pytest.approx(3 * (0.2 + norm.ppf(0.1) * 0.1) - 0.02, abs=1e-14)
