"""Advice, read as its investor would, and its figures worked out again from the prices."""

import re

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax.cli import main

from ..oracles import DATA

pytestmark = pytest.mark.slow
FILES = DATA / "ordinary"
_MOVES = np.random.default_rng(0).normal(0.005, 0.02, (780, 4))
_MOVES[500:512] -= 0.05
PRICES = pd.DataFrame(
    20 * np.cumprod(1 + _MOVES, axis=0), pd.date_range("2001-01-05", periods=780, freq="W-FRI"),
    ["AAA", "BBB", "CCC", "DDD"],
)  # fmt: skip
RETURNS = PRICES.pct_change()[1:]
LAST = PRICES.iloc[-1]


def held_paths(holdings):
    amounts = pd.Series(holdings).reindex(PRICES.columns).fillna(0)
    return np.array(
        [PRICES[i : i + 53] / PRICES.iloc[i] @ amounts for i in range(len(PRICES) - 52)]
    )


def test_a_loan_that_pays_and_each_of_its_figures():
    advice = pj.advise(PRICES, 0.02, 50_000, alpha=0.3, fractional=True, limit=5)
    held, loan = advice.trades.holdings, advice.loan
    assert advice.answer == f"Borrow {loan:,.0f} at 2.00% a year."
    assert loan == pytest.approx(50_000 * min(pj.lending_value(RETURNS, held).limit, 1), 1e-6)
    assert sum(held.values()) + advice.trades.cost == pytest.approx(50_000 + loan)
    assert max(held.values()) <= (50_000 + loan) / 2
    rules = pj.Constraints(max_share=0.5)
    ceiling = pj.calibrate(RETURNS, 0.3, "1y", constraints=rules, estimator="shrunk").ceiling
    assert advice.break_even_rate == pytest.approx(ceiling - 0.002)
    assert advice.bad_outcome_with_loan == pytest.approx((50_000 + loan) * ceiling - 0.02 * loan)
    paths = held_paths(held) * (50_000 + loan) / sum(held.values())
    assert advice.worst_outcome_with_loan == pytest.approx(
        paths[:, -1].min() - 1.02 * loan - 50_000
    )
    called = (0.75 * paths < loan * (1 + 0.02 * np.arange(53) / 52)).any(axis=1)
    assert advice.call_rate == pytest.approx(called.mean())
    assert 0.75 * (1 - advice.fall_to_call) * (50_000 + loan) == pytest.approx(loan)
    assert ("never happened" not in str(advice)) == called.any()
    assert "brings a call" in (text := " ".join(str(advice).split()))
    assert f"a loss of {-advice.worst_outcome_with_loan:,.0f}" in text


def test_the_rate_that_it_names_is_where_the_answer_turns():
    def advice(rate):
        return pj.advise(RETURNS, rate, 50_000, alpha=0.3)

    dear = advice(0.25)
    named = float(re.search(r"rate under\s+([\d.]+)%", str(dear))[1]) / 100
    assert (dear.loan, advice(named).borrow, advice(named + 2e-4).borrow) == (0, True, False)


def test_five_rising_years_get_no_loan_at_any_risk():
    rising = RETURNS[230:490]
    careful = pj.advise(rising, 0.01, 50_000, alpha=0.45)
    assert (careful.loan, careful.break_even_rate > 0.1) == (0, True)
    assert re.search(
        "short and calm.*Share prices halved.*only rose", " ".join(str(careful).split())
    )
    assert pj.advise(rising, 0.01, 50_000, alpha=0.45, trust_history=True).borrow


@pytest.mark.filterwarnings("ignore:A history of 59")
def test_from_a_margin_account_to_whole_trades():
    held = pj.load_holdings(FILES / "holdings_margin_account.csv")
    advice = pj.advise(FILES / "prices4.csv", 0.065, holdings=held)
    trades = advice.trades
    assert advice.answer == "Do not borrow at 6.50% a year. Repay your loan of 20,000."
    assert not (trades.shares % 1).any()
    assert held.cash - trades.amounts.sum() - trades.cost == pytest.approx(trades.cash)
    assert 0 <= trades.cash < 200
    assert "With today's loan and holdings, a fall of 47%" in " ".join(str(advice).split())
    again = pj.Holdings(trades.holdings, trades.cash)
    assert abs(pj.advise(FILES / "prices4.csv", 0.065, holdings=again).trades.amounts).sum() < 500


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "Give your capital"),
        ({"holdings": {"XYZ": 100}}, "lacks 'XYZ'.*leave_out"),
        ({"holdings": {"AAA": -100, "BBB": 500}}, "held short"),
        ({"holdings": pj.Holdings({"AAA": 0.6}, 0.4, in_money=False)}, "percentages"),
        ({"holdings": pj.Holdings({"AAA": 600}, 400), "capital": 5000}, "come to 1,000"),
    ],
)
def test_an_account_that_is_unclear(options, said):
    with pytest.raises(pj.InputError, match=said):
        pj.advise(RETURNS, 0.05, **options)


def test_the_commands_take_an_export_and_their_mend_works(tmp_path, capsys):
    (path := tmp_path / "mine.csv").write_text("Symbol,Shares,Price\nAAA,400,51.62\nXYZ,3,10\n")
    for command in ("advise --rate 6.5%/y", "plan --cost 0.1% --max-share 40%", "limit"):
        line = [*command.split(), str(FILES / "prices4.csv"), "--holdings", str(path)]
        assert main(line) == 2
        mend = re.search(r"\((--leave-out \w+)\)", capsys.readouterr().err)[1].split()
        assert main(line + mend) == 0
        out, err = capsys.readouterr()
        assert "'Shares' as the shares" in err
        assert re.search(r"sell +\d+ +AAA|20,648.00", out)


def test_orders_from_solve_come_with_their_risk(tmp_path, capsys):
    PRICES.to_csv(path := tmp_path / "prices.csv")
    line = f"solve {path} --horizon 1y --alpha 0.3 --rate 2% --limit 1 --capital 50000"
    assert main([*line.split(), "-o", str(tmp_path / "o.csv")]) == 0
    table, shown = pd.read_csv(tmp_path / "o.csv"), " ".join(capsys.readouterr().out.split())
    paths = held_paths(dict(zip(table["asset"], table["amount"], strict=True)))
    loss = paths[0, 0] - paths[:, -1].min() + 0.02 * table["loan"][0]
    assert table["worst_outcome"][0] == pytest.approx(-loss)
    assert re.search(f"alpha 30%.*calibrated ceiling of.*a loss of {loss:,.0f}", shown)


@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
@pytest.mark.parametrize("seed", range(12))
def test_no_loan_means_none_whatever_is_held(seed):
    rng = np.random.default_rng(seed)
    owned = rng.uniform(0, 30, 4).round(seed % 3) * rng.choice([0, 1, 1], 4) + [1, 0, 0, 0]
    held = pj.Holdings(dict(owned * LAST), rng.uniform(-0.4, 0.4) * (owned @ LAST))
    advice = pj.advise(RETURNS, 0.3, holdings=held, prices=LAST, cost=rng.choice([0, 0.02]))
    trades = advice.trades
    after = (owned * LAST).add(pd.Series(trades.amounts, trades.names), fill_value=0)
    assert (advice.loan, after.min() > -1e-6) == (0, True)
    assert after.sum() + trades.cost + trades.cash == pytest.approx(held.equity)
    assert all(
        x % 1 == 0 or name not in trades.holdings
        for name, x in zip(trades.names, trades.shares, strict=True)
    )
