"""A market knows its period, and units are never mixed in silence."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax.cli import main

from ..oracles import DATA

pytestmark = pytest.mark.filterwarnings("error::popl_jax.DataWarning")
_NOISE = np.random.default_rng(0).normal(size=(1000, 3))
_TRADING_DAYS = pd.bdate_range("2020-01-01", periods=1035).delete(slice(28, None, 29))
DAILY = pd.DataFrame(0.0005 + 0.01 * (_NOISE - _NOISE.mean(axis=0)), _TRADING_DAYS).add_prefix("s")
DAY, YEAR = pj.Market.from_returns(DAILY), pj.Market.from_returns(DAILY, horizon="1y")
PRICES = str(DATA / "files" / "prices.csv")


@pytest.mark.parametrize(
    ("spacing", "per_year", "quarter"),
    [("B", 252, 63), ("D", 365, 91.25), ("W", 52, 13), ("ME", 12, 3), ("QE", 4, 1)],
)
def test_the_dates_tell_the_period(spacing, per_year, quarter):
    dated = DAILY[:60].set_axis(pd.date_range("2001-01-01", periods=60, freq=spacing))
    market = pj.Market.from_returns(dated, horizon="3m")
    assert (market.periods_per_year, market.horizon, market.observations) == (per_year, quarter, 60)
    np.testing.assert_allclose(market.mean, quarter * dated.mean())
    assert market.per_period(0.04) == pytest.approx(0.01)


def test_without_dates_it_is_asked_for():
    assert pj.Market.from_returns(DAILY.values).periods_per_year is None
    with pytest.raises(pj.InputError, match="periods_per_year="):
        pj.Market.from_returns(DAILY.values, horizon="1y")
    assert pj.Market.from_returns(DAILY.values, horizon="1w", periods_per_year=252).horizon == 5


def test_the_period_is_kept_and_a_year_is_not_scaled_again(tmp_path):
    YEAR.save(path := tmp_path / "year.json")
    kept = pj.load(DATA / "market-v1-period.json")
    for market in (
        pj.load(path),
        pj.load(path, horizon="1y"),
        pickle.loads(pickle.dumps(YEAR)),
        kept,
    ):
        assert (market.horizon, market.observations, market.periods_per_year) == (252, 1000, 252)
        np.testing.assert_allclose(market.mean, YEAR.mean, rtol=1e-12)
    for again in (lambda: pj.load(path, horizon=252), lambda: YEAR.scaled(252)):
        with pytest.warns(pj.DataWarning, match="already per year"):
            again()


@pytest.mark.parametrize("market", [YEAR, pj.Market(YEAR.mean, YEAR.cov, YEAR.names)])
def test_daily_scenarios_for_a_yearly_market(market):
    scenarios = pj.Scenarios.bootstrap(DAILY, 4)
    with pytest.warns(pj.DataWarning, match=r"scenarios\.scaled\(25\d\)"):
        pj.stress(market, {"flat": 0.01}, scenarios, 0.3)
    pj.stress(market, {"flat": 0.01}, scenarios.scaled("1y"), 0.3)


def test_estimation_error_of_a_yearly_market():
    with pytest.warns(pj.DataWarning, match="15.9 times too small. Leave observations out"):
        pj.Scenarios.estimation_error(YEAR, observations=len(DAILY))
    means = [market.mean for market in pj.Scenarios.estimation_error(YEAR, count=600)]
    np.testing.assert_allclose(np.std(means, axis=0), 252 * DAILY.sem(), rtol=0.1)


@pytest.mark.slow
def test_a_breaking_point_counts_standard_errors_at_any_horizon():
    point = pj.breaking_point(YEAR, 0.3, 0.02, shock="mean")
    error = 252**2 * DAILY.cov().values / len(DAILY)
    distance = np.sqrt(point.mean_shift @ np.linalg.solve(error, point.mean_shift))
    assert point.standard_errors == pytest.approx(distance)
    assert point.size * np.sqrt(1000) == pytest.approx(distance)


@pytest.mark.filterwarnings("ignore:No loan", "ignore::popl_jax.UnreachableWarning")
@pytest.mark.parametrize("market", [DAY, pj.Market(DAY.mean, DAY.cov)], ids=["dated", "undated"])
@pytest.mark.parametrize(
    "call",
    [
        lambda market: pj.solve(market, 0.3, 0.03, 1),
        lambda market: pj.sweep(market, 0.3, np.linspace(0, 0.06, 100), 1),
        lambda market: pj.markowitz(market, 0.08),
        lambda market: pj.roy(market, -0.1),
        lambda market: pj.breaking_point(market, 0.3, 0.03),
        lambda market: pj.stress(market, {"a": 0}, pj.Scenarios.shocks(market), 0.3, 1, 0.04),
        lambda market: pj.backtest(DAILY[:30], 0.3, 25, {"flat": 0.03}),
    ],
)
def test_a_yearly_amount_on_daily_data(call, market):
    with pytest.warns(pj.DataWarning, match="looks yearly|No loan") as said:
        call(market)
    assert any("looks yearly" in str(warning.message) for warning in said)


def test_no_loan_on_daily_data_points_to_the_horizon():
    assert pj.solve(DAY, 0.49, DAY.per_period(0.03), 1).loan == 1
    for call in (lambda: pj.decide_rate(DAY, 0.1), lambda: pj.solve(DAY, 0.1, 0, 1)):
        with pytest.warns(pj.DataWarning, match="horizon='1y'"):
            call()
    assert pj.decide_rate(YEAR, 0.1).viable


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("solve --limit 1 --rate 0:8%/y:3", "solve --limit 1 --rate 0,0.02,0.04"),
        ("roy --target 2%/y", "roy --target 0.01"),
        (
            "stress --count 9 --rate 4%/y --funding-rate 2%/y",
            "stress --count 9 --rate 2% --funding-rate 1%",
        ),
    ],
)
def test_the_command_takes_years(typed, plain, capsys):
    warnings.simplefilter("ignore", pj.DataWarning)  # the history is short
    assert main([*typed.split(), PRICES, "--horizon", "6m", "--format", "csv"]) == 0
    first = capsys.readouterr().out
    assert main([*plain.split(), PRICES, "--horizon", "126", "--format", "csv"]) == 0
    assert capsys.readouterr().out == first
