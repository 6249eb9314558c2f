import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import norm

import popl_jax as pj

from ..markets import KINDS
from ..oracles import clarabel, optimum


@pytest.mark.parametrize("number", range(1, 6))
@pytest.mark.slow
def test_markowitz_matches_the_published_frontiers(orlib, real_market, number):
    mean, variance = np.loadtxt(orlib(f"portef{number}")).T
    found = pj.markowitz(real_market(f"port{number}"), mean)
    assert found.converged.sum() == 2000
    np.testing.assert_allclose(found.volatility**2, variance, atol=2e-9, rtol=0)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "extreme_scale"])
@pytest.mark.parametrize(("rate", "limit"), [(0.03, 2), (0.5, 1), (0, 0)])
@pytest.mark.slow
def test_models_agree_with_cvxpy(kind, rate, limit):
    mean, factor = KINDS[kind](np.random.default_rng(1), 12)
    market = pj.Market(mean, factor @ factor.T)
    x = cp.Variable(12, nonneg=True)
    band = [cp.sum(x) >= 1, cp.sum(x) <= 1 + limit]
    gain, variance = mean @ x - rate * (cp.sum(x) - 1), cp.sum_squares(factor.T @ x)
    top = mean.max() + limit * max(mean.max() - rate, 0)
    targets = top - np.array([1e-4, 0.2, 0.5, 0.8, 1.5]) * abs(top)

    least = [optimum(cp.Problem(cp.Minimize(variance), [*band, gain >= t])) for t in targets]
    found = pj.markowitz(market, targets, rate, limit)
    np.testing.assert_allclose(
        found.volatility**2, least, atol=1e-8 * (market.scale * (1 + limit)) ** 2
    )
    assert np.all(found.weights @ mean - rate * found.loan >= targets - 1e-12)

    weights = np.array([0, 0.05, 0.3, 0.7, 0.97, 1])
    best = [optimum(cp.Problem(cp.Minimize(w * variance - (1 - w) * gain), band)) for w in weights]
    found = pj.mean_variance(market, weights, rate, limit)
    reached = weights * found.volatility**2 - (1 - weights) * found.expected_return
    np.testing.assert_allclose(reached, best, atol=1e-8)

    found = pj.roy(market, targets, rate, limit)
    risky = found.alpha > 1e-12
    promised = clarabel(market, found.alpha[risky], rate, limit, factor=factor)
    np.testing.assert_allclose(promised, targets[risky], atol=1e-7)
    assert np.all(
        found.expected_return + norm.ppf(1e-12) * found.volatility >= targets - 1e-9, where=~risky
    )


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "near_duplicates"])
def test_models_are_certified_from_end_to_end_of_the_frontier(kind):
    for seed in range(45):
        mean, factor = KINDS[kind](np.random.default_rng(seed), 12)
        market, rate, limit = pj.Market(mean, factor @ factor.T), 0.03, np.array([[0], [2]])
        top = mean.max() + limit * max(mean.max() - rate, 0)
        targets = top - np.array([0, 1e-9, 1e-4, 0.2, 0.5, 1.5]) * abs(top)
        assert pj.markowitz(market, targets, rate, limit).converged.all()
        assert pj.roy(market, targets[:, 1:], rate, limit).converged.all()
        assert pj.mean_variance(market, [0, 1e-9, 0.3, 0.97, 1], rate, limit).converged.all()


def test_roy_inverts_solve(port0):
    alpha, rate = np.linspace(0.001, 0.499, 30), np.array([[0], [0.03], [0.2]])
    best = pj.solve(port0, alpha, rate, 2)
    back = pj.roy(port0, best.gamma, rate, 2)
    np.testing.assert_allclose(back.alpha, best.alpha, rtol=1e-9)
    np.testing.assert_allclose(back.weights, best.weights, atol=1e-9)


def test_a_tie_for_the_best_mean_takes_the_least_variance():
    market = pj.Market([0.1, 0.1, 0.05, 0.0], np.diag([0.01, 0.03, 0.01, 0.01]))
    for found in (pj.markowitz(market, 0.1), pj.mean_variance(market, 0)):
        np.testing.assert_allclose(found.weights, [0.75, 0.25, 0, 0], atol=1e-12)


@pytest.mark.parametrize("model", [pj.markowitz, pj.roy])
def test_a_target_out_of_reach_is_marked(port0, model):
    with pytest.warns(pj.UnreachableWarning, match=r"1 of 2 targets.* 0\.18"):
        found = model(port0, [0.1, 0.19], 0.03, 2)
    assert found.reachable.tolist() == found.converged.tolist() == [True, False]
    assert np.isnan(found.weights).any(axis=1).tolist() == [False, True]


def test_risk_aversion_is_a_fraction(port0):
    with pytest.raises(pj.InputError, match="risk_aversion = 3"):
        pj.mean_variance(port0, 3)
