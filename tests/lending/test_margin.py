"""Margin calls with a delay, lending limits and dated funding, against a plain loop over rows."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import popl_jax as pj
from popl_jax.policies import Posted, Secured

pytestmark = pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
WEEKS = pd.date_range("2001-01-05", periods=262, freq="W-FRI")
_MOVES = np.random.default_rng(3).normal(0.012, 0.03, (262, 3))
_MOVES[156:160] -= 0.15
RETURNS = pd.DataFrame(_MOVES, WEEKS, list("ABC"))
FUNDING = pd.Series(np.linspace(0.06, 0.01, 64), pd.date_range("2000-12-01", periods=64, freq="MS"))
ALPHA, WINDOW, TERM = np.array([0.3, 0.45]), 104, 26


def by_hand(start, mix, loan, rate, maintenance, delay, slippage):
    held, funding, call = (1 + loan) * mix, 0, None
    for row in range(TERM + delay + 1):
        debt = loan * (1 + rate * row / TERM)
        if call is None and held.sum() - debt < maintenance * held.sum():
            call = row
        if row == (TERM if call is None else call + delay) or start + row == len(RETURNS):
            break
        funding += loan * FUNDING.asof(WEEKS[start + row - 1]) / 52
        held = held * (1 + _MOVES[start + row])
    sold = held.sum() * (1 - slippage * (call is not None))
    return call is not None, max(sold - debt, 0) - 1, min(sold, debt) - loan - funding


@pytest.mark.parametrize("delay", [0, 3])
def test_a_backtest_equals_a_loop(delay):
    policies = {"flat": 0.02, "secured": Secured(Posted(), confidence=0.99)}
    sale = {"maintenance": 0.2, "delay": delay, "slippage": 0.02}
    found = pj.backtest(
        RETURNS, ALPHA, WINDOW, policies, 3, FUNDING, horizon=TERM, **sale
    ).squeeze()
    assert found["called"].any()
    assert found["loss"].sel(policy="flat").any() == (delay > 0)
    for period in range(found.sizes["period"]):
        start, now = WINDOW + period * TERM, found.isel(period=period)
        market = pj.Market.from_returns(RETURNS[start - WINDOW : start], horizon=TERM)
        best = pj.solve(market, ALPHA)
        value = pj.lending_value(RETURNS[:start], best.weights, confidence=0.99)
        known, limit = FUNDING.asof(WEEKS[start - 1]) / 2, np.minimum(value.limit, 3)
        posted = pj.post_rate(market, ALPHA, limit=limit, funding_rate=known).rate
        terms = {"flat": (0.02, [3, 3], [0, 0]), "secured": (posted, limit, value.maintenance)}
        for name, (rate, limits, margins) in terms.items():
            for i, mix in enumerate(best.weights):
                loan, own = limits[i] * (best.gamma[i] > rate), now.sel(policy=name).isel(alpha=i)
                right = by_hand(
                    start, mix, loan, np.nan_to_num(rate), max(margins[i], 0.2), delay, 0.02
                )
                fields = ("loan", "called", "borrower_return", "lender_profit")
                np.testing.assert_allclose([own[x] for x in fields], [loan, *right], atol=1e-9)


def test_a_margin_that_no_one_reaches_changes_nothing():
    terms = RETURNS, ALPHA, WINDOW, {"flat": 0.01}, 0.2, 0.005
    plain = pj.backtest(*terms, horizon=TERM, cost=0.002)
    watched = pj.backtest(*terms, horizon=TERM, cost=0.002, maintenance=0, delay="1w")
    for name in plain:
        np.testing.assert_allclose(watched[name], plain[name], atol=1e-12)
    with pytest.raises(pj.InputError, match="Add maintenance"):
        pj.backtest(*terms, delay=5)


@pytest.mark.slow
def test_a_simulated_delay_is_a_put_on_the_days_until_the_sale():
    """Under the margin from the start, the loan is sold after exactly the delay."""
    market = pj.Market([0.1], [[0.4**2]], periods_per_year=1)
    found = pj.simulate(market, 0.49, 0.05, 9, 0.2, paths=40_000, delay="21d", slippage=0.01)
    t = found.attrs["delay"] / 252
    forward, debt, spread = 10 * 0.99 * np.exp(0.1 * t), 9 * (1 + 0.05 * t), 0.4 * t**0.5
    d = np.log(debt / forward) / spread + spread / 2
    put = debt * norm.cdf(d) - forward * norm.cdf(d - spread)
    assert abs(found["expected_loss"].item() - put) < 4 * found["expected_loss_error"].item()
    assert abs(found["default_probability"].item() - norm.cdf(d)) < 0.01


def test_wealth_is_drawn_down_to_ruin():
    found = pj.backtest(RETURNS, 0.45, WINDOW, {"flat": 0.0}, 8, horizon=TERM)
    wealth = found["wealth"].values.ravel()
    line = pj.plots.wealth(found, Figure().add_subplot()).lines[0].get_ydata()
    ruin = int(np.argmax(wealth == 0))
    assert ruin > 0
    assert 0 < line[ruin] < min(wealth[:ruin].min(), 1) / 5


@pytest.mark.parametrize(
    ("factor", "unit", "title"),
    [(100, None, "DFF"), (1, "1/y", "rate"), (1 / 360, "1/360", "x"), (100 / 12, "%/12", "RF")],
)
def test_rates_files_in_each_unit(tmp_path, factor, unit, title):
    typed = (factor * FUNDING).astype(object).rename(title).rename_axis("observation_date")
    typed.iloc[5] = "."
    typed[::-1].to_csv(path := tmp_path / "rates.csv")
    np.testing.assert_allclose(pj.load_rates(path, unit), FUNDING.drop(FUNDING.index[5]))
    if unit:
        with pytest.raises(pj.InputError, match=f"do not show their unit.*{unit} "):
            pj.load_rates(path)


def test_a_text_column_beside_the_rates_has_a_fix_that_works(tmp_path):
    (path := tmp_path / "rates.csv").write_text("date,DFF,note\n2020-01-01,4.5,a\n2020-02-01,4,b\n")
    with pytest.raises(pj.InputError, match=r"column 'note'.*pass column=\.$"):
        pj.load_rates(path)
    np.testing.assert_allclose(pj.load_rates(path, column="DFF"), [0.045, 0.04])


@pytest.mark.parametrize(
    ("funding", "said"),
    [
        (100 * FUNDING, "divide it by 100"),
        (FUNDING["2004":], "run from 2004-01-01"),
        (FUNDING[:"2004"], "to 2004-12-01"),
        (FUNDING.to_numpy(), "indexed by date"),
    ],
    ids=range(4),
)
def test_funding_that_does_not_fit(funding, said):
    with pytest.raises(pj.InputError, match=said):
        pj.backtest(RETURNS, ALPHA, WINDOW, funding_rate=funding, horizon=TERM)


def test_the_federal_funds_rate_is_on_360_days_and_its_monthly_average_comes_late(tmp_path):
    (100 * FUNDING).rename("FEDFUNDS").rename_axis("date").to_csv(path := tmp_path / "fred.csv")
    starts, each = WEEKS[WINDOW - 1 : -1][: 6 * TERM], 7 / 360

    def walked(rates):
        return pj.backtest(RETURNS, ALPHA, WINDOW, funding_rate=rates, horizon=TERM)

    for found in map(walked, (path, FUNDING.rename("FEDFUNDS"))):
        paid = each * FUNDING.asof(starts).to_numpy().reshape(6, TERM).sum(axis=1)
        np.testing.assert_allclose(found["funding_rate"], paid, rtol=0.004)  # 52 weeks are 364 days
        known = FUNDING.shift().asof(starts[::TERM]) / 2 * 365.25 / 360
        np.testing.assert_allclose(found["known_funding_rate"], known)
    as_dated = walked(pj.load_rates(path, day_count=365, averages=False))
    np.testing.assert_allclose(as_dated["known_funding_rate"], FUNDING.asof(starts[::TERM]) / 2)
    with pytest.warns(pj.DataWarning, match="A monthly average is known only"):
        walked(FUNDING)


def test_a_year_of_rows_costs_a_year_of_interest(public_file):
    path = public_file("rf.csv")
    returns, daily = pj.load_returns(path.with_name("prices.csv")), pd.read_csv(path, index_col=0)
    found = pj.backtest(
        returns.iloc[:, :3], 0.3, "5y", funding_rate=pj.load_rates(path, "1/360"), horizon="1y"
    )
    ends = pd.DatetimeIndex(found["period"])
    assert set(np.diff(ends) // np.timedelta64(1, "D")) <= set(range(364, 369))
    by_day = daily["DFF"].set_axis(pd.DatetimeIndex(daily.index)).asfreq("D").ffill()
    assert found["funding_rate"][1:].sum() == pytest.approx(by_day[ends[0] : ends[-1]].sum(), 0.002)
