import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib import pyplot

import popl_jax as pj

ROWS, N, RISK = 640, 4, 0.02


def predict(params, signals):
    return 0.002 * signals @ params, RISK**2 * jnp.eye(N)


def data(strength, seed):
    """Of two signals for each asset, only the first can say anything."""
    draw = np.random.default_rng(seed)
    signals = draw.normal(size=(ROWS, N, 2))
    return signals, strength * signals[..., 0] + draw.normal(0, RISK, (ROWS, N))


def gamma(earned):
    return earned.mean() - 1.2815515655446004 * earned.std(ddof=1)


@pytest.mark.slow
def test_it_finds_a_planted_signal():
    signals, returns = data(0.01, 0)
    found = pj.learn(predict, np.zeros(2), signals, returns, 0.1, epochs=60)
    assert found.is_significant and found.params[0] > 5 * abs(found.params[1])
    earned = (found.weights(signals) * returns).sum(axis=1)
    curves = found.training[found.best_epoch], found.held_out.max()
    assert curves == pytest.approx((gamma(earned[:480]), gamma(earned[480:])))
    signals, returns = data(0.01, 1)
    oracle = [
        pj.solve(pj.Market(0.01 * x[:, 0], RISK**2 * np.eye(N)), 0.1).weights for x in signals
    ]
    equal, ours, best = (
        gamma((mixes * returns).sum(axis=1)) for mixes in (1 / N, found.weights(signals), oracle)
    )
    assert ours - equal > 0.8 * (best - equal) > 0
    assert len(found.plot().lines) == 3 and len(found.to_frame()) == found.training.size
    pyplot.close("all")


@pytest.mark.slow
def test_it_finds_none_in_noise_and_stops_early():
    for seed in range(5):
        found = pj.learn(predict, np.zeros(2), *data(0, seed), 0.1)
        assert not found.is_significant and np.abs(found.params).max() < 1
        assert found.training.size - 1 == found.best_epoch + 10 < 100


@pytest.mark.slow
def test_a_dead_start_and_a_leak_are_pointed_out():
    signals, returns = data(0.01, 0)
    signals[..., 1] = returns
    with pytest.warns(pj.DataWarning) as caught:
        pj.learn(predict, np.array([1e9, 0]), signals, returns, 0.1, epochs=1)
    assert [str(x.message)[:19] for x in caught] == ["A feature is the re", "Nothing was learned"]
    with pytest.raises(pj.InputError, match="row 0 is invalid"):
        pj.learn(lambda p, x: (p, -jnp.eye(N)), np.zeros(N), data(0, 0)[0], returns, 0.1)


def test_refusals():
    signals, returns = data(0, 0)
    dated = pd.DataFrame(returns, pd.bdate_range("2020-01-01", periods=ROWS))
    good = {"predict": predict, "params": np.zeros(2), "features": signals, "returns": returns}
    for change, said in (
        ({"features": signals[1:]}, "639 rows, and there are 640"),
        ({"features": dated.rolling(3).mean()}, "NaN in row 0"),
        ({"features": dated.shift(freq="1B"), "returns": dated}, "dated after"),
        ({"predict": lambda p, x: x @ p}, "must return a mean of shape"),
        ({"holdout": 0}, "0 to validate on"),
        ({"constraints": pj.Constraints(max_assets=2)}, "no derivative"),
    ):
        with pytest.raises(pj.InputError, match=said):
            pj.learn(**good | change, alpha=0.1)


@pytest.mark.usefixtures("x64")
def test_a_rate_trained_on_the_smoothed_uptake_earns_what_max_profit_does(port0):
    alpha, funding = np.array([0.2, 0.3, 0.4]), 0.01
    scenarios = pj.Scenarios.estimation_error(port0, 60, 500)
    result = pj.stress(port0, {"best": pj.policies.MaxProfit()}, scenarios, alpha, 1, funding)
    ceilings, optimizer = result["ceiling"].values, optax.adam(5e-4)

    def profit(rate, width):
        return jnp.mean((rate - funding)[None] * pj.core.uptake(ceilings, rate, width), axis=0)

    def step(now, width):
        updates, state = optimizer.update(
            jax.grad(lambda x: -profit(x, width).sum())(now[0]), now[1]
        )
        return (now[0] + updates, state), None

    start = jnp.full(3, 0.02)
    (rate, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), np.geomspace(0.02, 5e-4, 600))
    best = profit(result["rate"].values[0], 0)
    assert (best > 0).all() and (profit(rate, 0) > 0.99 * best).all()
    assert pj.core.uptake(0.05, np.array([0.04, 0.05]), 0).tolist() == [1, 0]
    assert jax.grad(lambda x: profit(x, 0.002).sum())(1.5 * rate).max() < 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["polyak_sgd", "lookahead", "sophia"])
def test_optimisers_with_needs_of_their_own_climb(name):
    optimizer = {
        "polyak_sgd": optax.polyak_sgd(20),
        "lookahead": optax.lookahead(optax.adam(0.05), 3, 0.5),
        "sophia": optax.contrib.sophia(0.02),
    }[name]
    draw = np.random.default_rng(0)
    signals = draw.normal(size=(256, 4, 2))
    returns = 0.01 * signals[..., 0] + draw.normal(0.03, 0.02, (256, 4))  # so that γ is positive

    def predict(params, row):
        return 0.002 * row @ params, 0.02**2 * np.eye(4)

    learned = pj.learn(predict, np.zeros(2), signals, returns, 0.1, optimizer, epochs=4)
    assert (np.diff(learned.training) > 0).all() and learned.params[0] > 0
