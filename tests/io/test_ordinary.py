"""Ordinary files that were once misread, others of their kinds, and the net under them all."""

import json
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax.cli import main

from ..oracles import DATA
from .test_misreads import BARS, DAYS, PRICES, RETURNS, assert_returns, bars, fix_in, walk

pytestmark = pytest.mark.filterwarnings("error::popl_jax.DataWarning")
FILES = DATA / "ordinary"
EXPECTED = json.loads((FILES / "expected.json").read_text())


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("coin_volume.csv", {}),
        ("gross_returns.csv", {"kind": "growth"}),
        ("adjusted_price.csv", {}),
        ("six_day_week.csv", {"horizon": "1y"}),
        ("labelled_matrix.csv", {}),
    ],
)
def test_the_right_moments(name, options):
    market = pj.load(FILES / name, **options)
    for field in ("mean", "volatility"):
        right = EXPECTED[name][field]
        right = list(right.values()) if isinstance(right, dict) else right
        np.testing.assert_allclose(getattr(market, field), right, atol=1e-6)


def test_a_typed_market_in_any_order_with_notes(saved):
    typed = pd.read_csv(FILES / "labelled_matrix.csv").assign(Notes="seen").iloc[:, ::-1]
    market = pj.load(saved(typed.rename(columns=str.upper).to_csv(index=False)))
    assert market.names == ["Bills", "Bonds", "Shares"]
    np.testing.assert_allclose(market.cov, pj.load(FILES / "labelled_matrix.csv").cov)


def test_one_plus_return_is_asked_about_and_prices_near_one_are_not(saved):
    with pytest.raises(pj.InputError, match="kind='growth'"):
        pj.load(FILES / "gross_returns.csv")
    pegged = 1 + np.random.default_rng(0).normal(0, 2e-4, 60)
    assert len(pj.load(saved((PRICES / 50).assign(coin=pegged).to_csv()))) == 3


@pytest.mark.parametrize(
    "adjusted", ["Adjusted_price", "AdjClosePrice", "price_adj", "Split Adjusted Close"]
)
def test_an_adjusted_price_wins_under_any_such_title(saved, adjusted):
    frame = pd.DataFrame({"Unadjusted Close": PRICES["B"], adjusted: PRICES["A"]})
    assert_returns(pj.load_returns(saved(frame.to_csv())), PRICES["A"])


def test_a_fraction_of_a_year_is_a_date_wherever_it_stands(saved):
    assert pj.load(FILES / "date_fraction.csv").names == ["P"]
    frame = walk(0, 8)
    frame.insert(4, "when", (2023 + (DAYS.day_of_year - 1) / 365).to_numpy().round(4))
    assert_returns(pj.load_returns(saved(frame.to_csv())), frame.drop(columns="when"))
    assert pj.load(saved(frame.to_csv(index=False))).periods_per_year == 252


def test_halted_days(saved, tmp_path):
    with pytest.warns(pj.DataWarning, match="no trading.*3 in all"):
        assert len(pj.load_returns(FILES / "halted_days.csv")) == 26
    titles = ["Open", "High", "Low", "Close", "Volume"]
    each = {"A": BARS.set_axis(titles, axis=1), "B": bars(1).set_axis(titles, axis=1)}
    each["A"].iloc[7] = 0
    closes = pd.DataFrame({name: x["Close"] for name, x in each.items()}).replace(0, np.nan)
    for name, frame in each.items():
        saved(frame.to_csv(), f"each/{name}.csv")
    long = saved(pd.concat(each, names=["Ticker"]).to_csv(), "long.csv")
    for source in (tmp_path / "each", long, saved(pd.concat(each, axis=1).to_csv())):
        with pytest.warns(pj.DataWarning, match="no trading|Dropped 2"):
            found = pj.load_returns(source)
        np.testing.assert_allclose(found, (closes / closes.shift() - 1).dropna())
    quiet = RETURNS.copy()
    quiet.iloc[3] = 0
    np.testing.assert_allclose(pj.load_returns(saved(quiet.to_csv())), quiet)


def test_a_suggested_exclusion_is_whole_and_works(saved, capsys):
    frame = pd.read_csv(FILES / "seven_empty.csv").rename(columns={"OLD3": "Old, Inc."})
    line = ["market", str(saved(frame.to_csv(index=False)))]
    assert main([*line, "--exclude", "DDD"]) == 2
    fix = shlex.split(re.search(r"\((--exclude .*)\)\.$", capsys.readouterr().err)[1])
    assert main(line + fix) == 0
    assert "3 assets" in capsys.readouterr().err


def weekdays(mask):
    return pd.bdate_range("2020-01-01", periods=400, freq="C", weekmask=mask)


@pytest.mark.parametrize(
    ("dates", "per_year"),
    [
        (weekdays("1111101"), 313),
        (weekdays("1111001"), 261),
        (weekdays("1111100")[:200], 252),
        (weekdays("1111100").delete(slice(5, None, 16)), 244),
        (weekdays("1010100"), 157),
        (weekdays("1111100").delete(slice(5, None, 25)), 252),
        (pd.date_range("2020-01-01", periods=60, freq="SME"), 24),
        (pd.date_range("2020-01-01", periods=60, freq="2W"), 26),
        (pd.date_range("2020-01-01", periods=60, freq="4W"), 13),
        (pd.date_range("2020-01-01", periods=60, freq="BME"), 12),
        (pd.date_range("2020-01-01", periods=60, freq="2MS"), 6),
        (pd.date_range("2020-01-01", periods=60, freq="10D"), 37),
        (pd.date_range("2020-01-01", periods=60, freq="W").delete([4, 20]), 52),
    ],
    ids=lambda x: x if isinstance(x, int) else "",
)
def test_rows_a_year_follow_the_dates(dates, per_year):
    prices = walk(0, 2, dates)
    assert pj.Market.from_prices(prices).periods_per_year == per_year
    assert pj.Market.from_returns(prices.pct_change()[1:]).periods_per_year == per_year


def test_a_missing_price_lengthens_a_return_and_a_missing_return_does_not():
    prices = walk(0, 2, pd.date_range("2020-01-01", periods=300, freq="W"))
    kept = np.arange(300) % 4 > 0
    assert pj.Market.from_prices(prices[kept]).periods_per_year == 39
    assert pj.Market.from_returns(prices.pct_change()[kept]).periods_per_year == 52


def test_returns_keep_a_stated_period_until_their_rows_change(saved):
    returns = pj.load_returns(saved(PRICES.to_csv()), periods_per_year=250)
    assert pj.Market.from_returns(returns[10:][["B"]]).periods_per_year == 250
    assert pj.Market.from_returns(returns.resample("W").sum()).periods_per_year == 52
    undated = pj.load_returns(saved(PRICES.to_csv(index=False)), periods_per_year=52)
    assert pj.Market.from_returns(undated[["A"]]).periods_per_year == 52
    assert (
        pj.Market.from_returns(undated.groupby(undated.index // 4).sum()).periods_per_year is None
    )


LONG = walk(1, 2, pd.bdate_range("2020-01-01", periods=300, name="Date"))
_DRAWS = np.random.default_rng(0).normal(size=300)
NO_INVESTMENTS = {
    "a volatility of": 50 * np.exp(0.3 * _DRAWS.cumsum()),
    "always comes back": 50 * np.exp(0.05 * _DRAWS),
    "almost no risk": 100 + np.arange(300) + 0.01 * _DRAWS,
    "a mean return of": 0.25 * 1.4 ** (np.arange(300) // 15),
    "repeat the last": pd.Series(50 * np.exp(0.02 * _DRAWS.cumsum())).ewm(span=20).mean().values,
}


@pytest.mark.parametrize("reason", NO_INVESTMENTS)
def test_the_net_names_what_is_no_investment(saved, reason):
    path = saved(LONG.assign(X=NO_INVESTMENTS[reason]).to_csv())
    with pytest.warns(pj.DataWarning, match=f"^'X' has [^']*{reason}[^']*not like any") as said:
        pj.load(path)
    assert pj.load(path, **fix_in(said[-1].message)).names == ["A", "B"]


def test_an_interest_rate(saved):
    frame = pd.read_csv(FILES / "rate_as_price.csv")
    for title in ("rate", "X"):
        with pytest.warns(pj.DataWarning, match=f"^'{title}' has"):
            pj.load(saved(frame.rename(columns={"rate": title}).to_csv(index=False)))
    with pytest.warns(pj.DataWarning, match="'DGS10' has the title"):
        pj.load(saved(LONG.assign(DGS10=LONG["A"].to_numpy()[::-1] / 20).to_csv()))
    pj.load(saved((walk(0, 3) / 5).set_axis(["High Yield", "FX rate", "C"], axis=1).to_csv()))


def test_the_net_lets_a_coin_a_deposit_and_a_peg_pass():
    rng, days = np.random.default_rng(0), pd.date_range("2014-01-01", periods=2000)
    spells = np.exp(np.convolve(rng.normal(0, 0.05, 2049), np.ones(50), "valid"))[:, None]
    coins = np.exp((0.002 + 0.028 * spells * rng.standard_t(4, (2000, 50))).cumsum(axis=0))
    prices = pd.DataFrame(100 * coins, days).add_prefix("coin")
    prices["deposit"], prices["peg"] = 1.05 ** (np.arange(2000) / 365), rng.normal(1, 5e-4, 2000)
    warnings.filterwarnings("ignore", ".*the price jumps")
    assert len(pj.Market.from_prices(prices)) == 52


@pytest.mark.parametrize("name", ["DowJones", "FF49Industries", "FTSE100", "NASDAQ100", "prices"])
def test_the_net_is_silent_on_real_histories(public_file, name):
    warnings.filterwarnings("ignore", ".*the price jumps")  # one stock did halve in a day
    per_year = None if name == "prices" else 52
    assert not pj.load(
        public_file(f"{name}.csv"), periods_per_year=per_year
    )._data.implausible_assets()


@pytest.mark.slow
def test_a_card_does_not_lead_with_a_rate_that_rests_on_one():
    with pytest.warns(pj.DataWarning):
        returns = pj.load_returns(FILES / "rate_as_price.csv")
        cards = [pj.report(x, horizon="1m") for x in (returns, pj.Market.from_returns(returns))]
    for card in cards:
        assert card.answer.startswith("No rate can be given from these data: 'rate' has")
        assert "suits both sides at" not in card.html
