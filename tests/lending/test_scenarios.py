import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

HISTORY = pd.DataFrame(
    np.random.default_rng(0).normal(0.01, 0.03, (60, 4)), pd.date_range("2020-01-01", periods=60)
)


def moments(scenarios):
    stack = scenarios._data.stack()
    return tuple(map(np.array, zip(*map(stack.market, range(len(scenarios))), strict=True)))


@pytest.mark.parametrize("observations", [3, 30])
def test_estimation_error_has_the_moments_of_real_sampling(port0, observations):
    mean, cov = moments(pj.Scenarios.estimation_error(port0, observations, 6000))
    variances = np.diag(port0.cov)
    np.testing.assert_allclose(mean.mean(axis=0), port0.mean, atol=0.006)
    np.testing.assert_allclose(observations * np.cov(mean.T), port0.cov, atol=0.003)
    np.testing.assert_allclose(cov.mean(axis=0), port0.cov, atol=0.003)
    wishart = (port0.cov**2 + np.outer(variances, variances)) / (observations - 1)
    np.testing.assert_allclose(cov.var(axis=0), wishart, rtol=0.15)
    assert np.linalg.matrix_rank(cov[0]) == min(4, observations - 1)


def test_shocks_move_what_they_name_and_stay_valid(port0):
    scenarios = pj.Scenarios.shocks(port0, -0.01, 2, [-1, 0, 0.5, 1])
    correlations = [m.cov / np.outer(m.volatility, m.volatility) for m in scenarios]
    np.testing.assert_allclose([c[0, 1] for c in correlations], [0, -0.7, 0.15, 1])
    np.testing.assert_allclose(scenarios[2].volatility, 2 * port0.volatility)
    np.testing.assert_allclose(scenarios[2].mean, port0.mean - 0.01)
    _, cov = moments(pj.Scenarios.shocks(port0, 0, [0.5, 3], [-1, 1], count=200))
    assert np.linalg.eigvalsh(cov).min() > 0


def test_rolling_windows():
    scenarios = pj.Scenarios.rolling(HISTORY, 20, step=15).scaled(12)
    assert len(scenarios) == 3
    np.testing.assert_allclose(scenarios[2].cov, 12 * HISTORY.iloc[30:50].cov())
    assert scenarios._data.labels()["window_end"][1][2] == HISTORY.index[49]


def test_the_bootstrap_keeps_blocks_and_is_seeded():
    alternating = np.tile([[0.03], [-0.01]], (30, 1))
    np.testing.assert_allclose(
        [m.mean for m in pj.Scenarios.bootstrap(alternating, 20, block=2)], 0.01
    )
    means = [moments(pj.Scenarios.bootstrap(HISTORY, 2000, block=1, seed=s))[0] for s in (0, 0, 1)]
    np.testing.assert_allclose(means[0].std(axis=0), HISTORY.std() / np.sqrt(60), rtol=0.07)
    assert np.array_equal(means[0], means[1])
    assert not np.array_equal(means[0], means[2])


def test_named_scenarios_align_with_the_market(port0):
    market = pj.Market(port0.mean, port0.cov, list("abcd"))
    turned = pj.Scenarios(
        pd.DataFrame([port0.mean[::-1]], columns=list("dcba")), port0.cov[::-1, ::-1]
    )
    result = pj.stress(market, {"flat": 0.01}, turned, 0.2)
    assert result["breach_probability"].item() == pytest.approx(0.2)


def test_a_bad_scenario_is_named(port0):
    with pytest.raises(pj.InputError, match=r"cov\[1\] is not positive"):
        pj.Scenarios(port0.mean, [port0.cov, port0.cov - 0.005 * np.eye(4)])
    with pytest.raises(pj.InputError, match=r"\(3, 4\).*\(2, 4, 4\)"):
        pj.Scenarios(np.ones((3, 4)), [port0.cov] * 2)
