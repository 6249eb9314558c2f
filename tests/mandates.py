"""Random mandates, and the same rules written out for CVXPY."""

import cvxpy as cp
import numpy as np
from scipy.stats import norm

from .oracles import factor_of, optimum


def random_mandate(rng, factor, tight=False):
    """Arguments of `Constraints` that one mix keeps; if `tight`, with almost no room."""
    n = len(factor)
    mix = rng.dirichlet(np.ones(n)) * 1.4 - rng.dirichlet(np.ones(n)) * 0.4
    room = lambda: rng.choice([1e-6, 1e-4]) if tight else rng.choice([0.01, 0.1, 0.5])  # noqa: E731
    benchmark, previous = rng.dirichlet(np.ones(n), 2)
    members, (beta, score) = list(range(n // 2)), rng.normal(size=(2, n))
    error = np.linalg.norm((mix - benchmark) @ factor)
    return {
        "min_share": np.minimum(mix - rng.choice([0.01, 0.3], n), -0.01),
        "max_share": np.maximum(mix, 0) + rng.choice([0.01, 0.5], n),
        "max_short": -mix.clip(max=0).sum() + room(),
        "groups": {"first": (members, mix[members].sum() - room(), mix[members].sum() + room())},
        "linear": {
            "beta": (beta, beta @ mix - room(), beta @ mix + room()),
            "score": (score, score @ mix - room(), None),
        },
        "benchmark": benchmark,
        "max_tracking_error": error * (1 + room()) + 1e-6 * np.abs(factor).max(),
        "previous": previous,
        "max_turnover": np.abs(mix - previous).sum() / 2 + room(),
    }


def without(given, *clauses):
    beside = {"max_tracking_error": "benchmark", "max_turnover": "previous"}
    return {k: x for k, x in given.items() if k not in {*clauses, *map(beside.get, clauses)}}


def rules_for(x, total, given, factor):
    """On holdings x that add up to `total`."""
    lowest = given.get("min_share", -given.get("max_short", 0))
    rules = [cp.sum(x) == total, x >= lowest * total]
    if "max_share" in given:
        rules += [x <= given["max_share"] * total]
    if "max_short" in given:
        rules += [cp.sum(cp.neg(x)) <= given["max_short"] * total]
    sums = [(cp.sum(x[assets]), *ends) for assets, *ends in given.get("groups", {}).values()]
    for value, least, most in sums + [(a @ x, *e) for a, *e in given.get("linear", {}).values()]:
        rules += [] if least is None else [value >= least * total]
        rules += [] if most is None else [value <= most * total]
    if "benchmark" in given:
        most = given["max_tracking_error"]
        rules += [cp.norm((x - given["benchmark"] * total) @ factor / most) <= total]
    if "previous" in given:
        rules += [cp.norm1(x - given["previous"] * total) / 2 <= given["max_turnover"] * total]
    return rules


def portfolio(market, given, rate=0, limit=0, fee=0, max_weight=None, deposit_rate=None):
    """The holdings, their net mean and their volatility in the market's scale, and the rules."""
    factor = factor_of(market.cov) if market.cov.any() else np.zeros((len(market), 1))
    x, loan = cp.Variable(len(market)), cp.Variable(nonneg=True)
    deposit = 0 if deposit_rate is None else cp.Variable(nonneg=True)
    rules = [loan <= limit, *rules_for(x, 1 + loan - deposit, given, factor)]
    rules += [] if max_weight is None else [cp.abs(x) <= max_weight]
    rules += [] if deposit_rate is None else [deposit <= 1]
    mean = market.mean @ x - rate * loan + (deposit_rate or 0) * deposit
    mean -= cp.sum(cp.multiply(fee, cp.neg(x)))
    return x, mean / market.scale, cp.norm(x @ factor / market.scale), rules


def best_gamma(market, alpha, given, returns=None, **terms):
    """With `returns`, the mean of their worst α."""
    x, mean, risk, rules = portfolio(market, given, **terms)
    if returns is None:
        gamma = mean + norm.ppf(alpha) * risk
    else:
        level, surprise = cp.Variable(), (returns - returns.mean(axis=0)) / market.scale @ x
        gamma = mean + level - cp.sum(cp.pos(level - surprise)) / (alpha * len(returns))
    return market.scale * optimum(cp.Problem(cp.Maximize(gamma), rules))


def assert_kept(weights, given, market, within=1e-9):
    x = cp.Variable(len(weights))
    x.value = weights
    for rule in rules_for(x, weights.sum(), given, factor_of(market.cov)):
        allowed = within + 2e-9 * market.scale / given.get("max_tracking_error", np.inf)
        assert np.max(rule.violation()) <= allowed * max(weights.sum(), 1), rule
