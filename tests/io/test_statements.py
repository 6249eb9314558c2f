"""Brokers' statements are read rightly, or refused with the reason. All the files are made up."""

import re
import shlex
import warnings

import openpyxl
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax.cli import main

from ..oracles import DATA
from . import statements

FILES = DATA / "accounts"
PRICES = FILES / "prices.csv"
pytestmark = pytest.mark.filterwarnings("ignore:The history lacks")


def read(path, prices=None, **options):
    """The holdings, and all that was said of them in warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        held = pj.load_holdings(path, prices, **options)
    return held, " ".join(str(x.message) for x in caught if "history lacks" not in str(x.message))


# The positions' net value, the cash (None if the file leaves it unknown), and what must be said.
EXPECTED = {
    "loan-in-summary": (50_000, -20_000, ""),
    "summary-and-lots": (39_635.5, None, ""),
    "lots-and-total": (6700, 500, ""),
    "low-as-value": (1810, None, ""),
    "pence-price": (2200, None, ""),
    "side-short": (1660.5, None, ""),
    "multipliers": (25_884, None, "bill"),
    "cash-by-class": (40_000, 3000, ""),
    "cash-row-shifted": (4000, 700, "too far to the left"),
    "flex-sections": (40_000, -5000, ""),
    "japanese-sections": (500_000, None, ""),
    "worthless-row": (31_000, None, "leave_out"),
    "value-already-home": (14_300, None, ""),
    "rare-currency": (22_524, None, ""),
    "activity-two-currencies": (41_440, -12_025, ""),
    "flex-section-codes": (23_280, -5000, ""),
    "summary-above": (40_000, -15_000, ""),
    "summary-below": (40_000, -10_000, ""),
    "labels-with-colons": (2200, 150.5, ""),
    "tables-by-class": (41_280, 700, ""),
}


@pytest.mark.parametrize("prices", [None, PRICES], ids=["alone", "with prices"])
@pytest.mark.parametrize("name", EXPECTED)
def test_layouts_and_their_plain_files(name, prices, tmp_path, capsys):
    invested, cash, caution = EXPECTED[name]
    held, said = read(FILES / f"{name}.csv", prices)
    assert sum(held.values.values()) == pytest.approx(invested)
    assert (held.cash, held.cash_is_known) == (pytest.approx(cash or 0), cash is not None)
    assert caution in said and bool(said) == bool(caution)

    lines = (FILES / f"{name}.csv").read_bytes().splitlines()
    with_numbers = {
        i for i, x in enumerate(lines, 1) if re.search(rb'[,;]"?[-$]*[\d.,]*\d"?([,;]|$)', x)
    }
    assert with_numbers <= set(held.rows["row"])
    assert held.rows.query("role == 'ignored'")["note"].all()

    assert main(["holdings", str(FILES / f"{name}.csv"), "-o", str(tmp_path / "plain.csv")]) == 0
    assert held.reconciliation in " ".join(capsys.readouterr().out.split())
    assert list(pd.read_csv(tmp_path / "plain.csv")) == ["asset", "value"]
    again = pj.load_holdings(tmp_path / "plain.csv")
    assert again.values == pytest.approx(held.values)
    assert (again.cash, again.cash_is_known) == (pytest.approx(held.cash), held.cash_is_known)


@pytest.mark.parametrize("block", range(6))
def test_random_statements_are_right_or_say_why_not(block, saved):
    for seed in range(50 * block, 50 * (block + 1)):
        check_random_statement(seed, saved)


def check_random_statement(seed, saved):
    account, text, writer, lost = statements.case(seed)
    path, prices = saved(text), {x.name: x.price for x in account.positions} if seed % 2 else None
    options = {}
    is_foreign = any(x.currency != "USD" for x in account.positions if x is not lost)
    if writer.conversion == "none" and is_foreign:
        with pytest.raises(pj.InputError, match="RATE"):
            read(path, prices)
        options["exchange_rates"] = {x: y for x, y in statements.RATES.items() if x != "USD"}
    if lost is not None:
        is_noticeable = abs(lost.value) > 0.03 * sum(abs(x.value) for x in account.positions)
        if writer.states_equity and is_noticeable:
            with pytest.raises(pj.InputError, match=r"difference of|yours or owed"):
                read(path, prices, **options)
        return
    try:
        held, _ = read(path, prices, **options)
    except pj.InputError as error:
        # Only a file that leaves the cash open may be refused, and giving it must then do.
        assert "credit/debit" in text or not writer.states_cash, f"{error}\n{text}"
        options |= {"cash": account.cash} if account.cash > 0 else {"loan": -account.cash}
        held, _ = read(path, prices, **options)
    assert held.values == pytest.approx({x.name: x.value for x in account.positions}, abs=0.03), (
        text
    )
    if held.cash_is_known:  # a small balance may hide in the rounding of an exchange rate
        hidden = (
            0.02
            * sum(abs(x.value) for x in account.positions)
            * bool(options.get("exchange_rates"))
        )
        assert held.cash == pytest.approx(
            account.cash, abs=0 if writer.states_cash else hidden + 1e-3 * abs(held.equity)
        ), text
    else:
        assert not writer.states_cash, text


TABLE = "Symbol,Quantity,Price,Value\nAAA,200,110,22000\nBBB,300,60,18000\n"


ODD = {
    "a summary with no line above it": (
        f"{TABLE}Cash balance,-20000\nNet Liquidation,20000\n",
        40000,
        -20000,
    ),
    "amounts after a colon": (
        f'"Margin loan: $20,000.00"\n"Equity: $20,000.00"\n\n{TABLE}',
        40000,
        -20000,
    ),
    "a summary across": (
        f"Account,Margin Loan,Net Value\nX1,20000,20000\n\n{TABLE}",
        40000,
        -20000,
    ),
    "short as a type": (
        "Symbol,Type,Qty,Value\nAAA,Margin,200,22000\nBBB,Short,300,18000\n",
        4000,
        0,
    ),
    "short under a heading": (
        "Symbol,Qty,Value\nLong positions\nAAA,200,22000\nShort positions\nBBB,300,18000\n",
        4000,
        0,
    ),
    "pence as p": ("Symbol,Qty,Price\nAAA,400,250p\nBBB,100,1200p\n", 2200, 0),
    "values in pence": (
        "Symbol,Qty,Price,Value,Currency\nAAA,400,250,100000,GBX\nBBB,100,12,1200,GBP\n",
        2200,
        0,
    ),
    "values in pounds": (
        "Symbol,Qty,Price,Value,Currency\nAAA,400,250,1000,GBX\nBBB,100,12,1200,GBP\n",
        2200,
        0,
    ),
    "a bill": (
        "Symbol,Description,Qty,Price,Value\nAAA,A,200,110,22000\n912797XX1,US TREASURY BILL 0% "
        "01/2027,4000,98.9,3956\n",
        25956,
        0,
    ),
    "a second column in the account's currency": (
        "Namn\tValuta\tAntal\tGAV\tSenaste kurs\tBelåningsvärde SEK\tVärde\tVärde SEK\n"
        "AAA\tSEK\t20\t240\t250\t3500\t5000\t5000\nBBB\tUSD\t10\t55\t60\t4000\t600\t6300\n",
        11300,
        0,
    ),
    "a total of converted values": (
        "Symbol,Shares,Currency,Market value\nAAA,20,SEK,5000\nBBB,10,USD,6300\nTotal,,,11300\n",
        11300,
        0,
    ),
    "two columns of currency": (
        "Ticker,No. of shares,Price / share,Currency (Price / share),Exchange rate,Value,Currency "
        "(Value)\nAAA,10,110,USD,1.25,880,GBP\nBBB,100,1200,GBX,100,1200,GBP\n",
        2080,
        0,
    ),
    "a comma in a name": (
        "Symbol,Description,Quantity,Price,Value\nAAA,ALPHA, INC,200,110,22000\n"
        "BBB,BETA,300,60,18000\n",
        40000,
        0,
    ),
    "a total of one asset's lots": (
        "Symbol,Qty,Price,Value\nAAA,50,110,5500\nAAA,150,110,16500\nAAA Total,200,,22000\n",
        22000,
        0,
    ),
    "a German summary": (
        "Bezeichnung;Stück;Kurs;Kurswert\nAAA;200;110,00;22.000,00\n\nDepotwert;22.000,00\nKontostand;-5.000,00\nGesamtvermögen;17.000,00\n",
        22000,
        -5000,
    ),
    "an amount owed": (f"{TABLE}Amount owed,,,5000\n", 40000, -5000),
}


@pytest.mark.parametrize("name", ODD)
def test_odd_rows(name, saved):
    text, invested, cash = ODD[name]
    held, _ = read(saved(text))
    assert (sum(held.values.values()), held.cash) == pytest.approx((invested, cash))


def test_a_table_that_was_pasted_twice(saved):
    assert "listed twice" in read(saved(TABLE + TABLE))[1]


def follow(error, path, tmp_path):
    """Run the command that a refusal offers, and return the plain file that it writes."""
    command = re.search(r"run: popl (.*) plain\.csv", str(error.value))[1]
    plain = tmp_path / "plain.csv"
    assert main([*shlex.split(command), str(plain)]) == 2
    with pytest.raises(pj.InputError, match=r"has no (value|numbers)"):  # until it is corrected
        pj.load_holdings(plain)
    return pd.read_csv(plain)


def test_an_equity_that_is_not_reached_is_refused_with_the_difference(saved, tmp_path):
    path = saved(f"Net liquidation value,25000\nAdvance from us,15000\n\n{TABLE}")
    with pytest.raises(
        pj.InputError, match=r"difference of -15,000.00.*row 2.*loan=15000"
    ) as error:
        pj.load_holdings(path)
    assert follow(error, path, tmp_path)["value"].sum() == 40_000
    held = pj.load_holdings(path, loan=15_000)
    assert (held.equity, "agrees with row 1" in held.reconciliation) == (25_000, True)
    with pytest.raises(pj.InputError, match=r"difference of -1,000\.00"):
        pj.load_holdings(path, loan=14_000)


def test_a_small_difference_is_no_rounding(saved):
    with pytest.raises(pj.InputError, match=r"difference of 150\.00"):
        pj.load_holdings(saved(f"{TABLE}Cash,,,500\nAccount total,,,40650\n"))


@pytest.mark.parametrize("amount", ["15000", "-15000"])
def test_a_sign_that_is_left_open_is_asked_for(saved, amount):
    text = f"{TABLE}Money fund sweep,,,100\nMargin credit/debit,,,{amount}\n"
    with pytest.raises(pj.InputError, match=r"yours or owed.*loan=.*cash="):
        pj.load_holdings(saved(text))
    assert pj.load_holdings(saved(text), loan=15_000).cash == -14_900
    assert pj.load_holdings(saved(text), cash=15_000).cash == 15_100
    assert pj.load_holdings(saved(f"{text}Net worth,,,25100\n")).cash == -14_900


def test_a_given_loan_must_not_contradict_the_file(saved):
    path = saved(f"{TABLE}Margin loan,,,5000\n")
    assert pj.load_holdings(path, loan=5000).cash == -5000
    for given in ({"loan": 6000}, {"loan": 0}, {"cash": 5000}):
        with pytest.raises(pj.InputError, match="but the file has row 4"):
            pj.load_holdings(path, **given)


def test_a_layout_that_never_has_the_loan():
    held, said = read(FILES / "pending-shifted.csv")
    assert (held.cash, held.cash_is_known, "Pending" in said) == (-11_000, False, True)
    assert read(FILES / "pending-shifted.csv", loan=4000)[0].cash == -15_000


def test_values_that_do_not_multiply_out_are_never_said_to(saved):
    held, said = read(saved(f"{TABLE}CCC,10,40,40000\n"))
    assert "agree" not in held.read and "differ from the value in row 4" in held.read
    assert "400.00 against 40,000.00" in said


@pytest.mark.parametrize(
    ("name", "choices"),
    [
        ("two-accounts", {"taxable": (22_000, -15_000), "Retirement 2": (60_000, 0)}),
        ("accounts-under-headings", {"123": (22_000, -15_000), "Roth": (18_000, 250)}),
    ],
)
@pytest.mark.filterwarnings("ignore:The export of account")
def test_accounts_are_kept_apart(name, choices):
    path = FILES / f"{name}.csv"
    with pytest.raises(pj.InputError, match=r"2 accounts.*account="):
        pj.load_holdings(path)
    with pytest.raises(pj.InputError, match="not one of its accounts"):
        pj.load_holdings(path, account="other")
    found = [pj.load_holdings(path, account=account) for account in choices]
    assert [(sum(x.values.values()), x.cash) for x in found] == [*choices.values()]
    book = pj.load_book(path)
    assert [*zip(book.holdings.sum(axis=1), -book.debt, strict=True)] == [*choices.values()]


@pytest.mark.parametrize("name", ["side-short", "multipliers", "lots-and-total", "cash-by-class"])
@pytest.mark.filterwarnings("ignore:.*was valued as")
def test_a_book_reads_rows_as_one_account_does(name, saved):
    title, *rows = (FILES / f"{name}.csv").read_text().splitlines()
    lines = [f"Account,{title}", *(f"{x},{row}" for x in "XY" for row in rows)]
    path = saved("\n".join(lines))
    debts = path.with_name("debts.csv")
    debts.write_text("account,debt\nX,1\nY,1\n")
    book, held = pj.load_book(path, debts=debts), pj.load_holdings(FILES / f"{name}.csv")
    assert book.holdings.loc["Y"].to_dict() == held.values
    assert book.debt.tolist() == [1 - held.cash] * 2


def test_a_statement_is_a_book_of_one_account():
    book = pj.load_book(FILES / "flex-sections.csv")
    assert (book.accounts, book.debt.tolist()) == (["U1"], [5000])


def test_the_loan_in_a_lenders_column_is_not_dropped(saved):
    text = "account,asset,value,debt\nA,AAA,900,400\nA,BBB,100,400\nB,AAA,50,0\n"
    assert pj.load_holdings(saved(text), account="A").equity == 600


def test_past_trades_are_no_positions(saved):
    text = "Trade Date,Action,Symbol,Quantity,Price\n2021-01-04,Buy,AAA,10,50\n"
    with pytest.raises(pj.InputError, match="past transactions"):
        pj.load_holdings(saved(text))


def test_no_rate_is_made_up_and_a_column_outranks_a_dollar_sign(saved, tmp_path):
    path = saved('Symbol,Value,Currency\nAMD,$1000.00,USD\nCOP,$500.00,CAD\nALL,"$31,000.00",TWD\n')
    with pytest.raises(pj.InputError, match=r"TWD=RATE,USD=RATE") as error:
        pj.load_holdings(path)
    assert not re.search(r"[A-Z]{3}'?[=:] ?\d", str(error.value))
    assert follow(error, path, tmp_path)["value"].isna().all()
    held = pj.load_holdings(path, exchange_rates={"USD": 1.4, "twd": 0.04})
    assert (held.values, held.currency) == ({"AMD": 1400, "COP": 500, "ALL": 1240}, "CAD")


def test_values_are_not_converted_twice(saved):
    text = "Symbol,Shares,Price,Currency,Value\nAAA,20,250,SEK,5000\nBBB,10,60,USD,6300\n"
    for path in (saved(text), FILES / "value-already-home.csv"):
        held, said = read(path, exchange_rates={"USD": 10.5})
        assert (held.values["BBB"], held.currency, "already" in said) == (6300, "SEK", True)


def test_currencies_in_a_workbooks_cell_formats(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    formats = ['"$"#,##0.00', "[$€-407] #,##0.00", '#,##0 "CHF"', "[$NT$-404]#,##0"]
    sheet.append(["Symbol", "Value"])
    for name, number_format in zip("ABCD", formats, strict=True):
        sheet.append([name, 1000])
        sheet.cell(sheet.max_row, 2).number_format = number_format
    book.save(path := tmp_path / "account.xlsx")
    with pytest.raises(pj.InputError, match="in CHF, EUR, TWD, USD"):
        pj.load_holdings(path)
    held = pj.load_holdings(path, exchange_rates={"EUR": 1.1, "CHF": 1.2, "TWD": 0.03})
    assert held.equity == pytest.approx(3330)


def test_columns_that_cannot_be_told_apart_get_a_file_to_fill_in(saved, tmp_path):
    path = saved("a,b,c\nAAA,12.5,99.1\nBBB,7.5,31.7\n")
    with pytest.raises(pj.InputError, match="which column is the value") as error:
        pj.load_holdings(path)
    assert follow(error, path, tmp_path)["asset"].tolist() == ["AAA", "BBB"]
