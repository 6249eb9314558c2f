import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import popl_jax as pj
from popl_jax.cli import main

from ..oracles import DATA


def test_without_prices_orders_are_the_weights(port0):
    best = pj.solve(port0, 0.3, 0.03, 2)
    orders = best.orders(1000)
    np.testing.assert_allclose(orders.amounts, 1000 * np.sort(best.weights)[::-1])
    assert (orders.loan, orders.cash, orders.gamma) == (2000, 0, pytest.approx(best.gamma))
    with pytest.raises(pj.InputError, match="one portfolio"):
        pj.solve(port0, [0.1, 0.2]).orders(1000)


@pytest.mark.parametrize("limit", [0, 2])
def test_whole_shares_never_overspend_and_have_their_own_gamma(port0, limit):
    prices = pd.Series([97.0, 13.5, 412.0, 55.0], port0.names)
    best = pj.solve(port0, 0.3, 0.03, limit)
    orders = best.orders(5000, prices[::-1])
    table = orders.to_frame().set_index("asset").loc[port0.names]
    assert (table["shares"] % 1 == 0).all()
    assert (abs(table["shares"] - 5000 * best.weights / prices) < 1).all()
    x = (table["shares"] * prices).to_numpy() / 5000
    assert orders.loan <= 5000 * limit
    assert 5000 * x.sum() + orders.cash == pytest.approx(5000 + orders.loan)
    gamma = port0.mean @ x - 0.03 * orders.loan / 5000 + norm.ppf(0.3) * np.sqrt(x @ port0.cov @ x)
    assert best.gamma > orders.gamma == pytest.approx(gamma)


def test_the_command_buys_at_the_last_prices(tmp_path):
    prices, out = DATA / "files" / "prices.csv", tmp_path / "orders.json"
    assert main(["solve", str(prices), "--capital", "1e5", "-o", str(out)]) == 0
    table, last = pd.read_json(out, dtype={"asset": str}), pd.read_csv(prices).iloc[-1]
    assert table["price"].tolist() == last[table["asset"]].tolist()
    assert table["amount"].sum() + table["cash"][0] == pytest.approx(1e5)


@pytest.mark.parametrize("seed", range(6))
def test_whole_shares_keep_the_rules(seed):
    rng = np.random.default_rng(seed)
    market = pj.Market(rng.normal(0.06, 0.002, 16) - 0.02 * (np.arange(16) < 10), np.eye(16) / 25)
    rules = pj.Constraints(max_share=0.15, groups={"weak": (range(10), 0.6, 1)})
    prices = rng.uniform(80, 120, 16)
    orders = pj.solve(market, 0.3, constraints=rules).orders(20_000, prices)
    amounts = orders.to_frame().set_index("asset")["amount"][market.names].to_numpy()
    assert amounts[:10].sum() >= 12_000 - 1e-6
    assert amounts.max() <= 3000
    assert (orders.loan, (orders.shares % 1).any()) == (0, False)
    assert orders.cash < 2 * prices.max()


def test_a_rule_that_whole_shares_cannot_keep_is_told(port0):
    best = pj.solve(port0, 0.3, constraints=pj.Constraints(min_share=0.25))
    with pytest.warns(pj.DataWarning, match="miss one bound by 50.00"):
        best.orders(1000, [100.0] * 4)


@pytest.mark.parametrize("limit", [0, 0.1])
def test_float32_borrows_no_more_than_the_limit(port0, limit):
    for alpha in np.linspace(0.1, 0.45, 12):
        orders = pj.solve(port0, alpha, 0, limit, dtype="float32").orders(1e8)
        assert (orders.loan, orders.cash) == (1e8 * limit, 0)
