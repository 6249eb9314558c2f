"""Made-up accounts in the layouts that brokers export."""

import json
import re

import pandas as pd
import pytest

import popl_jax as pj

from ..oracles import DATA

pytestmark = pytest.mark.filterwarnings("error::popl_jax.DataWarning")
FILES = DATA / "ordinary"
EXPECTED = json.loads((FILES / "expected.json").read_text())
PRICES = FILES / "prices4.csv"
TWO = {"AAA": 20648.0, "BBB": 18987.5}


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.startswith("holdings")])
@pytest.mark.parametrize("prices", [None, PRICES])
def test_sample_exports(name, prices):
    if name == "holdings_shares.csv" and prices is None:
        with pytest.raises(pj.InputError, match=r"only a number of shares.*prices="):
            pj.load_holdings(FILES / name)
        return
    held = pj.load_holdings(FILES / name, prices)
    assert held.values == pytest.approx(EXPECTED[name]["values"])
    assert held.cash == EXPECTED[name]["cash"]


EXPORTS = {
    "German": (
        "Depotübersicht vom 18.02.2022\n\nStück/Nom.;Bezeichnung;Symbol;Einstandskurs;Kurs;"
        "Einstandswert;Kurswert in EUR;Gewinn %\n400 Stk.;A AG;AAA;45,00;51,62;18.000,00;20.648,00;"
        "14,7%\n250 Stk.;B AG;BBB;85,20;75,95;21.300,00;18.987,50;-10,9%\n"
        ";Verrechnungskonto;;;;;-1.500,00;\n;Gesamtsumme;;;;39.300,00;38.135,50;\n",
        -1500,
    ),
    "French": (
        "Libellé;Code;Quantité;Prix de revient;Cours;Valorisation;+/- values\n"
        "A SA;AAA;400;45,00;51,62;20 648,00 €;2 648,00\n"
        "B SA;BBB;250;85,20;75,95;18 987,50 €;-2 312,50\n"
        "Espèces;;;;;310,00 €;\n",
        310,
    ),
    "Japanese": (
        "銘柄,コード,数量,取得単価,現在値,評価額\n甲,AAA,400,45,51.62,20648\n乙,BBB,250,85,75.95,18987.5\n"
        "合計,,,,,39635.5\n",
        0,
    ),
    "no known words": (
        "Nimi,Tunnus,Kpl,Hinta,Yht\nA Oyj,AAA,400,51.62,20648\n"
        "B Oyj,BBB,250,75.95,18987.5\nKaikki,,,,39635.5\n",
        0,
    ),
    "no titles": ("AAA,400,51.62,20648\nBBB,250,75.95,18987.5\n", 0),
    "lots": (
        "Symbol,Date Acquired,Qty,Last Price,Cost Per Share\nAAA,01/05/2020,150,51.62,40\n"
        "aaa,03/02/2021,250,51.62,48\nBBB,01/05/2020,250,75.95,80\n",
        0,
    ),
    "lots under their sum": (
        "Symbol,Qty,Price,Value\nAAA,400,51.62,20648\n01/05/2020,150,51.62,7743\n"
        "03/02/2021,250,51.62,12905\nBBB,250,75.95,18987.5\nMargin loan,,,5000\n",
        -5000,
    ),
    "a money fund, and a disclaimer": (
        "Account Number,Account Name,Symbol,Description,Quantity,Last Price,Last Price Change,"
        "Current Value,Today's Gain/Loss Dollar,Percent Of Account,Cost Basis Total,Type\n"
        "Z1,Own,MMMXX**,HELD IN MONEY MARKET,,,,$800.00,,1.98%,,Cash,\n"
        "Z1,Own,AAA,TOTAL MARKET FUND,400,$51.62,+$0.10,$20648.00,+$40.00,51.06%,$18000.00,Cash,\n"
        "Z1,Own,BBB,CASH SHOPS INC,250,$75.95,-$0.20,$18987.50,-$50.00,46.96%,$21300.00,Margin,\n"
        'Z1,Own,Pending Activity,,,,,-$100.00,,,,\n\n"For information only, and no advice."\n',
        700,
    ),
    "past trades below": (
        "Symbol,Shares,Share Price,Total Value\nAAA,400,51.62,20648\nBBB,250,75.95,18987.5\n\n"
        "Trade Date,Transaction Type,Symbol,Shares,Share Price,Net Amount\n"
        "2021-01-04,Buy,AAA,100,50,5000\n2021-01-05,Buy,AAA,300,50,15000\n2021-01-05,Buy,BBB,250,80,20000\n",
        0,
    ),
    "titles again": (
        "Stocks\nTicker,Units,Price,Value\nAAA,400,51.62,20648\nTotal,,,20648\nFunds\n"
        "Ticker,Units,Price,Value\nBBB,250,75.95,18987.5\nTotal,,,18987.5\n",
        0,
    ),
    "pence": (
        'Code,Units held,Price (pence),Value (£),Cost (£)\nAAA,400,"5,162.00","20,648.00",18000\n'
        'BBB,250,"7,595.00","18,987.50",21300\n',
        0,
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.parametrize("prices", [None, PRICES])
def test_other_exports(saved, name, prices):
    text, cash = EXPORTS[name]
    held = pj.load_holdings(saved(text), prices)
    assert (held.values, held.cash) == (pytest.approx(TWO), cash)
    assert held.shares == {"AAA": 400, "BBB": 250}


def test_a_workbook_and_what_is_said_of_it(tmp_path):
    table = pd.read_csv(FILES / "holdings_broker.csv")
    table.to_excel(path := tmp_path / "account.xlsx", startrow=3, startcol=1, index=False)
    held = pj.load_holdings(path)
    assert held.equity == 49865.5
    assert re.match("'Symbol' as the asset, 'Total Value' as the value.*agree", held.read)


@pytest.mark.parametrize(
    "prices",
    [{"AAA": 51.62, "BBB": 75.95, "CCC": 102.3}, pd.read_csv(PRICES), pj.load_returns(PRICES)],
    ids=["mapping", "frame", "returns"],
)
def test_shares_alone_are_valued(prices):
    assert pj.load_holdings(FILES / "holdings_shares.csv", prices).equity == pytest.approx(49865.5)


@pytest.mark.parametrize(
    "text", ["Fund,Weight\nAAA,60\nBBB,30\n", "asset,holding\nAAA,60%\nBBB,30%\n"]
)
def test_percentages_are_shares_of_the_account(saved, text):
    held = pj.load_holdings(saved(text))
    assert (held.values, held.cash, held.in_money) == ({"AAA": 0.6, "BBB": 0.3}, 0.1, False)


@pytest.mark.parametrize(
    ("text", "said", "fix"),
    [
        (
            "Nimi,Kpl\nAAA,400\nBBB,250\n",
            "money or a number of shares",
            {"columns": {"shares": "Kpl"}},
        ),
        (
            "a,b,c,d,e,f\nAAA,400,45.1,18040,51.62,20648\nBBB,250,85.2,21300,75.95,18987.5\n",
            "which column is the value",
            {"columns": {"value": "f"}},
        ),
        (
            "Symbol,Quantity,Price,Value,Currency\nAAA,400,103.24,41296,USD\nBBB,250,75.95,18987.5,EUR\n",
            "in EUR, USD.*exchange_rates=",
            {"exchange_rates": {"USD": 0.5}},
        ),
        ("Symbol,Shares\nAAA,400\nBBB,250\nXYZ,3\n", "shares for 'XYZ'", {"leave_out": "XYZ"}),
    ],
)
def test_what_is_unclear_is_asked_and_the_fix_works(saved, text, said, fix):
    with pytest.raises(pj.InputError, match=said):
        pj.load_holdings(saved(text), PRICES)
    assert pj.load_holdings(saved(text), PRICES, **fix).values == pytest.approx(TWO)


def test_a_part_of_a_history_does_not_pass_for_its_last_prices():
    with pytest.raises(pj.InputError, match="only a number of shares"):
        pj.load_holdings(FILES / "holdings_shares.csv", pj.load_returns(PRICES)[:30])


def test_a_name_alone_makes_no_total_cash_or_loan(saved):
    names = ["TotalEnergies", "Cash Shops Inc", "Senior Loan Fund"]
    rows = "".join(f"{name},10\n" for name in names)
    with pytest.raises(pj.InputError, match=", ".join(map(repr, names))):
        pj.load_holdings(saved(f"Name,Shares\n{rows}Total,30\n"))
    with pytest.raises(pj.InputError, match="Row 2: '#REF!' is a spreadsheet formula error"):
        pj.load_holdings(saved("Symbol,Amount\nCash,#REF!\nAAA,5\n"))
    text = "Symbol,Qty,Price,Value\nAAA,400,51.62,20648\nBBB,250,75.95,18987.5\n"
    assert pj.load_holdings(saved(f"{text}Total,650,127.57,39635.5\n")).values == TWO


def test_nothing_is_dropped_in_silence(saved):
    text = "Symbol,Qty,Price,Value\nAAA,400,51.62,20648\nBBB,250,75.95,18987.5\nKassa,,,70\n"
    with pytest.warns(pj.DataWarning, match=r"lacks 'Kassa' \(70\).*cash_rows"):
        assert pj.load_holdings(saved(text), PRICES).values["Kassa"] == 70
    assert pj.load_holdings(saved(text), PRICES, cash_rows="Kassa").cash == 70
    with pytest.raises(pj.InputError, match=r"says 50,000\.00, but the holdings sum"):
        pj.load_holdings(saved(f"{text}Total,,,50000\n"))
    with pytest.warns(pj.DataWarning, match="Row 5: shares × price is not the value"):
        pj.load_holdings(saved(f"{text}CCC,100,102.3,1023\n"))
    assert pj.load_holdings(saved(f"{text}Currency,Balance\nUSD,-9000\n")).cash == -9000
    with pytest.warns(pj.DataWarning, match="Row 6: 'Kredyt' has the amount 9,000"):
        pj.load_holdings(saved(f"{text}\nKredyt,9000\n"))
