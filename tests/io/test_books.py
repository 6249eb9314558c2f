import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import popl_jax as pj

LONG = """account,asset,value,debt,rate
007,AAA,1200.5,600,6.5%
007,BBB,300,600,6.5%
B2,AAA,-100,50,5%
B2,CCC,900,50,5%
"""
HELD = {"007": {"AAA": 1200.5, "BBB": 300}, "B2": {"AAA": -100, "CCC": 900}}
PRICES = {"AAA": 0.5, "BBB": 3.0, "CCC": 9.0}
LAYOUTS = {
    "long": LONG,
    "a lender's titles": "Margin book\n\n"
    + LONG.replace(
        "account,asset,value,debt,rate", "Client,Ticker,Market value,Loan,Interest rate"
    ),
    "wide letters": LONG.replace("B2,CCC", "Ｂ２,CCC"),
    "decimal commas": LONG.replace(",", ";").replace(".", ","),
    "columns in another order": "rate %,debt,value,asset,account\n"
    "6.5,600,1200.5,AAA,007\n,,300,BBB,007\n5,50,-100,AAA,B2\n,,900,CCC,B2",
    "wide": "account,debt,rate,AAA,BBB,CCC\n007,600,0.065,1200.5,300,\nB2,50,0.05,-100,,900",
    "shares and sides": "account,symbol,quantity,side,debt,rate\n007,AAA,2401,long,600,6.5%\n"
    "007,BBB,100,long,600,6.5%\nB2,AAA,200,short,50,5%\nB2,CCC,100,long,50,5%",
    "loans as rows": "account,asset,value,rate\n007,AAA,1200.5,6.5%\n,BBB,300,\n,Margin loan,600,\n"
    "B2,AAA,-100,5%\n,CCC,900,\n,Cash,-50,",
}


def check(book, rates=(0.065, 0.05)):
    assert {k: dict(x[x != 0]) for k, x in book.holdings.iterrows()} == HELD
    np.testing.assert_allclose([book.debt, book.yearly_rate], [[600, 50], rates])


def written(tmp_path, text, name="book.csv"):
    (path := tmp_path / name).write_text(text, "utf-8")
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_tables(layout, tmp_path):
    check(pj.load_book(written(tmp_path, LAYOUTS[layout]), PRICES))


def test_excel_parquet_and_frames(tmp_path):
    frame = pd.read_csv(io.StringIO(LONG), dtype={"account": str})
    frame.to_excel(tmp_path / "book.xlsx", index=False)
    frame.to_parquet(tmp_path / "book.parquet")
    for name in ("book.xlsx", "book.parquet"):
        check(pj.load_book(tmp_path / name))
    check(pj.Book(frame))
    check(pj.Book(pl.from_pandas(frame)))
    terms = pd.Series({"B2": 50, "007": 600}), [0.065, 0.05]
    values = frame.set_index(["account", "asset"])["value"]
    for holdings in (HELD, values, values.unstack(), values.reset_index()):
        check(pj.Book(holdings, *terms))


def test_a_folder_of_exports_and_a_file_of_debts(tmp_path):
    (folder := tmp_path / "exports").mkdir()
    written(folder, "Symbol,Market Value\nAAA,1200.5\nBBB,300\nCash,-600", "007.csv")
    written(folder, "Symbol,Quantity\nAAA,-200\nCCC,100\nCash,-50", "B2.csv")
    check(pj.load_book(folder, PRICES, yearly_rate=0.06), [0.06, 0.06])
    bare = written(tmp_path, "\n".join(line.rsplit(",", 2)[0] for line in LONG.splitlines()))
    with pytest.raises(pj.InputError, match=r"no debts.*debts="):
        pj.load_book(bare)
    debts = written(tmp_path, "account,debt,rate\nB2,50,5%\n007,600,6.5%", "debts.csv")
    check(pj.load_book(bare, debts=debts))


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("300,600", "300,700", "Row 3, account '007': its debt differs"),
        ("900", "9oo", "Row 5, account 'B2'"),
        ("900", "", "account 'B2': it has no value"),
        ("B2,CCC", "B2,", "account 'B2': it has no asset"),
        ("B2,CCC", ",CCC", "Row 5 has no account"),
        (",5%", ",500%", "Account 'B2': yearly_rate = 5"),
        ("account,", "who,", "No column is titled as the account"),
        ("B2,CCC,900,50,5%", "Total,,9999,,", "is a total of 9,999"),
    ],
)
def test_errors_name_the_account(old, new, said, tmp_path):
    with pytest.raises(pj.InputError, match=said):
        pj.load_book(written(tmp_path, LONG.replace(old, new)))


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ((HELD, {"007": 1}), "debt lacks account 'B2'"),
        ((HELD, [1, np.nan]), "Account 'B2': debt = nan"),
        ((HELD, 1, 6.5), "Account '007': yearly_rate = 6.5"),
        (([[1, np.inf]], 1), "Account 'account1': its holding of 'asset2'"),
        (([1, 2], 1), "accounts by assets"),
        ((np.zeros((2, 2)), 1), "holds nothing"),
    ],
)
def test_a_book_refuses(arguments, said):
    with pytest.raises(pj.InputError, match=said):
        pj.Book(*arguments)


def test_a_halt_keeps_its_move_and_a_young_asset_its_gap(tmp_path):
    prices = 100 * np.cumprod(1 + np.random.default_rng(0).normal(0, 0.01, (60, 3)), axis=0)
    frame = pd.DataFrame(prices, pd.bdate_range("2020-01-01", periods=60), ["A", "B", "C"])
    frame.iloc[10:13, 1] = frame.iloc[:30, 2] = np.nan
    frame.to_csv(tmp_path / "prices.csv")
    returns = pj.load_returns(tmp_path / "prices.csv", keep_gaps=True)
    assert returns.isna().sum().tolist() == [0, 0, 30]
    assert (1 + returns["B"]).prod() == pytest.approx(prices[-1, 1] / prices[0, 1])


def test_the_made_up_book_and_its_crash():
    book, returns = pj.load_book("made-up-book"), pj.load_returns("made-up-daily")
    assert (len(book), set(book.assets), len(returns)) == (500, set(returns), 4031)
    assert book.debt.clip(0).sum() == pytest.approx(33_101_905, rel=1e-3)
    average = (1 + returns.mean(axis=1)).cumprod()
    assert (average / average.cummax()).min() < 0.65
