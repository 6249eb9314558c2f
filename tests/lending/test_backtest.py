import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import power_divergence

import popl_jax as pj

RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal(0.01, 0.03, (90, 4)), pd.date_range("2020-01-01", periods=90)
)
ALPHA = [0.1, 0.4]


@pytest.mark.parametrize("horizon", [1, 4])
def test_each_period_is_a_solve_on_the_window_before_it(horizon):
    result = pj.backtest(RETURNS, ALPHA, 30, limit=2, funding_rate=0.001, horizon=horizon)
    assert result.sizes["period"] == 60 // horizon
    for period in (0, 7, 14):
        start, row = 30 + period * horizon, result.isel(period=period).squeeze()
        market = pj.Market.from_returns(RETURNS.iloc[start - 30 : start], horizon=horizon)
        rate = pj.decide_rate(market, ALPHA).rate
        held = pj.solve(market, ALPHA, np.nan_to_num(rate), 2 * ~np.isnan(rate))
        own = (
            held.weights @ ((1 + RETURNS.iloc[start : start + horizon]).prod() - 1)
            - held.rate * held.loan
        )
        assert row["period"] == RETURNS.index[start + horizon - 1]
        np.testing.assert_allclose(row["borrower_return"], own, atol=1e-12)
        np.testing.assert_allclose(
            row["lender_profit"], held.loan * (held.rate - 0.001), atol=1e-12
        )
        np.testing.assert_array_equal(row["breach"], own < held.gamma)


def test_no_look_ahead():
    policies = {
        "half": pj.policies.ShareOfCeiling(),
        "own": lambda market, alpha: abs(market.mean[0]),
    }
    changed = RETURNS.copy()
    changed.iloc[60:] *= -2
    before, after = (
        pj.backtest(r, ALPHA, 30, policies)[["ceiling", "rate", "loan", "gamma"]]
        for r in (RETURNS, changed)
    )
    xr.testing.assert_identical(before.isel(period=slice(31)), after.isel(period=slice(31)))
    assert (before["ceiling"][31] != after["ceiling"][31]).all()


def test_kupiec_is_the_likelihood_ratio_test():
    result = pj.backtest(RETURNS, [1e-9, *ALPHA], 30)
    assert result["breach_rate"][0] == 0
    for alpha in result["alpha"].values:
        row = result.sel(alpha=alpha)
        seen = int(row["breach"].sum())
        expected = power_divergence([seen, 60 - seen], [60 * alpha, 60 * (1 - alpha)], lambda_=0)
        assert row["kupiec_pvalue"] == pytest.approx(expected.pvalue)


def test_a_crash_falls_on_the_lender_once_the_borrower_is_wiped_out():
    crashed = RETURNS.copy()
    crashed.iloc[-1] = -0.5
    last = pj.backtest(crashed, 0.45, 30, {"flat": 0.001}, 3).isel(period=-1).squeeze()
    assert last["borrower_return"] == pytest.approx(-1)
    assert last["lender_profit"] == pytest.approx(4 * 0.5 - 3)


def test_refusals():
    with pytest.raises(pj.InputError, match="nothing to test"):
        pj.backtest(RETURNS, 0.1, 90)
    with pytest.raises(pj.InputError, match="fitted"):
        pj.backtest(RETURNS, 0.1, 30, {"robust": pj.policies.Robust()})
