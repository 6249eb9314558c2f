"""Short positions, linear rules, tracking error and turnover."""

import itertools
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import popl_jax as pj

from ..mandates import assert_kept, best_gamma, portfolio, random_mandate, rules_for, without
from ..markets import KINDS, factored
from ..oracles import ROOT, factor_of, optimum

ALPHAS, N = np.array([0.02, 0.2, 0.47]), 8
TRACKING, FLAT = "max_tracking_error", {"flat": pj.policies.Fixed(0.02)}


def case(kind="plain", seed=0, tight=False):
    rng = np.random.default_rng([seed, len(kind)])
    mean, factor = KINDS[kind](rng, N)
    market = pj.Market(mean, factor @ factor.T)
    return market, random_mandate(rng, factor, tight), rng.uniform(0, 0.02, N) * market.scale


def history(rows=150):
    rng = np.random.default_rng(3)
    returns = rng.normal(0.004, 0.02, (rows, N)) + rng.normal(0, 0.01, (rows, 1))
    returns += np.linspace(-0.01, 0.01, N)
    return pd.DataFrame(returns, pd.date_range("2020-01-03", periods=rows, freq="W"), [*"ABCDEFGH"])


def loose_mandate():
    """It has the shapes of the random ones, and so needs no compilation of its own."""
    equal, tilt = np.full(N, 1 / N), np.linspace(-1, 1, N)
    return {
        "min_share": -0.15,
        "max_share": 0.45,
        "max_short": 0.2,
        "groups": {"first": ([0, 1, 2, 3], -0.1, 0.6)},
        "linear": {"beta": (1 + tilt / 4, 0.9, 1.17), "score": (tilt**2, 0.1, None)},
        "benchmark": equal,
        "max_tracking_error": 0.012,
        "previous": equal,
        "max_turnover": 0.6,
    }


def assert_optimal(market, given, fee, returns=None, **terms):
    terms |= {"rate": 0.05 * market.scale, "limit": 2}
    risk, rules = "var" if returns is None else "cvar", pj.Constraints(**given)
    found = pj.solve(market, ALPHAS, **terms, constraints=rules, short_fee=fee, risk=risk)
    assert found.converged.all()
    for alpha, gamma, gap, x in zip(ALPHAS, found.gamma, found.gap, found.weights, strict=True):
        best = best_gamma(market, alpha, given, returns, fee=fee, **terms)
        assert best <= gamma + gap + 1e-9 * market.scale
        assert gamma == pytest.approx(best, abs=1e-5 * market.scale)
        if x.sum() > 1e-6:
            assert_kept(x, given, market)
    return found


@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
@pytest.mark.parametrize("kind", KINDS)
class TestAgainstClarabel:
    @pytest.mark.parametrize("dropped", [(), (TRACKING,)], ids=["all clauses", "on the frontier"])
    def test_a_random_mandate(self, kind, dropped):
        for tight in (False, True):
            market, given, fee = case(kind, int(tight), tight)
            found = assert_optimal(market, without(given, *dropped), fee)
            assert set(found.loan.round(9)) <= {0, 2}

    @pytest.mark.slow
    def test_with_caps_and_a_deposit(self, kind):
        market, given, fee = case(kind)
        assert_optimal(market, given, fee, max_weight=1.2, deposit_rate=0.01 * market.scale)

    @pytest.mark.slow
    def test_on_scenarios(self, kind):
        market, given, fee = case(kind)
        factor = factor_of(market.cov)
        noise = np.random.default_rng(0).standard_t(4, (60, factor.shape[1]))
        returns = market.mean + noise @ factor.T / 1.5
        given[TRACKING] *= 3
        assert_optimal(pj.Market.from_scenarios(returns), given, fee, returns)


@pytest.mark.parametrize("dropped", [(), (TRACKING,)])
@pytest.mark.slow
def test_gamma_is_homogeneous_and_the_loan_stops_at_the_ceiling(dropped):
    market, given, fee = case()
    given = without(given, *dropped)
    shared = {"constraints": pj.Constraints(**given), "short_fee": fee}
    ceiling = pj.decide_rate(market, 0.47, **shared).ceiling
    assert ceiling == pytest.approx(best_gamma(market, 0.47, given, fee=fee), abs=1e-8)
    for rate, loan in ((ceiling - 1e-3, 3), (ceiling + 1e-3, 0)):
        best = best_gamma(market, 0.47, given, fee=fee, rate=rate, limit=3)
        assert best == pytest.approx(ceiling + loan * (ceiling - rate), abs=1e-7)
        assert pj.solve(market, 0.47, rate, 3, **shared).loan == loan


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_many_alphas_start_from_their_neighbours(kind):
    (market, given, fee), alpha = case(kind, 2), np.linspace(0.49, 0.01, 70)
    found = pj.solve(market, alpha, constraints=pj.Constraints(**given), short_fee=fee)
    for i in (1, 30, 68):
        best = best_gamma(market, alpha[i], given, fee=fee)
        assert found.gamma[i] == pytest.approx(best, abs=2e-8 * market.scale)
        assert_kept(found.weights[i], given, market)


def test_the_barrier_takes_constraints():
    market, given, fee = case()
    found = pj.solve(
        market, ALPHAS, constraints=pj.Constraints(**given), short_fee=fee, method="barrier"
    )
    best = [best_gamma(market, alpha, given, fee=fee) for alpha in ALPHAS]
    np.testing.assert_allclose(found.gamma, best, atol=1e-8)


def test_a_search_keeps_linear_rules_of_any_sign():
    market, given, _ = case(seed=4)
    rules = {"linear": {"pair": (np.eye(N)[1] - 2 * np.eye(N)[5], 0.05, None)}}
    rules["linear"]["beta"] = given["linear"]["beta"][0], -0.1, 0.1
    found = pj.solve(market, 0.1, constraints=pj.Constraints(**rules, max_assets=2))
    each = [
        best_gamma(market, 0.1, rules | {"max_share": np.isin(np.arange(N), pair) * 1.0})
        for pair in itertools.combinations(range(N), 2)
    ]
    assert found.gamma == pytest.approx(max(each), abs=1e-8)


@pytest.mark.slow
def test_a_factor_model_with_shorts_forms_no_matrix(monkeypatch):
    mean, loadings, specific = factored(n := 700)
    market = pj.Market.from_factors(mean, loadings, specific)
    monkeypatch.setattr("popl_jax._market.factors.whole", lambda _: pytest.fail("a matrix"))
    found = pj.solve(market, 0.3, constraints=pj.Constraints(max_short=0.3), short_fee=1e-4)
    w = cp.Variable(n)
    risk = cp.norm(cp.hstack([w @ loadings, cp.multiply(specific**0.5, w)]))
    gamma = mean @ w - 1e-4 * cp.sum(cp.neg(w)) + norm.ppf(0.3) * risk
    best = optimum(cp.Problem(cp.Maximize(gamma), rules_for(w, 1, {"max_short": 0.3}, None)))
    assert found.gamma == pytest.approx(best, abs=1e-9)


class TestRefusals:
    def test_a_smallest_conflict_is_named(self):
        given = loose_mandate() | {"max_turnover": 0.05}
        given["linear"]["beta"] = given["linear"]["beta"][0], 1.1, 1.17
        with pytest.raises(pj.InputError, match=r"satisfy the rule 'beta' and max_turnover\."):
            pj.solve(pj.Market.from_returns(history()), 0.1, constraints=pj.Constraints(**given))

    @pytest.mark.slow
    def test_the_least_tracking_error_is_given_and_can_be_had(self):
        market, given = pj.Market.from_returns(history()), loose_mandate() | {TRACKING: 1e-3}
        given["linear"]["beta"] = given["linear"]["beta"][0], 1.1, 1.17
        with pytest.raises(pj.InputError, match="'beta' and max_tracking_error") as refusal:
            pj.solve(market, 0.1, constraints=pj.Constraints(**given), short_fee=0)
        least = float(re.search(r"allow is (\S+) ", str(refusal.value))[1])
        x, _, _, rules = portfolio(market, without(given, TRACKING))
        error = cp.norm((x - given["benchmark"]) @ factor_of(market.cov))
        assert least == pytest.approx(optimum(cp.Problem(cp.Minimize(error), rules)), rel=2e-3)
        eased = pj.Constraints(**given | {TRACKING: least})
        assert pj.solve(market, 0.1, constraints=eased, short_fee=0).converged

    @pytest.mark.parametrize(
        ("given", "said"),
        [
            ({"min_share": -np.inf}, "no bound on short positions"),
            ({"max_turnover": 0.1}, "needs previous"),
            ({"benchmark": 0.25}, "go together"),
            ({"benchmark": [25] * 4, TRACKING: 0.1}, "sums to 100"),
            ({"max_short": 0.3, "max_assets": 2}, "cannot be combined with short"),
            ({"linear": {"b": (pd.Series({"asset1": 1.0}), 0, 1)}}, "no coefficient for"),
            ({"linear": {"b": ({"other": 1.0}, 0, 1)}}, "other"),
        ],
    )
    def test_bad_rules(self, port0, given, said):
        with pytest.raises(pj.InputError, match=said):
            pj.solve(port0, 0.1, constraints=pj.Constraints(**given))

    def test_a_fee_with_no_shorts_is_not_silently_ignored(self, port0):
        with pytest.warns(pj.DataWarning, match="short_fee was not used"):
            pj.solve(port0, 0.1, short_fee=0.01)


def test_a_table_of_rules_goes_by_its_labels(port0):
    table = pd.DataFrame({"beta": [1.5, 0.2, 1, 0.6]}, port0.names)
    by_name = pj.Constraints(linear={"beta": (table["beta"].to_numpy(), None, 0.5)})
    table.loc["max"], table.loc["elsewhere"] = 0.5, 9.0
    expected = pj.solve(port0, 0.4, constraints=by_name).weights
    assert expected @ table["beta"][:4] == pytest.approx(0.5)
    for linear in (table[::-1], table.T):
        found = pj.solve(port0, 0.4, constraints=pj.Constraints(linear=linear))
        np.testing.assert_allclose(found.weights, expected, atol=1e-12)


@pytest.mark.parametrize("dropped", [pytest.param((), marks=pytest.mark.slow), (TRACKING,)])
def test_the_classic_models(dropped):
    market, given = pj.Market.from_returns(history()), without(loose_mandate(), *dropped)
    terms, scale = {"rate": 0.003, "limit": 1}, market.scale
    _, mean, risk, rules = portfolio(market, given, fee=2e-4, **terms)
    terms |= {"constraints": pj.Constraints(**given), "short_fee": 2e-4}
    least = optimum(cp.Problem(cp.Minimize(risk), [*rules, mean >= 0.012 / scale]))
    assert pj.markowitz(market, 0.012, **terms).volatility == pytest.approx(least * scale, 1e-6)
    utility = 0.1 * mean - 0.9 * scale * cp.square(risk)
    found = pj.mean_variance(market, 0.9, **terms)
    assert 0.1 * found.expected_return - 0.9 * found.volatility**2 == pytest.approx(
        scale * optimum(cp.Problem(cp.Maximize(utility), rules)), abs=1e-9
    )
    alpha = pj.roy(market, 0.001, **terms).alpha  # at which the best quantile is the target
    best = best_gamma(market, alpha, given, fee=2e-4, rate=0.003, limit=1)
    assert best == pytest.approx(0.001, abs=1e-8)


@pytest.mark.slow
def test_a_plan():
    markets = [pj.Market.from_returns(history()[start:]) for start in (0, 60)]
    given, start = loose_mandate(), np.full(N, 1.5 / N)
    start[:2] += -0.25, 0.25
    given["previous"] = start / start.sum()
    found = pj.plan(
        markets,
        0.4,
        0.002,
        1,
        holdings=start,
        cost=0.001,
        constraints=pj.Constraints(**given | {"previous": None}),
        short_fee=2e-4,
    )
    (x, *first), (y, *second) = (
        portfolio(market, own, 0.002, 1, 2e-4)
        for market, own in zip(markets, (given, without(given, "max_turnover")), strict=True)
    )
    mean, risk = (
        [a * markets[0].scale, b * markets[1].scale]
        for a, b in zip(first[:2], second[:2], strict=True)
    )
    gamma = sum(mean) - 0.001 * (cp.norm1(x - start) + cp.norm1(y - x))
    gamma += norm.ppf(0.4) * cp.norm(cp.hstack(risk))
    best = optimum(cp.Problem(cp.Maximize(gamma), first[2] + second[2]))
    assert found.converged
    assert found.gamma == pytest.approx(best, abs=1e-8)
    np.testing.assert_allclose(found.weights, [x.value, y.value], atol=1e-4)
    assert pj.plots.plan(found).get_ylim()[0] < found.weights.min() < 0


class TestLending:
    def test_a_backtest_limits_turnover_from_the_drifted_holdings(self):
        returns, given = history(), loose_mandate() | {"max_turnover": 0.1, TRACKING: 0.03}
        found = pj.backtest(
            returns,
            0.3,
            window=100,
            horizon=10,
            constraints=pj.Constraints(**given),
            short_fee=0.002,
            weights=True,
        )
        for period, weights in enumerate(found["weights"].values.reshape(-1, N)):
            market = pj.Market.from_returns(returns[10 * period :][:100], horizon=10)
            best = best_gamma(market, 0.3, given, fee=0.002)
            assert found["ceiling"].values.ravel()[period] == pytest.approx(best, abs=1e-8)
            held = weights * (1 + returns[100 + 10 * period :][:10]).prod().to_numpy()
            earned = held.sum() - 1 + 0.002 * weights.clip(max=0).sum()
            assert found["mix_return"].values.ravel()[period] == pytest.approx(earned)
            given["previous"] = held / held.sum()
        assert weights.min() < -0.01
        np.testing.assert_allclose(found["turnover"].values.ravel()[1:], 0.1, atol=1e-6)

    @pytest.mark.slow
    def test_turnover_gives_way_as_little_as_it_can_when_prices_break_a_rule(self):
        returns = history(103)
        returns.iloc[100, -1] = 2.0
        rules = pj.Constraints(max_share=0.3, max_turnover=0.05)
        with pytest.warns(pj.DataWarning, match="In 1 of 3 periods"):
            found = pj.backtest(returns, 0.45, 100, constraints=rules, weights=True)
        held = found["weights"].values.reshape(3, N)[0] * (1 + returns.iloc[100])
        least = (held / held.sum() - 0.3).clip(0).sum()
        assert least > 0.2
        assert found["turnover"].values.ravel()[1] == pytest.approx(least, abs=1e-3)

    def test_the_loss_on_a_mix_with_shorts_is_that_of_a_simulation(self):
        market, given, fee = case()
        shared = {"constraints": pj.Constraints(**given), "short_fee": 5 * fee}
        market = pj.Market(market.mean + 0.1, 2 * market.cov)
        mix = pj.solve(market, 0.47, **shared).weights
        same = pj.Scenarios([market.mean], [market.cov])
        found = pj.stress(market, FLAT, same, 0.47, 12, **shared)
        draws = np.random.default_rng(0).multivariate_normal(market.mean, market.cov, 10**6)
        assets = 13 * (1 + draws @ mix + mix.clip(max=0) @ (5 * fee))
        loss = (12 * 1.02 - assets.clip(0)).clip(0)
        assert mix.min() < -0.01 and loss.mean() > 1e-3
        assert found["expected_loss"].item() == pytest.approx(loss.mean(), rel=0.02)
        assert found["default_probability"].item() == pytest.approx(np.mean(loss > 0), rel=0.02)

    @pytest.mark.parametrize("risk", ["var", "cvar"])
    def test_stress_solves_each_scenario_under_the_mandate(self, risk):
        market, given, fee = case()
        other = pj.Market(market.mean[::-1], 0.9 * market.cov)
        shared = {"constraints": pj.Constraints(**given), "short_fee": fee, "risk": risk}
        found = pj.stress(
            market,
            FLAT,
            pj.Scenarios([market.mean, other.mean], [market.cov, other.cov]),
            0.4,
            **shared,
        )
        each = [pj.solve(x, 0.4, **shared).gamma for x in (market, other)]
        np.testing.assert_allclose(found["ceiling"].values.ravel(), each, atol=1e-8)


def test_orders_sell_short_within_the_rules():
    market, given = pj.Market.from_returns(history()), without(loose_mandate(), TRACKING)
    best = pj.solve(market, 0.45, constraints=pj.Constraints(**given), short_fee=2e-4)
    orders = best.orders(50_000, dict(zip(market.names, np.linspace(7, 90, N), strict=True)))
    amounts = pd.Series(orders.amounts, orders.names).reindex(market.names, fill_value=0)
    assert orders.shares.min() < 0 and not np.any(orders.shares % 1)
    assert amounts.sum() + orders.cash == pytest.approx(50_000)
    assert -amounts.clip(upper=0).sum() <= 0.2 * 50_000
    np.testing.assert_allclose(amounts, 50_000 * best.weights, atol=180)
    assert orders.gamma == pytest.approx(best.gamma, abs=1e-4)


@pytest.mark.slow
def test_derivatives_in_the_bounds_are_the_finite_differences(x64):
    market, given = pj.Market.from_returns(history()), loose_mandate() | {TRACKING: 0.0085}

    def solved(x, solve=pj.core.solve):
        linear = given["linear"] | {"beta": (given["linear"]["beta"][0], 0.9, x[3])}
        bounds = dict(zip(("max_short", TRACKING, "max_turnover"), x, strict=False))
        rules = pj.Constraints(**given | bounds | {"linear": linear})
        found = solve(market.mean, market.cov, x[5], 0.001, 1, constraints=rules, short_fee=x[4])
        return jnp.append(found.weights, found.gamma)

    def on_host(mean, cov, *terms, **options):
        return pj.solve(market, *terms, **options, tol=1e-11)

    at = np.array([0.1, 0.0085, 0.52, 1.16, 2e-4, 0.45])
    slopes = np.asarray(jax.jacrev(solved)(at))
    for i, step in enumerate(np.diag(1e-3 * at)):
        change = np.asarray(solved(at + step, on_host) - solved(at - step, on_host)) / 2
        np.testing.assert_allclose(slopes[:, i] * step[i], change, rtol=0.02, atol=3e-6)
        assert slopes[-1, i] * step[i] == pytest.approx(change[-1], rel=1e-3, abs=1e-11)
    assert np.count_nonzero(np.abs(slopes[-1]) > 1e-5) >= 4


def combinations():
    text = (ROOT / "docs" / "mandates.md").read_text("utf-8")
    lines = text[text.index("| Function |") :].split("\n\n")[0].splitlines()
    for line in lines[2:]:
        functions, *cells = (cell.strip() for cell in line.strip("|").split("|"))
        yield from (pytest.param(name, cells, id=name) for name in re.findall("`(.+?)`", functions))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
@pytest.mark.parametrize(("name", "cells"), list(combinations()))
def test_the_table_of_what_combines(name, cells, x64):
    returns = history(64)[:60]
    market, whole = pj.Market.from_scenarios(returns), loose_mandate()
    function = getattr(pj.core if "." in name else pj, name.removeprefix("core."))
    arguments = {
        "backtest": (history(62), 0.4, 60),
        "calibrate": (history(), 0.4),
        "stress": (market, FLAT, pj.Scenarios([market.mean], [market.cov]), 0.4),
        "plan": ([market], 0.4),
        "core.solve": (market.mean, market.cov, 0.4),
        "core.solve_cvar": (returns.to_numpy(), 0.4),
        "markowitz": (market, 0.005),
        "roy": (market, 0.0),
        "mean_cvar": (market, 0.4, 0.005),
        "simulate": (market, 0.4, 0.0, 1.0),
    }.get(name, (market, 0.4))
    own = {"paths": 100} if name == "simulate" else {}
    linear = {"max_share": 0.45, "groups": {"first": ([0, 1], 0, 0.6)}, "linear": whole["linear"]}
    columns = [
        (linear, {}),
        ({"min_share": -0.15, "max_short": 0.2}, {} if name == "simulate" else {"short_fee": 2e-4}),
        ({x: whole[x] for x in ("benchmark", TRACKING)}, {}),
        ({x: whole[x] for x in ("previous", "max_turnover")}, {}),
        ({}, {"max_weight": 0.4}),
        ({}, {"risk": "cvar"}),
        ({"max_assets": 4}, {}),
    ]

    def run(*chosen):
        rules, options = ({k: x for i in chosen for k, x in columns[i][j].items()} for j in (0, 1))
        return function(*arguments, constraints=pj.Constraints(**rules), **options, **own)

    assert np.all(run(*(i for i, cell in enumerate(cells[:-1]) if cell == "yes")).converged)
    if cells[-1] == "yes":
        assert np.all(run(0, 6).converged)
    for i, cell in enumerate(cells):
        if cell != "yes":
            with pytest.raises(pj.InputError if cell == "no" else TypeError):
                run(i)
