"""Listings, halts and failures: no function may lose a crash to a gap in the data."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")


def wandering(rows=400, seed=0, size=0.01):
    steps = np.random.default_rng(seed).normal(0.0004, size, (rows, 4))
    dates = pd.bdate_range("2020-01-01", periods=rows, name="date")
    return pd.DataFrame(100 * np.cumprod(1 + steps, axis=0), dates, list("ABCD"))


@pytest.fixture
def saved(tmp_path):
    def save(prices):
        prices.to_csv(path := tmp_path / "prices.csv")
        return path

    return save


def halted(rows, at=200, repeats=False):
    """A is at 100 when it is halted, and reopens at 10."""
    prices = wandering(size=1e-4)
    prices["A"] = np.where(np.arange(400) < at, 100, 10) * (1 + 1e-9 * (-1) ** np.arange(400))
    prices.iloc[at : at + rows, 0] = prices.iloc[at - 1, 0] if repeats else np.nan
    return prices


@pytest.mark.parametrize("rows", [1, 20, 30, 150])
@pytest.mark.parametrize("route", ["path", "kept", "dropped", "sliced"])
def test_the_move_across_a_halt_is_never_lost(saved, rows, route):
    source = path = saved(halted(rows))
    if route != "path":
        source = pj.load_returns(path, keep_gaps=route == "kept")
        source = source.iloc[50:][["B", "A"]] if route == "sliced" else source
    past = pj.replay(pj.Book({"one": {"A": 1000}}, 500), source, 40)
    assert past["worst_loss_of_book"] == pytest.approx(400, abs=1e-3)


@pytest.mark.parametrize("repeats", [False, True])
def test_a_halted_asset_is_sold_at_the_price_that_follows(saved, repeats):
    prices = halted(60, repeats=repeats)
    prices["B"] = np.where(np.arange(400) < 210, 100, 20) * (1 + 1e-9 * (-1) ** np.arange(400))
    book, start = pj.Book({"one": {"A": 500, "B": 500}}, 500), prices.index[195]
    with pytest.warns(pj.DataWarning, match="'A' did not trade for 60 rows. Its move of -90%"):
        past = pj.replay(book, saved(prices), 20, delay=1, starts=start)
    assert past["loss"].item() == pytest.approx(500 - 50 - 100, abs=1e-3)


def test_a_price_that_stays_at_zero_is_a_loss_of_everything(saved):
    prices = wandering()
    prices.iloc[100:, 0] = 0
    with pytest.warns(pj.DataWarning, match="'A' failed on 2020-05-20"):
        returns = pj.load_returns(saved(prices))
    assert len(returns) == 399 and returns["A"].iloc[99] == -1
    past = pj.replay(pj.Book({"one": {"A": 1000}}, 300), returns, 20)
    assert past["worst_loss_of_book"] == pytest.approx(300) and not past["loss"][100:].any()
    assert pj.lending_value(returns).lending_value[0] == 0
    assert pj.lending_value(returns[:90]).lending_value[0] > 0.5
    for source in (returns, returns[200:], prices.pct_change(fill_method=None)):
        with pytest.warns(pj.DataWarning, match="'A' .* cannot be bought"):
            assert pj.Market.from_returns(source).names == list("BCD")
    assert pj.Market.from_returns(returns[:90]).names == list("ABCD")


def test_zeros_that_are_no_failure(saved):
    prices = wandering()
    prices.iloc[-1] = 0  # a closed market
    assert pj.load_returns(saved(prices)).min().min() > -0.1
    prices.iloc[100:110, 0] = 0
    with pytest.raises(pj.InputError, match="not a positive price"):
        pj.load_returns(saved(prices))


def ended():
    """A's series ends, and later all the others halve."""
    prices = wandering(size=1e-4)
    prices.iloc[200:, 0] = np.nan
    prices.iloc[210:, 1:] *= 0.45
    return prices


def test_a_series_that_ends_is_a_takeover_unless_a_delisting_return_is_given(saved):
    book, path = pj.Book({"one": {"A": 1000}}, 700), saved(ended())
    with pytest.warns(pj.DataWarning, match="takeover .* delisting_return=-1"):
        past = pj.replay(book, path, 20)
    assert not past["calls"].any() and "takeover" in past.attrs["assumptions"]
    for given, loss in ((-1, 700), ({"A": -0.5}, 200)):
        past = pj.replay(book, path, 20, delisting_return=given)
        assert past["worst_loss_of_book"] == pytest.approx(loss, abs=2)
        assert "delisting return" in past.attrs["assumptions"]
    paid_in_shares = pj.replay(book, path, 20, proxies={"A": "1*B"})
    assert paid_in_shares["worst_loss_of_book"] == pytest.approx(250, abs=3)
    for wrong, said in (({"B": -1}, "does not end early"), (-30, "give -0.3")):
        with pytest.raises(pj.InputError, match=said):
            pj.replay(book, path, 20, delisting_return=wrong)


@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_rows_that_are_blank_for_all_are_pointed_out(saved, kind):
    table = wandering() if kind == "prices" else wandering().pct_change()
    table.iloc[100:103] = np.nan
    with pytest.warns(pj.DataWarning, match="3 rows are blank for every asset"):
        pj.replay(pj.Book({"one": {"A": 1000}}, 700), saved(table), 20)


def test_a_lending_value_does_not_depend_on_assets_that_are_not_held(saved):
    prices = wandering()
    prices.iloc[50:, 0] *= 0.7
    alone = pj.lending_value(prices[["A"]].pct_change(), {"A": 1}).lending_value
    prices.iloc[:300, 1] = np.nan
    book = pj.Book({"one": {"A": 1}, "two": {"A": 1, "B": 3}}, 0)
    for source in (prices.pct_change(), saved(prices), pj.load_returns(saved(prices))):
        assert pj.lending_value(source, {"A": 1}).lending_value == pytest.approx(alone)
        today = book.today(source)["lending_value"]
        np.testing.assert_allclose(pj.lending_value(source, book).lending_value, today)


@pytest.mark.parametrize("before", [np.nan, None], ids=["young", "suspended"])
def test_nothing_is_lent_against_a_price_that_stands_still(before):
    prices = wandering()
    prices.iloc[-40:, 0] = prices.iloc[-40, 0]
    if before is not None:
        prices.iloc[:-40, 0] = before
    returns = prices.pct_change(fill_method=None)
    with pytest.warns(pj.DataWarning, match="nothing is lent against it"):
        each = pj.lending_value(returns)
    assert (each.lending_value[0], each.haircut[0]) == (0, 1)
    book = pj.Book({"one": {"A": 1, "B": 3}}, 0)
    assert pj.lending_value(returns, book).lending_value == pytest.approx(
        0.75 * each.lending_value[1]
    )
    assert book.today(returns)["lending_value"].item() == pytest.approx(
        0.75 * each.lending_value[1]
    )


def test_a_bill_that_earns_nothing_for_a_while_still_trades():
    returns = wandering().pct_change().assign(bill=np.repeat([1e-4, 0], 200))[1:]
    assert pj.lending_value(returns, {"bill": 1}).lending_value > 0.99
    assert "assets" not in pj.backtest(returns, 0.1, 100, horizon=20)


ONLY_A = pj.Constraints(min_share={"A": 1})


@pytest.mark.parametrize("rows", [3, 30])
def test_a_backtest_bears_a_halt_that_spans_two_periods_once(saved, rows):
    path = saved(halted(rows, at=199))
    options = {"horizon": 20, "constraints": ONLY_A, "policies": {"free": 0}, "maintenance": 0.25}
    walked = pj.backtest(pj.load_returns(path), 0.4, 99, **options)
    earned = walked["mix_return"].values.ravel()
    assert walked.sizes["period"] == 15 and earned[4] == pytest.approx(-0.9)
    assert earned[5:].min() > -0.01 and walked["borrower_return"][0, 5:].min() > -0.01


@pytest.mark.parametrize("options", [{}, {"calibrate": True}, {"risk": "cvar"}], ids=str)
def test_each_period_of_a_backtest_is_that_of_the_assets_that_trade(saved, options):
    prices = wandering()
    prices.iloc[:150, 0], prices.iloc[330:, 1] = np.nan, 0
    rules = pj.Constraints(max_share=0.6, groups={"early": (["A", "C"], 0.3, 1)})
    walked = pj.backtest(
        saved(prices),
        0.3,
        100,
        horizon=20,
        constraints=rules,
        cost=1e-3,
        universe="changing",
        **options,
    )
    assert walked["assets"].values.tolist() == [3] * 8 + [4] * 4 + [3] * 2
    returns = prices[:261].pct_change()[["B", "C", "D"]]
    rules = pj.Constraints(max_share=0.6, groups={"early": (["C"], 0.3, 1)})
    before = pj.backtest(returns, 0.3, 100, horizon=20, constraints=rules, **options)
    for name in ("ceiling", "mix_return"):
        np.testing.assert_allclose(walked[name][:8], before[name], atol=1e-7)


def test_a_backtest_does_not_see_the_future_through_a_proxy():
    returns = wandering().pct_change()[1:]
    returns.iloc[120:130, 0] = np.nan
    wilder = returns.copy()
    wilder.iloc[300:, 0] *= 5
    calm, wild = (pj.backtest(x, 0.3, 100, horizon=20)["ceiling"][:10] for x in (returns, wilder))
    np.testing.assert_array_equal(calm, wild)


def test_a_backtest_begins_when_the_constraints_can_be_kept(saved):
    prices, rules = wandering(), pj.Constraints(max_share=0.3)
    prices.iloc[:100, 0] = np.nan
    with pytest.warns(pj.DataWarning, match="5 of 14 periods, at the start or the end"):
        assert (
            pj.backtest(
                saved(prices), 0.3, 100, horizon=20, constraints=rules, universe="changing"
            ).sizes["period"]
            == 9
        )
    prices.iloc[280:310, 0] = np.nan
    with pytest.raises(pj.InputError, match=r"3 of the assets can be bought. No portfolio"):
        pj.backtest(saved(prices), 0.3, 100, horizon=20, constraints=rules)


def test_advice_never_buys_what_no_longer_trades(saved):
    prices = wandering(900)
    prices["A"] *= 1.003 ** np.arange(900)
    prices.iloc[-400:, 0] = np.nan
    rules = pj.Constraints(max_share=[1, 0.5, 0.5, 0.5])
    for source in (saved(prices), prices, pj.load_returns(saved(prices))):
        advice = pj.advise(source, "5%/y", 10_000, constraints=rules)
        assert set(advice.trades.names) <= set("BCD") and "'A' has no price after" in repr(advice)
    with pytest.raises(pj.InputError, match="neither valued nor sold"):
        pj.advise(prices, "5%/y", holdings={"A": 100, "B": 100})


def test_returns_with_gaps_are_still_a_plain_frame(saved):
    returns = pj.load_returns(saved(halted(30)))
    assert b"popl_jax" not in pickle.dumps(returns)
    returns.to_parquet(file := io.BytesIO())
    for changed in (pd.read_parquet(file), returns * 2):
        with pytest.warns(pj.DataWarning, match="lost 31 rows"):
            pj.replay(pj.Book({"one": {"A": 1000}}, 500), changed, 40)


def test_an_estimate_says_which_move_it_misses(saved):
    with pytest.warns(pj.DataWarning, match="miss a move of -90% in 'A'"):
        pj.load(saved(halted(30)))


@pytest.mark.parametrize("function", ["replay", "lending_value", "backtest", "calibrate"])
def test_no_function_advises_an_option_that_it_lacks(saved, function):
    call = {
        "replay": lambda x: pj.replay(pj.Book({"one": {"A": 1}}, 0), x, 20),
        "lending_value": pj.lending_value,
        "backtest": lambda x: pj.backtest(x, 0.3, 100),
        "calibrate": lambda x: pj.calibrate(x, 0.3),
    }[function]
    percent = 100 * wandering().pct_change()[1:]
    with pytest.raises(pj.InputError, match=r"divide them by 100.$"):
        call(percent)
    with pytest.raises(pj.InputError, match=r"percent=True .* belongs to load_returns"):
        call(saved(percent))


def test_the_crash_of_2020_survives_a_gap_in_one_stock(public_file, saved):
    prices = pd.read_csv(public_file("daily/prices.csv"), index_col=0).iloc[-1400:, :12]
    whole = pj.backtest(saved(prices), 0.3, 250, horizon=21)["mix_return"]
    prices.loc["2020-02-20":"2020-03-23", "T0"] = np.nan
    gapped = pj.backtest(pj.load_returns(saved(prices)), 0.3, 250, horizon=21)["mix_return"]
    crash = slice("2020-02", "2020-03")
    assert (gapped["period"] == whole["period"]).all()
    assert gapped.sel(period=crash).sum() < 0.9 * whole.sel(period=crash).sum() < -0.1


@pytest.mark.slow
def test_lehman(public_file, tmp_path):
    path = public_file("failures/prices.csv")
    past = pj.replay(pj.Book({"one": {"LEH": 1000}}, 500), path, starts="2008-09-15", delay=1)
    assert past["loss"].item() == pytest.approx(500)
    assert pj.lending_value(path, {"LEH": 1}).lending_value == 0
    walked = pj.backtest(
        path, 0.3, "2y", horizon="1y", constraints=pj.Constraints(min_share={"LEH": 1})
    )
    assert (walked["mix_return"] == -1).sum() == 1 and walked["period"][-1].dt.year == 2019
    card = str(tmp_path / "card.html")
    assert main(["report", str(path), "--horizon", "1y", "--alpha", "0.4", "-o", card]) == 0
    assert "failed on 2008-09-16" in (tmp_path / "card.html").read_text()
