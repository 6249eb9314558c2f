import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popl_jax as pj
from popl_jax._lending.margin import positions, replay_jobs

pytestmark = pytest.mark.filterwarnings("ignore:The history is short")
NAMES = list("ABCDE")
TERM = 20


def history(seed=0, rows=130):
    values = np.random.default_rng(seed).standard_t(3, (rows, 5)) * 0.012
    values[60:64] -= 0.08
    return pd.DataFrame(values.clip(-0.3, 0.3), pd.bdate_range("2008-06-02", periods=rows), NAMES)


def random_book(seed=0, count=30):
    draw = np.random.default_rng(seed)
    held = draw.lognormal(3, 1, (count, 5)) * (draw.random((count, 5)) < 0.6)
    held *= np.where(draw.random((count, 5)) < 0.15, -1, 1)
    debt = held.sum(axis=1) - draw.uniform(0.1, 0.6, count) * np.abs(held).sum(axis=1)
    return pj.Book(pd.DataFrame(held, columns=NAMES), debt, draw.uniform(0, 0.5, count))


def by_days(book, returns, maintenance, delay, slippage=0.0, debt=None):
    """Calls and losses, as starts by accounts."""
    returns, debt = returns[book.assets].to_numpy(), book.debt if debt is None else debt
    shape = len(returns) - TERM - delay + 1, len(book)
    calls, losses, holdings = np.zeros(shape, bool), np.zeros(shape), book.holdings.to_numpy()
    for start in range(shape[0]):
        held, sale = holdings.copy(), np.full(len(book), -1)
        for day in range(TERM + delay + 1):
            held = held * (1 + returns[start + day - 1]) if day else held
            gross = np.abs(held).sum(axis=1)
            equity = held.sum(axis=1) - debt * (1 + book.yearly_rate * day / 252)
            sale[(sale < 0) & (day <= TERM) & (equity < maintenance * gross)] = day + delay
            losses[start, sale == day] = np.maximum(slippage * gross - equity, 0)[sale == day]
        calls[start] = sale >= 0
    return calls, losses


@pytest.mark.parametrize(("seed", "delay", "slippage"), [(0, 5, 0), (1, 0, 0.2), (2, 9, 0.01)])
def test_a_replay_is_a_plain_loop_over_days(seed, delay, slippage):
    book, returns = random_book(seed), history(seed)
    maintenance = np.random.default_rng(seed).uniform(0, 0.3, len(book))
    found = pj.replay(book, returns, TERM, maintenance, delay, slippage, funding_rate=0.01)
    calls, losses = by_days(book, returns, maintenance, delay, slippage)
    assert 0.02 < (losses > 0).mean() < calls.mean() < 0.9
    assert list(found["start"].values) == list(returns.index.values[: len(calls)])
    np.testing.assert_array_equal(found["calls"], calls.sum(axis=1))
    np.testing.assert_array_equal(found["defaults"], (losses > 0).sum(axis=1))
    total = losses.sum(axis=1)
    worst = np.argsort(-total)[: int(np.ceil(0.05 * len(total)))]
    mean, tail = losses.mean(axis=0), losses[worst].mean(axis=0)
    lent = np.where(book.debt > 0, book.debt, np.nan)
    expected = {
        "loss": total,
        "call_probability": calls.mean(axis=0),
        "default_probability": (losses > 0).mean(axis=0),
        "expected_loss": mean,
        "tail_loss": tail,
        "expected_shortfall": tail.sum(),
        "expected_loss_of_book": mean.sum(),
        "floor": 0.01 + (mean + 0.1 * TERM / 252 * (tail - mean)) / lent,
        "rate": book.yearly_rate * TERM / 252,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-10, err_msg=name)
    rows = returns.index.get_indexer(found["episode_start"].values)
    assert rows[0] == total.argmax() and np.diff(np.sort(rows)).min() >= TERM + delay
    np.testing.assert_allclose(found["episode_loss"], losses[rows], atol=1e-9)
    assert found.attrs["independent_years"] == pytest.approx(130 / 252)
    assert found["loss"].attrs["units"] == found["tail_loss"].attrs["units"] == "money"


@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
def test_exactly_at_the_margin_is_no_call_and_a_ruined_asset_ends_no_history():
    returns = history().assign(A=np.arange(130) % 7 * 1e-4, B=np.arange(130) % 5 * 1e-4)
    returns.iloc[40, 1] = -1
    book = pj.Book({"at": {"A": 0.3}, "ruined": {"B": 100}}, {"ruined": 40, "at": 0.225})
    found = pj.replay(book, returns, TERM)
    np.testing.assert_allclose(found["loss"][:60], [0] * 21 + [40] * 20 + [0] * 19, atol=1e-9)
    assert found["call_probability"].sel(account="at") == 0


def test_rules_and_delays_are_compared_on_the_same_windows():
    book, returns = random_book(), history()
    values = pj.lending_value(returns, book)
    rules = {"own": 0.2, "flat": pj.Margins(0.1, 0.7), "risk": "lending-values", "same": values}
    found = pj.replay(book, returns, TERM, delay=[9, "5d"], rules=rules)
    held = book.holdings.to_numpy()
    most = held.sum(axis=1) - 0.3 * np.abs(held).sum(axis=1)
    for name, terms in {
        "own": (0.2, book.debt),
        "flat": (0.1, np.minimum(book.debt, most)),
    }.items():
        for delay in (9, 5):
            losses = by_days(book, returns, terms[0], delay, debt=terms[1])[1][
                : found.sizes["start"]
            ]
            one = found.sel(rule=name, delay=delay)
            np.testing.assert_allclose(one["loss"], losses.sum(axis=1), atol=1e-9)
            assert one["tail_loss"].sum() == pytest.approx(one["expected_shortfall"].item())
    np.testing.assert_allclose(found["debt"].sel(rule="risk"), found["debt"].sel(rule="same"))
    full = pj.replay(book, returns, TERM, rules={"flat": rules["flat"]}, fully_drawn=True)
    np.testing.assert_allclose(full["debt"][0], most, atol=1e-12)


def test_named_dates_and_shocks():
    book, returns = random_book(), history()
    every = pj.replay(book, returns, TERM)
    named = pj.replay(book, returns, TERM, starts=["2008-08-16", "2008-07"])
    dates = pd.to_datetime(["2008-07-01", "2008-08-18"])
    np.testing.assert_allclose(named["loss"], every["loss"].sel(start=dates))
    assert "floor" not in named and "expected_shortfall" not in named
    two = pj.Book({"x": {"A": 100, "B": 50}, "y": {"A": 100, "C": -50}}, {"x": 110, "y": 15})
    shocked = pj.replay(two, returns, slippage=0.1, shock={"a": -0.4, "*": 0.1})
    np.testing.assert_allclose(shocked["episode_loss"][0], [110 - 0.9 * 115, 15 - 54 + 60.5])


def test_a_young_asset_does_not_cost_the_book_its_crash(tmp_path):
    returns = history()
    young = returns.assign(E=returns["E"].where(np.arange(130) >= 90))
    book = pj.Book({"old": {"A": 300}, "new": {"E": 100}}, {"old": 210, "new": 70})
    found = pj.replay(book, young, TERM)
    average = young.mean(axis=1)
    factor = young["E"].std() / average[90:].std()
    filled = young.assign(E=young["E"].fillna(factor * average))
    np.testing.assert_allclose(found["loss"], by_days(book, filled, 0.25, 5)[1].sum(axis=1))
    np.testing.assert_allclose(found["proxied"], 0.25 * (np.arange(106) < 90))
    assert found.attrs["proxies"] == f"E={factor:.3g}*average"
    typed = pj.replay(book, young, TERM, proxies={"E": "2*b"})
    filled = young.assign(E=young["E"].fillna(2 * young["B"]))
    np.testing.assert_allclose(typed["loss"], by_days(book, filled, 0.25, 5)[1].sum(axis=1))
    young.to_csv(path := tmp_path / "returns.csv")
    np.testing.assert_allclose(pj.replay(book, path, TERM)["loss"], found["loss"])
    np.testing.assert_allclose(pj.replay(book, pj.load_returns(path), TERM)["loss"], found["loss"])


def test_an_asset_with_no_history_has_a_proxy_or_no_value():
    book, returns = pj.Book({"x": {"A": 100, "NEW": 100}}, 90), history()
    with pytest.warns(pj.DataWarning, match="100 of holdings have no lending value"):
        today, found = book.today(returns), pj.replay(book, returns, TERM)
    assert today.loc["x", ["collateral", "unvalued", "under_margin"]].tolist() == [100, 100, True]
    assert found["call_probability"] == 1
    alike = pj.replay(pj.Book({"x": {"A": 100, "B": 100}}, 90), returns, TERM)
    stood_in = pj.replay(book, returns, TERM, proxies={"NEW": "B"})
    xr.testing.assert_allclose(stood_in["calls"], alike["calls"])
    shocked = pj.replay(book, returns, shock={"B": -0.5, "A": -0.2}, proxies={"NEW": "2*B"})
    assert shocked["loss"] == pytest.approx(10)
    with pytest.raises(pj.InputError, match="Account 'y' has a short position in 'NEW'"):
        pj.replay(pj.Book({"y": {"A": 100, "NEW": -1}}, 0), returns, TERM)


def test_today():
    returns = history()
    book = pj.Book({"a": {"A": 60, "B": 40}, "b": {"A": 100, "C": -20}, "c": {"D": 5}}, [60, 20, 0])
    today = book.today(returns)
    np.testing.assert_allclose(today["loan_to_value"], [0.6, 0.5, 0])
    np.testing.assert_allclose(today["fall_to_call"], [0.2, 0.3, np.inf])
    np.testing.assert_allclose(
        today["lending_value"], pj.lending_value(returns, book).lending_value
    )
    drawn = pj.Book(book.holdings, book.debt + today["headroom"].to_numpy()).today(returns)
    np.testing.assert_allclose(drawn["loan_to_value"], today["lending_value"], atol=1e-12)
    for move, calls in ((0.2999, 0), (0.3001, 1)):
        shocked = pj.replay(book, returns, shock={"A": -move, "C": move})
        assert shocked["call_probability"].sel(account="b") == calls
    exposures = book.exposures()
    assert exposures.loc["A"].tolist() == pytest.approx([160, 0, 2, 36 + 20 * 100 / 120])
    assert exposures["debt"].sum() == pytest.approx(80)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"horizon": "1y"}, "need more than the history's 130"),
        ({"starts": "2008-12-01"}, "Name a start from 2008-06-02 to 2008-10-27"),
        ({"starts": "2001-01-01"}, "No loan can begin"),
        ({"starts": "01/09/2008"}, "Write it as 2008-09-01"),
        ({"shock": -0.3}, "is instantaneous"),
        ({"horizon": "1y", "shock": -30}, "give -0.3"),
        ({"horizon": "1y", "shock": {"Z": -0.3}}, "'Z', which the book lacks"),
        ({"maintenance": 25}, "Account '0': maintenance = 25"),
        ({"maintenance": {"0": 0.3}}, "lacks account '1'"),
        ({"maintenance": 0.3, "rules": {"a": 0.2}}, "Leave maintenance out"),
        ({"fully_drawn": True}, "needs a rule with a lending value"),
        ({"proxies": {"A": "SPY"}}, "not in the history"),
        ({"device": "tpu"}, "not available"),
    ],
)
def test_refusals(options, said):
    with pytest.raises(pj.InputError, match=said):
        pj.replay(random_book(), history(), **{"horizon": TERM} | options)


def test_a_store_resumes_and_chunks_change_nothing(tmp_path, monkeypatch):
    book, returns = random_book(count=2 * positions.AT_ONCE + 50), history()
    whole = pj.replay(book, returns, TERM)
    np.testing.assert_allclose(whole["loss"], by_days(book, returns, 0.25, 5)[1].sum(axis=1))
    fill, filled = replay_jobs.Losses.fill, []

    def dying(job, chunk, *others):
        filled.append(chunk["part"].start)
        if len(filled) == 2:
            raise KeyboardInterrupt
        fill(job, chunk, *others)

    monkeypatch.setattr(replay_jobs.Losses, "fill", dying)
    options = {"store": tmp_path / "book", "chunk_size": 1}
    with pytest.raises(KeyboardInterrupt):
        pj.replay(book, returns, TERM, **options)
    for _ in range(2):
        xr.testing.assert_equal(pj.replay(book, returns, TERM, **options), whole)
    assert filled == [0, 1, 1, 2] and [x.name for x in tmp_path.iterdir()] == ["book"]
    assert pj.open_store(tmp_path / "book")["loss"].attrs["units"] == "money"
    with pytest.raises(pj.InputError, match="different inputs"):
        pj.replay(book, returns, TERM, 0.3, **options)


def test_a_tail_for_named_starts_is_said_to_be_unused():
    with pytest.warns(UserWarning, match="neither an expected shortfall"):
        found = pj.replay(random_book(), history(), TERM, starts="2008-09-01", tail=0.1)
    assert "floor" not in found
