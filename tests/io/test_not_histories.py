"""Tables that pose as prices or returns: yields, policy rates, probabilities and assumptions."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import ledoit_wolf

import popl_jax as pj
from popl_jax.cli import main

from ..oracles import DATA

FILES = DATA / "histories"


def test_yields_by_tenor_are_doubted_and_the_doubt_is_kept(tmp_path):
    with pytest.warns(pj.DataWarning, match="'3 Mo' has the title and the size of an interest"):
        market = pj.load(FILES / "yields-by-tenor.csv")
    market.save(path := tmp_path / "market.json")
    for saved in (path, DATA / "market-v1-doubts.json"):
        with pytest.warns(pj.DataWarning, match="'3 Mo' has the title"):
            assert pj.load(saved)._data.implausible_assets() == market._data.implausible_assets()
    assert (
        pickle.loads(pickle.dumps(market.scaled("1y")))._data.implausible_assets()
        == market._data.implausible_assets()
    )


@pytest.mark.parametrize(("title", "size"), [("ECB", 0.005), ("policy rate", 0.0005)])
def test_a_policy_rate_that_crosses_zero(title, size):
    months = pd.date_range("2012-01-31", periods=96, freq="ME")
    rate = pd.DataFrame({title: size * np.repeat([1.5, 1, 0.5, 0, -0.4, -0.8, -1, -1], 12)}, months)
    with pytest.warns(pj.DataWarning, match="interest rate that crosses zero"):
        pj.Market.from_returns(rate)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # what bills earned at those rates
        pj.Market.from_returns(rate.set_axis(["bills"], axis=1) / 12)


def test_a_column_of_probabilities_is_no_asset(capsys):
    frame = pd.read_csv(path := FILES / "probability-column.csv")
    right = frame["probability"] @ frame[["AAA", "BBB"]]
    untitled = frame.rename(columns={"probability": "x"})
    for market in (pj.load(path), *map(pj.Market.from_scenarios, (frame, untitled))):
        assert market.names == ["AAA", "BBB"]
        np.testing.assert_allclose(market.mean, right)
    for call in (lambda: pj.load_returns(path), lambda: pj.Market.from_returns(frame)):
        with pytest.raises(pj.InputError, match=r"holds the probabilities .* exclude="):
            call()
    np.testing.assert_allclose(pj.load(path, exclude=["probability"]).mean, frame.mean()[:2])
    assert pj.load(path, exclude=["AAA"]).mean == pytest.approx(right["BBB"])
    assert main(["markowitz", str(path), "--target", "0", "--format", "csv"]) == 0
    assert "probability" not in capsys.readouterr().out


def test_titles_on_several_rows_are_refused_with_advice_that_works(tmp_path):
    with pytest.raises(pj.InputError, match="Put them all in that row"):
        pj.load(path := FILES / "matrix-with-classes.csv")
    titles = ",,Compound Return (%),Arithmetic Return (%),Volatility (%),Bills,Bonds,Shares"
    lines = path.read_text().splitlines()
    (mended := tmp_path / "mended.csv").write_text("\n".join([*lines[:2], titles, *lines[5:]]))
    for market in (pj.load(mended), pj.load(mended, percent=True)):
        np.testing.assert_allclose(market.mean, [0.012, 0.025, 0.061])
        np.testing.assert_allclose(market.volatility, [0.005, 0.04, 0.15])


@pytest.mark.parametrize("options", [{"shrinkage": True}, {"estimator": "bayes-stein"}], ids=str)
def test_shrinkage_that_makes_a_bill_risky_is_pointed_out(options):
    returns = pj.load_returns(FILES / "shrunk-bill.csv")
    shrunk = np.sqrt(returns.attrs["periods_per_year"] * ledoit_wolf(returns)[0][-1, -1])
    for call in (pj.Market.from_returns, pj.Scenarios.bootstrap):
        with pytest.warns(
            pj.DataWarning, match=f"yearly volatility of 'BILL' from 0.036% to {shrunk:.0%}"
        ):
            call(returns, **options)
    kept = pj.Market.from_returns(returns, estimator="shrunk")
    np.testing.assert_allclose(kept.volatility, returns.std())


def test_scenarios_in_percent_are_doubted():
    with pytest.warns(pj.DataWarning, match="divide the returns by 100"):
        pj.Market.from_scenarios([[1.5, -2.5], [-0.5, 3.0]])
