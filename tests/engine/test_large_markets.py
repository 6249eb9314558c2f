"""Factor markets and the working set."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import ledoit_wolf

import popl_jax as pj
from popl_jax._engine.placement import Placement
from popl_jax._engine.routes import large_market

from ..markets import factored
from ..oracles import DATA, assert_keeps

ALPHA = np.array([0.001, 0.1, 0.3, 0.49])


@pytest.mark.slow
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    "groups", [None, {"a": (range(50), 0.3, 0.5), "b": (range(30, 400), 0, 0.2)}]
)
def test_the_working_set_finds_what_the_whole_frontier_does(dense, groups, monkeypatch):
    market = pj.Market.from_factors(*factored(700))
    market = pj.Market(market.mean, market.cov) if dense else market
    rules = {"constraints": groups and pj.Constraints(max_share=0.05, groups=groups)}
    found, least = pj.solve(market, ALPHA, **rules), pj.markowitz(market, [0, 0.004], **rules)
    assert_keeps(found.weights, 0, 0.05 if groups else 1, groups or {})
    monkeypatch.setattr(large_market, "MOST_TRACED_WHOLE", 1000)
    np.testing.assert_allclose(found.weights, pj.solve(market, ALPHA, **rules).weights, atol=1e-8)
    np.testing.assert_allclose(
        least.volatility, pj.markowitz(market, [0, 0.004], **rules).volatility
    )


@pytest.mark.slow
def test_no_square_matrix_is_formed_and_the_proof_is_for_every_asset():
    mean, loadings, specific = factored(30_000)
    tracemalloc.start()
    market = pj.Market.from_factors(mean, loadings, specific).scaled(4)
    found = pj.solve(market, ALPHA[1:])
    assert pj.decide_rate(market, 0.3).viable
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    pull = 4 * (found.weights @ loadings @ loadings.T + found.weights * specific)
    k = (found.expected_return - found.gamma) / found.volatility
    bound = (4 * mean - (k / found.volatility)[:, None] * pull).max(axis=1)
    np.testing.assert_allclose(bound, found.gamma, atol=1e-10)
    named = pj.solve(market, ALPHA[2:], method="gradient")
    np.testing.assert_allclose(named.gamma, found.gamma[1:], atol=1e-8 * market.scale)
    with pytest.raises(pj.InputError, match="whole covariance"):
        _ = market.cov


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy"), [("float64", 1e-10), ("float32", 1e-5)])
def test_large_markets_in_a_batch_are_those_solved_alone(dtype, accuracy, monkeypatch):
    """One holds every asset and one has a riskless asset, so neither is finished in the batch."""
    mean, loadings, specific = factored(700)
    draws = np.random.default_rng(0).normal(1, 0.5, (3, 700))
    markets = [pj.Market.from_factors(mean * x, loadings, specific) for x in draws]
    markets.insert(1, pj.Market.from_factors(0 * mean + 0.01, 0 * loadings, specific))
    is_risky = np.arange(700) > 0
    markets.append(pj.Market.from_factors(mean, loadings * is_risky[:, None], specific * is_risky))
    with monkeypatch.context() as patch:
        patch.setattr(Placement, "on_cpu", False)  # only an accelerator takes batches
        found = pj.sweep(markets, ALPHA[1:], weights=True, dtype=dtype).squeeze()
    assert found["converged"].all()
    for i, market in enumerate(markets):
        alone, own = pj.solve(market, ALPHA[1:]), found.isel(market=i)
        np.testing.assert_allclose(own["gamma"], alone.gamma, atol=accuracy * market.scale)
        np.testing.assert_allclose(own["weights"], alone.weights, atol=100 * accuracy)
    assert (found["weights"][1] > 0).all()


def test_factors_are_aligned_saved_and_pickled(tmp_path):
    mean, loadings, specific = factored(4, 2)
    names, among = list("abcd"), np.array([[2, 0.5], [0.5, 1]])
    market = pj.Market.from_factors(
        pd.Series(mean, names),
        pd.DataFrame(loadings, names, ["x", "y"])[::-1],
        pd.Series(specific, names)[::-1],
        pd.DataFrame(among, ["x", "y"], ["x", "y"]).iloc[::-1, ::-1],
    )
    expected = loadings @ among @ loadings.T + np.diag(specific)
    market.save(tmp_path / "m.json")
    kept = pj.load(DATA / "market-v2.json")
    for copy in (market, pj.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(market)), kept):
        assert copy.names == names
        np.testing.assert_allclose(copy.cov, expected, rtol=1e-12)
    with pytest.raises(pj.InputError, match="negative"):
        pj.Market.from_factors(mean, loadings, -specific)


@pytest.mark.slow
def test_a_shrunk_estimate_of_many_assets_is_factors():
    returns = np.random.default_rng(0).normal(0.001, 0.02, (20, 10_500)) * np.linspace(
        0.5, 2, 10_500
    )
    assert pj.solve(pj.Market.from_returns(returns, shrinkage=True), 0.45).converged
    with pytest.raises(pj.InputError, match="shrinkage=True"):
        pj.Market.from_returns(returns)
    some = returns[:, ::17]
    found = pj.solve(pj.Market.from_returns(some, shrinkage=True), 0.3)
    assert found.volatility**2 == pytest.approx(
        found.weights @ ledoit_wolf(some)[0] @ found.weights
    )
