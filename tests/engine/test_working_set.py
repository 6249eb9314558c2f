"""A solver that works on a few assets must give the answer, and the proof, of the whole market."""

import numpy as np
import pytest

import popl_jax as pj
from popl_jax._engine import plans, working_set
from popl_jax._engine.batching import run_batches
from popl_jax._engine.routes import direct, pilot as _pilot
from popl_jax._market import covariance, factors
from popl_jax._market.factors import Factors
from popl_jax._util import checks

from ..markets import KINDS, factored
from ..oracles import assert_consistent, assert_keeps, clarabel, clarabel_plan, random_points

pytestmark = pytest.mark.slow
ALPHA = np.array([0.05, 0.25, 0.45])
SOME_KINDS = "plain", "duplicates", "near_duplicates", "riskless", "low_rank", "unlike_volatilities"


@pytest.fixture
def widths(monkeypatch):
    """The size of each set that is solved on. Even the smallest work gets one."""
    seen = []

    def watched(placement, solve, *rest):
        seen.append(solve.__self__.working.assets.size)
        run_batches(placement, solve, *rest)

    monkeypatch.setattr(working_set, "run_batches", watched)
    monkeypatch.setattr(direct, "_LEAST_WORK", 0)
    monkeypatch.setattr(direct, "_USUAL_SET", 32)
    monkeypatch.setattr(plans, "_MANY_PLANS", 0)
    monkeypatch.setattr(plans, "_FIRST_WIDTHS", (32, 32))
    return seen


def drawn(kind, seed=0):
    mean, factor = KINDS[kind](np.random.default_rng(seed), 48)
    return pj.Market(mean, factor @ factor.T), factor


def worst_first(pilot, alpha):
    return -np.argsort(np.argsort(pilot._route.problem.mean)).astype(float)


@pytest.mark.parametrize("options", [{}, {"max_weight": 0.9, "deposit_rate": 0.0}])
@pytest.mark.parametrize("method", ["gradient", "barrier"])
def test_points_from_a_bad_first_set_are_clarabels(method, options, widths, monkeypatch):
    monkeypatch.setattr(_pilot.FrontierPilot, "scores", worst_first)
    for kind in SOME_KINDS:
        market, factor = drawn(kind)
        found = pj.solve(market, *(points := random_points(market, 4)), method, **options)
        assert_consistent(market, found, **options, rounding=1e-9)
        best, unit = clarabel(market, *points, **options, factor=factor), market.scale * 4
        assert (best - found.gamma <= found.gap + 2e-9 * unit).all(), kind
    assert widths.count(24) > 2 * len(SOME_KINDS) - 2


def test_a_set_that_cannot_grow_is_not_certified(widths, monkeypatch):
    market, _ = drawn("plain")
    monkeypatch.setattr(_pilot.FrontierPilot, "scores", worst_first)
    monkeypatch.setattr(working_set.Pricing, "of", lambda *_: None)
    with pytest.warns(pj.UncertifiedWarning):
        found = pj.solve(market, ALPHA, method="gradient")
    short = pj.solve(market, ALPHA).gamma - found.gamma
    assert not found.converged.any() and (short > 1e-3).all() and (found.gap >= short).all()


@pytest.mark.parametrize("method", ["gradient", "barrier"])
def test_the_pilot_finds_the_set_at_once_and_float32_keeps_its_proof(method, widths):
    market, _ = drawn("plain")
    found = pj.solve(market, ALPHA[1:], 0.02, 1, method, dtype="float32")
    best = pj.solve(market, ALPHA[1:], 0.02, 1).gamma
    assert widths == [24] and (best - found.gamma <= found.gap).all()


def test_a_market_that_holds_everything_takes_no_set(widths, monkeypatch):
    monkeypatch.delattr(_pilot.FrontierPilot, "scores")
    market = pj.Market(np.linspace(0.05, 0.051, 48), 0.01 + np.diag(np.linspace(0.02, 0.06, 48)))
    assert pj.solve(market, ALPHA[:2], method="gradient").weights.all() and widths == [48]


@pytest.mark.parametrize("cap", [None, 0.3])
def test_plans_sell_or_keep_what_is_outside_the_set(cap, widths, monkeypatch):
    monkeypatch.setattr(plans, "first_set", lambda x, *rest: working_set.first_set(-x, *rest))
    for seed, kind in enumerate(SOME_KINDS):
        rng, (market, _) = np.random.default_rng(seed), drawn(kind)
        markets = [
            pj.Market(market.mean * rng.uniform(0.5, 1.5, 48), market.cov * x) for x in (1, 2, 0.5)
        ]
        held, cost = rng.dirichlet(np.ones(48)), market.scale * rng.choice([0, 0.003, 0.03], 48)
        cost, rate = cost.clip(max=1), 0.05 * market.scale
        found = pj.plan(markets, 0.3, rate, 1, held, cost, max_weight=cap)
        best = clarabel_plan(markets, 0.3, np.full(3, rate), 1, held, cost, cap)
        assert found.gamma == pytest.approx(best, abs=4e-7 * market.scale), kind
        np.testing.assert_allclose(found.trades, np.diff(found.weights, 1, 0, held[None]))
        np.testing.assert_allclose(found.cost, np.abs(found.trades) @ cost, atol=1e-12)
    assert len(widths) > len(SOME_KINDS) and set(widths) == {32}


def test_plans_under_rules(widths, monkeypatch):
    groups, (market, _) = {"a": (range(10), 0.3, 0.5)}, drawn("plain")
    rules = pj.Constraints(min_share={"asset48": 0.01}, max_share=0.2, groups=groups)
    found = pj.plan([market] * 3, 0.4, 0.02, 1, cost=0.001, constraints=rules)
    assert widths[-1] == 32 and found.weights[:, -1].min() > 0.01
    assert_keeps(found.weights / (1 + found.loan[:, None]), 0, 0.2 + 1e-12, groups)
    one_period = pj.solve(market.scaled(3), 0.4, 0.06, 1, constraints=rules)
    assert found.gamma == pytest.approx(one_period.gamma, abs=1e-7)


def test_the_root_of_a_factor_market_is_that_of_its_matrix():
    _, loadings, specific = factored(600)
    loadings[0], specific[0], specific[1] = 0, 0, 1e-7
    risk = Factors(loadings, specific)
    root = factors.root_of(risk)
    assert not isinstance(root, np.ndarray)
    np.testing.assert_allclose(root @ np.eye(600), covariance.root(risk.matrix), atol=1e-12)


def test_large_scenarios_and_folds_are_the_markets_that_they_stand_for():
    market = pj.Market.from_factors(*factored(600))
    dense, rng = pj.Market(market.mean, market.cov), np.random.default_rng(0)
    returns = rng.multivariate_normal(market.mean, market.cov, 40, method="cholesky")
    for make in (
        lambda x: pj.Scenarios.shocks(x, -0.001, 1.5, [-0.4, 0.3]),
        lambda x: pj.Scenarios.estimation_error(x, 700, 2).scaled(1.05),
    ):
        found = pj.stress(market, {"any": 0.0}, make(market), ALPHA)
        for i, scenario in enumerate(make(dense)):
            np.testing.assert_allclose(make(market)[i].cov, scenario.cov, atol=1e-13)
            whole = pj.solve(pj.Market(scenario.mean, scenario.cov), ALPHA)
            np.testing.assert_allclose(found["ceiling"][i], whole.gamma, atol=1e-10)

    def own(rows):
        estimate = pj.Market.from_returns(rows, estimator="shrunk")
        return estimate.mean, estimate.cov

    ceilings = (pj.calibrate(returns, ALPHA, estimator=x).ceiling for x in ("shrunk", own))
    np.testing.assert_allclose(*ceilings, atol=1e-9)


def test_no_square_matrix_is_formed_for_caps_plans_scenarios_or_calibration(monkeypatch):
    monkeypatch.delattr(Factors, "matrix")
    mean, loadings, specific = factored(n := 9000)
    market, rng = pj.Market.from_factors(mean, loadings, specific), np.random.default_rng(0)
    returns = rng.normal(size=(40, 5)) @ loadings.T + rng.normal(mean, specific**0.5, (40, n))
    capped = pj.solve(market, ALPHA[1:], 0.001, 0, max_weight=0.05)
    assert pj.plan([market] * 3, 0.4, cost=0.001).converged
    for scenarios in (
        pj.Scenarios.shocks(market, correlation_shift=[-0.3, 0.3]),
        pj.Scenarios.bootstrap(returns, 2, shrinkage=True),
    ):
        assert pj.stress(market, {"any": 0.0}, scenarios, 0.4)["converged"].all()
    with pytest.warns(pj.DataWarning, match="singular"):
        pj.stress(market, {"any": 0.0}, pj.Scenarios.estimation_error(market, 60, 2), 0.4)
    assert pj.calibrate(returns, 0.4, shrinkage=True).converged
    shares = pj.solve(market, ALPHA[1:], constraints=pj.Constraints(max_share=0.05))
    np.testing.assert_allclose(capped.gamma, shares.gamma, atol=1e-9)


def test_only_the_frontier_is_refused_a_set_too_large_for_it(monkeypatch):
    monkeypatch.setattr(checks, "_free_memory", lambda: 10**8)
    even = pj.Market(np.linspace(0.05, 0.051, 1500), 0.01 + 0.04 * np.eye(1500))
    with pytest.raises(pj.InputError, match="A portfolio of so many assets"):
        pj.solve(even, 0.05)
    assert working_set.WorkingSet.best(np.zeros(1500), 1500).is_whole
