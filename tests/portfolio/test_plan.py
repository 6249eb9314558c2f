import io
import json
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import popl_jax as pj
from popl_jax.cli import main

from ..markets import KINDS
from ..oracles import DATA, assert_keeps, clarabel_plan, optimum, random_rules

pytestmark = pytest.mark.slow


def assert_optimal(markets, rng, cap=None):
    n, scale = len(markets[0]), markets[0].scale
    holdings = rng.dirichlet(np.ones(n)) * rng.choice([0, 1, 1], n) * rng.choice([1, 2])
    cost = np.minimum(scale * rng.choice([0, 0.003, 0.05], n), 1)
    extra = rng.uniform(0, 0.05, len(markets)) * scale
    points = np.array([0.03, 0.3, 0.48]), 0.05 * scale, np.array([0, 2, 0.5])
    found = pj.plan(markets, *points, holdings, cost, period_rates=extra, max_weight=cap)
    np.testing.assert_array_equal(found.trades[:, 0], found.weights[:, 0] - holdings)
    assert np.all((found.weights >= 0) & (found.weights <= (cap or np.inf)))
    np.testing.assert_allclose(found.weights.sum(axis=-1) - 1, found.loan, atol=1e-11)
    assert np.all((found.loan >= 0) & (found.loan <= points[2][:, None]))
    for i, (alpha, limit) in enumerate(zip(points[0], points[2], strict=True)):
        best = clarabel_plan(markets, alpha, points[1] + extra, limit, holdings, cost, cap)
        assert found.gamma[i] == pytest.approx(best, abs=2e-7 * scale * (1 + limit))


@pytest.mark.parametrize("cap", [None, 0.3])
@pytest.mark.parametrize("kind", KINDS)
def test_degenerate_kinds_against_clarabel(kind, cap):
    rng = np.random.default_rng(0)
    mean, factor = KINDS[kind](rng, 8)
    markets = [
        pj.Market(mean * rng.uniform(0.5, 1.5, 8), factor @ factor.T * x) for x in (1, 2, 0.5)
    ]
    assert_optimal(markets, rng, cap)


def hard_markets():
    cases = map(json.loads, (DATA / "hard-markets.jsonl").read_text().splitlines())
    markets = [pj.Market(case["mean"], case["cov"]) for case in cases]
    # Copies of their assets bring all to one size, which compiles once, and is harder still.
    orders = [np.arange(max(map(len, markets))) % len(market) for market in markets]
    return [pj.Market(m.mean[o], m.cov[np.ix_(o, o)]) for m, o in zip(markets, orders, strict=True)]


def test_the_hard_markets():
    for seed, market in enumerate(hard_markets()):
        assert_optimal([market] * 3, np.random.default_rng(seed))


def test_equal_markets_with_no_cost_are_one_long_period(port0):
    alpha = np.array([0.01, 0.3])[:, None]
    found = pj.plan([port0] * 3, alpha, [0.01, 0.07], 2)
    long = pj.solve(port0.scaled(3), alpha, [0.03, 0.21], 2)
    np.testing.assert_allclose(found.gamma, long.gamma, atol=1e-8)
    np.testing.assert_allclose(found.weights, np.stack([long.weights] * 3, axis=2), atol=1e-3)
    assert found.to_frame().shape == (12, 17)


def test_what_is_not_worth_trading_is_not_traded_at_all(port0):
    holdings = np.array([0.1, 0.5, 0.4, 0])
    frozen = pj.plan([port0] * 3, 0.2, 0.03, 1, holdings, cost=0.9)
    assert not frozen.trades.any()
    risk = np.sqrt(3 * holdings @ port0.cov @ holdings)
    assert frozen.gamma == pytest.approx(3 * port0.mean @ holdings + norm.ppf(0.2) * risk)
    some = pj.plan([port0] * 3, 0.2, 0.2, 1, holdings, cost=[0.001, 0.001, 0.5, 0.5])
    assert (some.trades[0, 0] > 0.1, some.trades[:, 2:].any(), some.trades[1:].any()) == (
        True,
        False,
        False,
    )


def test_the_command_takes_holdings_from_a_file(tmp_path, port0, capsys):
    (held := tmp_path / "held.csv").write_text('asset,holding\nasset2,"$6,000"\nasset4,4000\n')
    line = f"plan port0 --periods 3 --holdings {held} --cost 0.5% --rate 1% --limit 1 --alpha 0.2"
    assert main(line.split()) == 2
    assert "--capital" in capsys.readouterr().err
    assert main(f"{line} --capital 1e4 -o {tmp_path}/p.csv --plot {tmp_path}/p.png".split()) == 0
    expected = pj.plan([port0] * 3, 0.2, 0.01, 1, {"asset2": 0.6, "asset4": 0.4}, 0.005)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "p.csv"), expected.to_frame(), check_dtype=False
    )


def test_a_backtest_pays_for_what_it_trades():
    returns = np.random.default_rng(0).normal(0.02, 0.04, (16, 3))
    free, paid = (pj.backtest(returns, 0.4, 12, {"flat": 0.001}, 1, cost=c) for c in (0, 0.01))
    held, costs = None, []
    for period in range(4):
        wanted = pj.solve(
            pj.Market.from_returns(returns[period : period + 12]), 0.4, 0.001, 1
        ).weights
        costs.append(0 if held is None else 0.01 * np.abs(wanted - held).sum())
        grown = wanted * (1 + returns[period + 12])
        held = grown / (grown.sum() - 1.001 - costs[-1])
    np.testing.assert_allclose(
        (free["borrower_return"] - paid["borrower_return"]).values.ravel(), costs, atol=1e-12
    )
    assert pj.summarize(paid)["no_loan_growth"].item() < pj.summarize(free)["no_loan_growth"].item()


@pytest.mark.parametrize("header", ["asset,holding", "Ticker,Value"])
@pytest.mark.parametrize("cell", ["", "n/a", "about 3"])
def test_a_first_holding_that_is_no_number_is_not_taken_for_a_header(
    header, cell, tmp_path, capsys
):
    (held := tmp_path / "held.csv").write_text(f"{header}\nasset1,{cell}\nasset2,0.5\n")
    assert main(["plan", "port0", "--holdings", str(held)]) == 2
    assert "held.csv" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("total", "said"), [("1", None), ("1.001", None), ("", None), ("1.3", "sum to 1.")]
)
def test_a_total_under_the_holdings_is_checked_and_left_out(total, said, tmp_path, capsys):
    (held := tmp_path / "held.csv").write_text(f"asset2,0.6\nasset4,0.4\nTotal,{total}\n")
    status = main(f"plan port0 --periods 3 --holdings {held} --format csv".split())
    out, err = capsys.readouterr()
    if said:
        assert (status, said in err) == (2, True)
    else:
        first = pd.read_csv(io.StringIO(out)).iloc[0]
        today = first.filter(like="weight_").to_numpy() - first.filter(like="trade_").to_numpy()
        assert today.tolist() == pytest.approx([0, 0.6, 0, 0.4])


@pytest.mark.parametrize(("encoding", "status"), [("utf-8", 0), ("cp1252", 0), ("gbk", 2)])
@pytest.mark.filterwarnings("default")
def test_holdings_in_a_code_page(encoding, status, tmp_path, port0, capsys):
    pj.Market(port0.mean, port0.cov, ["Nestlé", "贵州茅台", "Total", "d"]).save(tmp_path / "m.json")
    name = "贵州茅台" if encoding == "gbk" else "Nestlé"
    (tmp_path / "held.csv").write_text(f"{name},0.7\nTotal,0.3\n", encoding)
    assert (
        main(f"plan {tmp_path}/m.json --periods 3 --holdings {tmp_path}/held.csv".split()) == status
    )
    out, err = capsys.readouterr()
    assert ("save the file as UTF-8" in err) == bool(status)
    assert status or re.search(r"Total +30.00%", out)


def test_periods_of_unlike_lengths_need_rates_of_their_own(port0, tmp_path):
    year = pj.Market(port0.mean, port0.cov, horizon=12, periods_per_year=12)
    markets = [year.scaled("3m"), year, year]
    with pytest.warns(pj.DataWarning, match="per quarter and another per year"):
        pj.plan(markets, 0.3, 0.01, 1)
    for i, market in enumerate(markets):
        market.save(tmp_path / f"{i}.json")
    line = f"plan {tmp_path}/0.json --then {tmp_path}/1.json --then {tmp_path}/2.json --alpha 0.3"
    line += f" --limit 1 --period-rates 4%/y,4%/y,2%/y -o {tmp_path}/p.csv"
    assert main(line.split()) == 0
    expected = pj.plan(markets, 0.3, 0, 1, period_rates=[0.01, 0.04, 0.02])
    assert expected.loan[1:].all()
    assert pd.read_csv(tmp_path / "p.csv")["gamma"][0] == pytest.approx(expected.gamma)


@pytest.mark.slow
def test_a_large_plan_goes_a_step_at_a_time(port0, monkeypatch, capsys):
    from popl_jax._engine import kernels, plans

    def plan(**options):
        markets = [port0, port0.scaled(1.1), port0]
        return pj.plan(markets, [0.2, 0.3], 0.03, 1, [1, 0, 0, 0], 0.005, **options)

    whole, advance, calls = plan(), kernels.advance_plan, []
    monkeypatch.setattr(plans, "_STEP_WORK", 2 * plans._PERIOD_WORK + 200)
    np.testing.assert_allclose(plan(progress=True).weights, whole.weights, atol=1e-7)
    assert "plans" in capsys.readouterr().err

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(kernels, "advance_plan", interrupted)
    with pytest.raises(KeyboardInterrupt):
        plan()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "duplicates", "tied_means", "riskless"])
def test_rules_hold_in_every_period_and_the_plan_is_clarabels(kind):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        drawn = [KINDS[kind](rng, 8) for _ in range(3)]
        lower, upper, groups = random_rules(rng, 8)
        if seed % 2:  # one shape of the rules, which compiles once
            lower, upper, groups = np.zeros(8), np.full(8, 0.25), {"a": ([0, 1, 2], 0.3, 0.5)}
        elif kind != "plain":
            continue
        markets = [pj.Market(mean, factor @ factor.T) for mean, factor in drawn]
        rules = pj.Constraints(min_share=lower, max_share=upper, groups=groups)
        today = rng.dirichlet(np.ones(8))
        found = pj.plan(markets, 0.3, 0.02, 1, today, 0.004, constraints=rules)
        x = cp.Variable((3, 8), nonneg=True)
        total, moves = cp.sum(x, axis=1), cp.diff(cp.vstack([today[None], x]), axis=0)
        kept = [total >= 1, total <= 2]
        for t in range(3):
            kept += [x[t] >= lower * total[t], x[t] <= upper * total[t]]
            for assets, least, most in groups.values():
                share = cp.sum(x[t, assets])
                kept += [share >= least * total[t], share <= most * total[t]]
        risk = cp.norm(cp.hstack([factor.T @ x[t] for t, (_, factor) in enumerate(drawn)]))
        gain = sum(mean @ x[t] for t, (mean, _) in enumerate(drawn)) - 0.02 * cp.sum(total - 1)
        gamma = gain - 0.004 * cp.sum(cp.abs(moves)) + norm.ppf(0.3) * risk
        best = optimum(cp.Problem(cp.Maximize(gamma), kept))
        assert found.gamma - 1e-9 <= best <= found.gamma + found.gap + 1e-9
        shares = found.weights / found.weights.sum(axis=1, keepdims=True)
        assert_keeps(shares, lower - 1e-12, upper + 1e-12, groups)


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("limit", [0, 1])
def test_the_first_trades_in_shares_pay_their_own_cost(port0, fractional, limit):
    prices, owned = np.array([97.0, 13.5, 41.0, 55.0]), np.array([0, 2000.5, 100, 350.25])
    capital = prices @ owned
    found = pj.plan(port0, 0.3, 0.02, limit, prices * owned / capital, 0.005)
    trades = found.orders(capital, prices, fractional=fractional)
    table = trades.to_frame().set_index("asset").reindex(port0.names).fillna({"shares": 0})
    after = (owned + table["shares"].to_numpy()) * prices
    assert abs(after - capital * found.weights[0]).max() < prices.max() + trades.cost
    assert trades.cost == pytest.approx(0.005 * abs(trades.amounts).sum())
    assert after.sum() + trades.cost + trades.cash == pytest.approx(capital + trades.loan)
    assert trades.loan <= limit * capital + 1e-3
    assert (trades.shares % 1).any() == fractional
    assert trades.amounts[0] < 0 < trades.amounts[-1]
