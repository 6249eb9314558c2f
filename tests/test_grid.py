import tracemalloc

import numpy as np
import pytest
import xarray as xr

import popl_jax as pj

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
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - grid.nbytes

    pj.sweep(port0, np.full(100, 0.1))
    assert beyond_result(400) < 20e6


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
