"""Wherever Python takes a rate, "4%/y" is that part of a year's interest."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popl_jax as pj
from popl_jax.sklearn import Portfolio

from ..release.record import signatures

pytestmark = pytest.mark.filterwarnings("error::popl_jax.DataWarning")
RETURNS = pj.load_returns("made-up-prices")
HALF = {"horizon": "6m"}
MARKET = pj.Market.from_returns(RETURNS, **HALF)
SHOCKS = pj.Scenarios.shocks(MARKET, [0, -0.01])
BOOK = pj.Book(pd.DataFrame({"made-up tech": [100.0]}), 70)
TECH, POLICIES = "made-up tech", pj.policies


def stressed(policy, **options):
    return pj.stress(MARKET, {"one": policy}, SHOCKS, 0.4, **options)["lender_profit"]


def walked(policy, **options):
    found = pj.backtest(RETURNS, 0.4, "20y", {"one": policy}, **HALF, **options)
    return found["lender_profit"]


def lived(rate, **options):
    with pytest.warns(pj.DataWarning, match="no path reached"):
        return pj.simulate(MARKET, 0.45, rate, 1, paths=128, **options)["lender_profit"]


def calibrated():
    return pj.calibrate(RETURNS, 0.45, **HALF)


def floors(**options):
    return pj.replay(BOOK, RETURNS, slippage=0.3, **HALF, **options)["floor"]


CALLS = {
    "solve rate": lambda x: pj.solve(MARKET, 0.45, x, 1).gamma,
    "solve deposit_rate": lambda x: pj.solve(MARKET, 0.01, 0.03, deposit_rate=x).gamma,
    "sweep rate": lambda x: pj.sweep(MARKET, 0.45, [0, x], 1)["gamma"],
    "sweep deposit_rate": lambda x: pj.sweep(MARKET, 0.01, 0.03, deposit_rate=x)["gamma"],
    "markowitz target": lambda x: pj.markowitz(MARKET, x).target,
    "markowitz rate": lambda x: pj.markowitz(MARKET, 0.08, x, 1).volatility,
    "roy target": lambda x: pj.roy(MARKET, x).alpha,
    "roy rate": lambda x: pj.roy(MARKET, 0.04, x, 1).alpha,
    "mean_variance rate": lambda x: pj.mean_variance(MARKET, 0.1, x, 1).expected_return,
    "mean_cvar target": lambda x: pj.mean_cvar(MARKET, 0.1, x).target,
    "mean_cvar rate": lambda x: pj.mean_cvar(MARKET, 0.1, 0.08, x, 1).gamma,
    "plan rate": lambda x: pj.plan(MARKET, 0.45, x, 1).gamma,
    "plan period_rates": lambda x: pj.plan(MARKET, 0.45, 0, 1, period_rates=[x]).gamma,
    "decide_rate funding_rate": lambda x: pj.decide_rate(MARKET, 0.45, funding_rate=x).floor,
    "post_rate funding_rate": lambda x: pj.post_rate(calibrated(), funding_rate=x).floor,
    "post_rate rival_rate": lambda x: pj.post_rate(MARKET, 0.45, rival_rate=x).rate,
    "Calibration.solve rate": lambda x: calibrated().solve(x, 1).gamma,
    "Calibration.solve deposit_rate": lambda x: (
        calibrated().solve(0.03, deposit_rate=x)._deposit_rate
    ),
    "breaking_point rate": lambda x: pj.breaking_point(MARKET, 0.45, x, "mean").size,
    "simulate rate": lived,
    "simulate funding_rate": lambda x: lived(0.03, funding_rate=x),
    "stress funding_rate": lambda x: stressed(0.03, funding_rate=x),
    "stress policies": stressed,
    "stress function": lambda x: stressed(lambda market, alpha: x),
    "policies.Fixed rate": lambda x: stressed(POLICIES.Fixed(x)),
    "policies.Table rates": lambda x: stressed(POLICIES.Table({0.4: x, 0.1: None})),
    "policies.Secured policy": lambda x: walked(POLICIES.Secured(x)),
    "backtest funding_rate": lambda x: walked(0.03, funding_rate=x),
    "replay funding_rate": lambda x: floors(funding_rate=x),
    "replay capital_cost": lambda x: floors(capital_cost=x),
    "advise rate": lambda x: pj.advise(RETURNS, x, 1e6, **HALF).bad_outcome_with_loan,
    "report funding_rate": lambda x: (
        pj.report(RETURNS, 0.05, funding_rate=x, **HALF).decision.floor
    ),
    "report rival_rate": lambda x: pj.report(RETURNS, 0.45, rival_rate=x, **HALF).rate,
    "Market.with_views views": lambda x: MARKET.with_views({TECH: x}).mean,
    "Market.with_views riskless_rate": lambda x: (
        MARKET.with_views({}, weights=1, riskless_rate=x).mean
    ),
    "Scenarios.shocks mean_shift": lambda x: pj.Scenarios.shocks(MARKET, [0, x])[1].mean,
    "sklearn.Portfolio rate": lambda x: Portfolio(0.45, x, 1, **HALF).fit(RETURNS).predict(RETURNS),
}
ALWAYS_YEARLY = {
    "Book yearly_rate",
    "load_book yearly_rate",
    "Market.per_period yearly_rate",
    "stress_book funding_rate",
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_yearly_rate_is_converted(call):
    written, plain, other = (np.asarray(call(x)) for x in ("4%/y", 0.02, 0.01))
    assert np.isfinite(plain).all() and not np.allclose(plain, other, rtol=1e-9)
    np.testing.assert_allclose(written, plain, rtol=1e-12)


def test_no_argument_that_is_a_rate_is_left_out():
    def takes_arguments(name):
        *_, last = name.split(".")
        return last[0].islower() or last in ("Book", "Fixed", "Table", "Portfolio")

    rates = {
        f"{name.removeprefix('popl_jax.')} {parameter}"
        for name, parameters in signatures().items()
        for parameter, *_ in parameters or ()
        if parameter.split("_")[-1] in ("rate", "rates")
        and parameter != "exchange_rates"
        and takes_arguments(name)
        if name.split(".")[1] in {*pj.__all__, "sklearn"} - {"core"}
    }
    assert len(rates) > 25 and rates <= {*CALLS, *ALWAYS_YEARLY}


def test_what_is_always_yearly_may_say_so():
    assert MARKET.per_period("4%/y") == MARKET.per_period("4%") == MARKET.per_period(0.04) == 0.02
    book = pj.Book(np.ones((2, 1)), 0.5, {"account1": "6%/y", "account2": 0.05})
    assert book.yearly_rate.tolist() == [0.06, 0.05]


def test_a_file_of_loans_takes_it(tmp_path):
    (path := tmp_path / "book.csv").write_text("account,asset,value,debt\nx,A,100,50\n")
    assert pj.load_book(path, yearly_rate="6%/y").yearly_rate.tolist() == [0.06]


@pytest.mark.parametrize(
    "written",
    [["0", "4 %/y"], (0, "0.04/year"), np.array(["0%", "4e-2 / yr"]), pd.Series(["0", "4%/Y"])],
)
def test_spellings(written):
    assert pj.solve(MARKET, 0.45, written, 1).rate.tolist() == [0, 0.02]


@pytest.mark.parametrize(
    ("rate", "said"),
    [
        ("4%/m", "like '5%' or '5%/y'"),
        ("four", "like '5%' or '5%/y'"),
        ("4,5%/y", "decimal comma. Write 4.5%"),
        (["4%/y", 0.02], "mixes units"),
        ("-1%/y", "negative"),
        ("nan/y", "not a finite"),
    ],
)
def test_what_is_refused(rate, said):
    with pytest.raises(pj.InputError, match=said):
        pj.solve(MARKET, 0.45, rate, 1)


def test_it_needs_the_period_and_the_fix_works(port0):
    with pytest.raises(pj.InputError, match=r"yearly rate.*periods_per_year=.*1 if yearly"):
        pj.solve(port0, 0.2, "3%/y", 1)
    assert pj.solve(pj.load("port0", periods_per_year=1), 0.2, "3%/y", 1).rate == 0.03
    with pytest.raises(pj.InputError, match=r"market\.per_period"):
        pj.core.solve(port0.mean, port0.cov, 0.2, "3%/y")


def test_only_a_rate_that_lacks_its_unit_is_doubted():
    long = MARKET.scaled("3y")
    assert pj.solve(long, 0.45, "2%/y", 1).rate == pytest.approx(0.06)
    for market, rate, said in [
        (long, 0.06, "write '6%/y'"),
        (MARKET, "5%", "write '5%/y'"),
        (MARKET, "5/y", "is 500%"),
    ]:
        with pytest.warns(pj.DataWarning, match=said):
            pj.solve(market, 0.45, rate, 1)


@pytest.mark.slow
def test_a_plan_converts_by_each_periods_own_length():
    markets = [MARKET, MARKET, MARKET.scaled("1y")]
    with pytest.raises(pj.InputError, match=r"different lengths.*period_rates"):
        pj.plan(markets, 0.45, "4%/y", 1)
    written, plain = (
        pj.plan(markets, 0.45, 0, 1, period_rates=x) for x in ("4%/y", [0.02, 0.02, 0.04])
    )
    assert written.loan.all() and written.gamma == plain.gamma


def test_a_store_knows_it_by_its_number(tmp_path):
    first, again = (stressed(x, store=tmp_path / "store") for x in ("4%/y", 0.02))
    xr.testing.assert_identical(first, again)
