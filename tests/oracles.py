"""Answers from code that is not ours."""

import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy.stats import norm

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parents[1]


def factor_of(cov):
    values, vectors = np.linalg.eigh(cov)
    keep = values > 1e-14 * values[-1]
    return vectors[:, keep] * np.sqrt(values[keep])


def optimum(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # "almost solved" at these tolerances
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def clarabel(market, alpha, rate, limit, max_weight=None, deposit_rate=None, factor=None):
    """The optimal γ at each point."""
    scale = market.scale
    factor = (factor_of(market.cov) if factor is None else factor) / scale
    x, loan = cp.Variable(len(market), nonneg=True), cp.Variable(nonneg=True)
    k, cost, most = (cp.Parameter(nonneg=True) for _ in range(3))
    deposit = 0 if deposit_rate is None else cp.Variable(nonneg=True)
    gamma = market.mean / scale @ x - cost * loan + (deposit_rate or 0) / scale * deposit
    bounds = [cp.sum(x) + deposit == 1 + loan, loan <= most]
    bounds += [] if max_weight is None else [x <= max_weight]
    problem = cp.Problem(cp.Maximize(gamma - k * cp.norm(factor.T @ x)), bounds)

    def one(alpha, rate, limit):
        k.value, cost.value, most.value = -norm.ppf(alpha), rate / scale, limit
        return scale * optimum(problem)

    return np.array([one(*point) for point in np.broadcast(alpha, rate, limit)])


def random_points(market, count, seed=0):
    rng = np.random.default_rng(seed)
    rate = rng.uniform(0, 0.8, count) ** 2 * np.abs(market.mean).max()
    return rng.uniform(0.01, 0.49, count), rate, rng.choice([0, 0.5, 2, 3, 10], count)


def assert_consistent(market, solution, max_weight=np.inf, deposit_rate=None, rounding=1e-12):
    """The weights are feasible, and every field follows from them."""
    x, unit = solution.weights, market.scale * (1 + solution.limit)
    loan = x.sum(axis=-1) - 1
    assert np.all((x >= 0) & (x <= max_weight))
    assert np.all(loan >= (0 if deposit_rate is None else -1) - 1e-12)
    assert np.all(loan <= solution.limit + 1e-12)
    np.testing.assert_allclose(solution.loan, loan, atol=1e-11)
    mean = x @ market.mean - np.where(loan > 0, solution.rate, deposit_rate or 0) * loan
    variance = np.sum(x @ market.cov * x, axis=-1)
    assert np.all(np.abs(solution.expected_return - mean) <= rounding * unit)
    assert np.all(np.abs(solution.volatility**2 - variance) <= rounding * unit**2)
    gamma = mean + norm.ppf(solution.alpha) * solution.volatility
    assert np.all(np.abs(solution.gamma - gamma) <= rounding * unit)


def ruled(mean, lower, upper, groups):
    """CVXPY's variable for a mix, and its rules."""
    w = cp.Variable(len(mean))
    rules = [cp.sum(w) == 1, w >= lower, w <= upper]
    for assets, least, most in groups.values():
        rules += [cp.sum(w[assets]) >= least, cp.sum(w[assets]) <= most]
    return w, rules


def clarabel_ruled(market, factor, alpha, lower=0, upper=1, groups=None):
    w, rules = ruled(market.mean, lower, upper, groups or {})
    k = cp.Parameter(nonneg=True)
    gamma = (market.mean @ w) / market.scale - k * cp.norm(factor.T / market.scale @ w)
    problem, found = cp.Problem(cp.Maximize(gamma), rules), []
    for k.value in -norm.ppf(np.ravel(alpha)):
        found.append(market.scale * optimum(problem))
    return np.array(found)


def random_rules(rng, n):
    """Bounds and overlapping groups that one mix keeps. Round numbers make degenerate vertices."""
    mix = rng.multinomial(20, rng.dirichlet(np.ones(n))) / 20
    lower = mix * rng.choice([0, 0, 0, 0.5, 1], n)
    upper = np.minimum(mix + rng.choice([0, 0.05, 0.1, 0.25, 1], n), 1)
    groups = {}
    for i in range(3):
        assets = rng.choice(n, rng.integers(1, n + 1), replace=False).tolist()
        below, above = rng.choice([0, 0.05, 0.1, 1], 2)
        groups[f"g{i}"] = (
            assets,
            np.clip(mix[assets].sum() - below, 0, 1),
            min(mix[assets].sum() + above, 1),
        )
    return lower, upper, groups


def assert_keeps(weights, lower, upper, groups):
    assert np.all((weights >= lower) & (weights <= upper))
    np.testing.assert_allclose(weights.sum(axis=-1), 1, atol=1e-11)
    for assets, least, most in groups.values():
        assert np.all(
            np.abs(weights[..., assets].sum(axis=-1) - (least + most) / 2)
            <= (most - least) / 2 + 1e-11
        )


def clarabel_plan(markets, alpha, rates, limit, holdings, cost, cap=None):
    scale, x = markets[0].scale, cp.Variable((len(markets), len(markets[0])), nonneg=True)
    loan = cp.sum(x, axis=1) - 1
    trades = [x[t] - (x[t - 1] if t else holdings) for t in range(holdings is None, len(markets))]
    mean = sum(m.mean @ x[t] for t, m in enumerate(markets)) - rates @ loan
    mean -= sum(cp.sum(cp.multiply(cost, cp.abs(trade))) for trade in trades)
    risk = cp.hstack(
        [0, *(factor_of(m.cov).T / scale @ x[t] for t, m in enumerate(markets) if m.cov.any())]
    )
    rules = [loan >= 0, loan <= limit] + ([] if cap is None else [x <= cap])
    return scale * optimum(
        cp.Problem(cp.Maximize(mean / scale + norm.ppf(alpha) * cp.norm(risk)), rules)
    )
