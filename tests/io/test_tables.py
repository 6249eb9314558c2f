import json
import warnings

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

from ..oracles import DATA

EXPECTED = json.loads((DATA / "files" / "expected.json").read_text())
TEXT = (DATA / "files" / "prices.csv").read_text()
PRICES = pd.read_csv(DATA / "files" / "prices.csv", index_col=0, parse_dates=True)
RETURNS = PRICES.pct_change().iloc[1:]
LONG = PRICES.rename_axis(columns="ticker").stack().rename("close").reset_index()
FIELDS = pd.concat({"Close": PRICES + 9, "Adj Close": PRICES, "Volume": 0 * PRICES}, axis=1)


def assert_reads(path, names=tuple(PRICES), **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pj.DataWarning)
        returns = pj.load_returns(path, **options)
    assert tuple(returns.columns) == names
    np.testing.assert_allclose(returns, RETURNS.iloc[:, : len(names)], atol=1e-12)
    return returns


def dated(spelling):
    return PRICES.iloc[::-1].to_csv(date_format=spelling)


def formatted(write, sep=","):
    return PRICES.map(write).to_csv(sep=sep)


@pytest.mark.filterwarnings("ignore:Dropped 8 of 29")
@pytest.mark.parametrize("name", EXPECTED)
def test_sample_files(name):
    market = pj.load(DATA / "files" / name)
    assert market.names == EXPECTED[name]["names"]
    np.testing.assert_allclose(market.mean, EXPECTED[name]["mean"], rtol=1e-12)
    np.testing.assert_allclose(market.cov, EXPECTED[name]["cov"], rtol=1e-12)


LAYOUTS = {
    **{
        code: TEXT.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")
    },
    **{f"ends {end!r}": TEXT.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n\n", ",\n")},
    **{f"split {sep!r}": TEXT.replace(",", sep) for sep in (";", "\t", "|", "   ", " , ")},
    **{
        spelling: dated(spelling)
        for spelling in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%y",
            "%y-%m-%d",
            "%Y%m%d",
            "%d-%b-%y",
            "%B %d, %Y",
            "%a %d %b %Y",
            "%Y-%m-%dT00:00:00+09:00",
            "%m/%d/%Y 4:00 PM",
            "%Y年%m月%d日",
        )
    },
    "French months": dated("%d %b %Y").replace("Jan", "janv.").replace("Feb", "févr."),
    "Excel days": PRICES.set_axis((PRICES.index - pd.Timestamp("1899-12-30")).days)
    .iloc[::-1]
    .to_csv(),
    "Unix time": PRICES.set_axis(PRICES.index.as_unit("s").asi8)
    .iloc[::-1]
    .to_csv(index_label="timestamp"),
    "titles": f"Report 7, draft\nMade,2024-03-01\n2024-03-01\n,,,\n{TEXT}",
    "footnotes": f"{TEXT}\nSource: a, b, c, d, e, f\n1) adjusted\nAs of 2024-03-01\n",
    "units": TEXT.replace("0700\n", "0700\n,USD,EUR,HKD\n"),
    "blank first column": "".join(f",{line}\n" for line in TEXT.splitlines()),
    "dates last": PRICES.assign(when=PRICES.index).iloc[::-1].to_csv(index=False),
    "row numbers": PRICES.reset_index().to_csv(),
    "no dates": PRICES.to_csv(index=False),
    "no dates, row numbers": PRICES.reset_index(drop=True).to_csv(),
    "no dates, units": PRICES.to_csv(index=False).replace("0700\n", "0700\n-,-,-\n"),
    "untitled dates": TEXT.replace("Date", ""),
    "R": TEXT.replace("Date,", ""),
    "Excel text": TEXT.replace("0700", '="0700"'),
    "euros": formatted(
        lambda x: f"{x:,.2f} €".replace(",", "_").replace(".", ",").replace("_", "."), ";"
    ),
    "spaces": formatted(lambda x: f"{x:,.2f}".replace(",", "\u202f").replace(".", ",")),
    "Swiss": formatted(lambda x: f"CHF {x:,.2f}".replace(",", "'")),
    "yen": formatted(lambda x: f"¥{100 * x:,.0f}"),
    "full width": formatted(
        lambda x: str(x).translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789."})
    ),
    "brackets": RETURNS.map(
        lambda x: f"({-100 * x:.12f}%)" if x < 0 else f"{100 * x:.12f} %"
    ).to_csv(),
    "long by ticker": LONG.sort_values("ticker", key=lambda t: t.map(list(PRICES).index))[
        ["ticker", "close", "Date"]
    ].to_csv(index=False),
    "long with fields": LONG.assign(open=1.0, volume=5).to_csv(),
    "adjusted close": FIELDS.to_csv(),
    "tickers over fields": FIELDS.swaplevel(axis=1).to_csv(),
    "fields, Excel days": FIELDS.set_axis(
        (PRICES.index - pd.Timestamp("1899-12-30")).days
    ).to_csv(),
    "joined titles": FIELDS.set_axis([f"{t}.{f}" for f, t in FIELDS], axis=1).to_csv(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(saved, layout):
    returns = assert_reads(saved(LAYOUTS[layout]))
    if not layout.startswith("no dates"):
        assert list(returns.index.normalize()) == list(RETURNS.index)


@pytest.mark.parametrize(
    "names",
    [
        ("0700", "0005", "9988"),
        ("7203", "6758", "9984"),
        ("LOW", "OPEN", "DAY"),
        ("LOW", "OPEN", "NAV"),
        ("Low Vol", "High Yield", "Low Beta"),
    ],
)
@pytest.mark.parametrize("index", [True, False])
def test_awkward_tickers_stay_names(saved, names, index):
    assert_reads(saved(PRICES.set_axis(names, axis=1).to_csv(index=index)), names)
    assert_reads(
        saved(LONG.replace(dict(zip(PRICES, names, strict=True))).to_csv(index=index)), names
    )


@pytest.mark.parametrize("index", [True, False])
def test_no_header(saved, index):
    assert_reads(saved(PRICES.to_csv(header=False, index=index)), ("asset1", "asset2", "asset3"))


def test_one_asset(saved):
    price = PRICES["AAA"]
    bars = pd.DataFrame(
        {"Open": 1.0, "High": 2.0, "Low": 0.5, "Close": price + 9, "Adj Close": price, "Volume": 0}
    )
    assert_reads(saved(bars.to_csv(), "MSFT.csv"), ("MSFT",))
    assert_reads(saved(price.to_csv(index=False, decimal=",", sep=";")), ("AAA",))


@pytest.mark.parametrize("table", [PRICES, PRICES.iloc[::-1].reset_index(), LONG, FIELDS, RETURNS])
def test_excel_and_parquet(tmp_path, table):
    table.to_excel(tmp_path / "data.xlsx", startrow=2, startcol=1)
    table.to_parquet(tmp_path / "data.parquet")
    assert_reads(tmp_path / "data.xlsx")
    assert_reads(tmp_path / "data.parquet")


def test_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Closing prices"]}).to_excel(book, sheet_name="Cover")
        PRICES.to_excel(book, sheet_name="Prices")
        PRICES[["AAA"]].to_excel(book, sheet_name="One")
    with pytest.warns(pj.DataWarning, match="Read sheet 'Prices'; 'One'"):
        pj.load(path)
    assert_reads(path, ("AAA",), sheet="One")
    with pytest.raises(pj.InputError, match="'Cover', 'Prices', 'One'"):
        pj.load(path, sheet="Two")


SWAPPABLE = "Date,A\n01/02/2024,100\n02/01/2024,110\n03/01/2024,121\n"


@pytest.mark.parametrize(
    ("content", "option", "settled", "expected"),
    [
        ((100 * RETURNS).to_csv(), "percent", {"percent": True}, RETURNS),
        ((40 * RETURNS).to_csv(), "percent", {"percent": True}, 0.4 * RETURNS),
        (
            "A\n0.5\n-0.4\n0.6\n-0.3\n",
            "percent",
            {"percent": False},
            [[0.5], [-0.4], [0.6], [-0.3]],
        ),
        ("A\n0.010\n0.011\n0.012\n", "kind", {"kind": "returns"}, [[0.01], [0.011], [0.012]]),
        ((1 + RETURNS).to_csv(), "kind", {"kind": "prices"}, (1 + RETURNS).pct_change()[1:]),
        (SWAPPABLE, "dayfirst", {"dayfirst": False}, [[0.1], [0.1]]),
        (SWAPPABLE, "dayfirst", {"dayfirst": True}, [[0.1], [100 / 121 - 1]]),
        ("A;B\n800;8\n1.000;8\n1.100;8\n", "decimal", {"decimal": ","}, [[0.25, 0], [0.1, 0]]),
    ],
    ids=range(8),
)
def test_what_is_unclear_is_refused_until_an_option_settles_it(
    saved, content, option, settled, expected
):
    with pytest.raises(pj.InputError, match=f"{option}="):
        pj.load_returns(saved(content))
    np.testing.assert_allclose(pj.load_returns(saved(content), **settled), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("2024-01-04", "2024-01-03"), "Row 4.*duplicate date 2024-01-03.*row 3"),
        (TEXT.replace("0700", "AAA"), "Row 1, column 4: duplicate name 'AAA'"),
        (TEXT.replace("62.44", "0"), "Row 4, column 'NA': 0 is not a positive"),
        (TEXT.replace("62.44", "-62.44"), "Row 4, column 'NA': -62.44"),
        ("Title\n\n" + TEXT.replace("62.44", "halted"), "Row 6, column 'NA': 'halted'"),
        (TEXT.replace("61.78", "1e999"), "Row 2, column 'NA': inf"),
        (TEXT.replace("62.44", "6,2,4"), "Row 4"),
        (TEXT.replace("62.44", "62.44%"), "Row 4, column 'NA'.*percent sign"),
        (TEXT.replace("62.44", '"62,44"'), "Row 4, column 'NA'.*decimal mark"),
        (TEXT.replace("2024-01-02", "2024-13-45"), "Row 2, column 'Date'"),
        (TEXT.replace("2024-01-02", "start"), "Row 2, column 'Date'"),
        (TEXT.replace("2024-02-12", "2024-02-31"), "Row 31, column 'Date'"),
        (TEXT.replace("2024-01-04", ""), "Row 4, column 'Date'.*missing"),
        (PRICES.to_csv(index=False).replace("61.78", "oops"), "Row 2, column 'NA': 'oops'"),
        (PRICES.to_csv(index=False).replace("216.86", "oops"), "Row 31, column '0700': 'oops'"),
        (PRICES.assign(NA=np.nan).to_csv(), "Column 'NA' is empty from row 2"),
        (PRICES.assign(NA=RETURNS["NA"]).to_csv(), "looks like prices, but 'NA'"),
        (PRICES[:2].to_csv(), "Rows 2 to 3 give 1 return .*at least two"),
        (PRICES[:1].to_csv(), "at least two"),
        (LONG.to_csv(index=False).replace("AAA", "aaa", 1), "gaps: 'aaa'"),
        (pd.concat([LONG, LONG[4:5]]).to_csv(index=False), "Row 92.*'NA', also in row 6"),
        (PRICES.T.to_csv(), "Transpose"),
        ("Date,AAA,NA,0700\n", "no rows of data"),
        ("", "empty"),
        (b"\x1f\x8b\x08\x00\x00\x00\x00\x00" + bytes(range(256)), "Cannot unpack"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04broken", "Excel"),
        (b"PAR1broken", "Parquet"),
        ('{"mean": [1]', "JSON"),
        (
            ",".join(f"A{i}" for i in range(10_001)) + ("\n" + "1.5," * 10_000 + "1.5") * 3,
            "limit is 10,000",
        ),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) and len(value) < 60 else "",
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(pj.InputError, match=message):
        pj.load(saved(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{TEXT}Average,1430.2,64.8,209.1\n", "Row 32.*footnote"),
        (TEXT.replace("2024-02-12", "2042-02-12"), "jump from 2024-02-09 to 2042-02-12"),
        (TEXT.replace("AAA,NA,0700", "Close,Open,SPY"), "one asset; 'SPY' was skipped"),
        (TEXT.replace("AAA", "Nestlé").encode("cp1252"), "'Nestlé'.*encoding="),
    ],
    ids=["total", "hole", "stranger", "code page"],
)
def test_doubts_are_voiced(saved, content, message):
    with pytest.warns(pj.DataWarning, match=message):
        pj.load(saved(content))


def test_an_accent_is_one_name_however_it_is_encoded(saved):
    text = LONG.to_csv(index=False).replace("AAA", "e\u0301", 1).replace("AAA", "\u00e9")
    assert_reads(saved(text), ("\u00e9", "NA", "0700"))


def test_a_named_encoding(saved):
    assert_reads(
        saved(TEXT.replace("AAA", "トヨタ").encode("cp932")),
        ("トヨタ", "NA", "0700"),
        encoding="cp932",
    )


def test_a_huge_file_is_refused_unread(saved):
    with saved("").open("wb") as sparse:
        sparse.truncate(2**32)
    with pytest.raises(pj.InputError, match="limit is 3 GiB"):
        pj.load(sparse.name)


def test_paths_that_are_no_file(tmp_path):
    for source, message in (
        (tmp_path, "folder with no CSV"),
        ("port9", "port0 to port5"),
        (PRICES, "from_prices"),
    ):
        with pytest.raises(pj.InputError, match=message):
            pj.load(source)
