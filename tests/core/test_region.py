import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

from popl_jax.core._problem import Region

pytestmark = pytest.mark.usefixtures("x64")


def project(points, region):
    return jax.vmap(lambda v: region.project(v, jnp.ones(v.size), jnp.zeros(())).weights)(points)


@pytest.mark.parametrize("spread", [1e-3, 1, 100])
def test_projection_matches_optax(spread):
    points = spread * np.random.default_rng(0).normal(size=(300, 9)).round(1)
    totals = np.clip(points.clip(0).sum(axis=1), 1, 3)
    expected = jax.vmap(optax.projections.projection_simplex)(points, totals)
    np.testing.assert_allclose(
        project(points, Region(jnp.zeros(()), jnp.array(2.0))), expected, atol=1e-12
    )


def test_capped_projection_and_linear_maximum_match_a_linear_program():
    rng = np.random.default_rng(0)
    caps, points = np.array([0, 0.2, 0.2, 0.5, 1, 3]), 2 * rng.normal(size=(30, 6))
    region = Region(jnp.zeros(()), jnp.array(0.5), jnp.array(caps))
    for point, nearest in zip(points, np.asarray(project(points, region)), strict=True):
        assert region.contains(nearest)
        slope = point - nearest  # the nearest point also maximises this over the region
        best = linprog(-slope, [[1] * 6, [-1] * 6], [1.5, -1], bounds=np.c_[0 * caps, caps])
        assert slope @ nearest == pytest.approx(-best.fun, abs=1e-10)
        price = best.ineqlin.marginals @ [-1, 1]
        assert region.linear_maximum(slope, price) == pytest.approx(-best.fun, abs=1e-10)
        assert region.linear_maximum(slope, rng.normal()) >= -best.fun - 1e-10
