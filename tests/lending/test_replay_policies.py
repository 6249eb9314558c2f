import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import popl_jax as pj

from .test_replay import NAMES, TERM, history, random_book

pytestmark = pytest.mark.filterwarnings(
    "ignore:The history is short", "ignore:According to the model"
)
Spread = pj.policies.Spread
DAYS = history().index
# Large rates, so that interest moves the day of a call within so short a term.
FUNDING = pd.Series(np.linspace(-0.2, 0.5, 26), DAYS[::5])
BENCHMARK = pd.Series(np.sin(np.arange(130) / 9) * 0.6, DAYS)
TIERS = {0: 0.19, 20: 0.1, 50: -0.02}
POLICIES = {
    "whole": Spread(TIERS),
    "blended": Spread(TIERS, blended=True, floor=0),
    "flat": "45%/y",
    "own": "book",
}


def spread_of(debt, blended):
    if not blended:
        return 0.19 if debt < 20 else 0.1 if debt < 50 else -0.02
    return (
        0.19 * min(debt, 20) + 0.1 * np.clip(debt - 20, 0, 30) - 0.02 * max(debt - 50, 0)
    ) / debt


def yearly_rates(book, policy):
    """Days by accounts."""
    found, benchmark = np.tile(book.yearly_rate, (130, 1)), BENCHMARK.to_numpy()
    for i in np.flatnonzero(book.debt > 0):
        found[:, i] = {
            "whole": benchmark + spread_of(book.debt[i], False),
            "blended": benchmark.clip(0) + spread_of(book.debt[i], True),
            "flat": 0.45,
            "own": book.yearly_rate[i],
        }[policy]
    return found


def by_days(book, returns, rates, delay, slippage):
    """Each figure as starts by accounts, from a plain loop."""
    funding, lent = FUNDING.reindex(DAYS, method="ffill").to_numpy(), book.debt.clip(0)
    names = ("interest", "funding_cost", "loss", "liquidated", "calls", "lost_interest")
    found = {name: np.zeros((130 - TERM - delay + 1, len(book))) for name in names}
    for start in range(len(found["loss"])):
        held, owed = book.holdings.to_numpy(), book.debt.copy()
        sale = np.full(len(book), -1)
        for day in range(TERM + delay + 1):
            if day:
                row, runs = start + day - 1, np.where(sale < 0, day <= TERM, day <= sale)
                held = held * (1 + returns.to_numpy()[row])
                owed += book.debt * rates[row] / 252
                found["interest"][start] += runs * lent * rates[row] / 252
                found["funding_cost"][start] += runs * lent * funding[row] / 252
                found["lost_interest"][start] += (~runs & (day <= TERM)) * lent * rates[row] / 252
            gross, equity = np.abs(held).sum(axis=1), held.sum(axis=1) - owed
            sale[(sale < 0) & (day <= TERM) & (equity < 0.15 * gross)] = day + delay
            found["loss"][start, sale == day] = np.maximum(slippage * gross - equity, 0)[
                sale == day
            ]
        found["calls"][start], found["liquidated"][start] = sale >= 0, (sale >= 0) * lent
    return found | {"profit": found["interest"] - found["funding_cost"] - found["loss"]}


def replayed(book, returns, delay=5, slippage=0.0, policies=POLICIES, **options):
    rates = {"funding_rate": FUNDING, "benchmark": BENCHMARK, "policies": policies}
    return pj.replay(book, returns, TERM, 0.15, delay, slippage, **rates | options)


def chance_of_staying(book, returns, attrition, clients, first, rates):
    if attrition != "model":
        return np.exp(-attrition * 100 * np.maximum(rates - first, 0))
    net = book.holdings.sum(axis=1).to_numpy()
    own = returns.to_numpy() @ book.holdings.to_numpy().T / net
    alpha, weights = (np.arange(4000) + 0.5) / 8000, np.ones(4000)
    if clients:
        alpha, weights = np.array([*clients.items()]).T
    ceilings = own.mean(axis=0) * TERM + np.outer(
        stats.norm.ppf(alpha), own.std(axis=0, ddof=1) * TERM**0.5
    )
    before, after = (
        np.array([weights @ (ceilings > x * TERM / 252) for x in each]) for each in (first, rates)
    )
    return np.where((after < before) & (net > 0), after / np.maximum(before, 1e-9), 1)


@pytest.mark.parametrize(
    ("seed", "delay", "slippage", "attrition", "clients"),
    [(0, 5, 0, 0, None), (1, 0, 0.2, 0.03, None), (2, 9, 0.01, "model", {0.2: 1, 0.45: 3})],
)
def test_policies_are_a_plain_loop_over_days(seed, delay, slippage, attrition, clients):
    book, returns = random_book(seed), history(seed) + 0.003 * (attrition == "model")
    found = replayed(book, returns, delay, slippage, attrition=attrition, clients=clients)
    assert found["profit"].dims == ("policy", "start")
    assert len({x.tobytes() for x in found["calls"].values}) == 4
    all_stay, starts = [], found.sizes["start"]
    for name in POLICIES:
        rates, one = yearly_rates(book, name), found.sel(policy=name)
        first = yearly_rates(book, "whole")[:starts]
        stays = chance_of_staying(book, returns, attrition, clients, first, rates[:starts])
        assert bool((stays < 1).any()) == (name != "whole" and attrition != 0)
        expected = by_days(book, returns, rates, delay, slippage)
        for figure, values in expected.items():
            by_account = one["call_probability" if figure == "calls" else f"expected_{figure}"]
            np.testing.assert_allclose(one[figure], (stays * values).sum(axis=1), atol=1e-9)
            np.testing.assert_allclose(by_account, (stays * values).mean(axis=0), atol=1e-9)
        assert one["tail_loss"].sum() == pytest.approx(one["expected_shortfall"].item())
        all_stay.append(expected["profit"].sum(axis=1).mean())
    even = [min(1 - all_stay[0] / x, 1) if x > 0 else np.nan for x in all_stay]
    np.testing.assert_allclose(found["break_even_attrition"], even, atol=1e-9)
    np.testing.assert_allclose(pj.summarize(found)["break_even_attrition"], even, atol=1e-9)


def test_the_papers_borrower_has_a_uniform_alpha_by_default():
    returns, book = history() + 0.006, pj.Book({"x": {"A": 60, "C": 40}}, 10)
    found = pj.replay(book, returns, TERM, policies={"a": "5%/y", "b": "40%/y"}, attrition="model")
    stays = chance_of_staying(book, returns[["A", "C"]], "model", None, [[0.05]][0], [0.4])
    assert 0.2 < stays.item() < 0.9
    np.testing.assert_allclose(found["balance"].sel(policy="b"), 10 * stays.item(), rtol=2e-3)
    with pytest.warns(pj.DataWarning, match="100% of the balances would not be borrowed"):
        found = pj.replay(
            book, history() - 0.01, TERM, policies={"a": "5%/y", "b": "9%/y"}, attrition="model"
        )
    assert (found["balance"] == 10).all()


def test_a_fixed_rate_loses_when_funding_passes_it_and_a_floating_one_does_not():
    book = pj.Book({"x": {"made-up bonds": 1000}}, 100)
    policies = {"floating": "SOFR+1.5%", "fixed": "3%/y"}
    found = pj.replay(book, "made-up-daily", funding_rate="made-up-rates", policies=policies)
    np.testing.assert_allclose(found["profit"].sel(policy="floating"), 1.5)
    table = pj.summarize(found, periods={"cheap": "2018:2020", "dear": ("2023-04", "2024-03")})
    assert table.loc[("cheap", "fixed"), "profit"] == pytest.approx(2.75)
    assert table.loc[("dear", "fixed"), "profit"] == pytest.approx(-2.5)
    assert table.loc[("dear", "fixed"), "losing_windows"] == 1


def test_each_policy_is_as_it_is_alone_under_every_rule_and_delay():
    book, returns = random_book(), history()
    rules = {"own": 0.15, "less": pj.Margins(0.1, 0.5)}
    rates = {"funding_rate": FUNDING, "benchmark": BENCHMARK}
    found = pj.replay(book, returns, TERM, delay=[5, 2], rules=rules, policies=POLICIES, **rates)
    less = pj.Book(book.holdings, found["debt"].sel(rule="less").values, book.yearly_rate)
    for name, policy in POLICIES.items():
        alone = pj.replay(less, returns, TERM, 0.1, policies={name: policy}, **rates)
        one = found.sel(rule="less", delay=5, policy=name)
        for x in ("profit", "calls", "floor", "tail_loss", "rate", "floor_if_halved"):
            np.testing.assert_allclose(one[x], alone[x][0], atol=1e-10, err_msg=x)
    whole = pj.summarize(found)
    assert whole.index.names == ["rule", "policy", "delay"]
    for by in ("tier", "account"):
        parts = pj.summarize(found, by).groupby(whole.index.names).sum().loc[whole.index]
        for x in ("balance", "interest", "funding_cost", "loss", "profit"):
            np.testing.assert_allclose(parts[x], whole[x], atol=1e-9)
    assert list(pj.summarize(found, "tier").index.unique("tier")) == [0, 20, 50]


def test_the_books_own_policy_changes_no_result():
    book, returns = random_book(), history()
    plain = pj.replay(book, returns, TERM, funding_rate=0.01)
    found = pj.replay(book, returns, TERM, funding_rate=0.01, policies={"own": "book"})
    xr.testing.assert_equal(found.squeeze("policy", drop=True)[list(plain)], plain)
    assert pj.summarize(plain).index.tolist() == ["book"]


def test_a_store_resumes_and_knows_its_policies(tmp_path):
    book, returns = random_book(count=1100), history()
    options = {"attrition": 0.01, "store": tmp_path / "s", "chunk_size": 1000}
    stored = replayed(book, returns, **options)
    xr.testing.assert_allclose(stored.compute(), replayed(book, returns, attrition=0.01))
    assert pj.summarize(replayed(book, returns, **options), "tier")["accounts"].sum() > 3000
    for change in (
        {"attrition": 0.02},
        {"benchmark": BENCHMARK / 2},
        {"policies": POLICIES | {"flat": "44%/y"}},
    ):
        with pytest.raises(pj.InputError, match="inputs"):
            replayed(book, returns, **options | change)


def test_rates_that_do_not_cover_the_windows_are_refused_with_the_dates():
    book, returns = pj.Book({"x": {"made-up tech": 1000}}, 100), pj.load_returns("made-up-daily")
    rates = pj.load_rates("made-up-rates")
    for some, lacking in (
        (rates["2010":], "2009-01-05 to 2010-01-05"),
        (rates[:"2020"], "2020-12-31 to 2025-01-02"),
        (rates.drop(rates["2016":"2016"].index), "2015-12-31 to 2017-01-02"),
    ):
        with pytest.raises(pj.InputError, match=f"rates of benchmark .* lack {lacking}"):
            pj.replay(book, returns, benchmark=some, policies={"x": Spread(0.01)})
    named = pj.replay(
        book,
        returns,
        starts="2012-01-03",
        funding_rate=rates["2012":"2013"][1:].combine_first(rates["2011-12":"2012"]),
    )
    assert named["funding_cost"].item() == pytest.approx(2, rel=0.01)
    changes = {"2008-12-16": 0.01, "2016-03-01": 0.02, "2025-01-01": 0.03}  # long gaps, but no hole
    assert pj.replay(book, returns, funding_rate=changes)["funding_cost"][-1] == pytest.approx(2)


def test_an_episode_is_named_by_its_crash():
    returns = pd.DataFrame(1e-4 * (np.arange(650).reshape(130, 5) % 7), DAYS, NAMES)
    returns["A"] *= -1  # so that the worst window starts well before the crash
    returns.iloc[70, 0], returns.iloc[15, 1] = -0.6, -0.3
    found = pj.replay(pj.Book({"x": {"A": 100}, "y": {"B": 500}}, [60, 300]), returns, TERM)
    assert found["episode_start"][0] < found["episode_crash"][0] == DAYS[70]
    assert found["episode_crash"][1] == DAYS[15]  # calls and no loss: the lowest point


def test_no_loss_on_record_is_not_shown_as_no_risk():
    book = pj.Book({"x": {"made-up bonds": 1000}, "y": {"made-up bonds": 1000}}, [600, 100])
    found = pj.replay(book, "made-up-daily", funding_rate=0.02)
    assert found["loss_unseen"].all() and (found["floor"] == 0.02).all()
    np.testing.assert_allclose(found["loss_if_halved"], [100, 0])
    np.testing.assert_allclose(found["floor_if_halved"], [0.02 + 0.1 * 100 / 600, 0.02])
    row = pj.summarize(found).iloc[0]
    assert (row["risk_capital"], row["return_on_capital"]) == pytest.approx((100, -0.14))


def test_a_rule_that_starts_on_the_margin_is_flagged_with_its_lost_interest():
    book = pj.Book({"x": {"made-up tech": 1000}}, 100, 0.06)
    rules = {"tight": pj.Margins(0.3, 0.7), "Reg T": pj.Margins(0.25, 0.5)}
    with pytest.warns(
        pj.DataWarning, match=r"Under rule 'tight' \(100% of the money\), loans start"
    ):
        found = pj.replay(book, "made-up-daily", rules=rules, fully_drawn=True)
    np.testing.assert_allclose(found["on_margin"], [1, 0])
    lost = found["lost_interest"].mean("start") / (0.06 * found["lent"])
    assert lost[0] > 0.7 > 0.1 > lost[1]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"policies": [Spread(0.01)]}, "must map names"),
        ({"policies": {"x": pj.policies.Robust()}}, "cannot price a book"),
        ({"policies": {"x": "bok"}}, "cannot price a book"),
        ({"attrition": 0.1}, "two or more"),
        ({"attrition": "paper", "policies": POLICIES}, "is unknown"),
        ({"attrition": -1, "policies": POLICIES}, "attrition"),
        ({"attrition": 10, "policies": POLICIES}, "give 0.1"),
        ({"clients": {0.1: 1}, "policies": POLICIES}, "only to attrition='model'"),
        ({"benchmark": BENCHMARK * 100}, "benchmark reaches"),
        ({"shock": -0.3, "policies": POLICIES}, "no interest is earned"),
    ],
)
def test_bad_pricing_is_refused(options, said):
    with pytest.raises(pj.InputError, match=said):
        pj.replay(
            random_book(), history(), **{"horizon": "1y" if "shock" in options else TERM} | options
        )


@pytest.mark.parametrize("margin", [{}, {"maintenance": 0.45, "delay": 3}])
def test_a_spread_floats_through_a_backtests_periods(margin):
    policies = {"floating": Spread("1%"), "floored": Spread("1%", floor="2%"), "fixed": "1.25%/y"}
    terms = {"policies": policies, "funding_rate": "made-up-rates", "horizon": "1y"} | margin
    found = pj.backtest("made-up-daily", 0.49, "4y", **terms).squeeze()
    floating, floored = found.sel(policy="floating"), found.sel(policy="floored")
    np.testing.assert_allclose(floating["rate"], found["known_funding_rate"] + 0.01)
    np.testing.assert_allclose(floored["rate"], found["known_funding_rate"].clip(0.02) + 0.01)
    whole = (floating["loan"] > 0) & ~floating.get("called", floating["loan"] < 0)
    assert whole.sum() > 5 and (whole.all() or margin or not floating["loan"].all())
    np.testing.assert_allclose(floating["lender_profit"][whole], 0.01)
    np.testing.assert_allclose(floating["paid_rate"][whole], found["funding_rate"][whole] + 0.01)
    assert floating["lender_profit"].min() >= 0 > found["lender_profit"].sel(policy="fixed").min()
    assert (floored["paid_rate"].fillna(1) >= 0.03 - 1e-12).all()


def test_a_given_balance_sets_the_tier_where_loans_have_no_size():
    market, tiers = pj.load("made-up-prices", horizon="6m"), {0: 0.02, 1e5: 0.01}
    policies = {"small": Spread(tiers), "large": Spread(tiers, True, balance=2e5)}
    with pytest.warns(pj.DataWarning, match="charges its first tier"):
        found = pj.stress(market, policies, pj.Scenarios.shocks(market), 0.4, funding_rate="2%/y")
    np.testing.assert_allclose(found["rate"].values.ravel(), [0.02, 0.0175])
