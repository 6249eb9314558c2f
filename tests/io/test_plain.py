"""The quick readers must give what the careful one does: values, warnings and errors."""

import warnings

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax._io.formats import text
from popl_jax._io.history import number_parsing

CELLS = [
    "", "NA", "nan", "NAN", "inf", "1e999", "-99.99", "0", "-3.5", " 101.5", "101.5 ", "+101.5",
    "101.", ".5", "1.2.3", "1-2", "0x10", "1_000", "5%", "$101", '"101.5"', '"1,015.5"', '"101,5"',
    "C", "1e2", "#DIV/0!", "'101.5", "１０１", "101.5,7", '"101', "2020-01-01", "9999",
]  # fmt: skip
LINES = {
    "a title": lambda lines: ["Prices", *lines],
    "a total": lambda lines: [*lines, "Total" + ",1.5" * 70],
    "a blank line": lambda lines: [*lines[:9], "", *lines[9:]],
    "a row of units": lambda lines: [lines[0], "Date" + ",USD" * 70, *lines[1:]],
    "a repeated day": lambda lines: [*lines, lines[-1]],
    "an empty last day": lambda lines: [*lines, "2021-01-01" + "," * 70],
    "no such day": lambda lines: [*lines, "2020-02-31" + lines[-1][10:]],
    "newest first": lambda lines: [lines[0], *lines[:0:-1]],
    "no header": lambda lines: lines[1:],
    "no title for the dates": lambda lines: [lines[0][4:], *lines[1:]],
    "a repeated name": lambda lines: [lines[0].replace("S69", "S1"), *lines[1:]],
    "a year": lambda lines: [lines[0] + ",Y", *(x + ",2020" for x in lines[1:])],
    "the date again": lambda lines: [
        lines[0] + ",D", *(x + "," + x[:10].replace("-", "") for x in lines[1:])
    ],
    "quoted": lambda lines: ['"' + x.replace(",", '","') + '"' for x in lines],
}  # fmt: skip


def outcome(path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = pj.load_returns(path)
            found = found.to_numpy().tobytes(), list(found.columns), list(found.index), found.attrs
        except pj.InputError as error:
            found = str(error)
    return found, [str(x.message) for x in caught]


@pytest.mark.parametrize("change", [None, *CELLS, *LINES])
def test_the_quick_readers_agree_with_the_careful_one(change, tmp_path, monkeypatch):
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (40, 70)).cumsum(axis=0))
    frame = pd.DataFrame(prices.round(4), pd.bdate_range("2020-01-01", periods=40, name="Date"))
    lines = frame.add_prefix("S").to_csv().splitlines()
    if change in LINES:
        lines = LINES[change](lines)
    elif change is not None:
        (cells := lines[20].split(","))[65] = change
        lines[20] = ",".join(cells)
    (path := tmp_path / "prices.csv").write_text("\n".join(lines) + "\n", "utf-8")
    if change is None:
        with monkeypatch.context() as patch:
            patch.delattr(text, "cells")
            np.testing.assert_allclose(pj.load_returns(path), frame.pct_change()[1:], atol=1e-15)
    quick = outcome(path)
    monkeypatch.setattr(text, "plain_columns", lambda *_: None)
    middle = outcome(path)
    monkeypatch.setattr(text, "_if_regular", lambda *_: None)
    monkeypatch.setattr(number_parsing, "_unusual", lambda cells: np.arange(len(cells)))
    assert quick == middle == outcome(path)
