import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import norm

import popl_jax as pj
from popl_jax._engine.routes import cvar

from ..oracles import DATA

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:At alpha .* the tail is only")]
ALPHA = np.array([0.013, 0.1, 0.25, 0.49])


def by_highs(returns, alpha, chances=None, rate=0.0, limit=0.0, target=None, shares=None):
    """The primal program, in holdings, level and shortfalls. `shares` are rows with A·x ≤ 0."""
    (count, n), scale = returns.shape, np.abs(returns).max()
    chances = np.full(count, 1 / count) if chances is None else chances
    ones, net = np.ones((1, n)), (returns - rate) / scale
    rows, bounds = [ones, -ones], [1 + limit, -1]
    if target is not None:
        rows, bounds = [*rows, -chances[None] @ net], [*bounds, (rate - target) / scale]
    if shares is not None:
        rows, bounds = [*rows, shares], [*bounds, *np.zeros(len(shares))]
    matrix = sparse.bmat(
        [[np.vstack(rows), None, None], [-net, np.ones((count, 1)), -sparse.eye(count)]]
    )
    found = linprog(
        np.concatenate([np.zeros(n), [-1], chances / alpha]),
        matrix,
        np.append(bounds, np.zeros(count)),
        bounds=[(0, None)] * n + [(None, None)] + [(0, None)] * count,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return rate - scale * found.fun


def tail_mean(earned, alpha, chances=None):
    chances = np.full(earned.size, 1 / earned.size) if chances is None else chances
    order = np.argsort(earned)
    return earned[order] @ np.diff(np.minimum(np.cumsum(chances[order]), alpha), prepend=0) / alpha


def drawn(count=500, n=12, seed=0):
    draw = np.random.default_rng(seed)
    common = draw.standard_t(3, (count, 1)) * draw.uniform(0, 0.03, n)
    return draw.uniform(0.005, 0.05, n) + common + draw.standard_t(4, (count, n)) * 0.03


def check(returns, chances=None, alpha=ALPHA, **options):
    market = pj.Market.from_scenarios(returns, chances)
    shares = options.pop("shares", None)
    best = pj.solve(market, alpha, risk="cvar", **options)
    assert best.converged.all() and best.weights.min() >= 0
    np.testing.assert_allclose(best.weights.sum(axis=1), 1, atol=1e-11)
    for share, mix, gamma, gap in zip(alpha, best.weights, best.gamma, best.gap, strict=True):
        truth = by_highs(returns, share, chances, shares=shares)
        assert gamma - 1e-10 <= truth <= gamma + gap + 1e-10
        assert tail_mean(returns @ mix, share, chances) == pytest.approx(gamma, abs=1e-9)
    return best


def odd_chances(seed):
    chances = np.random.default_rng(seed).exponential(size=500) ** 3 * (np.arange(500) % 3 > 0)
    return chances / chances.sum()


KINDS = {
    "plain": lambda x: (x,),
    "tied": lambda x: (x.round(2) // 0.02 * 0.02,),
    "repeated": lambda x: (x[np.arange(500) % 20],),
    "twin assets": lambda x: (x[:, np.arange(12) % 6],),
    "riskless": lambda x: (np.where(np.arange(12) == 3, 0.004, x),),
    "perfect hedge": lambda x: (np.column_stack([x[:, 1:], 0.03 - x[:, 1]]),),
    "zero and uneven chances": lambda x: (x, odd_chances(0)),
    "fewer scenarios than assets": lambda x: (x[:7],),
    "one scenario": lambda x: (x[:1],),
    "all alike": lambda x: (0 * x + 0.01,),
}


@pytest.mark.parametrize("kind", KINDS)
def test_degenerate_scenarios_against_highs(kind):
    for seed in range(2):
        check(*KINDS[kind](drawn(seed=seed)))


@pytest.mark.parametrize("name", ["DowJones.csv", "FTSE100.csv"])
@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
def test_real_histories_against_highs(name, public_file):
    best = check(pj.load_returns(public_file(name)).to_numpy(), alpha=ALPHA[:3])
    assert ((best.weights == 0) | (best.weights > 1e-7)).all()


RULES = pj.Constraints(
    max_share=0.3,
    min_share={0: 0.05},
    groups={"some": ([1, 2, 3], 0.4, 0.4), "more": ([3, 4], 0, 0.1)},
)
_SOME, _MORE = (np.isin(range(12), x) for x in ([1, 2, 3], [3, 4]))
SHARES = np.vstack([np.eye(12) - 0.3, 0.05 - np.eye(12)[0], _SOME - 0.4, 0.4 - _SOME, _MORE - 0.1])


def test_bounds_groups_a_loan_and_a_deposit():
    check(drawn(), constraints=RULES, shares=SHARES)
    check(drawn(), constraints=pj.Constraints(max_share=1 / 12), shares=np.eye(12) - 1 / 12)
    market = pj.Market.from_scenarios(drawn())
    best = pj.solve(market, ALPHA, 0.005, 2, risk="cvar", deposit_rate=0.0)
    assert best.loan[[0, -1]].tolist() == [-1, 2] and best.gamma[0] == 0
    assert best.gamma[-1] == pytest.approx(by_highs(drawn(), 0.49, None, 0.005, 2), abs=1e-9)
    single = pj.solve(market, ALPHA, risk="cvar", dtype="float32")
    assert single.converged.all() and single.gamma.dtype == np.float32


@pytest.mark.parametrize(("rules", "shares"), [(None, None), (RULES, SHARES)])
def test_the_frontier_of_mean_and_cvar(rules, shares):
    market = pj.Market.from_scenarios(returns := drawn())
    targets = np.array([0, 0.035, 0.045, market.mean.max(), 0.06, 0.2])
    with pytest.warns(pj.UnreachableWarning):
        found = pj.mean_cvar(market, 0.1, targets, 0.01, [[0], [1]], constraints=rules)
    assert (found.converged == found.reachable).all() and 5 <= found.reachable.sum() < 12
    for i, j in np.argwhere(found.reachable):
        truth = by_highs(returns, 0.1, None, 0.01, i, targets[j], shares)
        assert found.gamma[i, j] == pytest.approx(truth, abs=2e-9)
        assert found.expected_return[i, j] >= targets[j] - 1e-11


def test_the_frontiers_far_end_with_a_loan_that_is_far_too_dear():
    market = pj.Market.from_scenarios(drawn(seed=6) / 1000)
    found = pj.mean_cvar(market, 0.1, market.mean.max(), 0.01, [0, 1])
    assert found.converged.all() and (found.weights[:, market.mean.argmax()] > 1 - 1e-9).all()


def test_a_normal_market_has_the_closed_form(port0):
    k = norm.pdf(norm.ppf(ALPHA)) / ALPHA
    best, same = (
        pj.solve(port0, ALPHA, 0.01, 1, risk="cvar"),
        pj.solve(port0, norm.cdf(-k), 0.01, 1),
    )
    np.testing.assert_allclose(best.gamma, best.expected_return - k * best.volatility)
    np.testing.assert_allclose(best.weights, same.weights, atol=1e-10)
    found, least = pj.mean_cvar(port0, 0.1, [0, 0.075]), pj.markowitz(port0, 0.075)
    free = pj.solve(port0, 0.1, risk="cvar").gamma
    np.testing.assert_allclose(found.gamma, [free, 0.075 - k[1] * least.volatility])
    assert found.converged.all()


def test_the_lenders_loss_comes_from_the_scenarios():
    returns = drawn() + 0.04
    returns[:3] = -0.4
    market, terms = pj.Market.from_scenarios(returns), {"limit": 5, "funding_rate": 0.01}
    decision = pj.decide_rate(market, [0.3, 0.45], risk="cvar", **terms)

    def profit(rate):
        repaid = np.minimum(6 * (1 + returns @ decision.weights.T), 5 * (1 + rate))
        return repaid.mean(axis=0) - 5 * 1.01

    np.testing.assert_allclose(profit(decision.floor), 0, atol=1e-12)
    np.testing.assert_allclose(profit(decision.rate), decision.lender_gain)
    assert (decision.floor > 0.0115).all()
    posted = pj.post_rate(market, [0.3, 0.45], risk="cvar", **terms)
    assert posted.lender_gain == pytest.approx((profit(posted.rate) * posted.borrows).mean())


def test_a_backtest_solves_each_window_on_its_own_scenarios():
    returns = drawn(520)
    policies = {"one": pj.policies.Posted()}
    found = pj.backtest(returns, [0.1, 0.4], 500, policies, 2, 0.001, risk="cvar")
    third = pj.Market.from_scenarios(returns[2:502])
    posted = pj.post_rate(third, [0.1, 0.4], limit=2, funding_rate=0.001, risk="cvar")
    np.testing.assert_allclose(found["ceiling"][2], posted.ceiling)
    np.testing.assert_allclose(found["rate"][0, 2], posted.rate)
    quantile = np.sort(returns[2:502] @ posted.weights[1])[199]
    assert found["value_at_risk"][2, 1] == pytest.approx(quantile)
    assert (found["breach"] == (found["mix_return"] < found["value_at_risk"])).all()
    assert found["tail_return"][0] == pytest.approx(np.sort(found["mix_return"][:, 0])[:2].mean())


def test_a_sweep_into_a_store_orders_and_a_plot(tmp_path):
    market = pj.Market.from_scenarios(returns := drawn())
    grid = pj.sweep(market, ALPHA, 0.005, [0, 2], risk="cvar", store=tmp_path, chunk_size=2)
    best = pj.solve(market, ALPHA[:, None], 0.005, [0, 2], risk="cvar")
    xr.testing.assert_allclose(grid["gamma"][:, 0], grid["gamma"][:, 0].copy(data=best.gamma))
    with pytest.raises(pj.InputError, match="different inputs"):
        pj.sweep(market, ALPHA, 0.005, [0, 2], store=tmp_path)
    one = pj.solve(market, 0.1, risk="cvar")
    orders = one.orders(1e5, np.full(12, 37.0))
    bought = returns[:, [market.names.index(x) for x in orders.names]] @ orders.amounts / 1e5
    assert orders.gamma == pytest.approx(tail_mean(bought, 0.1))
    marks = [line.get_xdata()[0] for line in pj.plots.outcomes(one).lines]
    assert marks == pytest.approx([np.sort(returns @ one.weights)[49], float(one.gamma)])
    pyplot.close("all")


@pytest.mark.usefixtures("x64")
def test_core_under_vmap_and_its_derivatives():
    returns, point = drawn(200, 5), (0.437, 0.001, 1.5)

    def gamma(returns, alpha, rate, limit):
        return pj.core.solve_cvar(returns, alpha, rate, limit).gamma

    alphas = np.array([point[0], 0.1, 0.7])
    slope = jax.value_and_grad(gamma, (0, 1, 2, 3))
    values, slopes = jax.jit(jax.vmap(slope, (None, 0, None, None)))(returns, alphas, *point[1:])
    truth = by_highs(returns, point[0], None, *point[1:])
    assert values[0] == pytest.approx(truth, abs=1e-9) and np.isnan(values[2])
    moves = np.random.default_rng(0).normal(size=returns.shape), 1, 1, 1
    for i, move in enumerate(moves):
        moved = [x + 1e-6 * move if i == j else x for j, x in enumerate((returns, *point))]
        change = (by_highs(*moved[:2], None, *moved[2:]) - truth) / 1e-6
        assert np.sum(slopes[i][0] * move) == pytest.approx(change, rel=1e-3, abs=1e-7)


def test_compounded_scenarios():
    returns = drawn(50, 2)
    market = pj.Market.from_scenarios(
        returns, horizon="1m", block=4, count=100, periods_per_year=48
    )
    every = np.prod([1 + np.roll(returns, -i, axis=0) for i in range(4)], axis=0) - 1
    np.testing.assert_allclose(np.sort(market.scenarios[:, 0]), np.sort(every[:, 0]).repeat(2))
    free = [pj.Market.from_scenarios(returns, horizon=5, block=1, seed=x) for x in (0, 0, 1)]
    np.testing.assert_allclose(free[0].mean, (1 + returns.mean(axis=0)) ** 5 - 1, rtol=0.01)
    assert (free[0].scenarios == free[1].scenarios).all() and free[0].mean[0] != free[2].mean[0]
    assert (market.horizon, market.observations) == (4, 50) and market.scaled("1m") is market


def test_it_is_a_market_like_any_other_and_saves_exactly(tmp_path):
    market = pj.Market.from_scenarios(returns := drawn(), odd_chances(0))
    np.testing.assert_allclose(market.cov, np.cov(returns.T, aweights=odd_chances(0)))
    assert pj.solve(market, 0.2).gamma == pj.solve(pj.Market(market.mean, market.cov), 0.2).gamma
    market.save(path := tmp_path / "market.json")
    assert json.loads(path.read_text())["format_version"] == 3
    for copy in (pj.load(path), pickle.loads(pickle.dumps(market))):
        for field in ("mean", "cov", "scenarios", "probabilities"):
            np.testing.assert_array_equal(getattr(copy, field), getattr(market, field))
    np.testing.assert_array_equal(pj.load(path, columns=[2, 0]).scenarios, returns[:, [2, 0]])
    viewed = market.with_views({0: 0.01})
    np.testing.assert_allclose(viewed.probabilities @ viewed.scenarios, viewed.mean)
    saved = pj.load(DATA / "market-v3.json")
    assert saved.scenarios.tolist() == [[0.01, -0.2], [0.02, 0.1], [0.0, 0.3]]
    assert (saved.probabilities.tolist(), saved.names) == ([0.25, 0.5, 0.25], ["bonds", "stocks"])


def test_probabilities_follow_their_dates():
    frame = pd.DataFrame(drawn(40, 2) / 20, pd.bdate_range("2020-01-01", periods=40))[::-1]
    chances = pd.Series(np.arange(40) / 780, frame.index)
    np.testing.assert_allclose(pj.Market.from_scenarios(frame, chances).mean, chances @ frame)
    with pytest.raises(pj.InputError, match="as a series by date"):
        pj.Market.from_scenarios(frame, chances.to_numpy())


def test_refusals_and_a_thin_tail():
    market = pj.Market.from_scenarios(returns := drawn())
    for call, said in (
        (lambda: market.scaled(52), r"from_scenarios\(returns, horizon=52\)"),
        (lambda: pj.solve(market, 0.1, risk="es"), "use 'var'"),
        (lambda: pj.solve(market, 0.1, method="gradient", risk="cvar"), "method='auto'"),
        (
            lambda: pj.solve(market, 0.1, risk="cvar", constraints=pj.Constraints(max_assets=2)),
            "Leave one out",
        ),
        (lambda: pj.decide_rate(market, 0.1, funding_rate=0, tail_df=4, risk="cvar"), "own tails"),
        (lambda: pj.backtest(returns, 0.1, 400, calibrate=True, risk="cvar"), "Leave out"),
        (lambda: pj.Market.from_scenarios(returns, np.ones(500)), "sum to 500"),
        (lambda: pj.Market.from_scenarios(returns, seed=1), "only to a horizon"),
        (lambda: pj.Market.from_scenarios(100 + returns), "look like prices"),
    ):
        with pytest.raises(pj.InputError, match=said):
            call()
    with pytest.warns(pj.DataWarning, match="only 5 scenarios.*Give 1,000"):
        pj.solve(market, 0.01, risk="cvar")


def fading(returns, decay):
    chances = decay ** np.arange(len(returns))[::-1]
    return pj.Market.from_scenarios(returns, chances / chances.sum())


def test_very_uneven_probabilities(public_file):
    returns = pj.load_returns(public_file("daily/prices.csv")).to_numpy()[3540:3600, :12]
    market, alpha = fading(returns, 0.7), [0.01, 0.05, 0.1, 0.25]
    right = [by_highs(returns, x, market.probabilities) for x in alpha]
    np.testing.assert_allclose(pj.solve(market, alpha, risk="cvar").gamma, right, atol=1e-8)


@pytest.mark.parametrize("limit", [0, 1])
def test_targets_just_under_the_best_mean(limit):
    for seed in range(12):
        market = fading(drawn(60, seed=seed), [0.5, 0.7, 0.9][seed % 3])
        top = (1 + limit) * market.mean.max()
        found = pj.mean_cvar(market, 0.05, top * (1 - np.array([1e-6, 1e-9, 1e-12])), 0, limit)
        assert found.converged.all() and (found.expected_return > found.target - 1e-12).all()
        alone = tail_mean(market.scenarios[:, market.mean.argmax()], 0.05, market.probabilities)
        assert found.gamma[-1] == pytest.approx((1 + limit) * alone, abs=1e-7)


def test_a_solve_that_is_given_up_keeps_a_feasible_mix_and_a_true_gap(monkeypatch):
    monkeypatch.setattr(cvar, "_SLOW_STEP", 0)
    monkeypatch.setattr(cvar, "_is_wanted", lambda *_: np.array(False))
    returns = drawn(70, 5)
    cvar._best.clear_cache()
    try:
        with pytest.warns(pj.UncertifiedWarning):
            found = pj.solve(pj.Market.from_scenarios(returns), [0.1, 0.25], risk="cvar")
    finally:
        cvar._best.clear_cache()
    for alpha, weights, gamma, gap in zip(
        found.alpha, found.weights, found.gamma, found.gap, strict=True
    ):
        assert weights.sum() == pytest.approx(1) and gap < 1
        reached = tail_mean(returns @ weights, alpha)
        assert gamma - 1e-15 <= reached <= by_highs(returns, alpha) <= gamma + gap


def test_core_has_the_loans_derivatives_and_no_false_zeros(x64):
    returns = drawn(40, 3) + 0.2

    def solve(rate=0.01, limit=2.0, cap=0.5):
        rules = pj.Constraints(max_share=cap)
        return pj.core.solve_cvar(returns, 0.25, rate, limit, constraints=rules)

    found = solve()
    assert jax.jacfwd(lambda x: solve(rate=x).expected_return)(0.01) == -found.loan == -2
    np.testing.assert_allclose(jax.jacfwd(lambda x: solve(limit=x).weights)(2.0), found.weights / 3)
    assert np.isnan(jax.jacfwd(lambda x: solve(cap=x).weights)(0.5)).all()
    assert not solve(limit=np.inf).converged and not solve(rate=np.inf).converged


def test_a_result_says_whose_tail_it_is():
    returns = drawn()
    for market, name, said in (
        (pj.Market.from_returns(returns), "normal", "CVaR of a normal distribution"),
        (pj.Market.from_scenarios(returns), "scenarios", "CVaR of the scenarios"),
    ):
        for result in (
            pj.solve(market, 0.1, risk="cvar"),
            pj.decide_rate(market, 0.1, risk="cvar"),
            pj.mean_cvar(market, 0.1, 0),
        ):
            assert result.distribution == name and said in repr(result)
        assert pj.post_rate(market, 0.1, risk="cvar").distribution == name
        assert pj.sweep(market, 0.1, risk="cvar").attrs["distribution"] == name
