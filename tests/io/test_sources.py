"""Archives, folders, stacked tables, workbooks, typed markets and other libraries' frames."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import popl_jax as pj
from popl_jax._io.formats import limits
from popl_jax.cli import main

from ..oracles import DATA
from .test_misreads import PRICES, RETURNS, assert_returns

pytestmark = pytest.mark.filterwarnings("error::popl_jax.DataWarning")


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return data.getvalue()


def test_one_ticker_a_file(saved, tmp_path):
    files = {f"{name}.csv": PRICES[name].rename("Value").to_csv() for name in PRICES}
    paths = [saved(text, f"folder/{name}") for name, text in files.items()]
    saved("Notes", "folder/README.txt")
    archive = saved(zipped(files | {"__MACOSX/._A.csv": "\0"}), "all.zip")
    for source in (paths, tmp_path / "folder", archive):
        found = pj.load_returns(source)
        assert list(found) == ["A", "B"]
        assert_returns(found, PRICES)
        assert_returns(pj.load_returns(source, exclude="A"), PRICES["B"])
    assert main(["market", *map(str, paths)]) == 0
    saved(files["A.csv"].replace(str(PRICES["A"].iloc[3]), "0"), "folder/A.csv")
    with pytest.raises(pj.InputError, match=r"A: Row 5.*not a positive price"):
        pj.load(paths)


def test_the_size_limit_holds_once_unpacked(saved, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10**5)
    for packed in (gzip.compress(b"1\n" * 10**5), zipped({"a.csv": "1\n" * 10**5})):
        with pytest.raises(pj.InputError, match="Unpacked"):
            pj.load(saved(packed))


def test_another_of_stacked_tables():
    path = DATA / "misread" / "french_two_tables.csv"
    with pytest.warns(pj.DataWarning, match=r"2 \('By year'\).*table="):
        pj.load(path, percent=True)
    for table in (2, "year"):
        found = pj.load_returns(path, percent=True, table=table)
        np.testing.assert_allclose(found["Farms"], [0.1626, -0.0789])
    with pytest.raises(pj.InputError, match="no table 3"):
        pj.load(path, table=3)


@pytest.mark.parametrize("change", [(",", " "), ("Farms,Mills", "<= 0,Lo 30")])
def test_frenchs_other_spellings(saved, change):
    text = (DATA / "misread" / "french_two_tables.csv").read_text()
    found = pj.load_returns(saved(text.replace(*change)), percent=True, table=1)
    assert (found.shape, found["Ports"].iloc[0]) == ((24, 3), pytest.approx(0.0576))


def test_bloombergs_dates_for_each_asset(saved):
    a, b = PRICES["A"].reset_index(), PRICES["B"][2:].reset_index()
    body = pd.concat([a, a.iloc[:, :1].map(lambda _: ""), b], axis=1).to_csv(
        header=False, index=False
    )
    text = "A US Equity,,,B US Equity,\nDate,PX_LAST,,Date,PX_LAST\n" + body
    with pytest.warns(pj.DataWarning, match="Dropped 2"):
        found = pj.load_returns(saved(text))
    assert list(found) == ["A US Equity", "B US Equity"]
    assert_returns(found, PRICES[2:])


def test_choosing_assets(saved, port0):
    wide, long = PRICES.assign(note="ok"), PRICES.rename_axis(columns="ticker").stack()
    assert_returns(pj.load_returns(saved(wide.to_csv()), exclude=["note"]), PRICES)
    for text in (wide.to_csv(), long.rename("close").to_csv()):
        assert_returns(pj.load_returns(saved(text), columns=["B", "A"]), PRICES[["B", "A"]])
        with pytest.raises(pj.InputError, match="no 'Z' to choose"):
            pj.load(saved(text), columns=["A", "Z"])
    part = pj.load("port0", columns=["asset3", "asset1"])
    np.testing.assert_array_equal(part.cov, port0.cov[np.ix_([2, 0], [2, 0])])


TYPED = {
    "correlations": "asset,Expected return,Volatility,a,b,c\n"
        "a,3%,5%,1,0.2,-0.1\nb,8%,20%,0.2,1,0\nc,5%,10%,-0.1,0,1",
    "a triangle": ",a,b,c,sd,mean\na,1,,,0.05,0.03\nb,0.2,1,,0.2,0.08\nc,-0.1,0,1,0.1,0.05",
    "rows": ",a,b,c\nmean,.03,.08,.05\nvol,.05,.2,.1\na,1,.2,-.1\nb,,1,0\nc,,,1",
    "shuffled": ",mu,c,a,b\na,.03,-.0005,.0025,.002\nb,.08,0,.002,.04\nc,.05,.01,-.0005,0",
}  # fmt: skip


@pytest.mark.parametrize("layout", TYPED)
def test_a_typed_market(saved, layout):
    market = pj.load(saved(TYPED[layout]))
    assert (market.names, market.mean.tolist()) == (list("abc"), [0.03, 0.08, 0.05])
    np.testing.assert_allclose(
        market.cov, [[25e-4, 2e-3, -5e-4], [2e-3, 0.04, 0], [-5e-4, 0, 0.01]]
    )


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_the_table_that_the_command_saves_reads_back(tmp_path, port0, ending):
    pj.Market(port0.mean, port0.cov, ["0700", "NA", "mean", "日本"]).save(tmp_path / "m.json")
    assert main(["market", str(tmp_path / "m.json"), "-o", str(tmp_path / f"m.{ending}")]) == 0
    back = pj.load(tmp_path / f"m.{ending}")
    assert (back.names, back.mean.tolist()) == (["0700", "NA", "mean", "日本"], port0.mean.tolist())
    np.testing.assert_allclose(back.cov, port0.cov, rtol=1e-15)


def test_a_total_row_is_no_asset(saved):
    with pytest.warns(pj.DataWarning, match="footnote"):
        assert len(pj.load(saved(TYPED["shuffled"] + "\nTotal,.16,.009,.004,.042"))) == 3


def test_the_nearest_valid_matrix_is_highams(saved):
    path = saved(",mean,vol,a,b,c\na,.1,1,1,1,0\nb,.1,1,1,1,1\nc,.1,1,0,1,1")
    with pytest.raises(pj.InputError, match="nearest_valid=True"):
        pj.load(path)
    with pytest.warns(pj.DataWarning, match="moved by at most 0.24"):
        cov = pj.load(path, nearest_valid=True).cov
    np.testing.assert_allclose(cov[0], [1, 0.7607, 0.1573], atol=1e-4)  # his section 4


def workbook(tmp_path, change):
    PRICES.to_excel(path := tmp_path / "book.xlsx", sheet_name="Prices")
    change(book := openpyxl.load_workbook(path))
    book.save(path)
    return path


def test_a_formatted_empty_cell_and_a_hidden_sheet_count_for_nothing(tmp_path):
    def change(book):
        book["Prices"]["XFD900000"].number_format = "0.00"
        hidden = book.create_sheet("Old", 0)
        hidden.sheet_state, book.active = "hidden", 1
        for row in range(9):
            hidden.append([row + 1.5, 2])

    assert_returns(pj.load_returns(workbook(tmp_path, change)), PRICES)


def test_workbooks_that_are_refused(tmp_path):
    def widen(book):
        for row in range(1, 4):
            for column in range(4, 10_100):
                book["Prices"].cell(row, column, 1.5)

    with pytest.raises(pj.InputError, match=r"Cell B9.*formula with no stored value"):
        pj.load(workbook(tmp_path, lambda book: book["Prices"].cell(9, 2, "=B8*1.01")))
    with pytest.raises(pj.InputError, match="limit is 10,000"):
        pj.load(workbook(tmp_path, widen))


FLAT = PRICES[::-1].reset_index()
FRAMES = {
    "polars": lambda: pl.DataFrame({k: x.to_numpy() for k, x in FLAT.items()}),
    "polars dates, lazy": lambda: FRAMES["polars"]().lazy().with_columns(pl.col("Date").dt.date()),
    "arrow": lambda: pa.Table.from_pandas(FLAT),
    "xarray": lambda: xr.DataArray(PRICES.rename_axis(columns="asset")).T,
    "dataset": PRICES.to_xarray,
}


@pytest.mark.parametrize("library", FRAMES)
def test_any_frame_keeps_its_names_and_dates(library):
    market = pj.Market.from_prices(FRAMES[library]())
    assert (market.names, market.periods_per_year) == (["A", "B"], 252)
    np.testing.assert_allclose(market.mean, RETURNS.mean())


def test_means_in_any_shape_and_xarray_by_label():
    mean, cov = RETURNS.mean(), RETURNS.cov()
    turned = xr.DataArray(cov.iloc[::-1, ::-1], dims=("i", "j"))
    for given in (xr.DataArray(mean), mean.to_frame(), mean.to_frame().T, pl.DataFrame(dict(mean))):
        np.testing.assert_array_equal(pj.Market(given, turned).cov, cov)
    np.testing.assert_array_equal(pj.Market([mean.tolist()], cov.values).mean, mean)
    stack = pj.Scenarios(xr.DataArray(mean), xr.concat([turned, turned], "scenario"))
    np.testing.assert_array_equal(stack[1].cov, cov)
    assert pj.Market.from_returns(PRICES.pct_change()).observations == 59
