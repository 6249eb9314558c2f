import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import popl_jax as pj
from popl_jax.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")]
ONE = pj.Market([0.12], [[0.09]])
TWO = pj.Market([0.15, 0.2], [[0.09, 0.02], [0.02, 0.16]])


def test_one_assets_call_is_a_first_passage():
    found = pj.simulate(ONE, 0.45, 0, [1, 2], [0.2, 0.3], paths=40_000)
    limit, margin, drift = np.array([[1], [2]]), np.array([0.2, 0.3]), 0.12 - 0.045
    barrier = np.log(limit / ((1 + limit) * (1 - margin))) - 0.5826 * 0.3 / np.sqrt(252)
    reflected = np.exp(2 * drift * barrier / 0.09) * norm.cdf((barrier + drift) / 0.3)
    expected = norm.cdf((barrier - drift) / 0.3) + reflected
    assert (abs(found["call_probability"] - expected) < 4 * found["call_probability_error"]).all()


def by_a_loop(step, rate, limit, margin, paths=60_000, steps=6):
    best = pj.solve(TWO, 0.4, rate, limit)
    held, live = np.tile(best.weights, (paths, 1)), np.ones(paths, bool)
    equity, years = np.zeros(paths), np.ones(paths)
    for t in np.arange(1, steps + 1) / steps:
        held *= step(paths)
        assets, debt = held.sum(axis=1), limit * (1 + rate * t)
        call = live & (assets - debt < margin * assets)
        equity = np.where(live, assets * (1 - 0.05 * call) - debt, equity)
        years[call], live = t, live & ~call
    loss = np.maximum(-equity, 0)
    return {
        "call_probability": ~live,
        "default_probability": equity < 0,
        "breach_probability": equity - 1 < best.gamma,
        "expected_loss": loss,
        "lender_profit": limit * (rate - 0.02) * years - loss,
        "borrower_return": np.maximum(equity, 0) - 1,
    }


RNG = np.random.default_rng(0)
HISTORY = RNG.multivariate_normal(TWO.mean / 6, TWO.cov / 12, 200)
LAWS = {
    "lognormal": (
        {},
        lambda n: np.exp(
            RNG.multivariate_normal((TWO.mean - np.diag(TWO.cov) / 2) / 6, TWO.cov / 6, n)
        ),
    ),
    "student": (
        {"tail_df": 4},
        lambda n: (
            1
            + TWO.mean / 6
            + RNG.multivariate_normal([0, 0], TWO.cov / 6, n)
            * np.sqrt(2 / RNG.chisquare(4, (n, 1)))
        ).clip(0),
    ),
    "history": ({"history": HISTORY, "block": 1}, lambda n: 1 + HISTORY[RNG.integers(200, size=n)]),
}


@pytest.mark.parametrize("law", LAWS)
def test_against_a_plain_loop(law):
    options, step = LAWS[law]
    options |= {"steps": 6, "paths": 60_000, "slippage": 0.05, "funding_rate": 0.02}
    found = pj.simulate(TWO, 0.4, 0.04, 3, 0.15, **options).squeeze()
    for name, values in by_a_loop(step, 0.04, 3, 0.15).items():
        error = found[f"{name}_error"].item()
        assert found[name].item() == pytest.approx(values.mean(), abs=5.5 * error), name
        assert error == pytest.approx(values.std() / np.sqrt(values.size), rel=0.15), name
    at_the_floor = pj.simulate(TWO, 0.4, found["floor"].item(), 3, 0.15, **options).squeeze()
    assert found["floor"] > 0.021
    assert abs(at_the_floor["lender_profit"]) < at_the_floor["lender_profit_error"]


def test_the_seed_decides_and_chunks_and_precision_do_not():
    def run(**options):
        return pj.simulate(TWO, 0.4, 0.04, 3, 0.15, steps=6, paths=1000, **options)

    xr.testing.assert_identical(run(chunk_size=100), run())
    assert run(seed=1)["borrower_return"] != run()["borrower_return"]
    xr.testing.assert_allclose(
        run(dtype="float32")["borrower_return"], run()["borrower_return"], atol=1e-4
    )


def test_what_no_path_reached_and_what_starts_under_the_margin():
    with pytest.warns(pj.DataWarning) as said:
        found = pj.simulate(TWO, 0.4, [0.04, 0.5], [0.1, 3, 4], 0.25, steps=6, paths=1000).squeeze()
    assert ["first day" in str(said[0].message), "no path" in str(said[1].message)] == [True, True]
    assert found["under_margin"].values.tolist() == [False, False, True]
    taken, declined = found.isel(rate=0), found.isel(rate=1)
    assert (taken["call_unseen"][0], taken["call_probability_error"][0]) == (True, 0.003)
    assert (taken["call_probability"][1] < 1, taken["call_probability"][2]) == (True, 1)
    assert not (declined["call_probability"].any() or declined["call_unseen"].any())


def test_the_command(tmp_path, capsys):
    line = (
        "simulate port0 --alpha 0.4 --rate 2% --limit 1,2,4 --paths 1000 --steps 6 --max-assets 2"
    )
    assert main(f"{line} -o {tmp_path}/s.csv --plot {tmp_path}/s.png".split()) == 0
    assert "under margin" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "s.csv")["under_margin"].tolist() == [False, False, True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
def test_the_floor_is_where_the_profit_crosses_zero():
    market = pj.Market([0.2], [[0.2**2]])
    terms = {"slippage": 0.25, "funding_rate": 0.01, "paths": 20_000, "always_borrow": True}
    floors = pj.simulate(market, 0.3, 0, [3, 4, 5], 0, 50, **terms).squeeze()
    there = pj.simulate(market, 0.3, floors["floor"], [3, 4, 5], 0, 50, **terms).squeeze()
    assert (floors["floor"] > 0.015).all()
    assert (abs(np.diag(there["lender_profit"])) < np.diag(there["lender_profit_error"]) / 2).all()


@pytest.mark.slow
def test_a_declined_loan_is_called_so_and_can_be_asked_about(port0, capsys):
    from popl_jax.cli import main

    with pytest.warns(pj.DataWarning, match="declined the loan.*always_borrow"):
        assert pj.simulate(port0, 0.3, 0.06, 2.9, paths=500)["declined"].all()
    with pytest.warns(pj.DataWarning, match="no path reached a default"):
        taken = pj.simulate(port0, 0.3, 0.06, 2.9, paths=500, always_borrow=True)
    assert (taken["loan"].item(), taken["call_probability"].item() > 0.3) == (2.9, True)
    line = "simulate port0 --alpha 0.3 --rate 6% --limit 2.9 --paths 500"
    assert main(line.split()) == 0
    assert "declined" in capsys.readouterr().out
