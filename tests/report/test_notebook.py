"""What a notebook shows of the results, and how they are taken apart."""

import pickle
import re
import warnings
from html import unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

RETURNS = pj.load_returns("made-up-prices")
NAMES = ["<script>", "A&B", "$x$", "d"]


@pytest.fixture(scope="module")
def market(port0):
    return pj.Market(port0.mean, port0.cov, NAMES, horizon=3, periods_per_year=12)


def rows(result):
    """The cells of each row. The HTML must be well formed, with no element of an asset's making."""
    page = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    assert page.find(".//script") is None
    return [[" ".join(cell.itertext()) for cell in row] for row in page.iter("tr")]


def column(result, title):
    head, *body = rows(result)
    return [row[head.index(title)] for row in body if len(row) == len(head)]


def words(result):
    return unescape(re.sub("<[^>]*>", " ", result._repr_html_()))


def test_one_points_holdings_are_a_series(market):
    best = pj.solve(market, 0.48, 0.03, 2)
    expected = pd.Series(best.weights, NAMES).loc[lambda x: x > 0].sort_values(ascending=False)
    assert 1 < len(expected) < 4
    pd.testing.assert_series_equal(best.holdings, expected.rename("weight").rename_axis("asset"))


def test_several_points_are_indexed_by_what_varies(market):
    alpha = np.array([0.1, 0.45])
    assert pj.solve(market, alpha, 0.03, 2).holdings.index.tolist() == [0.1, 0.45]
    assert pj.solve(market, [0.1]).holdings.index.name == "alpha"
    grid = pj.solve(market, alpha[:, None], 0.03, [0, 1, 2])
    assert grid.holdings.index.names == ["alpha", "limit"]
    np.testing.assert_array_equal(grid.holdings.loc[(0.45, 1), NAMES], grid.weights[1, 1])
    assert pj.decide_rate(market, alpha).holdings.sum(axis=1).tolist() == pytest.approx([1, 1])
    assert pj.post_rate(market, alpha).holdings.index.tolist() == [0.1, 0.45]
    assert pj.mean_variance(market, [0.2, 0.9]).holdings.index.name == "risk_aversion"
    with pytest.warns(pj.UnreachableWarning):
        assert pj.roy(market, [0.03, 0.2]).holdings.isna().all(axis=1).to_dict() == {
            0.03: False,
            0.2: True,
        }


def test_holdings_go_back_in(market):
    held = pj.solve(market, 0.4).holdings
    plan = pj.plan([market] * 3, 0.1, holdings=held, cost=0.2)
    assert plan.holdings.index.tolist() == [1, 2, 3]
    np.testing.assert_allclose(plan.holdings[held.index], [held] * 3)
    calibration = pj.calibrate(RETURNS, [0.1, 0.4], "1y")
    labelled, bare = (
        pj.lending_value(RETURNS, x) for x in (calibration.holdings, calibration.weights)
    )
    assert labelled.names == ["0.1", "0.4"]
    np.testing.assert_allclose(labelled.limit, bare.limit)


@pytest.mark.parametrize(
    ("choice", "places"),
    [
        ({"assets": ["d", "A&B"]}, [3, 1]),
        ({"assets": "A&B"}, [1]),
        ({"assets": {"d", "A&B"}}, [1, 3]),
        ({"assets": (i for i in (2, 0))}, [2, 0]),
        ({"assets": pd.Series([True, False, False, True, True], [*NAMES[::-1], "e"])}, [0, 3]),
        ({"exclude": "d"}, [0, 1, 2]),
        ({"assets": range(3), "exclude": [0]}, [1, 2]),
    ],
)
def test_some_of_a_markets_assets(market, choice, places):
    some = market.select(**choice)
    assert (some.names, some.horizon, some.periods_per_year) == ([NAMES[i] for i in places], 3, 12)
    np.testing.assert_array_equal(some.mean, market.mean[places])
    np.testing.assert_array_equal(some.cov, market.cov[np.ix_(places, places)])


@pytest.mark.parametrize(
    ("choice", "said"),
    [(["e"], "market lacks"), (["d", 3], "repeats 'd'"), ([], "no asset"), ([True], "4 assets")],
)
def test_a_choice_that_is_refused(market, choice, said):
    with pytest.raises(pj.InputError, match=said):
        market.select(choice)


def test_a_choice_keeps_scenarios_factors_and_doubts():
    listed = pj.Market.from_scenarios(RETURNS).select([5, 2])
    np.testing.assert_array_equal(listed.scenarios, RETURNS.iloc[:, [5, 2]])
    wide = pj.Market.from_factors(np.zeros(20_000), np.ones(20_000), 0.5).select(exclude=0)
    assert len(wide) == 19_999 and wide.select([0, 1]).cov.tolist() == [[1.5, 1], [1, 1.5]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.DataWarning)
        odd = pj.Market.from_returns(RETURNS.assign(odd=np.resize([0.05, -0.0476], len(RETURNS))))
    assert (
        list(odd.select(["odd", 0])._data.implausible_assets()) == ["odd"]
        and not odd.select([0])._data.implausible_assets()
    )


def test_figures_are_in_percent_with_their_unit_of_time(market):
    best = pj.solve(market, 0.4, "12%/y", 2)
    assert column(best, "rate per quarter") == ["3.00%"]
    assert column(best, "gamma per quarter") == [f"{best.gamma:.2%}"]
    assert column(best, "loan × own capital") == ["2"]
    assert rows(best)[3:] == [[name, f"{x:.2%}"] for name, x in best.holdings.items()]
    assert column(market, "mean per quarter") == ["5.00%", "6.00%", "7.00%", "8.00%"]
    assert column(pickle.loads(pickle.dumps(pj.roy(market, 0.03))), "target per quarter") == [
        "3.00%"
    ]
    assert "mean of the worst" in words(pj.solve(market, 0.4, risk="cvar"))


def test_many_points_show_their_ends_and_any_that_failed(market):
    many = pj.solve(market, np.linspace(0.01, 0.49, 1000)[:, None], 0.03, [0, 2])
    alpha = column(many, "alpha")
    assert (len(alpha), alpha[0], alpha[-1]) == (20, "1%", "49%")
    many.converged[500, 0] = False
    assert "1,980 more" in words(many) and "1,999 of 2,000 certified" in words(many)
    assert "0 of 0" in words(pj.solve(market, []))


def test_a_proof_is_not_shown_as_a_promise(market):
    for result in pj.solve(market, 0.2), pj.decide_rate(market, 0.2), pj.plan(market, 0.2):
        assert "certified optimal. The proof assumes that the estimates" in words(result)


def test_the_lenders_results(market):
    decision = pj.decide_rate(market, [0.001, 0.3], funding_rate=0.04)
    assert column(decision, "rate per quarter") == ["-", f"{decision.rate[1]:.2%}"]
    assert "No rate suits" in words(decision) and "safe" not in words(decision)
    posted = pj.post_rate(market, [0.1, 0.3])
    (rate,) = re.findall(r"Post a rate of ([\d.]+)% per quarter", words(posted))
    assert 0 <= posted.rate - float(rate) / 100 < 1e-4
    values = pj.lending_value(RETURNS)
    assert column(values, "haircut") == [f"{x:.2%}" for x in values.haircut]
    calibration = pj.calibrate(RETURNS, 0.4, "1y")
    assert column(calibration, "ceiling per year") == [f"{calibration.ceiling:.2%}"]
    point = pj.breaking_point(market, 0.3, 0.02, "mean")
    assert column(point, "mean shift per quarter") == [f"{x:.2%}" for x in point.mean_shift]
    assert "already below" in words(pj.breaking_point(market, 0.3, 0.07))


def test_a_list_to_act_on_is_never_cut():
    spread = pj.Market(np.full(30, 0.05), 0.04 * np.eye(30))
    orders = pj.solve(spread, 0.2).orders(30_000, 10.0)
    assert (
        column(orders, "shares") == ["100"] * 30 and column(orders, "amount") == ["1,000.00"] * 30
    )


def test_the_investors_results(market):
    plan = pj.plan([market] * 3, 0.1, holdings={"d": 1}, cost=0.001)
    assert "rate is per quarter" in words(plan)
    assert ["d", "100.00%", f"{plan.trades[0, 3]:.2%}", f"{plan.weights[0, 3]:.2%}"] in rows(plan)
    trades = plan.orders(1000, 10.0)
    assert rows(trades)[1] == [
        "sell",
        "d",
        f"{-trades.shares[0]:g}",
        "10",
        f"{-trades.amounts[0]:.2f}",
    ]
    held = pj.Holdings({"made-up tech": 60_000}, cash=-10_000)
    assert rows(held)[1] == ["made-up tech", "60,000.00"] and "loan of 10,000" in words(held)
    advice = pj.advise(RETURNS, "6.5%/y", holdings=held)
    assert advice.answer in words(advice) and column(advice, "asset") == advice.trades.names
