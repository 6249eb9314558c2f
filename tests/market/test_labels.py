"""Labels always win, and no number beside a label is ignored."""

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

ACCOUNTS = pd.DataFrame({"A": [300.0, 100, 200], "B": [10.0, 20, 30]})
DEBTS = pd.Series([150.0, 50, 100])


def capped(members):
    return pj.Constraints(groups={"g": (members, 0, 0.2)})


@pytest.mark.parametrize("wrap", [dict, pd.Series])
def test_numbers_in_a_group_are_a_mask_or_are_refused(port0, wrap):
    marks = wrap({"asset4": 1, "asset3": 0})
    found, right = (pj.solve(port0, 0.45, constraints=capped(x)) for x in (marks, ["asset4"]))
    np.testing.assert_allclose(found.weights, right.weights)
    assert port0.select(marks).names == pj.load("port0", columns=marks).names == ["asset4"]
    weighted = wrap({"asset4": 1, "asset1": -0.5})
    for call in (
        lambda: pj.solve(port0, 0.45, constraints=capped(weighted)),
        lambda: pj.load("port0", exclude=weighted),
        lambda: pj.core.solve(port0.mean, port0.cov, 0.4, constraints=capped({3: 1, 0: -0.5})),
    ):
        with pytest.raises(pj.InputError, match=r"the number -0\.5"):
            call()


def test_probabilities_follow_their_rows():
    frame, chances = ACCOUNTS / 1000, pd.Series([0.7, 0.2, 0.1])
    found = pj.Market.from_scenarios(frame.sort_values("A"), chances)
    np.testing.assert_allclose(found.mean, chances @ frame)
    dated = frame.assign(date=["2020-01-31", "2020-02-29", "2020-03-31"]).sort_values("A")
    with pytest.raises(pj.InputError, match="moved or dropped rows"):  # reading sorts them again
        pj.Market.from_scenarios(dated, chances)


def test_debts_rates_and_margins_follow_their_accounts():
    book = pj.Book(ACCOUNTS.sort_values("A"), DEBTS, DEBTS / 1000)
    np.testing.assert_allclose([book.debt, 1000 * book.yearly_rate], [book.holdings["A"] / 2] * 2)
    named = pj.Book(ACCOUNTS.assign(account=list("xyz")).sort_values("A"), DEBTS)
    assert dict(zip(named.accounts, named.debt, strict=True)) == {"x": 150, "y": 50, "z": 100}


def test_a_count_from_zero_labels_assets_that_are_numbered(port0):
    market = pj.Market(port0.mean, port0.cov, ["2", "0", "3", "1"])
    caps = pd.Series([0.1, 0.2, 0.4, 0.3])
    np.testing.assert_allclose(pj.solve(market, 0.4, max_weight=caps).weights, [0.4, 0.1, 0.3, 0.2])
    loadings = pd.DataFrame([0.1, 0.2, 0.3, 0.4]).iloc[::-1]
    factored = pj.Market.from_factors(caps, loadings, 0)
    np.testing.assert_allclose(factored.mean, caps[::-1])


def test_columns_of_debt_and_rate_are_no_assets():
    frame = ACCOUNTS.assign(debt=DEBTS, rate=0.05).set_axis(list("xyz"))
    shouted = frame.rename(columns={"debt": "LOAN"})
    for book in (
        pj.Book(frame),
        pj.Book(frame, frame.debt, frame.rate),
        pj.Book(shouted, shouted.LOAN),
    ):
        assert book.assets == ["A", "B"]
        np.testing.assert_allclose([book.debt, book.yearly_rate], [DEBTS, [0.05] * 3])
    with pytest.raises(pj.InputError, match="not what its holdings state"):
        pj.Book(frame, 7)
    funds = ACCOUNTS.set_axis(["LOAN", "Emerging debt"], axis=1)
    assert pj.Book(funds, DEBTS).assets == ["LOAN", "Emerging debt"]


@pytest.mark.parametrize("ticker", ["CASH", "USD"])
def test_a_ticker_that_looks_like_money(ticker, tmp_path):
    rows = pd.DataFrame({"account": "x", "asset": ["A", ticker], "value": [900, 100], "debt": 400})
    with pytest.warns(pj.DataWarning, match=rf"pass assets=\['{ticker}'\]"):
        assert pj.Book(rows).debt == 300
    rows.to_csv(path := tmp_path / "book.csv", index=False)
    for book in (pj.Book(rows, assets=[ticker]), pj.load_book(path, assets=[ticker])):
        assert (book.assets, book.debt) == (["A", ticker], 400)


def test_one_long_name_does_not_widen_all_the_others(tmp_path):
    names = ["x" * 20_000, *map("a{}".format, range(49))]
    book = pj.Book(pd.DataFrame({"made-up tech": 1000.0}, names), 600)
    for store in (None, tmp_path / "store"):
        accounts = pj.replay(book, "made-up-daily", store=store)["account"]
        assert list(accounts.values) == names and accounts.nbytes < 30_000
