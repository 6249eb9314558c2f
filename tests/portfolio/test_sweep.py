import tracemalloc

import numpy as np
import pytest
import xarray as xr

import popl_jax as pj
from popl_jax._engine.routes.direct import DirectRoute

from ..markets import KINDS
from ..oracles import assert_consistent, clarabel

AXES = {"alpha": [0.3, 0.05, 0.2], "rate": [0.0, 0.03, 0.05, 0.2], "limit": [0, 2]}


@pytest.mark.parametrize("options", [{}, {"deposit_rate": 0.0}, {"max_weight": 0.8}])
def test_a_sweep_is_solve_at_every_combination(port0, options):
    grid = pj.sweep(port0, **AXES, weights=True, **options)
    flat = pj.solve(
        port0, *(x.ravel() for x in np.meshgrid(*AXES.values(), indexing="ij")), **options
    )
    assert grid["weights"].dims == ("alpha", "rate", "limit", "asset")
    assert list(grid["asset"].values) == port0.names
    for name, values in grid.items():
        np.testing.assert_allclose(values.values.ravel(), getattr(flat, name).ravel(), atol=1e-14)


@pytest.mark.parametrize("deposit_rate", [None, -0.01, 0.02])
@pytest.mark.parametrize(
    "alpha", [[0.01, 0.02, 0.3, 0.03], [0.01, 0.02], [0.4, 0.01], [1e-4, 0.01]]
)
def test_long_rows_in_which_no_one_borrows(port0, alpha, deposit_rate):
    axes = alpha, np.linspace(0.02, 0.06, 20), np.linspace(0, 3, 20)
    grid = pj.sweep(port0, *axes, weights=True, deposit_rate=deposit_rate)
    points = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
    flat = pj.solve(port0, *points, deposit_rate=deposit_rate)
    assert (grid["loan"].sel(alpha=0.01) <= 0).all()
    for name, values in grid.items():
        np.testing.assert_allclose(values.values.ravel(), getattr(flat, name).ravel(), atol=1e-14)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_chunks_do_not_change_the_result(port0, size):
    whole = pj.sweep(port0, **AXES, weights=True)
    xr.testing.assert_allclose(
        pj.sweep(port0, **AXES, weights=True, chunk_size=size), whole, atol=1e-15
    )


def test_scalars_are_axes_and_weights_are_optional(port0):
    grid = pj.sweep(port0, 0.1)
    assert dict(grid.sizes) == {"alpha": 1, "rate": 1, "limit": 1}
    assert "weights" not in grid


def test_working_memory_does_not_grow_with_the_grid(port0):
    def beyond_result(risks):
        tracemalloc.start()
        grid = pj.sweep(port0, np.linspace(0.01, 0.49, risks), np.zeros(100), np.ones(100))
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert kept - grid.nbytes < len(grid) * 2**22  # each is rounded out to whole huge pages
        return peak - kept

    pj.sweep(port0, np.full(100, 0.1))
    assert beyond_result(400) < 5e6


def test_refusals(port0):
    with pytest.raises(pj.InputError, match=r"GB of memory.*store="):
        pj.sweep(port0, *[np.full(10**5, 0.1)] * 3)
    with pytest.raises(pj.InputError, match="grid axis"):
        pj.sweep(port0, [[0.1, 0.2]])
    with pytest.raises(pj.InputError, match="must be a Market"):
        pj.sweep("port0", 0.1)


def test_progress_shows_on_request_and_not_in_a_pipe(port0, capsys):
    pj.sweep(port0, **AXES)
    assert not capsys.readouterr().err
    pj.sweep(port0, **AXES, progress=True)
    assert "points" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("deposit_rate", [None, 0.0])
def test_a_capped_grid_built_from_its_edges_keeps_its_proof(kind, deposit_rate):
    rng = np.random.default_rng(0)
    mean, factor = KINDS[kind](rng, 12)
    market, caps = pj.Market(mean, factor @ factor.T), rng.uniform(0.1, 0.5, 12)
    rates = rng.permutation(np.linspace(0, 0.9, 5)) * np.abs(mean).max()
    points = np.ix_([0.1, 0.45], rates, [1, 0, 0.3, 6, 2])
    best = clarabel(market, *points, caps, deposit_rate, factor).reshape(2, 5, 5)
    # A rough tolerance too, at which a gap that was too small would show.
    for tol in (1e-8, 1e-2):
        found = pj.solve(market, *points, tol=tol, max_weight=caps, deposit_rate=deposit_rate)
        unit = market.scale * (1 + found.limit)
        assert_consistent(market, found, caps, deposit_rate)
        assert np.all(best - found.gamma <= found.gap + 1e-9 * unit)
        assert np.all(found.gap <= tol * unit)


def test_a_capped_grid_solves_only_its_edges(port0, monkeypatch):
    solved, fill = [], DirectRoute.solve_chunk
    monkeypatch.setattr(
        DirectRoute, "solve_chunk", lambda *args: solved.append(args[4]["gap"].size) or fill(*args)
    )
    axes = np.linspace(0.01, 0.49, 9), np.linspace(0, 0.07, 60), np.linspace(0, 3, 70)
    grid = pj.sweep(port0, *axes, max_weight=0.8)
    assert grid["converged"].all()
    assert ((grid["loan"] > 0) & (grid["loan"] < grid["limit"])).any()
    assert 0 < sum(solved) <= 9 * (60 + 70)
