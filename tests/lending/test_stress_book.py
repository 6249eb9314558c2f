import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popl_jax as pj
from popl_jax._engine.scenario import ScenarioPaths

from .test_replay import NAMES, history, random_book

pytestmark = pytest.mark.filterwarnings("ignore:The history is short")
DATES = pd.bdate_range("2026-01-01", periods=61)[[0, 20, 45, 60]]
LEVELS = pd.Series([100, 62, 50, 70.0], DATES)
CRASH = pj.StressScenario(LEVELS, pd.Series([0.5, 0.1, 0.3], DATES[1:]), 0.6, "crash")
ROWS = [0, 19, 43, 58]  # of those dates, at 252 rows a year


@pytest.fixture
def drawn(monkeypatch):
    """A function that gives the index and the assets, by step and path, of the last run."""
    found, values = {}, ScenarioPaths.values

    def kept(self, model, batch):
        both = values(self, model, batch)
        found[batch.start] = [np.asarray(x)[:, : batch.stop - batch.start] for x in both]
        return both

    monkeypatch.setattr(ScenarioPaths, "values", kept)
    return lambda: [np.hstack(x) for x in zip(*map(found.get, sorted(found)), strict=True)]


def test_every_path_passes_through_the_levels_at_the_scenarios_volatility(drawn):
    found = pj.stress_book(random_book(0), history(), CRASH, paths=200)
    index = drawn()[0]
    np.testing.assert_allclose(index[ROWS], np.tile(LEVELS / 100, (200, 1)).T, rtol=1e-12)
    steps = np.diff(np.log(index[: ROWS[1] + 1]), axis=0)
    assert (steps.var(axis=0, ddof=1).mean() * 252) ** 0.5 == pytest.approx(0.6, rel=0.06)
    np.testing.assert_allclose(found["lowest_index"][0], index[: ROWS[-1] + 1].min(axis=0))


@pytest.mark.parametrize(("seed", "delay", "slippage"), [(0, 5, 0.0), (1, 0, 0.2)])
def test_it_is_a_plain_loop_over_the_days_of_each_path(drawn, seed, delay, slippage):
    book, policies = random_book(seed), {"floats": pj.policies.Spread(0.1), "flat": 0.4}
    found = pj.stress_book(
        book, history(seed), CRASH, 40, None, policies, delay, slippage, seed, maintenance=0.15
    ).squeeze("scenario")
    values, lent = drawn()[1][..., : len(NAMES)], book.debt.clip(0)
    market = np.repeat([0.5, 0.1, 0.3, 0.3], [*np.diff(ROWS), delay])
    for name, charged in (("floats", market + 0.1), ("flat", 0 * market + 0.4)):
        owed, sale = np.tile(book.debt, (40, 1)), np.full((40, len(book)), -1)
        loss, net = np.zeros(sale.shape), np.zeros(sale.shape)
        for day in range(ROWS[-1] + delay + 1):
            if day:
                rate = np.where(book.debt > 0, charged[day - 1], book.yearly_rate)
                owed += book.debt * rate / 252
                runs = np.where(sale < 0, day <= ROWS[-1], day <= sale)
                net += runs * lent * (rate - market[day - 1]) / 252
            held = values[day][:, None] * book.holdings.to_numpy()
            gross, equity = np.abs(held).sum(axis=-1), held.sum(axis=-1) - owed
            sale[(sale < 0) & (day <= ROWS[-1]) & (equity < 0.15 * gross)] = day + delay
            loss[sale == day] = np.maximum(slippage * gross - equity, 0)[sale == day]
        one = found.sel(policy=name)
        assert loss.any()
        np.testing.assert_allclose(one["loss"], loss.sum(axis=1), atol=1e-9)
        np.testing.assert_allclose(one["profit"], (net - loss).sum(axis=1), atol=1e-9)
        np.testing.assert_allclose(one["call_probability"], (sale >= 0).mean(axis=0))
        assert one["expected_shortfall"] == pytest.approx(np.sort(loss.sum(axis=1))[-2:].mean())


def test_a_book_of_the_index_at_no_volatility_has_a_closed_form():
    smooth = pj.StressScenario(LEVELS[:2], volatility=0.0)
    debt, step = np.array([300.0, 600, 740]), np.log(0.62) / ROWS[1]
    book = pj.Book(pd.DataFrame({NAMES[0]: [1000.0] * 3}), debt)
    found = pj.stress_book(book, history(), smooth, 3, NAMES[0], delay=4, slippage=0.2)
    call = np.floor(np.log(debt / 750) / step) + 1
    price = 1000 * np.exp(step * np.minimum(call + 4, ROWS[1]))
    expected = np.maximum(debt - 0.8 * price, 0) * (call <= ROWS[1])
    assert expected[0] == 0 < expected[1]
    np.testing.assert_allclose(found["expected_loss"][0], expected, atol=1e-9)
    np.testing.assert_allclose(found["loss"][0], expected.sum())


def test_a_path_depends_only_on_the_seed_and_its_number():
    book, returns = random_book(0), history()
    few, more, other = (
        pj.stress_book(book, returns, {"a": CRASH, "b": CRASH}, n, seed=seed)["loss"]
        for n, seed in ((5, 1), (40, 1), (5, 2))
    )
    xr.testing.assert_allclose(few, more.isel(path=slice(5)))
    assert (few[0] == few[1]).all() and (few != other).all()


def test_the_summary_and_the_plot():
    found = pj.stress_book(random_book(0), history(), CRASH, 40, delay=[0, 5])
    table = pj.summarize(found)
    np.testing.assert_allclose(table["loss"], found["loss"].mean("path")[0])
    np.testing.assert_allclose(table["worst_loss"], found["loss"].max("path")[0])
    lines = pj.plots.losses(found).lines
    assert [line.get_xdata()[-1] for line in lines] == table["worst_loss"].tolist()


def test_concentration_is_a_loop_of_shocks():
    book, returns, terms = random_book(3), history(), {"maintenance": 0.3, "slippage": 0.05}
    table = pj.concentration(book, 0.6, **terms)
    assert table["loss"].is_monotonic_decreasing and set(table["move"]) <= {-0.6, 0.6}
    shocked = {
        (name, move): pj.replay(book, returns, shock={name: move}, **terms)
        for name in NAMES
        for move in (-0.6, 0.6)
    }
    for name, row in table.iterrows():
        found, other = (shocked[name, x * row["move"]] for x in (1, -1))
        assert row["loss"] == pytest.approx(found["loss"].item()) and row["loss"] > 0
        assert row["loss"] >= other["loss"].item()
        assert [row["calls"], row["defaults"]] == [found[x].item() for x in ("calls", "defaults")]
    accounts = pj.concentration(book, 0.6, by="account", **terms)
    for account, row in accounts[accounts["holding"] != 0].iterrows():
        found = shocked[row["asset"], -0.6 * np.sign(row["holding"])]["expected_loss"]
        assert row["loss"] == pytest.approx(found.sel(account=account).item())
    assert accounts["loss"].sum() == pytest.approx(table["loss_as_largest"].sum())


def test_the_federal_reserves_files(public_file):
    file, past = public_file("severely_adverse.csv"), public_file("fed/historic.csv")
    fed, raw = pj.load_scenario(file, past), pd.read_csv(file)
    start = pd.read_csv(past)["Dow Jones Total Stock Market Index (Level)"].iloc[-1]
    assert fed.index.index[:2].tolist() == [pd.Timestamp("2025-12-31"), pd.Timestamp("2026-03-31")]
    assert fed.index.iloc[:2].round(2).tolist() == [1, 0.64]
    np.testing.assert_allclose(fed.rate[1:], raw["3-month Treasury rate"] / 100)
    np.testing.assert_allclose(fed.volatility[1:], raw["Market Volatility Index (Level)"] / 100)
    pd.testing.assert_series_equal(pj.load_scenario(file, start=start).index, fed.index)
    with pytest.raises(pj.InputError, match="would be lost"):
        pj.load_scenario(file)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date,index,rate,vol\n2025-12-31,100,4%,20%\n2026-03-31,60,1.5%,55%", {}),
        ("Datum;Aktien;Zins;VSTOXX\n31.12.2025;5.000,0;4;20\n31.03.2026;3.000,0;1,5;55", {}),
        ("Quarter,S&P 500,SOFR,VIX\n2026 Q1,3600,1.5,55", {"start": 6000}),
        (
            "t,a,b,c\n2025-12-31,1,0.04,0.2\n2026-03-31,0.6,0.015,0.55",
            {"columns": {"date": "t", "index": "a", "rate": "b", "volatility": "c"}},
        ),
    ],
)
def test_a_table_of_ones_own(tmp_path, text, options):
    (tmp_path / "mine.csv").write_text(text)
    found = pj.load_scenario(tmp_path / "mine.csv", **options).to_frame()
    assert len(found) == 2 and found.index[1] == pd.Timestamp("2026-03-31")
    assert found.iloc[1].to_dict() == pytest.approx(
        {"index": 0.6, "rate": 0.015, "volatility": 0.55}
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("date,index\n2025-12-31,0%\n2026-03-31,-40%", "seems to have changes"),
        ("date,a,b\n2025-12-31,1,2\n2026-03-31,3,4", "No column is clearly the index"),
        ("date,index\n2026-03-31,100\n2026-03-31,60", "twice"),
        ("date,index,rate\n2025-12-31,100,2%\n2026-03-31,60,\n2026-06-30,50,1%", "missing on"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, said):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(pj.InputError, match=said):
        pj.load_scenario(tmp_path / "mine.csv")
