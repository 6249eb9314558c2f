"""Bounds and groups, against Clarabel."""

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax.cli import main

from ..markets import KINDS
from ..oracles import assert_keeps, clarabel_ruled, factor_of, optimum, random_rules, ruled

ALPHA = np.array([0.001, 0.05, 0.3, 0.49])


def case(kind, seed, n=12):
    rng = np.random.default_rng(seed)
    mean, factor = KINDS[kind](rng, n)
    lower, upper, groups = rules = random_rules(rng, n)
    constraints = pj.Constraints(min_share=lower, max_share=upper, groups=groups)
    return pj.Market(mean, factor @ factor.T), factor, rules, constraints


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_degenerate_markets_under_degenerate_rules(kind):
    for seed in range(6):
        market, factor, rules, constraints = case(kind, seed)
        found = pj.solve(market, ALPHA, constraints=constraints)
        assert_keeps(found.weights, *rules)
        best = clarabel_ruled(market, factor, ALPHA, *rules)
        np.testing.assert_allclose(found.gamma, best, atol=1e-7 * market.scale)


@pytest.mark.slow
def test_a_real_market_in_both_precisions(real_market):
    market = real_market("port2")
    groups = {i: (list(range(15 * i, 15 * i + 25)), 0.15, 0.35) for i in range(5)}
    constraints = pj.Constraints(max_share=0.05, groups=groups)
    best = clarabel_ruled(market, factor_of(market.cov), ALPHA, 0, 0.05, groups)
    for dtype in ("float64", "float32"):
        found = pj.solve(market, ALPHA, constraints=constraints, dtype=dtype)
        assert np.all(np.abs(found.gamma - best) <= found.gap + 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_other_models(seed):
    market, factor, rules, constraints = case("plain", seed)
    w, kept = ruled(market.mean, *rules)
    variance, mean = cp.sum_squares(factor.T @ w), market.mean @ w
    inner = pj.solve(market, 0.3, constraints=constraints)
    top = optimum(cp.Problem(cp.Maximize(mean), kept))
    for target in (0.0, inner.expected_return, top):
        least = optimum(cp.Problem(cp.Minimize(variance), [*kept, mean >= target - 1e-12]))
        found = pj.markowitz(market, target, constraints=constraints)
        assert found.volatility**2 == pytest.approx(least, abs=1e-8)
    assert pj.roy(market, inner.gamma, constraints=constraints).alpha == pytest.approx(0.3)
    found = pj.mean_variance(market, [0, 0.6, 1], constraints=constraints)
    best = optimum(cp.Problem(cp.Minimize(0.6 * variance - 0.4 * mean), kept))
    assert 0.6 * found.volatility[1] ** 2 - 0.4 * found.expected_return[1] == pytest.approx(best)
    with pytest.warns(pj.UnreachableWarning, match=f"up to {top:.4f}"[:-1]):
        pj.markowitz(market, top + 1e-3, constraints=constraints)


@pytest.mark.slow
def test_core_solve_and_its_derivatives(port0, x64):
    def solve(mean, cov, alpha, limit, cap, most):
        groups = {"pair": ([1, 2], 0.1, most)}
        rules = pj.Constraints(max_share={0: cap}, groups=groups)
        return pj.core.solve(mean, cov, alpha, 0.01, limit, constraints=rules)

    def numbers(*point):
        found = solve(*point)
        return jax.numpy.array([found.gamma, found.loan, found.volatility, *found.weights])

    for most in (0.4, 0.9):
        point = [np.array(x) for x in (port0.mean, port0.cov, 0.2, 2.0, 0.3, most)]
        rules = pj.Constraints(max_share={"asset1": 0.3}, groups={"pair": ([1, 2], 0.1, most)})
        host = pj.solve(port0, 0.2, 0.01, 2, constraints=rules)
        np.testing.assert_allclose(solve(*point).weights, host.weights, atol=1e-12)
        for i, slope in enumerate(jax.jacrev(numbers, range(6))(*point)):
            move = np.random.default_rng(i).normal(size=point[i].shape) * 1e-6
            move = (move + move.T) / 2 * np.abs(point[i])
            up, down = (numbers(*point[:i], point[i] + x, *point[i + 1 :]) for x in (move, -move))
            np.testing.assert_allclose(
                np.tensordot(slope, move, move.ndim), (up - down) / 2, atol=1e-12
            )
    lanes = jax.jit(jax.vmap(lambda most: solve(*point[:5], most)))(np.array([0.4, 0.05]))
    assert (lanes.converged.tolist(), np.isnan(lanes.gamma[1])) == ([True, False], True)


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{"max_share": 0.3}, {"max_assets": 2, "min_position": 0.3}])
def test_every_question_takes_them(rules, port0, tmp_path):
    rules = {"constraints": pj.Constraints(**rules)}
    best = pj.solve(port0, [0.1, 0.4], **rules)
    assert (best.gamma < pj.solve(port0, [0.1, 0.4]).gamma - 1e-4).all()
    grid = pj.sweep(port0, [0.1, 0.4], 0.01, [0, 2], store=tmp_path, **rules)
    np.testing.assert_allclose(grid["gamma"][:, 0, 0], best.gamma)
    with pytest.raises(pj.InputError, match="different inputs"):
        pj.sweep(port0, [0.1, 0.4], 0.01, [0, 2], store=tmp_path)
    np.testing.assert_allclose(pj.decide_rate(port0, [0.1, 0.4], **rules).ceiling, best.gamma)
    scenarios = pj.Scenarios.estimation_error(port0, 30, 3)
    stressed = pj.stress(port0, {"flat": 0.01}, scenarios, 0.1, **rules)
    expected = [pj.solve(market, 0.1, **rules).gamma for market in scenarios]
    np.testing.assert_allclose(stressed["ceiling"][:, 0], expected, atol=1e-9)
    returns = np.random.default_rng(0).multivariate_normal(port0.mean, port0.cov / 4, 26)
    walked = pj.backtest(returns, 0.1, 24, calibrate=True, **rules)
    alone = pj.calibrate(returns[:24], 0.1, **rules)
    assert walked["ceiling"][0, 0] == pytest.approx(alone.ceiling)
    assert walked["mix_return"][0, 0] == pytest.approx(alone.weights @ returns[24])
    assert alone.ceiling != pytest.approx(pj.calibrate(returns[:24], 0.1).ceiling)


A, B = (["asset1", "asset2"], 0.7, 1), (["asset3"], 0.4, 1)


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        ({"max_share": 0.2, "min_share": 0.1}, "satisfy max_share. "),
        (
            {"max_share": 0.9, "groups": {"a": A, "c": ([3], 0, 0.5), "b": B}},
            "group 'a' and the group 'b'",
        ),
        (
            {"max_share": 0.3, "max_assets": 3, "min_position": 0.1},
            "satisfy max_share and max_assets. ",
        ),
        ({"min_share": 0.1, "min_position": 0.3}, "min_share and min_position"),
        ({"max_share": 0.45, "min_position": 0.4}, "max_share and min_position"),
        ({"max_share": {"gold": 0.1}}, "'gold', which the market lacks"),
        ({"max_share": 10}, "outside"),
        ({"groups": {"a": ["asset1"]}}, "assets, min, max"),
        ({"max_assets": 0}, "whole number"),
    ],
)
def test_rules_that_cannot_hold_are_named(port0, rules, named):
    with pytest.raises(pj.InputError, match=named):
        pj.solve(port0, 0.1, constraints=pj.Constraints(**rules))


def test_what_is_not_supported_is_refused(port0):
    few, loose = pj.Constraints(max_assets=2), pj.Constraints(max_share=0.5)
    for call in (
        lambda: pj.solve(port0, 0.1, max_weight=0.5, constraints=few),
        lambda: pj.sweep(port0, 0.1, method="gradient", constraints=loose),
        lambda: pj.roy(port0, 0.01, constraints=few),
        lambda: pj.core.solve(port0.mean, port0.cov, 0.1, constraints=few),
    ):
        with pytest.raises(pj.InputError):
            call()


@pytest.mark.parametrize(
    "text",
    [
        "group,assets,min,max\nrisky,asset2 asset4,,20%\n",
        "Group;Assets;Max;Min\nrisky;asset2;0,2;\nrisky;asset4;;\n",
        "group,assets,min,max\nrisky,asset2;asset4,0%,20%\n",
    ],
)
def test_the_command_reads_groups(text, tmp_path, port0):
    (groups := tmp_path / "groups.csv").write_text(text)
    line = f"solve port0 --groups {groups} --max-share 60%,asset3=0.3 -o {tmp_path}/out.csv"
    assert main(line.split()) == 0
    rules = pj.Constraints(max_share=[0.6, 0.6, 0.3, 0.6], groups={"risky": ([1, 3], 0, 0.2)})
    expected = pj.solve(port0, 0.05, constraints=rules).gamma
    assert pd.read_csv(tmp_path / "out.csv")["gamma"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("bound", "said"),
    [("#REF!", "formula error"), ("some", "number. Correct it.\n"), ("\0", "CSV, in UTF-8")],
)
def test_a_faulty_bound_is_never_taken_for_none(bound, said, tmp_path, capsys):
    (groups := tmp_path / "g.csv").write_text(f"group,assets,min,max\na,asset1,0.1,{bound}\n")
    assert main(["solve", "port0", "--groups", str(groups)]) == 2
    assert said in capsys.readouterr().err
