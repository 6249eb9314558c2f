import numpy as np
import pytest
import xarray as xr

import popl_jax as pj

GRID = {"alpha": [0.1, 0.3, 0.45], "rate": [0.02, 0.06], "limit": [0, 2], "weights": True}
RULES = {"free": None, "capped": pj.Constraints(max_share=0.4)}


def assert_same(cell, single):
    assert cell["converged"].all()
    names = ["gamma", "weights", "loan", "expected_return", "volatility"]
    xr.testing.assert_allclose(cell[names].reset_coords(drop=True), single[names], atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"deposit_rate": 0.01, "risk": "cvar"}, {"chunk_size": 5}])
def test_each_cell_is_the_single_sweep(port0, options):
    scenarios = pj.Scenarios.shocks(port0, [0, -0.04], [1, 2])
    found = pj.sweep(scenarios, **GRID, constraints=RULES, **options)
    assert found["volatility_factor"].values.tolist() == [1, 2, 1, 2]
    for name, rules in RULES.items():
        for i in range(4):
            single = pj.sweep(scenarios[i], **GRID, constraints=rules, **options)
            assert_same(found.sel(constraints=name, market=i), single)


@pytest.mark.parametrize("options", [{}, {"max_weight": 0.7}, {"method": "gradient"}])
def test_markets_of_other_assets_are_matched_by_name(port0, options):
    turned = port0.select(["asset4", "asset1", "asset3"])
    markets = {"whole": port0, "longer": port0.scaled(2), "turned": turned}
    found = pj.sweep(markets, **GRID, **options)
    for name, market in markets.items():
        single = pj.sweep(market, **GRID, **options).reindex(asset=port0.names, fill_value=0)
        assert_same(found.sel(market=name), single)


def test_a_store_a_summary_and_the_plots(port0, tmp_path):
    drawn = pj.Scenarios.estimation_error(port0, 60, count=20)
    rules = [None, pj.Constraints(max_share=0.4)]
    found = pj.sweep(drawn, **GRID, constraints=rules, store=tmp_path / "s", chunk_size=100)
    xr.testing.assert_allclose(found.compute(), pj.sweep(drawn, **GRID, constraints=rules))
    assert found["constraints"].values.tolist() == ["none", "max_share=0.4"]
    table = pj.summarize(found, ["alpha", "limit"])
    np.testing.assert_allclose(
        table["gamma"], found["gamma"].mean("market").transpose(*table.index.names).values.ravel()
    )
    for plot in (pj.plots.frontier, pj.plots.loan, pj.plots.gain, pj.plots.mix, pj.plots.heatmap):
        assert plot(found).has_data()


def test_refusals(port0):
    weekly = pj.load("made-up-prices")
    with pytest.raises(pj.InputError, match="different periods"):
        pj.sweep([weekly, weekly.scaled("1y")], 0.1, "3%/y", 1)
    many, axis = pj.Scenarios.estimation_error(port0, 60, count=10**6), np.linspace(0.01, 0.4, 100)
    with pytest.raises(pj.InputError, match="store="):
        pj.sweep(many, axis, axis, axis)
