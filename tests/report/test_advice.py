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
    assert "would trigger a margin call" in (text := " ".join(str(advice).split()))
    assert f"a loss of {-advice.worst_outcome_with_loan:,.0f}" in text


def test_the_rate_that_it_names_is_where_the_answer_turns():
    def advice(rate):
        return pj.advise(RETURNS, rate, 50_000, alpha=0.3)

    dear = advice(0.25)
    named = float(re.search(r"rate\s+below\s+([\d.]+)%", str(dear))[1]) / 100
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
    assert "With today's loan and holdings, a price drop of 47%" in " ".join(str(advice).split())
    again = pj.Holdings(trades.holdings, trades.cash)
    assert not pj.advise(FILES / "prices4.csv", 0.065, holdings=again).trades.names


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


def test_the_commands_take_an_export_and_their_fix_works(tmp_path, capsys):
    (path := tmp_path / "mine.csv").write_text("Symbol,Shares,Price\nAAA,400,51.62\nXYZ,3,10\n")
    for command in ("advise --rate 6.5%/y", "plan --cost 0.1% --max-share 40%", "limit"):
        line = [*command.split(), str(FILES / "prices4.csv"), "--holdings", str(path)]
        assert main(line) == 2
        fix = re.search(r"\((--leave-out \w+)\)", capsys.readouterr().err)[1].split()
        assert main(line + fix) == 0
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


ACCOUNTS = DATA / "accounts"


def said(advice):
    return " ".join(str(advice).split())


def on_file(name, rate="6.5%/y", **options):
    return pj.advise(ACCOUNTS / "prices.csv", rate, holdings=ACCOUNTS / f"{name}.csv", **options)


def test_a_loan_in_the_summary_and_one_account_of_two():
    assert on_file("loan-in-summary").answer.endswith("Repay your loan of 20,000.")
    assert "a price drop of 9% would trigger a margin call" in said(
        on_file("two-accounts", account="Taxable")
    )


def test_an_unknown_loan_is_said_first_and_can_be_given():
    with pytest.warns(pj.DataWarning, match="does not say whether you have a loan"):
        unknown = on_file("summary-and-lots")
    assert said(unknown).startswith("Your file does not say whether you have a loan.")
    assert not unknown.loan_is_known and "no margin call" not in said(unknown)
    assert unknown.answer == "Do not borrow at 6.50% a year."
    given = on_file("summary-and-lots", loan=20_000)
    assert (given.loan_is_known, given.capital) == (True, 19_635.5)
    assert said(given).startswith("Do not borrow at 6.50% a year. Repay your loan of 20,000.")


def test_a_holding_that_is_set_aside_is_collateral():
    advice = on_file("set-aside-collateral", leave_out=["FUNDX"])
    assert advice.capital == 87_000
    assert re.search(r"72.5% of the account.*holdings, a price drop of 63%", said(advice))
    trades = advice.trades
    assert "FUNDX" not in trades.names
    assert -33_000 - trades.amounts.sum() - trades.cost == pytest.approx(trades.cash)


def test_a_loan_that_the_traded_holdings_cannot_repay():
    held = pj.Holdings({"AAA": 11_000.0}, -30_000, left_out={"FUNDX": 80_000.0})
    advice = pj.advise(ACCOUNTS / "prices.csv", "20%/y", holdings=held)
    assert advice.answer.endswith("Repay 10,989 of your loan of 30,000.")
    assert (advice.borrow, advice.loan) == (False, pytest.approx(19_011))
    assert advice.fall_to_call == pytest.approx(1 - 19_011 / (0.75 * 80_011))
    assert "no margin call" not in said(advice)


def test_a_short_that_is_set_aside_is_owed():
    advice = on_file("set-aside-short", leave_out=["SHRT"])
    assert advice.capital == 30_000 and sum(advice.trades.holdings.values()) <= 22_000
    assert "no margin call" not in said(advice)
    # After a move x against both, equity is a quarter of the long and the short together.
    x = advice.fall_to_call
    assert 30_000 - 72_000 * x == pytest.approx((22_000 * (1 - x) + 50_000 * (1 + x)) / 4)
    assert "With today's holdings, a move of 15% against you" in said(advice)


def test_purchases_are_priced_in_the_accounts_currency(tmp_path):
    advice = on_file("usd-history-cad-account", exchange_rates={"USD": 1.37})
    last = {"AAA": 110, "BBB": 60, "CCC": 40, "DDD": 25}
    assert len(advice.trades.names) > 1 and "converted into CAD at 1.37" in said(advice)
    np.testing.assert_allclose(advice.trades.prices, [1.37 * last[x] for x in advice.trades.names])
    (path := tmp_path / "a.csv").write_text("Symbol,Shares,Value\nAAA,500,75350\nCash,,21000\n")
    unknown = pj.advise(ACCOUNTS / "prices.csv", "6.5%/y", holdings=path)
    bought = unknown.trades.to_frame().query("asset != 'AAA'")
    assert len(bought) and bought["shares"].isna().all() and "as amounts" in said(unknown)


def test_no_loan_under_the_brokers_minimum():
    small = pj.advise(RETURNS, 0.02, 1000, alpha=0.3, fractional=True)
    assert (small.borrow, small.allowed_loan, "equity of 2,000" in said(small)) == (False, 0, True)
    assert pj.advise(RETURNS, 0.02, 1000, alpha=0.3, fractional=True, minimum_equity=0).borrow


def test_it_says_why_it_shows_a_loan_and_does_not_contradict_its_worst_year():
    advice = pj.advise(RETURNS[230:490], 0.3, 50_000, alpha=0.001, trust_history=True)
    assert advice.bad_outcome < 0 < advice.worst_outcome
    assert "better than the bad year above, because" in said(advice)
    assert "To show the risk of borrowing anyway" in said(advice)


def test_a_holding_that_is_sold_is_not_called_unbought():
    prices = LAST.to_dict() | {"AAA": 9000.0}
    held = pj.Holdings({"AAA": 9000.0}, 500.0)
    with pytest.warns(pj.DataWarning) as caught:
        advice = pj.advise(RETURNS, 0.3, holdings=held, prices=prices)
    assert "AAA" not in advice.trades.holdings
    assert not [x for x in caught if re.search("not bought.*AAA", str(x.message))]


@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
@pytest.mark.parametrize("seed", range(12))
def test_a_second_run_straight_after_the_first_trades_nothing(seed):
    rng = np.random.default_rng(seed)
    owned = rng.integers(0, [8, 80, 800][seed % 3], 4) * rng.choice([0, 1], 4) + [1, 0, 0, 0]
    held = pj.Holdings(dict(owned * LAST), rng.uniform(-0.3, 2) * (owned @ LAST))
    options = {"rate": [0.02, 0.3][seed % 2], "alpha": 0.3, "prices": LAST}
    first = pj.advise(RETURNS, holdings=held, **options).trades
    after = pj.Holdings(first.holdings, first.cash - first.loan)
    assert pj.advise(RETURNS, holdings=after, **options).trades.names == []
