import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import popl_jax as pj
from popl_jax.cli import main

from .oracles import DATA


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
