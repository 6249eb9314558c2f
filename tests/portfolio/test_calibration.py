import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.covariance import ledoit_wolf

import popl_jax as pj
from popl_jax.cli import main

from ..oracles import DATA

RETURNS = np.random.default_rng(0).normal(0.004, 0.02, (150, 4)) @ np.triu(np.ones((4, 4))) / 2
ALPHA = np.array([0.05, 0.3, 0.45])


def unseen(returns, alpha, horizon, shrink):
    """By a plain loop, with scikit-learn's shrinkage."""
    edges, out = np.arange(9) * len(returns) // 8, []
    for low, high in itertools.pairwise(edges):
        rest = np.delete(returns, slice(low, high), axis=0)
        market = pj.Market(rest.mean(axis=0), ledoit_wolf(rest)[0] if shrink else np.cov(rest.T))
        out.append(returns[low:high] @ pj.solve(market.scaled(horizon), alpha).weights)
    return np.concatenate(out)


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("horizon", [1, 13])
def test_it_is_the_documented_procedure(horizon, shrink):
    found = pj.calibrate(RETURNS, ALPHA, horizon, shrinkage=shrink)
    model = pj.solve(pj.Market.from_returns(RETURNS, horizon=horizon, shrinkage=shrink), ALPHA)
    np.testing.assert_array_equal(found.weights, model.weights)
    np.testing.assert_array_equal(found.model_ceiling, model.gamma)
    for alpha, ceiling in zip(ALPHA, found.ceiling, strict=True):
        u, h = unseen(RETURNS, alpha, horizon, shrink), horizon
        sigma = np.sqrt(
            pd.Series([np.mean(u**2), *u**2]).ewm(alpha=0.06, adjust=False).mean().values
        )
        q = np.quantile(u / sigma[:-1], alpha, method="weibull") * sigma[-1]
        first = (q - u.mean()) * np.sqrt(1 + (h - 1) / 150) / h
        later = (1 - 1 / h) * stats.t.ppf(alpha, 5) * u.std(ddof=1) * np.sqrt(1 + h / 150)
        assert ceiling == pytest.approx(h * u.mean() + np.sqrt(h) * (first + later), abs=1e-12)


def test_a_backtest_calibrates_each_window_and_never_looks_ahead():
    walked = pj.backtest(RETURNS, ALPHA, 60, horizon=5, calibrate=True)
    for period in (0, 17):
        alone = pj.calibrate(RETURNS[5 * period : 5 * period + 60], ALPHA, 5)
        np.testing.assert_allclose(walked["ceiling"][period], alone.ceiling, atol=1e-12)
        np.testing.assert_allclose(walked["model_ceiling"][period], alone.model_ceiling, atol=1e-12)
    np.testing.assert_array_equal(walked["breach"], walked["mix_return"] < walked["ceiling"])
    changed = pj.backtest(
        np.r_[RETURNS[:100], -RETURNS[100:]], ALPHA, 60, horizon=5, calibrate=True
    )
    np.testing.assert_array_equal(changed["ceiling"][:9], walked["ceiling"][:9])
    assert (changed["ceiling"][9] != walked["ceiling"][9]).all()


@pytest.mark.slow
def test_the_promise_holds_where_the_models_does_not():
    returns = 0.002 + 0.02 * np.random.default_rng(1).standard_t(4, (1560, 30)) / np.sqrt(2)
    walked = pj.backtest(returns, [0.05, 0.25], 60, calibrate=True)
    assert (walked["kupiec_pvalue"] > 0.05).all()
    assert (walked["model_breach_rate"] > walked["alpha"] + 0.08).all()


def test_cash_keeps_its_promise_exactly():
    returns = np.c_[RETURNS[:, :3] - 0.01, np.full(150, 0.001)]
    assert pj.calibrate(returns, 0.05, 4).ceiling == pytest.approx(0.004)


def test_a_short_history_says_so():
    with pytest.warns(pj.DataWarning, match="too short for alpha 0.001"):
        rare = pj.calibrate(RETURNS, [0.001, 0.007]).ceiling
    assert rare[0] < 1.3 * rare[1] < 0
    with pytest.warns(pj.DataWarning, match="too short for a horizon of 52"):
        pj.calibrate(RETURNS, 0.1, 52)
    with pytest.raises(pj.InputError, match="16 or more"):
        pj.backtest(RETURNS, 0.1, 10, calibrate=True)


def test_a_calibration_stands_in_for_market_and_alpha():
    found = pj.calibrate(RETURNS, ALPHA, 13)
    decision = pj.decide_rate(found, 0.25, limit=2)
    np.testing.assert_allclose(
        decision.rate, np.where(found.ceiling > 0, found.ceiling / 4, np.nan)
    )
    assert decision.viable.tolist() == [False, True, True]
    assert "calibrated ceiling is under 0" in decision.message
    levered = found.solve(decision.rate[1], 2)
    assert levered.loan.tolist() == [0, 2, 2]
    assert levered.gamma[1] == pytest.approx(found.ceiling[1] + decision.borrower_gain[1])
    for wrong in ({"alpha": ALPHA}, {"tol": 1e-6}):
        with pytest.raises(pj.InputError, match="calibration"):
            pj.decide_rate(found, **wrong)


RISKY = pj.Market([0.2, 0.3], [[0.05, 0.01], [0.01, 0.2]])


@pytest.mark.parametrize("tail_df", [None, 4])
def test_the_floor_and_the_safe_limit_by_monte_carlo(tail_df):
    terms = {"funding_rate": 0.04, "tail_df": tail_df}
    decision = pj.decide_rate(RISKY, 0.4, limit=[1, 4], **terms)
    mix, rng = pj.solve(RISKY, 0.4), np.random.default_rng(0)
    noise = rng.standard_t(4, 2 * 10**6) / np.sqrt(2) if tail_df else rng.normal(size=2 * 10**6)
    assets = np.maximum(1 + mix.expected_return + mix.volatility * noise, 0)

    def profit(rate, limit):
        return np.minimum((1 + limit) * assets, limit * (1 + rate)).mean() - limit * 1.04

    for i, limit in enumerate((1, 4)):
        assert decision.floor[i] > 0.0401
        assert profit(decision.floor[i], limit) == pytest.approx(0, abs=3e-4 * limit)
        assert profit(decision.rate[i], limit) == pytest.approx(decision.lender_gain[i], abs=1e-3)
    np.testing.assert_allclose(decision.rate, (decision.floor + decision.ceiling) / 2)
    safe = pj.decide_rate(RISKY, 0.4, **terms | {"funding_rate": 0.14}).safe_limit
    around = pj.decide_rate(
        RISKY, 0.4, limit=safe * [0.999, 1.001], **terms | {"funding_rate": 0.14}
    )
    assert around.viable.tolist() == [True, False]


def test_the_ends_of_the_floor(port0):
    decision = pj.decide_rate(port0, 0.2, limit=[[0], [2]], funding_rate=[0.0, 0.04, 0.5])
    assert decision.viable.tolist() == [[True, False, False]] * 2
    assert decision.safe_limit[0].tolist() == [np.inf, 0, 0]
    np.testing.assert_allclose(decision.floor[0], [0, 0.04, 0.5], atol=1e-9)
    assert pj.decide_rate(port0, 0.2, limit=9, funding_rate=0.5).floor == np.inf
    assert pj.decide_rate(port0, 0.2).floor is None
    with pytest.raises(pj.InputError, match="funding_rate"):
        pj.decide_rate(port0, 0.2, tail_df=4)


def test_a_backtest_shows_ruin():
    returns = np.tile([[0.3], [0.2]], (6, 1))
    returns[8] = -0.5
    walked = pj.backtest(pd.DataFrame(returns) / 2, 0.45, 4, {"flat": 0.01}, limit=4)
    row = pj.summarize(walked).iloc[0]
    assert row["borrower_return"] > 0
    assert (row["growth"], row["drawdown"], row["defaults"]) == (-1, 1, 1)
    assert row["worst_loss"] == pytest.approx(4 * 1.01 - 5 * 0.75)
    assert row["no_loan_drawdown"] == pytest.approx(0.25)
    assert (1 + row["no_loan_growth"]) ** 8 == pytest.approx(np.prod(1 + returns[4:] / 2))
    ax = pj.plots.wealth(walked)
    assert (ax.get_yscale(), "ruined" in ax.get_legend().texts[0].get_text()) == ("log", True)


@pytest.mark.parametrize("command", ["rate", "solve", "backtest --window 20"])
def test_the_command_shows_both_ceilings(command, capsys):
    line = [*command.split(), str(DATA / "files" / "prices.csv"), "--alpha", "0.4"]
    for flag, word in (([], "calibrated"), (["--calibrate"], "model")):
        assert main([*line, *flag, "--format", "csv"]) == 0
        assert word in capsys.readouterr().out.splitlines()[0]
    assert main([command.split()[0], "port0", "--calibrate"]) == 2
