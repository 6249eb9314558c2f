"""`core.solve` under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import popl_jax as pj
from popl_jax.core._problem import Moments, Region
from popl_jax.core._solvers._methods import _solve_by_frontier

from ..oracles import clarabel

pytestmark = pytest.mark.usefixtures("x64")
FIELDS = ("gamma", "weights", "loan", "expected_return", "volatility")


def plain(mean, cov, alpha, rate, limit):
    return pj.core.solve(mean, cov, alpha, rate, limit)._replace(converged=None)


def constrained(mean, cov, alpha, rate, limit, caps, deposit_rate):
    options = {"max_weight": caps, "deposit_rate": deposit_rate, "tol": 1e-13, "method": "gradient"}
    return pj.core.solve(mean, cov, alpha, rate, limit, **options)._replace(converged=None)


JACOBIANS = {f: jax.jit(jax.jacrev(f, range(f.__code__.co_argcount))) for f in (plain, constrained)}


def floats(*values):
    return [np.array(value, float) for value in values]


def assert_matches_differences(function, point):
    jacobian, rng = JACOBIANS[function](*point), np.random.default_rng(0)
    for i, value in enumerate(point):
        direction = rng.normal(size=value.shape) * np.abs(value)
        direction = (direction + direction.T) / 2
        up, down = (
            function(*point[:i], value + h * direction, *point[i + 1 :]) for h in (1e-5, -1e-5)
        )
        for field in FIELDS:
            found = np.tensordot(getattr(jacobian, field)[i], direction, value.ndim)
            expected = (getattr(up, field) - getattr(down, field)) / 2e-5
            np.testing.assert_allclose(
                found, expected, atol=2e-6, rtol=1e-5, err_msg=f"{field} in {i}"
            )


@pytest.mark.slow
def test_vmap_matches_the_host_and_marks_bad_values(port0):
    alpha, rate = np.array([0.05, 0.3, 0.6, 0.3]), np.array([0.03, 0.03, 0.03, -1])
    found = jax.jit(jax.vmap(lambda a, r: pj.core.solve(port0.mean, port0.cov, a, r, 2)))(
        alpha, rate
    )
    assert found.converged.tolist() == [True, True, False, False]
    assert np.isnan(found.gamma[2:]).all()
    for field in FIELDS:
        expected = getattr(pj.solve(port0, alpha[:2], 0.03, 2), field)
        np.testing.assert_allclose(getattr(found, field)[:2], expected, atol=1e-12)
    indefinite = pj.core.solve(port0.mean, port0.cov - 0.01 * np.eye(4), 0.1)
    assert not indefinite.converged


@pytest.mark.slow
def test_auto_falls_back_on_the_barrier():
    # The first two are twins, closer than the frontier's pivots can resolve.
    factor = np.array([[0.2, 0], [0.2 - 1e-8, 0], [0, 0.2], [0.2, 0.2]])
    mean, cov = np.array([0.05 + 1e-10, 0.05, 0.04, 0]), factor @ factor.T
    k, region = -norm.ppf(0.001), Region(jnp.zeros(()), jnp.zeros(()))
    assert not jax.jit(_solve_by_frontier)(Moments.of(mean, cov), k, region, 1e-8)[0].converged
    found = pj.core.solve(mean, cov, 0.001)
    assert found.converged
    assert found.gamma == pytest.approx(clarabel(pj.Market(mean, cov), 0.001, 0, 0)[0], abs=2e-9)


@pytest.mark.slow
def test_precision_follows_the_caller(port0):
    single = pj.core.solve(
        port0.mean.astype("f4"), port0.cov.astype("f4"), np.float64(0.3), 0.03, 2
    )
    assert single.converged
    assert {field.dtype for field in single[:-1]} == {np.dtype("f4")}
    assert abs(single.gamma - pj.solve(port0, 0.3, 0.03, 2).gamma) <= single.gap


def test_wrong_shapes_raise(port0):
    with pytest.raises(pj.InputError, match="vmap"):
        pj.core.solve(port0.mean, port0.cov, np.array([0.1, 0.2]))
    with pytest.raises(pj.InputError, match=r"\(3,\)"):
        pj.core.solve(port0.mean[:3], port0.cov, 0.1)


@pytest.mark.parametrize(
    "point", [(0.3, 0.03, 2), (0.1, 0.03, 2), (0.47, 0.01, 1), (0.499, 0.01, 1)]
)
@pytest.mark.slow
def test_derivatives_match_finite_differences(port0, point):
    assert_matches_differences(plain, floats(port0.mean, port0.cov, *point))


@pytest.mark.parametrize(
    "point",
    [
        (0.3, 0.03, 2, [1, 1, 1, 1], 0.01),
        (0.2, 0.03, 3, [0.6, 1, 1, 1], 0.01),
        (0.1, 0.03, 2, [0.4, 1, 1, 1], 0.01),
        (0.1, 0.03, 2, [0.1, 1, 1, 1], 0.02),
        (0.02, 0.03, 2, [1, 1, 1, 1], 0.02),
        (0.48, 0.01, 2, [0.4, 0.4, 0.4, 0.4], 0.005),
    ],
    ids=["whole loan", "partial loan", "no loan", "partial deposit", "all deposited", "all capped"],
)
@pytest.mark.slow
def test_constrained_derivatives_match_finite_differences(port0, point):
    assert_matches_differences(constrained, floats(port0.mean, port0.cov, *point))


@pytest.mark.parametrize("limit", [0.0, 2.0])
@pytest.mark.slow
def test_envelope_identities_under_vmap(port0, limit):
    alpha = np.linspace(0.05, 0.45, 9)
    gradient = jax.grad(
        lambda mean, a, rate, limit: plain(mean, port0.cov, a, rate, limit).gamma, (0, 2, 3)
    )
    by_mean, by_rate, by_limit = jax.vmap(gradient, (None, 0, None, None))(
        port0.mean, alpha, 0.03, limit
    )
    best = pj.solve(port0, alpha, 0.03, limit)
    np.testing.assert_allclose(by_mean, best.weights, atol=1e-12)
    np.testing.assert_allclose(by_rate, -best.loan, atol=1e-12)
    np.testing.assert_allclose(
        by_limit, np.maximum(pj.solve(port0, alpha).gamma - 0.03, 0), atol=1e-12
    )


@pytest.mark.slow
def test_second_derivatives_in_forward_mode(port0):
    point = floats(port0.mean, port0.cov, 0.3, 0.03, 2)
    hessian = jax.hessian(lambda mean: plain(mean, *point[1:]).gamma)(point[0])
    np.testing.assert_allclose(hessian, JACOBIANS[plain](*point).weights[0], atol=1e-9)


@pytest.mark.slow
def test_derivatives_are_finite_at_kinks_and_ties():
    def jacobian(mean, cov, rate):
        found = JACOBIANS[plain](*floats(mean, cov, 0.05, rate, 2))
        assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
        return found

    cash = np.array([0.03, 0.06, 0.07, 0.08]), np.diag([0, 0.04, 0.04, 0.04])
    found = jacobian(*cash, 0.01)
    np.testing.assert_allclose(found.weights[4], [1, 0, 0, 0], atol=1e-12)
    assert found.gamma[4] == pytest.approx(0.02)
    at_the_jump = jacobian(*cash, 0.03)
    assert (at_the_jump.gamma[3], at_the_jump.gamma[4]) == (0, 0)
    jacobian(np.full(4, 0.05), np.full((4, 4), 0.04), 0.01)
