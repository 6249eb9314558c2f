"""Backtests over many settings. Each cell is checked against the single call that it replaces."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popl_jax as pj

ALPHA, TERMS = [0.1, 0.4], {"horizon": "1y", "limit": [0, 1], "funding_rate": 0.01, "cost": 0.002}
RULES = {"free": None, "capped": pj.Constraints(max_share=0.25)}
SETTINGS = {
    "window": [156, "5y", "expanding"],
    "estimator": ["sample", "shrunk"],
    "constraints": RULES,
}


@pytest.fixture(scope="module")
def returns():
    return pj.load_returns("made-up-prices")


@pytest.fixture(scope="module")
def study(returns):
    return pj.backtest(returns, ALPHA, **SETTINGS, **TERMS, weights=True)


def test_each_cell_is_the_single_call(returns, study):
    assert study["loan"].dims == (*SETTINGS, "policy", "period", "alpha", "limit")
    for window, estimator, name in itertools.product(*SETTINGS.values()):
        own = {"estimator": estimator, "constraints": RULES[name], "start": 260, "weights": True}
        cell = study.sel(window=str(window), estimator=estimator, constraints=name, drop=True)
        xr.testing.assert_allclose(cell, pj.backtest(returns, ALPHA, window, **own, **TERMS))


@pytest.mark.parametrize(("window", "rows"), [("156", slice(260, 416)), ("expanding", slice(416))])
def test_a_period_is_a_solve_on_the_rows_before_it(returns, study, window, rows):
    cell = study.sel(window=window, estimator="shrunk", constraints="capped")
    market = pj.Market.from_returns(returns.iloc[rows], horizon=52, estimator="shrunk")
    best, grown = (
        pj.solve(market, ALPHA, constraints=RULES["capped"]),
        (1 + returns[416:468]).prod(),
    )
    np.testing.assert_allclose(cell["weights"][3], best.weights, atol=1e-9)
    drifted = best.weights * grown.to_numpy() / (best.weights @ grown)[:, None]
    change = np.abs(cell["weights"][4] - drifted).sum("asset")
    np.testing.assert_allclose(cell["turnover"][4], change / 2, atol=1e-9)
    paid = 0.002 * 2 * cell["equal_weight_turnover"][3].item()
    assert cell["equal_weight_return"][3].item() == pytest.approx(grown.mean() - 1 - paid, abs=2e-6)


def test_more_windows_caps_and_universes_compile_nothing(returns, study, compiled):
    late = returns.mask(np.arange(len(returns))[:, None] < [0, 0, 0, 0, 0, 0, 400, 800])
    caps = [pj.Constraints(max_share=x) for x in (0.2, 0.3, 0.5)]
    with pytest.warns(pj.DataWarning, match="full estimation window"):
        pj.backtest(late, ALPHA, [100, 123, 200], constraints=caps, universe="changing", **TERMS)
    assert compiled == []


def test_a_fixed_universe_waits_for_the_last_listing(returns):
    late = returns.mask(np.arange(len(returns))[:, None] < [0] * 7 + [800])
    with pytest.warns(pj.DataWarning, match="800 of 1,559 rows are not used.*universe='changing'"):
        fixed = pj.backtest(late, ALPHA, 156, **TERMS)
    xr.testing.assert_allclose(fixed, pj.backtest(returns[800:], ALPHA, 156, **TERMS))


@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
def test_nothing_looks_ahead_among_firms_that_fail(public_file):
    prices = pd.read_csv(public_file("failures/prices.csv"), index_col=0, parse_dates=True)
    prices = prices[prices.index.dayofweek < 5].copy()
    prices.loc[:"2005", "GS"] = np.nan
    terms = {"window": [250, "expanding"], "estimator": "shrunk", "horizon": 21, "weights": True}
    terms |= {"universe": "changing", "constraints": pj.Constraints(min_share={"LEH": 0.1})}
    whole = pj.backtest(prices.pct_change(fill_method=None).iloc[1:], 0.3, **terms)
    for end in ("2006-06", "2008-09-12", "2009-03"):
        part = pj.backtest(prices[:end].pct_change(fill_method=None).iloc[1:], 0.3, **terms)
        names = ["weights", "mix_return", "ceiling", "equal_weight_return"]
        xr.testing.assert_allclose(part[names], whole[names].sel(period=part["period"]))
    held = whole["weights"].sel(asset="LEH").isel(window=0, alpha=0).to_series()
    assert held["2008-09-16":].iloc[0] >= 0.1 and not held["2008-09-16":].iloc[1:].any()
    assert not whole["weights"].sel(asset="GS", period=slice("2006-12")).any()


def test_under_max_weight_each_loan_is_a_capped_solve(returns):
    terms = {"policies": {"flat": 0.06}, "limit": [0, 2], "horizon": 52, "weights": True}
    found = pj.backtest(returns, ALPHA, "25y", max_weight=0.5, maintenance=0.05, **terms).squeeze()
    market = pj.Market.from_returns(returns.iloc[52 : 52 + 1300], horizon=52)
    best = pj.solve(market, np.array(ALPHA)[:, None], 0.06, [0, 2], max_weight=0.5)
    one = found.isel(period=1)
    assert best.loan[1, 1] > 0 and found["converged"].all()
    np.testing.assert_allclose(one["weights"] * (1 + one["loan"]), best.weights, atol=1e-5)
    earned = best.weights @ ((1 + returns[1352:1404]).prod() - 1).to_numpy() - 0.06 * best.loan
    np.testing.assert_allclose(one["borrower_return"], earned, atol=1e-5)
    np.testing.assert_allclose(one["ceiling"], best.gamma[:, 0], atol=1e-7)


def test_the_usual_figures(study):
    table = pj.summarize(study, ["alpha", "limit"])
    assert table.index.names == [*SETTINGS, "policy", "alpha", "limit"]
    key = ("5y", "shrunk", "capped", "half", 0.4, 1)
    row, cell = table.loc[key], study.sel(dict(zip(table.index.names, key, strict=True)))
    earned = cell["borrower_return"].to_series()
    wealth = np.append(1, (1 + earned).cumprod())
    assert row["sharpe_ratio"] == pytest.approx((earned.mean() - 0.01) / earned.std())
    assert row["annual_return"] == pytest.approx(wealth[-1] ** (1 / earned.size) - 1)
    assert row["drawdown"] == pytest.approx(1 - (wealth / np.maximum.accumulate(wealth)).min())
    assert row["turnover"] == pytest.approx(cell["turnover"][1:].mean().item())
    assert row["equal_weight_annual_volatility"] == pytest.approx(
        cell["equal_weight_return"].std(ddof=1).item()
    )


def test_results_that_were_joined_by_hand(returns):
    each = [pj.backtest(returns, ALPHA, window, **TERMS) for window in (156, 260)]
    joined = xr.concat(each, pd.Index(["a", "b"], name="trial"), join="outer", data_vars="all")
    table, names = pj.summarize(joined), ["growth", "sharpe_ratio", "drawdown", "breach_rate"]
    for trial, one in zip("ab", each, strict=True):
        pd.testing.assert_frame_equal(table.loc[trial][names], pj.summarize(one)[names])
    assert pj.rank(joined).tried == 8
    for plot in (pj.plots.wealth, pj.plots.breaches, pj.plots.profit, pj.plots.heatmap):
        assert plot(joined).has_data()


@pytest.mark.parametrize("by", ["sharpe_ratio", "growth", "volatility", "drawdown"])
def test_the_best_so_far_is_chosen_from_the_past_alone(study, by):
    study = study.sel(limit=[1])
    ranking = pj.rank(study, by, after=18)
    assert ranking.tried == 24 and ranking.chosen.index[0] == study["period"][18]
    earned = []
    for period, (date, setting) in enumerate(ranking.chosen.iterrows(), 18):
        past = pj.summarize(study.isel(period=slice(period)), "alpha").droplevel("policy")[by]
        best = past.min() if by in ("volatility", "drawdown") else past.max()
        assert past[tuple(setting)] == pytest.approx(best)
        earned.append(study["borrower_return"].sel({**setting, "period": date}).item())
    assert ranking.out_of_sample.loc["best so far", "volatility"] == pytest.approx(
        np.std(earned, ddof=1)
    )


def test_a_heat_map_has_the_summarys_figures(study):
    one = study.sel(estimator="shrunk", constraints="free", limit=[1])
    drawn = pj.plots.heatmap(one, "drawdown", x="alpha", y="window").images[0].get_array()
    np.testing.assert_allclose(drawn.ravel(), pj.summarize(one, "alpha")["drawdown"])


def test_a_store_resumes_and_refuses_other_inputs(returns, study, tmp_path):
    for _ in range(2):
        stored = pj.backtest(
            returns, ALPHA, **SETTINGS, **TERMS, weights=True, store=tmp_path / "s"
        )
        xr.testing.assert_allclose(stored.compute(), study)
    pd.testing.assert_frame_equal(pj.summarize(stored), pj.summarize(study))
    with pytest.raises(pj.InputError, match="different inputs"):
        pj.backtest(
            returns,
            ALPHA,
            **SETTINGS,
            **TERMS | {"cost": 0.003},
            weights=True,
            store=tmp_path / "s",
        )
    with pytest.raises(pj.InputError, match="store="):
        pj.backtest(
            returns,
            np.linspace(0.01, 0.4, 99),
            range(200, 260),
            limit=np.linspace(0, 1, 9),
            estimator=["sample"] * 300,
        )


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"start": "1996-01-01"}, "Give a start from 1998-01-09"),
        ({"start": 2010}, "a year or a number of rows"),
        ({"estimator": []}, "is empty"),
        ({"constraints": {"max_share": 0.1}}, "must be a Constraints"),
        ({"universe": "all"}, "changing"),
    ],
)
def test_refusals(returns, options, said):
    with pytest.raises(pj.InputError, match=said):
        pj.backtest(returns, ALPHA, 156, **options)
