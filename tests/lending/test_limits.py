"""Lending values, against a plain reading of their formula and against simulated falls."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popl_jax as pj

pytestmark = pytest.mark.filterwarnings("error::popl_jax.DataWarning")
RETURNS = pj.load_returns("made-up-prices")
NAMES = list(RETURNS)


def haircut(returns, rows, year, confidence=0.999):
    moves = np.log1p(returns)
    whole, now = moves.std(), (moves**2).ewm(alpha=0.06).mean().iloc[-1] ** 0.5
    sigma = 0.75 * max(whole, np.sqrt((whole**2 + now**2) / 2))
    sigma += 0.25 * max(moves.rolling(year).std().max(), 2 * whole)
    length = rows + 2 * (rows - 1) * max(moves.autocorr(), 0)
    return 1 - np.exp(-stats.t.ppf(confidence, 4) / 2**0.5 * sigma * np.sqrt(length))


def test_each_asset_alone_and_each_field():
    found = pj.lending_value(RETURNS, erosion=0.4, jump=0.15)
    np.testing.assert_allclose(found.haircut, [haircut(RETURNS[x], 2, 52) for x in NAMES], 1e-4)
    np.testing.assert_allclose(found.maintenance, np.maximum(found.haircut, 0.15))
    np.testing.assert_allclose(found.lending_value, 1 - found.maintenance / 0.6)
    np.testing.assert_allclose(found.limit / (1 + found.limit), found.lending_value)
    assert found.to_frame()["name"].tolist() == NAMES


def test_accounts_in_any_form_and_any_unit():
    amounts = np.random.default_rng(0).uniform(0, 1e4, (700, 8)) * (np.arange(8) % 3 > 0)
    many = pj.lending_value(RETURNS, amounts, jump=0.5)
    table = pd.DataFrame(amounts, columns=NAMES).replace(0, np.nan).iloc[:, :0:-1]
    np.testing.assert_allclose(pj.lending_value(RETURNS, table, jump=0.5).limit, many.limit)
    for i in (0, 699):
        mix = amounts[i] / amounts[i].sum()
        assert many.haircut[i] == pytest.approx(haircut(RETURNS @ mix, 2, 52), 1e-4)
        assert many.maintenance[i] == pytest.approx(max(many.haircut[i], mix.max() / 2))
        for one in (mix, table.iloc[i].dropna(), dict(table.iloc[i].dropna())):
            assert pj.lending_value(RETURNS, one).haircut == pytest.approx(many.haircut[i])


def test_shorts_and_empty_accounts():
    accounts = {"long": {NAMES[7]: 1}, "short": {NAMES[7]: -1}, "empty": {}}
    found = pj.lending_value(RETURNS, accounts)
    assert 1 + found.haircut[1] == pytest.approx(1 / (1 - found.haircut[0]), 0.03)
    assert (found.names, found.lending_value[2], found.limit[2]) == (list(accounts), 0, 0)


@pytest.mark.parametrize("confidence", [0.99, 0.999])
@pytest.mark.parametrize("memory", [0, 0.4])
def test_fat_tailed_falls_are_covered_on_daily_and_weekly_data(confidence, memory):
    shocks = np.random.default_rng(0).standard_t(3, 400_001) * 0.008
    moves = shocks[1:] + memory * shocks[:-1]
    falls = -np.expm1(moves.reshape(-1, 10).sum(axis=1))
    for days, per_year in ((1, 252), (5, 52)):
        past = np.expm1(moves[:3000].reshape(-1, days).sum(axis=1))
        found = pj.lending_value(past, confidence=confidence, periods_per_year=per_year)
        assert np.mean(falls > found.haircut) <= 1 - confidence
        assert found.haircut < 2 * np.quantile(falls, confidence)


def test_calm_lends_no_more_and_a_storm_lends_less():
    def lent(factor):
        recent = np.where(np.arange(len(RETURNS)) >= len(RETURNS) - 13, factor, 1)
        return pj.lending_value(RETURNS.mul(recent, axis=0), np.ones(8)).lending_value

    assert lent(0.1) == pytest.approx(lent(0.5), abs=0.002)
    assert lent(3) < lent(1) - 0.05


def test_what_knows_no_crisis_says_so():
    with pytest.warns(pj.DataWarning, match="short: 3 years may contain no crisis"):
        pj.lending_value(RETURNS[:156])
    loadings = np.array([[0.1], [0.2]])
    factors = pj.Market.from_factors([0.05, 0.1], loadings, 0.01, periods_per_year=1)
    sigma = 1.25 * np.sqrt((0.15**2 + 0.005) * 10 / 260)
    for market in (factors, pj.Market(factors.mean, factors.cov, periods_per_year=1).scaled("1m")):
        with pytest.warns(pj.DataWarning, match="what happens in a crisis"):
            found = pj.lending_value(market, [1, 1])
        assert found.haircut == pytest.approx(1 - np.exp(-stats.t.ppf(0.999, 4) / 2**0.5 * sigma))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"confidence": 99.9}, "0.999 for 99.9%"),
        ({"erosion": 1}, "under 1"),
        ({"days": 0}, "above 0"),
        ({"holdings": {"gold": 1}}, "'gold', which the market lacks"),
        ({"holdings": [1, 2]}, "give 8 amounts"),
        ({"returns": RETURNS.to_numpy()}, "periods_per_year="),
    ],
)
def test_bad_input(options, said):
    with pytest.raises(pj.InputError, match=said):
        pj.lending_value(**{"returns": RETURNS} | options)
