from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

pytestmark = pytest.mark.slow
BOOK = "book made-up-book made-up-daily"


@pytest.fixture(scope="module")
def replayed():
    return pj.replay(pj.load_book("made-up-book"), "made-up-daily", funding_rate=0.04)


def test_the_text_and_the_tables_are_the_librarys(popl, replayed):
    line = f"{BOOK} --funding-rate 4%/y --rule 50%/25% --rule lending-values --plot book.png"
    text = " ".join(popl(line, "-o", "accounts.csv").out.split())
    worst = replayed["loss"].to_series()
    assert (
        f"(from {worst.idxmax():%Y-%m-%d}), the book loses {float(f'{worst.max():.3g}'):,.0f}"
        in text
    )
    assert "15 independent years" in text and "lending-values" in text
    accounts = pd.read_csv("accounts.csv")
    for name in ("tail_loss", "floor", "rate", "debt"):
        np.testing.assert_allclose(accounts[name], replayed[name], err_msg=name)
    named = popl(f"{BOOK} --from 2016-01-04,2020-01-02 --by start --format csv").table()
    np.testing.assert_allclose(named["loss"], worst[pd.to_datetime(named["start"])])


def test_a_shock(popl):
    table = popl(f"{BOOK} --format csv --plot shock.svg --shock", "made-up tech=-100%,-50%").table()
    book = pj.load_book("made-up-book")
    left = book.holdings.drop(columns="made-up tech").sum(axis=1) / 2
    np.testing.assert_allclose(table["episode_loss"], (book.debt - left).clip(0), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--shock -30% --delay 2d", "is instantaneous"),
        ("--rule half", "one of these forms: 50%/25%"),
        ("--by start", "--by chooses"),
        ("--from 2030-01-01", "Name a start from 2009-01-05"),
        ("--fully-drawn", "--rule 50%/25%"),
    ],
)
def test_refusals(popl, options, said):
    assert said in popl(f"{BOOK} {options}", code=2).err


def test_any_name_can_be_written_to_excel(popl):
    rows = "account,asset,value,debt\nA\uffff1,made-up tech,1000,500\nB\ufffe,made-up gold,10,5\n"
    Path("book.csv").write_text(rows, "utf-8")
    popl("book book.csv made-up-daily -o out.xlsx")
    assert pd.read_excel("out.xlsx")["account"].tolist() == ["A 1", "B "]
