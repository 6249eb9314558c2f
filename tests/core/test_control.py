"""The retry runs only where it is needed, and loops give the same answer in blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import popl_jax as pj
from popl_jax.core import _control
from popl_jax.core._solvers import _barrier

from ..markets import KINDS
from ..oracles import clarabel, random_points

pytestmark = pytest.mark.usefixtures("x64")

# The first two are twins, closer than the frontier's pivots can resolve at a low α.
_FACTOR = np.array([[0.2, 0], [0.2 - 1e-8, 0], [0, 0.2], [0.2, 0.2]])
MEAN, TWINS = np.array([0.05 + 1e-10, 0.05, 0.04, 0]), _FACTOR @ _FACTOR.T
PLAIN = TWINS + 0.01 * np.eye(4)
HARD, EASY = 0.001, 0.4999999999


@pytest.fixture
def retraced():
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def barrier_runs(monkeypatch, retraced):
    """What the barrier was given. A pure callback, so XLA may move it just as it would the work."""
    runs, prepare, init = {"markets": [], "k": []}, _barrier.prepare, _barrier.init

    def noted(name, value):
        def note(x):
            runs[name].append(float(x))
            return x

        return jax.pure_callback(note, value, value, vmap_method="sequential")

    def watched_prepare(market):
        return prepare(market._replace(scale=noted("markets", market.scale).astype(float)))

    monkeypatch.setattr(_barrier, "prepare", watched_prepare)
    monkeypatch.setattr(
        _barrier, "init", lambda model, k, region: init(model, noted("k", k), region)
    )
    jax.config.update("jax_enable_x64", True)  # callbacks run on threads of their own
    yield runs
    jax.config.update("jax_enable_x64", False)


def gamma(cov, alpha):
    return pj.core.solve(MEAN, cov, alpha).gamma


def one_hard(count):
    return np.where(np.arange(count) == 5, HARD, EASY)


_STACK = np.stack([PLAIN] * 15 + [TWINS])
COMPOSITIONS = {
    "points": (jax.vmap(gamma, (None, 0)), TWINS, one_hard(16)),
    "markets": (jax.vmap(gamma, (0, None)), _STACK, np.array(HARD)),
    "both": (jax.vmap(jax.vmap(gamma, (None, 0)), (0, None)), _STACK[-2:], one_hard(8)),
    "grad": (jax.vmap(jax.grad(gamma, 1), (None, 0)), TWINS, one_hard(16)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPOSITIONS)
def test_the_barrier_runs_only_for_the_lanes_that_failed(name, barrier_runs):
    function, cov, alpha = COMPOSITIONS[name]
    function = jax.jit(function)
    assert np.isfinite(function(cov, np.full_like(alpha, EASY))).all()
    assert np.isnan(function(cov, np.full_like(alpha, 0.7))).all()  # invalid, and so hopeless
    assert barrier_runs == {"markets": [], "k": []}

    found = np.asarray(function(cov, alpha))
    assert barrier_runs["k"] == pytest.approx([-norm.ppf(HARD)] * 4)  # one block of √16 lanes
    if name != "grad":
        markets = [pj.Market(MEAN, each) for each in cov.reshape(-1, 4, 4)]
        expected = [clarabel(market, alpha, 0, 0) for market in markets]
        np.testing.assert_allclose(found.ravel(), np.ravel(expected), atol=3e-9)


@pytest.mark.slow
def test_outside_jit_the_barrier_is_not_even_traced_until_needed(monkeypatch, retraced):
    monkeypatch.setattr(_barrier, "prepare", lambda market: 1 / 0)
    assert np.isfinite([gamma(TWINS, EASY), jax.grad(gamma, 1)(TWINS, EASY)]).all()
    assert np.isfinite(jax.vmap(gamma, (None, 0))(PLAIN, one_hard(6))).all()
    with pytest.raises(ZeroDivisionError):
        gamma(TWINS, HARD)


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_only_where_is_a_select_under_nested_vmaps(axes):
    def one(a, b):
        return _control.only_where(
            (a + b) % 3 == 0, lambda old, ab: old + ab[0] * ab[1], a - b, (a, b)
        )

    a, b = np.arange(35).reshape(5, 7), np.arange(35).reshape(5, 7) ** 2
    a, b = (x if axis == 0 else x[0] for x, axis in zip((a, b), axes, strict=True))
    found = jax.jit(jax.vmap(jax.vmap(one), axes))(a, b)
    np.testing.assert_array_equal(found, a - b + ((a + b) % 3 == 0) * a * b)


@pytest.fixture
def as_on_an_accelerator(monkeypatch, retraced):
    monkeypatch.setattr(_control, "_by_platform", lambda operand, cpu, other: other(operand))


@pytest.mark.parametrize(("turns", "blocks"), [(0, 1), (3, 1), (4, 1), (5, 2), (9, 3)])
def test_off_the_cpu_a_loop_runs_in_whole_blocks(turns, blocks, as_on_an_accelerator):
    steps = []

    def step(count):
        jax.debug.callback(lambda: steps.append(1))
        return count + 1

    assert _control.repeat_while(lambda count: count < turns, step, jnp.array(0), 4) == turns
    jax.effects_barrier()
    assert len(steps) == 4 * blocks


@pytest.mark.slow
@pytest.mark.parametrize("caps", [None, 0.1])
def test_the_accelerators_branches_agree_with_clarabel(caps, as_on_an_accelerator):
    mean, factor = KINDS["plain"](np.random.default_rng(0), 48)
    market = pj.Market(mean, factor @ factor.T + 0.3 * np.eye(48))  # more corners than one block
    points = random_points(market, 4)
    solution = pj.solve(market, *points, max_weight=caps)
    np.testing.assert_allclose(solution.gamma, clarabel(market, *points, caps), atol=1e-7)
    if caps is None:
        assert solution.gap.max() < 1e-12  # the frontier's own, and no retry's
        scenarios = pj.Scenarios.estimation_error(market, 99, 3)
        ceilings = pj.stress(market, {"flat": 0.01}, scenarios, 0.1)["ceiling"][:, 0]
        expected = [clarabel(each, 0.1, 0, 0)[0] for each in scenarios]
        np.testing.assert_allclose(ceilings, expected, atol=1e-9)
