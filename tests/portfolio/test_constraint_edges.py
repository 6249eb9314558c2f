"""Rules at the edge of what rounding allows, and derivatives where several bounds meet."""

import jax
import numpy as np
import pytest

import popl_jax as pj

from ..markets import KINDS
from ..oracles import assert_keeps, clarabel_ruled, random_rules

ALPHA = np.linspace(0.05, 0.45, 9)


@pytest.mark.parametrize("groups", [{}, {"a": ([0, 2], 0.1, 0.45), "b": ([1, 2, 3], 0.3, 0.5)}])
def test_twins_tied_for_the_best_mean(groups):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        factor, mean = rng.normal(0, 0.05, (7, 10)), rng.normal(0.06, 0.02, 7)
        factor[1], mean[:2] = factor[0] + rng.normal(0, 3e-5, 10), mean.max() + 0.01
        market = pj.Market(mean, factor @ factor.T)
        found = pj.solve(market, ALPHA, constraints=pj.Constraints(max_share=0.4, groups=groups))
        assert found.converged.all()
        assert_keeps(found.weights, 0, 0.4, groups)
        if seed < 5:
            best = clarabel_ruled(market, factor, ALPHA, 0, 0.4, groups)
            np.testing.assert_allclose(found.gamma, best, atol=1e-8)


@pytest.mark.parametrize(
    "rules",
    [
        lambda third: {"max_assets": 3, "max_share": third},
        lambda third: {"sectors": list("abcc"), "max_sector": third},
        lambda third: {"sectors": list("abcd"), "max_sector": third, "max_assets": 3},
    ],
)
@pytest.mark.slow
def test_thirds_that_fall_short_are_refused_and_the_fix_works(port0, rules):
    with pytest.raises(pj.InputError, match=r"because of rounding.*0\.3334"):
        pj.solve(port0, 0.2, constraints=pj.Constraints(**rules(0.33333333)))
    for third in (0.3334, 1 / 3):
        assert pj.solve(port0, 0.2, constraints=pj.Constraints(**rules(third))).converged


@pytest.mark.slow
@pytest.mark.parametrize("cap", [None, 0.4, 0.05])
def test_a_wide_market_with_a_perfect_hedge(cap):
    from scipy.optimize import linprog

    rng, n = np.random.default_rng(0), 20_000
    mean, loadings = rng.normal(0.06, 0.03, n), rng.normal(0, 0.1, (n, 5))
    market = pj.Market.from_factors(mean, loadings, 0.0)
    found = pj.solve(market, [0.05, 0.3], constraints=pj.Constraints(max_share=cap))
    sums = {"A_eq": [np.ones(n), *loadings.T], "b_eq": np.eye(6)[0]}
    hedge = linprog(-mean, **sums, bounds=(0, cap), options={"presolve": False})
    np.testing.assert_allclose(found.gamma, -hedge.fun, atol=1e-8)


def assert_one_sided(function, point, step, accuracy):
    slope, here = jax.jacfwd(function)(point), function(point)
    sides = [(function(point + h) - here) / h for h in (step, -step)]
    assert np.nanmin([np.abs(slope - side).max() for side in sides]) < accuracy


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.0, 1.0])
@pytest.mark.parametrize("rule", ["max_share", "max_weight"])
def test_caps_that_fill_the_budget(port0, x64, rule, limit):
    def numbers(cap):
        rules = {"constraints": pj.Constraints(max_share=cap)}
        rules = rules if rule == "max_share" else {rule: cap, "tol": 1e-12}
        found = pj.core.solve(port0.mean, port0.cov, 0.49, 0.01, limit, **rules)
        return jax.numpy.append(found.gamma, found.weights)

    assert_one_sided(numbers, 0.5, 1e-5, 1e-4)


@pytest.mark.slow
def test_caps_among_other_degenerate_rules(x64):
    @jax.jit
    def gamma(upper, mean, cov, lower, masks, least, most):
        groups = dict(enumerate(zip(masks, least, most, strict=True)))
        rules = pj.Constraints(min_share=lower, max_share=upper, groups=groups)
        return pj.core.solve(mean, cov, 0.48, constraints=rules).gamma

    slopes = jax.jit(jax.grad(gamma))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        (mean, factor), (lower, upper, groups) = KINDS["plain"](rng, 8), random_rules(rng, 8)
        masks = np.array([np.isin(range(8), assets) for assets, *_ in groups.values()])
        rest = mean, factor @ factor.T, lower, masks, *np.array([x[1:] for x in groups.values()]).T
        looser = (gamma(upper + 1e-7, *rest) - gamma(upper, *rest)) / 1e-7
        assert abs(slopes(upper, *rest).sum() - looser) < 1e-5
