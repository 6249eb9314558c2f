import json

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import ledoit_wolf

import popl_jax as pj

from ..oracles import DATA

RETURNS = np.random.default_rng(0).normal(0.01, 0.03, (40, 3)) @ np.triu(np.ones((3, 3)))
PRICES = pd.DataFrame(
    100 * np.cumprod(np.vstack([np.ones(3), 1 + RETURNS]), axis=0),
    pd.bdate_range("2024-01-01", periods=41),
    ["AAA", "NA", "0700"],
)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, np.nan], np.eye(2)), r"mean\[1\] = nan"),
        (([1, 1], [[1, 0], [0, np.inf]]), r"cov\[1, 1\] = inf"),
        (([1, 1], np.eye(3)), r"\(3, 3\)"),
        (([], []), "flat list"),
        (([1, 1], [[1, 0], [0]]), "regular array"),
        (([1, 1j], np.eye(2)), "real number"),
        (([1, 1], [[1, 0.5], [0.4, 1]]), "not symmetric.*0.5.*0.4"),
        (([1, 1], [[1, 1.001], [1.001, 1]]), "semi-definite.*-0.001"),
        (([1, 1], [[0, 1e-9], [1e-9, 0]]), "semi-definite"),
        (([1, 1], [[1e-12, 2e-12], [2e-12, 1e-12]]), "semi-definite"),
        (([1, 1], [[1, 0], [0, -0.1]]), "negative variance"),
        (([1, 1], np.eye(2), ["a", "a"]), "repeats 'a'"),
        (([1, 1], np.eye(2), ["a"]), "1 entries for 2"),
        ((np.ones(10_001), np.eye(2)), "limit is 10,000"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(pj.InputError, match=message):
        pj.Market(*arguments)


def test_rounding_is_forgiven_and_repaired():
    cov = np.cov(np.random.default_rng(0).normal(size=(12, 5))).astype(np.float32).astype(float)
    cov[0, 1] += 1e-12
    assert np.linalg.eigvalsh(cov)[0] < -1e-9
    market = pj.Market(np.zeros(12), cov)
    np.testing.assert_allclose(market.cov, cov, atol=1e-6)
    assert np.linalg.eigvalsh(market.cov)[0] > -1e-14
    np.testing.assert_array_equal(pj.Market(market.mean, market.cov).cov, market.cov)


def test_a_market_owns_its_data_and_scales(port0):
    mean = port0.mean.copy()
    market = pj.Market(mean, port0.cov)
    mean[0] = 9
    np.testing.assert_array_equal(market.scaled(52).mean, 52 * port0.mean)
    np.testing.assert_array_equal(market.scaled(52).cov, 52 * port0.cov)
    with pytest.raises(ValueError, match="read-only"):
        market.cov[0, 0] = 1
    with pytest.raises(pj.InputError, match="horizon = 0"):
        market.scaled(0)


def test_labels_align():
    returns = PRICES.pct_change()
    mean, cov = returns.mean(), returns.cov()
    market = pj.Market(mean, cov.iloc[[2, 0, 1], [1, 2, 0]])
    assert market.names == list(PRICES)
    np.testing.assert_array_equal(market.cov, cov)
    turned = pj.Market(mean, cov, market.names[::-1])
    np.testing.assert_array_equal(turned.mean, mean[::-1])
    np.testing.assert_array_equal(turned.cov, cov.iloc[::-1, ::-1])
    with pytest.raises(pj.InputError, match=r"lacks 'NA'.*unknown 'X'"):
        pj.Market(mean, cov.rename(index={"NA": "X"}, columns={"NA": "X"}))


def test_integer_labels_align_too():
    market = pj.Market(pd.Series([0.2, 0.1], [1, 0]), pd.DataFrame(np.diag([1.0, 2.0])))
    assert np.diag(market.cov).tolist() == [2, 1]


@pytest.mark.parametrize(
    "table",
    [
        PRICES,
        PRICES.iloc[::-1],
        PRICES.to_numpy(),
        PRICES.tz_localize("Asia/Tokyo"),
        PRICES.to_period("D").iloc[::-1],
        PRICES.iloc[::-1].reset_index(),
        PRICES.set_axis(PRICES.index.strftime("%d %b %Y")).iloc[::-1],
        PRICES.set_axis(PRICES.index.date).iloc[::-1],
        PRICES.astype("Float64"),
        PRICES.astype(object),
        PRICES.rename_axis(index="date", columns="ticker").stack().rename("close"),
        pd.concat({"Open": PRICES + 1, "Close": PRICES}, axis=1),
    ],
)
def test_from_prices(table):
    market = pj.Market.from_prices(table, horizon=2)
    np.testing.assert_allclose(market.mean, 2 * RETURNS.mean(axis=0))
    np.testing.assert_allclose(market.cov, 2 * np.cov(RETURNS.T))
    assert market.names == list(PRICES) or isinstance(table, np.ndarray)


def test_from_returns_minds_percent():
    np.testing.assert_allclose(
        pj.Market.from_returns(100 * RETURNS, percent=True).cov, np.cov(RETURNS.T)
    )
    with pytest.raises(pj.InputError, match="percent=True"):
        pj.Market.from_returns(100 * RETURNS)
    with pytest.warns(pj.DataWarning, match="may be in percent"):
        pj.Market.from_returns(50 * np.abs(RETURNS))


def test_gaps_are_dropped_and_never_filled():
    holed = PRICES.copy()
    holed.iloc[10, 1] = np.nan
    with pytest.warns(pj.DataWarning, match=r"Dropped 2 of 40.*'NA' \(2\)"):
        market = pj.Market.from_prices(holed)
    np.testing.assert_allclose(market.mean, np.delete(RETURNS, [9, 10], axis=0).mean(axis=0))


@pytest.mark.parametrize("shape", [(200, 5), (8, 30), (5, 1)])
def test_shrinkage_matches_scikit_learn(shape):
    rng = np.random.default_rng(0)
    returns = rng.normal(0, 0.02, shape) + rng.normal(0, 0.02, (shape[0], 1))
    found = pj.Market.from_returns(returns, shrinkage="ledoit-wolf").cov
    np.testing.assert_allclose(found, ledoit_wolf(returns)[0], rtol=1e-12)


def test_few_periods_suggest_shrinkage():
    with pytest.warns(pj.DataWarning, match="shrinkage"):
        pj.Market.from_returns(RETURNS.T)


def test_saving_is_exact(tmp_path):
    market = pj.Market.from_returns(RETURNS, ["=SUM(A1)", "日本", "0700"])
    market.save(path := tmp_path / "market.json")
    back = pj.load(path)
    assert back.names == market.names
    assert (back.mean.tobytes(), back.cov.tobytes()) == (
        market.mean.tobytes(),
        market.cov.tobytes(),
    )


def test_a_version_1_market_opens_and_a_newer_one_is_refused(tmp_path):
    market = pj.load(DATA / "market-v1.json")
    assert (market.names, market.mean.tolist()) == (["bonds", "0700"], [0.02, 0.09])
    assert market.cov.tolist() == [[0.0025, -0.001], [-0.001, 0.04]]
    newer = json.loads((DATA / "market-v1.json").read_text()) | {"format_version": 4}
    (path := tmp_path / "newer.json").write_text(json.dumps(newer))
    with pytest.raises(pj.InputError, match=r"format_version 4.*upgrade"):
        pj.load(path)
