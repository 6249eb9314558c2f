import numpy as np
import pytest

import popl_jax as pj

ALPHA = np.arange(1, 10) / 20
# By Clarabel.
CEILINGS = {
    ("port0", 1): [0.0133, 0.0235, 0.0304, 0.0359, 0.0407, 0.0450, 0.0491, 0.0533, 0.0602],
    ("port1", 1): [-0.0385, -0.0291, -0.0228, -0.0177, -0.0132, -0.0092, -0.0053, -0.0014, 0.0031],
    ("port2", 26): [0.0200, 0.0595, 0.0891, 0.1138, 0.1363, 0.1574, 0.1778, 0.1992, 0.2219],
}


@pytest.mark.parametrize(("name", "horizon"), CEILINGS)
def test_ceilings(real_market, name, horizon):
    decision, expected = (
        pj.decide_rate(real_market(name).scaled(horizon), ALPHA),
        np.array(CEILINGS[name, horizon]),
    )
    np.testing.assert_allclose(decision.ceiling, expected, atol=5e-5)
    np.testing.assert_array_equal(decision.viable, expected > 0)
    np.testing.assert_allclose(
        decision.rate, np.where(expected > 0, expected / 2, np.nan), atol=5e-5
    )


def test_the_share_splits_the_gain(port0):
    decision = pj.decide_rate(port0, ALPHA, share=0.3, limit=2)
    borrower = pj.solve(port0, ALPHA, decision.rate, 2)
    np.testing.assert_array_equal(borrower.loan, 2)
    np.testing.assert_allclose(borrower.gamma - decision.ceiling, decision.borrower_gain)
    np.testing.assert_allclose(decision.lender_gain, 0.3 * 2 * decision.ceiling)


def test_the_smallest_alpha_with_a_rate(port0):
    decision = pj.decide_rate(port0, 0.001)
    assert f"above {decision.min_alpha:.6g}" in repr(decision)
    around = pj.decide_rate(port0, decision.min_alpha * np.array([1 - 1e-6, 1 + 1e-6]))
    assert around.viable.tolist() == [False, True]


def test_markets_with_no_rate_and_with_cash(port0):
    assert (
        "no asset has a positive mean"
        in pj.decide_rate(pj.Market(-port0.mean, port0.cov), 0.4).message
    )
    cov = np.diag([0, 0.04, 0.04, 0.04])
    assert pj.decide_rate(pj.Market([0.01, 0.1, 0, 0], cov), 0.1).min_alpha == 0
    idle = pj.decide_rate(pj.Market([0, 0.1, 0, 0], cov), 0.1)
    assert not idle.viable
    assert idle.min_alpha == pytest.approx(0.308538, abs=1e-6)  # Φ(−0.1/0.2)


@pytest.mark.parametrize("share", [-0.1, 1, 50])
def test_a_share_must_leave_both_a_gain(port0, share):
    with pytest.raises(pj.InputError, match="share"):
        pj.decide_rate(port0, 0.1, share)
