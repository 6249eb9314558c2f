import openpyxl
import pytest

import popl_jax as pj


@pytest.mark.parametrize(
    "line",
    [
        "solve port0 --alpha 0.1,0.2 --rate 3% --limit 2",
        "solve made-up-prices --alpha 0.1,0.2 --rate 0.0001,0.00011 --limit 2 --max-assets 6,7",
        "rate port0 --funding-rate 1%",
        "sweep port0 --rate 0:0.05:100",
        "stress port0 --count 50 --by alpha",
    ],
)
def test_tables_fit_the_terminal(popl, monkeypatch, line):
    monkeypatch.setenv("COLUMNS", "72")
    text = popl(line).out
    assert max(map(len, text.splitlines())) <= 72
    assert "/period" in text or "/week" in text


def test_one_point_lists_every_holding_in_its_unit_of_time(popl):
    best = pj.solve(pj.load("made-up-prices", horizon="3m"), 0.05)
    text = " ".join(popl("solve made-up-prices --horizon 3m").out.split())
    held = [f"{name} {x:.2%}" for name, x in zip(best.names, best.weights, strict=True) if x > 1e-3]
    assert len(held) > 4
    assert all(words in text for words in [*held, "/quarter", f"{best.gamma:.2%}"])


def test_stress_by_alpha(popl, port0):
    table = popl(
        "stress port0 --count 50 --alpha 0.1,0.3 --policy share:0.5 --by alpha --format csv"
    )
    assert table.table()["rate"].tolist() == pytest.approx(pj.solve(port0, [0.1, 0.3]).gamma / 2)


def test_a_workbook_keeps_fractions_shows_percentages_and_records_its_inputs(popl, port0):
    popl(line := "solve port0 --alpha 0.2 -o out.xlsx")
    book = openpyxl.load_workbook("out.xlsx")
    gamma = next(column[1] for column in book.active.columns if column[0].value == "gamma")
    assert (gamma.value, gamma.number_format) == (
        pytest.approx(pj.solve(port0, 0.2).gamma),
        "0.000%",
    )
    inputs = dict(book["inputs"].values)
    assert (inputs["command"], inputs["--limit (default)"]) == (f"popl {line}", "0")


def test_every_block_of_a_wide_table_tells_its_rows_apart(popl, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = popl("rate port0 --alpha 0.3 --share 0.2,0.5 --limit 1,2 --funding-rate 1%,2%").out
    blocks = [block.splitlines()[-8:] for block in text.strip().split("\n\n")]
    keys = [[tuple(row.split()[:4]) for row in block] for block in blocks]
    assert len(keys) > 1
    assert all(each == keys[0] and len(set(each)) == 8 for each in keys)
