"""Files that pose as something else. Each is read rightly, or its mend is followed here."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

from ..oracles import DATA

pytestmark = pytest.mark.filterwarnings("error::popl_jax.DataWarning")
EXPECTED = json.loads((DATA / "misread" / "expected.json").read_text("utf-8"))
DAYS = pd.bdate_range("2023-01-02", periods=60, name="Date")


def walk(seed, n=2, index=DAYS):
    steps = np.random.default_rng(seed).normal(0, 0.012, (len(index), n))
    return pd.DataFrame(50 * np.exp(steps.cumsum(axis=0)), index, list("ABCDEFGH")[:n]).round(4)


def bars(seed=0):
    """Open, high, low, close and volume of a price that moves within each day."""
    rng = np.random.default_rng(seed)
    path = 80 * np.exp(rng.normal(0, 0.003, 60 * 20).cumsum()).reshape(60, 20)
    fields = path[:, 0], path.max(axis=1), path.min(axis=1), path[:, -1]
    frame = pd.DataFrame(dict(zip("ohlc", fields, strict=True)), DAYS).round(3)
    return frame.assign(v=rng.lognormal(13, 0.4, 60).round())


PRICES, BARS = walk(0), bars()
RETURNS = PRICES.pct_change()[1:]


def assert_returns(found, prices):
    np.testing.assert_allclose(found, pd.DataFrame(prices).pct_change()[1:], atol=1e-12)


def fix_in(error):
    name, value = re.search(r"(exclude|min_history)=(\[.*?\]|\d+)", str(error)).groups()
    return {name: json.loads(value.replace("'", '"'))}


@pytest.mark.parametrize("name", EXPECTED)
def test_vendors_layouts(name):
    case = EXPECTED[name]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            market = pj.load(DATA / "misread" / name, **case.get("options", {}))
        except pj.InputError as error:
            assert case["or_message"] in str(error)
            market = pj.load(DATA / "misread" / name, **fix_in(error))
    if name == "pence_spike.csv":
        assert "Row 13, column 'BBB.L'" in str(said[0].message)
        return
    assert market.names == case["names"]
    np.testing.assert_allclose(market.mean, case["mean"], rtol=1e-9)
    np.testing.assert_allclose(market.cov, case["cov"], rtol=1e-9)


@pytest.mark.parametrize("order", ["ohlcv", "chlov", "ochl", "vcohl", "hlc"])
@pytest.mark.parametrize("step", [1, -1])
def test_one_assets_fields_under_titles_in_no_language(saved, order, step):
    frame = BARS[list(order)].set_axis([f"x{i}" for i in range(len(order))], axis=1)[::step]
    found = pj.load_returns(saved(frame.to_csv(), "ACME.csv"))
    assert list(found) == ["ACME"]
    assert_returns(found, BARS["c"])


def test_where_the_close_cannot_be_told_it_is_asked_for(saved):
    noise = np.random.default_rng(1).normal(0, 0.003, (2, 60))
    frame = pd.DataFrame({"p": PRICES["A"] * (1 + noise[0]), "q": PRICES["A"] * (1 + noise[1])})
    frame = frame.assign(r=frame.max(axis=1) * 1.004, s=frame.min(axis=1) * 0.996)
    with pytest.raises(pj.InputError, match=r"looks like one asset.*'p', 'q'.*columns="):
        pj.load(saved(frame.to_csv()))
    assert_returns(pj.load_returns(saved(frame.to_csv()), columns="q"), frame["q"])
    for close in ("Clôture", "Закрытие", "종가", "Kapanış"):
        assert_returns(
            pj.load_returns(saved(frame.rename(columns={"q": close}).to_csv())), frame["q"]
        )


def test_fields_of_several_assets_wide_and_long(saved):
    both = {"AAA": BARS, "BBB": bars(1) * 3}
    wide = pd.concat(both, axis=1)
    wide.columns = [f"{ticker}_{field}" for ticker, field in wide]
    long = pd.concat({7: BARS, 9: both["BBB"]}, names=["Kod papieru"])
    for frame, names in ((wide, ["AAA", "BBB"]), (long, ["7", "9"])):
        found = pj.load_returns(saved(frame.to_csv()))
        assert list(found) == names
        assert_returns(found, wide[["AAA_c", "BBB_c"]])


@pytest.mark.parametrize("swapped", [False, True])
def test_two_header_rows_in_no_language(saved, swapped):
    wide = pd.concat({"AAA": BARS, "BBB": bars(1) * 3}, axis=1)
    shown = wide.swaplevel(axis=1).sort_index(axis=1) if swapped else wide
    assert_returns(
        pj.load_returns(saved(shown.to_csv()))[["AAA", "BBB"]], wide.xs("c", axis=1, level=1)
    )


def test_constant_columns_and_settings_are_no_tickers(saved):
    terminal = BARS.set_axis(DAYS.strftime("%Y.%m.%d")).assign(t="00:00")[list("tohlcv")]
    fields = BARS[["c", "v"]].set_axis(["PX_LAST", "PX_VOLUME"], axis=1)
    for text in (terminal.to_csv(header=False), f"Period,D\nCurrency,USD\n{fields.to_csv()}"):
        assert_returns(pj.load_returns(saved(text, "FX.csv"))[["FX"]], BARS["c"])


@pytest.mark.parametrize(
    ("frame", "doubt"),
    [
        (BARS[["o", "c"]], "move almost identically"),
        (pd.DataFrame({"p": BARS["c"], "millions": 312.5 * BARS["c"]}), "move almost identically"),
        (BARS[list("ohlc")][:7], "high and low"),
    ],
)
def test_what_the_numbers_only_suggest_is_doubted(saved, frame, doubt):
    with pytest.warns(pj.DataWarning, match=doubt):
        pj.load(saved(frame.to_csv()))


@pytest.mark.parametrize("k", [DAYS.strftime("%y%m%d"), 100 + 7 * np.arange(60)])
def test_other_even_steps_number_the_periods(saved, k):
    with pytest.warns(pj.DataWarning, match="even steps"):
        found = pj.load_returns(saved(PRICES.set_axis(k).rename_axis("k")[::-1].to_csv()))
    assert_returns(found, PRICES)


def test_an_akshare_file(saved):
    frame = BARS[list("ochlv")].set_axis(["开盘", "收盘", "最高", "最低", "成交量"], axis=1)
    frame.insert(0, "股票代码", "000001")
    frame["成交额"], frame["涨跌幅"] = BARS["v"] * BARS["c"], 100 * BARS["c"].pct_change().fillna(0)
    assert_returns(pj.load_returns(saved(frame.rename_axis("日期").to_csv())), BARS["c"])


@pytest.mark.parametrize("periods", [15, 30, 250])
def test_separate_assets_are_never_taken_for_fields(periods):
    rng = np.random.default_rng(periods)
    for _ in range(60):
        n = rng.integers(2, 9)
        steps = rng.normal(0, 0.01, (periods, n)) + rng.normal(
            0, rng.choice([0, 0.02]), (periods, 1)
        )
        assert len(pj.Market.from_prices(100 * np.exp(steps.cumsum(axis=0)))) == n


MONTHS = pd.date_range("2019-01-01", periods=60, freq="MS")
POSING = {
    "YYYYMM": {"k": MONTHS.year * 100 + MONTHS.month},
    "YYYY.MM": {"k": MONTHS.year + MONTHS.month / 100},
    "YYYYMMDD": {"k": DAYS.strftime("%Y%m%d").astype(int)},
    "decimal years": {"k": np.round(2000 + (np.arange(60) + 0.5) / 12, 2)},
    "years": {"k": np.arange(1960, 2020)},
    "Excel": {"k": (DAYS - pd.Timestamp("1899-12-30")).days},
    "Unix": {"k": DAYS.as_unit("ms").asi8},
    "two columns": {"y": MONTHS.year, "m": MONTHS.month},
    "twice": {"Date": MONTHS, "k": MONTHS.year * 100 + MONTHS.month, "m": MONTHS.month},
    "labels": {"k": [f"T{i}" for i in range(1, 61)]},
}


@pytest.mark.parametrize("name", POSING)
def test_dates_posing_as_an_asset_newest_first(saved, name):
    frame = pd.concat([pd.DataFrame(POSING[name]), PRICES.reset_index(drop=True)], axis=1)[::-1]
    assert_returns(pj.load_returns(saved(frame.to_csv(index=False))), PRICES)
    np.testing.assert_allclose(pj.Market.from_prices(frame).mean, RETURNS.mean())


def test_labels_that_give_no_order_are_doubted(saved):
    frame = PRICES.set_axis([f"{chr(97 + i // 26)}{chr(97 + i % 26)}z" for i in range(60)])
    with pytest.warns(pj.DataWarning, match="not dates.*oldest first"):
        assert_returns(pj.load_returns(saved(frame.to_csv())), PRICES)


@pytest.mark.parametrize("code", ["-99.99", "-999", "-66", "C", ".B"])
def test_codes_for_a_missing_value(saved, code):
    coded = RETURNS.astype(object)
    coded.iloc[7, 1] = code
    with pytest.warns(pj.DataWarning) as said:
        found = pj.load_returns(saved(coded.to_csv()))
    assert "Dropped 1 of 59" in str(said[-1].message)
    np.testing.assert_allclose(found, RETURNS.drop(RETURNS.index[7]))


@pytest.mark.parametrize("factor", [100, 0.1, 0.5])
def test_a_change_of_unit_or_a_split(saved, factor):
    split = PRICES.copy()
    split.iloc[20:, 1] *= factor
    with pytest.warns(pj.DataWarning) as said:
        pj.load(saved(split.to_csv()))
    assert "Row 22, column 'B': the price jumps" in str(said[0].message)


def test_a_total_return_is_preferred_and_a_restated_one_is_not(saved):
    change = PRICES["A"].pct_change()
    total = change + 0.01 * (np.arange(60) % 20 == 9)
    for returns, expected in ((total, total), (change.round(5), change)):
        frame = pd.DataFrame({"Close": PRICES["A"], "Return": returns})
        np.testing.assert_allclose(pj.load_returns(saved(frame.to_csv()))["data"], expected[1:])


def test_each_kind_given_as_the_other():
    with pytest.raises(pj.InputError, match=r"looks like prices.*from_prices"):
        pj.Market.from_returns(PRICES)
    with pytest.raises(pj.InputError, match=r"they are returns.*from_returns"):
        pj.Market.from_prices(RETURNS)
    with pytest.raises(pj.InputError, match="kind='returns'"):
        pj.load(DATA / "misread" / "returns_under_adj_close.csv")
    with pytest.raises(pj.InputError, match="covariance matrix, not a history"):
        pj.Market.from_returns(walk(0, 4).pct_change().cov().to_numpy())
    with pytest.warns(pj.DataWarning, match="subtract 1"):
        pj.Market.from_prices(1 + RETURNS)


def test_weekend_returns_are_compounded_into_monday():
    every_day = walk(2, 1, pd.date_range(DAYS[0], DAYS[-1]))["A"]
    mixed = pd.DataFrame({"coin": every_day.pct_change(), "stock": RETURNS["A"]})
    expected = pd.DataFrame({"coin": every_day[DAYS], "stock": PRICES["A"]}).pct_change()
    market = pj.Market.from_returns(mixed)
    np.testing.assert_allclose(market.cov, expected.cov())
    assert (market.observations, market.periods_per_year) == (59, 252)
    assert pj.Market.from_prices(every_day).periods_per_year == 365


def test_a_late_listing_is_named_and_can_be_left_out(saved):
    late = saved(PRICES.assign(New=walk(3)["A"][50:]).to_csv())
    with pytest.warns(pj.DataWarning, match="keeps 59 returns") as said:
        pj.load(late)
    for option in (fix_in(said[0].message), {"min_history": 0.5}, {"min_history": "1m"}):
        with pytest.warns(pj.DataWarning, match=r"Left out 'New' \(9\)"):
            assert_returns(pj.load_returns(late, **option), PRICES)
