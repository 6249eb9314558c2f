"""Margins by security, minimum terms, and the time that a large position takes to sell."""

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

from .test_replay import NAMES, TERM, history, random_book

pytestmark = pytest.mark.filterwarnings("ignore:The history is short")
A, B = NAMES[:2]


@pytest.fixture(scope="module")
def daily():
    return pj.load_returns("made-up-daily")


def test_margins_by_security_and_for_shorts_are_a_plain_loop():
    book, returns = random_book(1), history(1)
    rule = pj.Margins({A: 0.5, "*": 0.1}, short_maintenance=0.3)
    found, held = pj.replay(book, returns, TERM, rule, 0), book.holdings.to_numpy()
    long = np.where(np.array(NAMES) == A, 0.5, 0.1)
    margins = np.where(held < 0, np.maximum(long, 0.3), long)
    for start in range(0, found.sizes["start"], 7):
        growth = np.cumprod(1 + returns.to_numpy()[start : start + TERM], axis=0)
        worth = np.vstack([np.ones(len(NAMES)), growth])[:, None] * held
        owed = book.debt * (1 + np.arange(TERM + 1)[:, None] * book.yearly_rate / 252)
        under = worth.sum(axis=-1) - owed < (margins * np.abs(worth)).sum(axis=-1)
        assert found["calls"][start] == under.any(axis=0).sum() > 0


@pytest.mark.parametrize("cells", [("0.5", "0.3"), ("50%", "30%"), ("50", "30")])
def test_a_books_own_margins_count_unless_others_are_given(tmp_path, cells):
    rows = f"x,{A},600,400,{cells[0]}\nx,{B},400,400,{cells[1]}\n"
    (tmp_path / "book.csv").write_text(f"account,asset,value,debt,maintenance\n{rows}")
    book = pj.load_book(tmp_path / "book.csv")
    own, given = book.today(history()).iloc[0], book.today(history(), 0.25).iloc[0]
    assert own["maintenance"] == pytest.approx(0.42) and given["maintenance"] == 0.25
    assert own["fall_to_call"] == pytest.approx(1 - 400 / 580)


def test_the_us_minimum_binds_and_its_absence_is_noted(daily):
    accounts = {"calm": {"made-up bonds": 1}, "hedged": {"made-up tech": 1, "made-up health": -1}}
    free, held = (pj.lending_value(daily, accounts, minimum=x) for x in (None, "us"))
    assert free.looser_than_us[0] and "looser than US" in repr(free) and "minimum=" in free.notes[0]
    assert not held.looser_than_us.any() and "looser" not in repr(held)
    np.testing.assert_allclose(held.maintenance, np.maximum(free.maintenance, [0.25, 0.275]))
    np.testing.assert_allclose(held.lending_value, np.minimum(free.lending_value, 0.5))
    book = pj.Book(accounts, 0.0)
    np.testing.assert_allclose(book.today(daily, minimum="us")["lending_value"], held.lending_value)


def test_a_large_position_has_the_haircut_of_its_time_to_sell(daily):
    volume, tech = {"made-up tech": 1e6}, "made-up tech"
    small, large = (pj.lending_value(daily, {tech: x}, volume=volume) for x in (1e4, 8e6))
    assert small.haircut == pj.lending_value(daily, {tech: 1}).haircut
    assert large.days_to_sell == 40
    assert large.haircut == pytest.approx(pj.lending_value(daily, {tech: 1}, days=40).haircut)
    book = pj.Book({"x": {tech: 3e6}, "y": {tech: 5e6}}, 0.0)
    np.testing.assert_allclose(pj.lending_value(daily, book, volume=volume).haircut, large.haircut)


def test_all_holders_together_set_the_delay_of_a_replay():
    book = pj.Book({"x": {A: 300}, "y": {A: 500}}, [240, 420])
    slow = pj.replay(book, history(), TERM, 0.15, 2, volume={A: 400})
    plain = pj.replay(book, history(), TERM, 0.15, 10)
    assert plain["loss"].any()
    np.testing.assert_allclose(slow["loss"], plain["loss"])


def test_volumes_by_date_go_by_the_last_quarter_that_traded(daily, tmp_path):
    traded = pd.DataFrame({"made-up tech": [9e9] * 100 + [1e6] * 63 + [0] * 5}, daily.index[:168])
    traded.to_csv(tmp_path / "volume.csv")
    found = pj.lending_value(daily, {"made-up tech": 8e6}, volume=tmp_path / "volume.csv")
    assert found.days_to_sell == 40
    with pytest.warns(pj.DataWarning, match="not in shares or thousands"):
        pj.lending_value(daily, {"made-up tech": 8e6}, volume=traded / 1000)
