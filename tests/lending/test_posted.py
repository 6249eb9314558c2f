"""One rate for a pool, against brute force with losses by quadrature."""

import numpy as np
import pytest
from scipy.stats import norm

import popl_jax as pj

ALPHA = np.array([0.05, 0.15, 0.25, 0.35, 0.45])
_DRAWS = norm.ppf((np.arange(4000) + 0.5) / 4000)


def brute_gains(best, rates, clients, limit, funding, rival):
    most, lender, borrower = np.minimum(best.gamma, rival or np.inf), 0, 0
    for i, weight in enumerate(clients / clients.sum()):
        assets = (1 + limit[i]) * (1 + best.expected_return[i] + best.volatility[i] * _DRAWS)
        repaid = np.clip(assets, 0, limit[i] * (1 + rates[:, None])).mean(axis=1)
        lender += weight * (rates < most[i]) * (repaid - limit[i] * (1 + funding))
        borrower += weight * limit[i] * np.maximum(most[i] - rates, 0)
    return lender, borrower


@pytest.mark.parametrize("seed", range(12))
def test_no_rate_does_better(port0, seed):
    rng, market = np.random.default_rng(seed), port0.scaled(1 + seed % 4)
    clients, limit = rng.choice([0.0, 1, 5], 5) + (ALPHA > 0.4), rng.choice([0.5, 2, 6], 5)
    best, share = pj.solve(market, ALPHA), rng.choice([0.2, 0.5, 0.9])
    funding, rival = rng.uniform(0, 0.3) * best.gamma[-1], [None, 0.8 * best.gamma[-1]][seed % 2]
    found = pj.post_rate(market, ALPHA, clients, share, limit, funding, rival)
    rates = np.append(np.linspace(0, best.gamma[-1], 1500), [found.best_rate, found.rate])
    lender, borrower = brute_gains(best, rates, clients, limit, funding, rival)
    product = np.maximum(lender, 0) ** share * borrower ** (1 - share)
    assert product[-1] >= product.max() * (1 - 1e-3)
    assert lender[-2] >= lender.max() - 1e-5
    assert found.floor == pytest.approx(rates[:-2][lender[:-2] > 0].min(), abs=2 * rates[1])
    assert (found.lender_gain, found.borrower_gain) == pytest.approx(
        (lender[-1], borrower[-1]), abs=1e-4
    )
    assert (found.borrows == (found.rate < np.minimum(best.gamma, rival or 1))).all()
    curves = brute_gains(best, found.rates, clients, limit, funding, rival)
    np.testing.assert_allclose([found.lender_curve, found.borrower_curve], curves, atol=1e-4)
    cheapest = np.nanmin(found.alpha_rates, keepdims=True)
    really = brute_gains(best, cheapest, clients, limit, funding, rival)[0]
    assert found.alpha_rates_gain == pytest.approx(really[0], abs=1e-4)


@pytest.mark.parametrize("share", [0, 0.3, 0.9])
@pytest.mark.parametrize("funding", [0, 0.01, 0.05])
def test_one_alpha_is_decide_rate(port0, share, funding):
    posted = pj.post_rate(port0, 0.2, share=share, funding_rate=funding)
    alone = pj.decide_rate(port0, 0.2, share, funding_rate=funding)
    for name in ("viable", "rate", "floor", "lender_gain", "borrower_gain"):
        np.testing.assert_allclose(getattr(posted, name), getattr(alone, name), atol=1e-12)


def test_rates_by_alpha_claim_what_they_cannot_earn(port0):
    found, each = pj.post_rate(port0, ALPHA), pj.decide_rate(port0, ALPHA, funding_rate=0)
    assert found.alpha_rates_claim == pytest.approx(each.lender_gain.mean())
    assert found.alpha_rates_gain == pytest.approx(each.rate.min(), abs=1e-6)
    assert found.alpha_rates_gain < found.lender_gain


def test_a_calibration_with_lending_limits_and_the_policy():
    returns = pj.load_returns("made-up-prices")
    calibration = pj.calibrate(returns, ALPHA, "1y")
    limit = pj.lending_value(returns, calibration.weights).limit
    found = pj.post_rate(calibration, limit=limit, funding_rate=0.04)
    assert 0.04 < found.floor < found.rate <= found.best_rate < calibration.ceiling.max()
    assert found.to_frame()["limit"].tolist() == limit.tolist()
    market, clients = calibration.market, [5, 4, 3, 2, 1]
    policy, shocks = pj.policies.Posted(0.3, clients), pj.Scenarios.shocks(market)
    stressed = pj.stress(market, {"p": policy}, shocks, ALPHA, [1, 3], 0.02, tail_df=4)
    right = pj.post_rate(market, ALPHA, clients, 0.3, 3, 0.02, tail_df=4)
    np.testing.assert_allclose(stressed["rate"], right.rate)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"clients": [1, 2]}, "each of the 5 alphas"),
        ({"clients": [0] * 5}, "cannot all be 0"),
        ({"limit": [1, 2]}, "one for each alpha"),
        ({"limit": 0}, "no loan"),
        ({"share": 1}, "under 1"),
    ],
)
def test_bad_input(port0, options, said):
    with pytest.raises(pj.InputError, match=said):
        pj.post_rate(port0, ALPHA, **options)
