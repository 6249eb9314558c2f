import io
import pickle

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

Spread = pj.policies.Spread
TIERS = {0: 0.025, 100_000: 0.015, 1_000_000: -0.0025}
SCHEDULES = {
    "plain": "balance,spread\n0,0.025\n100000,0.015\n1000000,-0.0025",
    "no titles": "0,SOFR+2.5%\n100000,SOFR+1.5%\n1000000,SOFR-0.25%",
    "ranges, falling": 'Margin rates\n\nDebit balance,Margin rate,Effective rate\n'
    '"$1,000,000+",SOFR - 0.25%,5.08%\n'
    '"$100,000 – $999,999.99",SOFR + 1.50%,6.83%\n'
    '"Under $100,000",SOFR + 2.50%,7.83%\nRates may change.',
    "whole rates too": 'Currency,Tier,Rate charged\nUSD,"0 ≤ 100,000",7.83% (BM + 2.5%)\n'
    ',"100,000 ≤ 1,000,000",6.83% (BM + 1.5%)\n,"> 1,000,000",5.08% (BM - 0.25%)',
    "two columns": "Tier,From,To,Spread (bp)\n1,0,99999,250\n2,100000,999999,150\n3,1000000,,-25",
    "upper ends": "Balance up to,Spread %\n100000,2.5\n1000000,1.5\nabove,-0.25",
    "short amounts": "Loan size,Spread\n<100K,250 bps\n100K-1M,150 bps\n1M and up,-25 bps",
    "German": "Saldo ab;Aufschlag\n0;2,5%\n100.000;1,5%\n1.000.000,00;-0,25%",
}  # fmt: skip


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", SCHEDULES)
def test_published_schedules(name, saved):
    assert Spread(saved(SCHEDULES[name])).spreads == pytest.approx(TIERS)


def test_a_workbook_and_a_choice_of_columns(tmp_path):
    table = pd.DataFrame({"From": [*TIERS], "Pro spread": [*TIERS.values()], "Lite spread": 0.03})
    table.to_excel(path := tmp_path / "tiers.xlsx", index=False)
    with pytest.raises(pj.InputError, match="could be column 'Pro spread', 'Lite spread'"):
        Spread(path)
    policy = Spread(path, column="pro spread")
    assert policy.spreads == pytest.approx(TIERS) and pickle.loads(pickle.dumps(policy)) == policy


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Balance,Rate\n0,12.5%\n100000,11%", "clearly a spread rather than a total"),
        ("Balance,Spread\n25000,2%\n100000,1%", "Row 2: the tiers must run from 0"),
        ("Balance,Spread\n0-999,2%\n5000+,1%", "Row 3: the tiers must run from 0"),
        ("Balance,Spread\n0,2%\n5000,1%\n0,3%\n5000,2%", "several currencies, keep only one"),
        ("Balance,Rate\n0,SOFR+2%\n5000,Call us", "Row 3: 'Call us' is not a spread"),
        ("Balance,Rate\n0,SOFR+2%\n5000,6%", "Row 3: '6%' is not a spread"),
        ("Balance,Rate\n0,SOFR+2%\n5000,Euribor+1%", "several benchmarks"),
        ("Balance,Spread\n0,250\n5000,150", r"add \(bp\)"),
    ],
)
def test_doubtful_schedules_are_refused(text, said, saved):
    with pytest.raises(pj.InputError, match=said):
        Spread(saved(text))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Balance,Rate\n0,Base rate + 2%\n5000,Base rate + 1%", "points above the cost of funding"),
        ("Balance,Spread\n0-4999,2%\n5000-9999,1%", "last tier ends at 9,999"),
        ("Balance,Spread\n0,2%\n5000,1%\nRates are blended.", "blended=True"),
    ],
)
def test_what_a_schedule_leaves_open_is_said(text, said, saved):
    with pytest.warns(pj.DataWarning, match=said):
        assert Spread(saved(text)).spreads == pytest.approx({0: 0.02, 5000: 0.01})


@pytest.mark.parametrize(
    "arguments", [(1.5,), ({100: 0.01},), ({},), ({0: np.nan},), (0.01, 0.0), (0.01, False, 2)]
)
def test_bad_spreads_are_refused(arguments):
    with pytest.raises(pj.InputError):
        Spread(*arguments)


BOOKS = {
    "written": "account,asset,value,debt,rate\nx,A,90,9,SOFR + 1.5%\nx,B,9,,\ny,A,50,5,sofr-25bp\n"
    "z,B,40,4,6%",
    "column": "account,asset,value,debt,rate,Loan spread\nx,A,99,9,,1.5\ny,A,50,5,,-0.25\n"
    "z,B,40,4,6,",
    "wide": "account,A,B,debt,Spread (bps),rate\nx,90,9,9,150,\ny,50,0,5,-25,\nz,0,40,4,,0.06",
}  # fmt: skip


@pytest.mark.parametrize("name", BOOKS)
def test_a_book_gives_each_accounts_spread(name, saved):
    for book in (pj.load_book(saved(BOOKS[name])), pj.Book(pd.read_csv(io.StringIO(BOOKS[name])))):
        assert book.assets == ["A", "B"]
        np.testing.assert_allclose(book.spread, [0.015, -0.0025, np.nan])
        np.testing.assert_allclose(book.yearly_rate, [0, 0, 0.06])


def test_typed_spreads_float_and_a_stated_rate_stays_until_rates_are_dated(saved):
    held = {"x": {"made-up bonds": 1000}, "y": {"made-up bonds": 1000}}
    book = pj.Book(held, 100, {"y": "6%", "x": "SOFR+1.5%"})
    found = pj.replay(book, "made-up-daily", funding_rate="2%/y")
    np.testing.assert_allclose(found["expected_interest"], [3.5, 6])
    with pytest.warns(pj.DataWarning, match="funding rate, which is 0"):
        pj.replay(book, "made-up-daily")
    both = pj.Book(held, 100, 0.06, spread={"x": "1.5%", "y": np.nan})
    for options, rates in (({}, [0.06, 0.06]), ({"benchmark": "3%/y"}, [0.045, 0.06])):
        np.testing.assert_allclose(pj.replay(both, "made-up-daily", **options)["rate"], rates)
    positions = saved("account,asset,value\nx,A,90\ny,A,50")
    debts = saved("account,debt,spread\ny,5,1%\nx,9,2%", "debts.csv")
    np.testing.assert_allclose(pj.load_book(positions, debts=debts).spread, [0.02, 0.01])
