import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popl_jax as pj
from popl_jax._lending.stress.stress_scenarios import _split
from popl_jax.policies import Fixed, MaxProfit, Robust, ShareOfCeiling, Table

from ..markets import KINDS
from ..oracles import clarabel

ALPHA = [0.005, 0.2, 0.45]
HALF = {"half": ShareOfCeiling(0.5)}


@pytest.fixture(scope="module")
def drawn(port0):
    return pj.Scenarios.estimation_error(port0, 60, 200)


@pytest.mark.slow
def test_ceilings_and_demand_match_clarabel_on_every_kind_of_market():
    made = [kind(np.random.default_rng(seed), 12) for kind in KINDS.values() for seed in (0, 7)]
    markets = [pj.Market(mean, factor @ factor.T) for mean, factor in made]
    scenarios = pj.Scenarios([m.mean for m in markets], [m.cov for m in markets])
    result = pj.stress(markets[0], {"flat": 0.03}, scenarios, ALPHA, 2)
    assert result["converged"].all()
    for i, (market, (_, factor)) in enumerate(zip(markets, made, strict=True)):
        best = clarabel(market, ALPHA, 0, 0, factor=factor)
        np.testing.assert_allclose(result["ceiling"][i], best, atol=1e-7 * market.scale)
        clear = np.abs(best - 0.03) > 1e-7
        np.testing.assert_array_equal(result["demand"][0, i, :, 0][clear], 2 * (best > 0.03)[clear])


@pytest.mark.parametrize("tail_df", [None, 4])
def test_closed_forms_match_monte_carlo(port0, tail_df):
    rate, funding, limit, draws = 0.03, 0.01, 0.3, 10**6
    scenarios = pj.Scenarios.shocks(port0, mean_shift=-0.4, volatility_factor=8)
    result = pj.stress(
        port0, {"flat": rate}, scenarios, 0.45, limit, funding, tail_df=tail_df
    ).squeeze()
    held, rng = pj.solve(port0, 0.45, rate, limit), np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(4), scenarios[0].cov, draws)
    if tail_df:
        noise *= np.sqrt((tail_df - 2) / rng.chisquare(tail_df, (draws, 1)))
    own = (scenarios[0].mean + noise) @ held.weights - rate * limit
    loss = np.clip(-1 - own, 0, limit * (1 + rate))
    assert np.mean(loss == limit * (1 + rate)) > 0.05, "the cap at the debt should matter"
    samples = {
        "breach_probability": own < held.gamma,
        "default_probability": own < -1,
        "expected_loss": loss,
        "lender_profit": limit * (rate - funding) - loss,
    }
    for name, sample in samples.items():
        assert result[name] == pytest.approx(sample.mean(), abs=4 * sample.std() / np.sqrt(draws))


def test_if_the_estimate_is_right_the_breach_probability_is_alpha(port0):
    result = pj.stress(port0, HALF, pj.Scenarios(port0.mean, port0.cov), ALPHA, [0, 2])
    assert abs(result["breach_probability"] - result["alpha"]).max() < 1e-12
    assert (result["demand"] == result["loan"]).all()


def test_a_riskless_holding_is_judged_exactly():
    market = pj.Market([0.03, 0.02, 0.02, 0.02], np.diag([0, 0.04, 0.04, 0.04]))
    result = pj.stress(
        market, {"flat": 0.01}, pj.Scenarios.shocks(market, [0, -0.53]), 0.1, 2
    ).squeeze()
    assert result["breach_probability"].values.tolist() == [0, 1]
    np.testing.assert_allclose(result["expected_loss"], [0, 0.52])


def test_policies_and_no_offer(port0, drawn):
    policies = HALF | {
        "flat": Fixed(0.02),
        "table": Table({0.2: 0.01, 0.45: None}),
        "own": lambda market, alpha: market.mean.max() * alpha,
    }
    result = pj.stress(port0, policies, drawn, ALPHA, 2)
    half = pj.decide_rate(port0, ALPHA).rate
    np.testing.assert_allclose(
        result["rate"], [half, [0.02] * 3, [np.nan, 0.01, np.nan], 0.08 * np.array(ALPHA)]
    )
    for name in ("demand", "loan", "default_probability", "expected_loss", "lender_profit"):
        assert (result[name].where(result["rate"].isnull(), 0) == 0).all()


def test_fitted_policies_do_what_they_say_where_they_were_fitted(port0, drawn):
    fitting = pj.Scenarios.estimation_error(port0, 60, 200, seed=1)
    policies = {"robust": Robust(0.9), "profit": MaxProfit()}
    rates = pj.stress(port0, policies, drawn, ALPHA, 2, 0.01, fit_scenarios=fitting)["rate"].values
    ceilings = pj.stress(port0, HALF, fitting, ALPHA)["ceiling"].values
    assert np.isnan(rates[0, 0])
    np.testing.assert_array_equal((ceilings > rates[0])[:, 1:].mean(axis=0), 0.9)

    def profit(rate):
        return (rate - 0.01) * (ceilings[:, 1] > rate).mean()

    assert profit(rates[1, 1]) >= max(map(profit, np.linspace(0, 0.1, 2000))) - 1e-7


def test_fitted_policies_are_judged_on_other_scenarios(port0, drawn):
    everyone = {"all": Robust(1.0)}
    result = pj.stress(port0, everyone, drawn, 0.3)
    assert result.sizes["scenario"] == 200
    assert abs(result["rate"].item() - result["ceiling"].min()) > 1e-5

    given = pj.Scenarios(port0.mean + np.linspace(0, 0.02, 10)[:, None], port0.cov)
    result = pj.stress(port0, everyone, given, 0.3)
    held_back = np.delete(pj.stress(port0, HALF, given, 0.3)["ceiling"].values, result["scenario"])
    assert result.sizes["scenario"] == 5
    assert result["rate"].item() == pytest.approx(held_back.min(), abs=1e-7)

    history = np.random.default_rng(0).normal(0.01, 0.02, (50, 4))
    fitting, judging = _split(pj.Scenarios.rolling(history, 10, 3)._data, False)
    assert 3 * fitting.numbers.max() + 10 <= 3 * judging.numbers.min()
    with pytest.raises(pj.InputError, match="look too good"):
        pj.stress(port0, everyone, drawn, 0.3, fit_scenarios=drawn)


@pytest.mark.parametrize("size", [3, 77])
def test_results_do_not_depend_on_chunk_size(port0, drawn, size):
    whole, cut = (pj.stress(port0, HALF, drawn, ALPHA, chunk_size=s) for s in (None, size))
    xr.testing.assert_identical(whole, cut)


def test_summary(port0, drawn):
    result = pj.stress(port0, HALF | {"flat": 0.035}, drawn, ALPHA, [1, 3])
    flat, row = result.sel(policy="flat"), pj.summarize(result).loc["flat"]
    assert row["uptake"] == pytest.approx(np.mean(result["ceiling"].values > 0.035))
    book = flat["lender_profit"].values.mean(axis=(1, 2))
    assert row["lender_profit_q05"] == pytest.approx(np.quantile(book, 0.05))
    assert pj.summarize(result, by="alpha").index.names == ["policy", "alpha"]
    pd.testing.assert_series_equal(pj.summarize(flat).iloc[0], row)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"policies": {}}, "map names"),
        ({"policies": {"x": Robust}}, "instance"),
        ({"policies": {"x": lambda market, alpha: -1}}, "'x'.*-1"),
        ({"policies": {"x": lambda market, alpha: [0, 0]}}, "shape"),
        ({"scenarios": np.eye(4)}, "must be Scenarios"),
        ({"scenarios": pj.Scenarios([[0.0]], [[1.0]])}, "1 assets"),
        ({"tail_df": 2}, "above 2"),
        (
            {"policies": {"x": Robust()}, "scenarios": pj.Scenarios(np.ones(4), np.eye(4))},
            "too few",
        ),
    ],
)
def test_refusals(port0, drawn, change, message):
    with pytest.raises(pj.InputError, match=message):
        pj.stress(port0, **{"policies": HALF, "scenarios": drawn, "alpha": ALPHA} | change)


def test_estimation_breach_judges_each_estimate_by_the_base(port0):
    scenarios = pj.Scenarios.estimation_error(port0, 12, 30)
    result = pj.stress(port0, HALF, scenarios, 0.05)
    truth = np.random.default_rng(0).multivariate_normal(port0.mean, port0.cov, 200_000)
    chosen = [pj.solve(market, 0.05) for market in scenarios]
    expected = [np.mean(truth @ best.weights < best.gamma) for best in chosen]
    np.testing.assert_allclose(result["estimation_breach"][:, 0], expected, atol=0.005)
    assert pj.summarize(result)["estimation_breach"].item() > 0.1
    assert "estimation_breach" not in pj.stress(port0, HALF, pj.Scenarios.shocks(port0), 0.05)
    with pytest.warns(pj.DataWarning, match="4 observations of 4 assets"):
        pj.stress(port0, HALF, pj.Scenarios.estimation_error(port0, 4, 2), 0.05)


def test_every_listed_shock_is_judged_beside_a_fitted_policy(port0):
    shocks = pj.Scenarios.shocks(port0, [0, -0.01, -0.02])
    result = pj.stress(port0, {"robust": Robust(0.5)}, shocks, 0.3)
    assert result["mean_shift"].values.tolist() == [0, -0.01, -0.02]
    assert result["rate"].item() == pytest.approx(result["ceiling"][1].item(), abs=1e-3)
