import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import popl_jax as pj

from ..oracles import clarabel, optimum

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "alpha", "rate"), [("port0", 0.2, 0.02), ("port0", 0.49, 0), ("port2", 0.45, 0.001)]
)
def test_for_means_alone_the_size_is_the_best_sharpe_ratio_minus_k(real_market, name, alpha, rate):
    market = real_market(name)
    y = cp.Variable(len(market), nonneg=True)
    risk = cp.norm(np.linalg.cholesky(market.cov).T @ y)
    sharpe = optimum(cp.Problem(cp.Maximize((market.mean - rate) @ y), [risk <= 1]))
    point = pj.breaking_point(market, alpha, rate, shock="mean")
    assert point.confirmed
    assert point.size == pytest.approx(sharpe + norm.ppf(alpha), abs=1e-5)
    shift = point.mean_shift
    assert np.sqrt(shift @ np.linalg.solve(market.cov, shift)) == pytest.approx(point.size)


def test_a_joint_shock_is_smaller_and_matches_slsqp(port0):
    points = {
        shock: pj.breaking_point(port0, 0.2, 0.02, shock)
        for shock in ("both", "mean", "volatility")
    }
    for point in points.values():
        assert 0.02 - 1e-7 < clarabel(point.market, 0.2, 0, 0)[0] < 0.02
    assert points["both"].size < min(points["mean"].size, points["volatility"].size)

    correlation = port0.cov / np.outer(port0.volatility, port0.volatility)
    of_means, of_risks = np.linalg.cholesky(port0.cov), np.linalg.cholesky(correlation**2 / 2)

    def room(step):
        factor = np.exp(of_risks @ step[4:])
        shocked = pj.Market(port0.mean + of_means @ step[:4], port0.cov * np.outer(factor, factor))
        return 50 * (0.02 - pj.solve(shocked, 0.2).gamma)

    best = minimize(
        lambda s: s @ s, np.zeros(8), constraints={"type": "ineq", "fun": room}, tol=1e-10
    )
    assert points["both"].size == pytest.approx(np.sqrt(best.fun), abs=1e-5)


def test_already_broken_and_unbreakable(port0):
    broken = pj.breaking_point(port0, 0.05, 0.03)
    assert (broken.size, broken.confirmed) == (0, True)
    cash = pj.Market([0.03, 0.06, 0.07, 0.08], np.diag([0, 0.04, 0.04, 0.04]))
    assert pj.breaking_point(cash, 0.4, 0.02).size == np.inf
    assert pj.breaking_point(cash, 0.45, 0.035).confirmed
