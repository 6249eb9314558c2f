import io
import json
import re
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax.cli import _popl, _writers, main

from ..oracles import DATA

PRICES = DATA / "files" / "prices.csv"


def test_csv_holds_the_librarys_numbers(popl, port0):
    expected = pj.sweep(port0.scaled(2), [0.1, 0.2, 0.3], 0.03, [2, 3], weights=True)
    for command in ("solve", "sweep --weights"):
        table = popl(
            f"{command} port0 --alpha 0.1:0.3:3 --rate 3% --limit 2,3 --horizon 2 --format csv"
        ).table()
        np.testing.assert_allclose(table["gamma"], expected["gamma"].values.ravel())
        np.testing.assert_allclose(
            table.filter(like="weight_"), expected["weights"].values.reshape(6, 4)
        )
        assert table["limit"].tolist() == [2, 3] * 3


def test_tables_are_short(popl):
    assert "asset4 100.0%\n" in popl("solve port0 --alpha 0.498,0.499").out
    large = popl("sweep port0 --alpha 0.01:0.49:100 --rate 0:0.05:100").out
    assert len(large.splitlines()) < 15
    assert "10,000 of 10,000 certified" in large


def test_json_is_strict_and_a_missing_rate_is_explained(popl):
    result = popl("rate port0 --alpha 0.001,0.3 --format json")
    rows = json.loads(result.out, parse_constant=pytest.fail)
    assert [row["rate"] for row in rows] == [None, pytest.approx(0.0225108)]
    assert "one exists for alpha above 0.01" in result.err


@pytest.mark.slow
def test_constraints_and_models(popl, port0):
    line = "solve port0 --alpha 0.1 --rate 0.03 --deposit-rate 0.02 --max-weight asset1=0.1"
    row = popl(f"{line} --format csv").table().iloc[0]
    assert (row["weight_asset1"], row["loan"] < 0) == (pytest.approx(0.1), True)
    for line, expected in {
        "markowitz port0 --target 0.07": pj.markowitz(port0, 0.07),
        "roy port0 --target 0.05 --rate 0.01 --limit 1": pj.roy(port0, 0.05, 0.01, 1),
        "mean-variance port0 --risk-aversion 0.5": pj.mean_variance(port0, 0.5),
    }.items():
        assert popl(f"{line} --format csv").table()["volatility"][0] == pytest.approx(
            expected.volatility
        )
    assert "up to 0.08" in popl("markowitz port0 --target 0.5", code=1).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve port0 --alpha 0.95", "0.05?"),
        (f"solve {PRICES} --alpha 5", "0.05?"),
        ("sweep port0 --alpha 0.1:0.2", "start:stop:count"),
        ("sweep port0 --alpha 0.1:0.2:9999999999999", "memory"),
        ("sweep port0 --rate nan", "nan"),
        ("sweep port0 --limit -1", "negative"),
        ("sweep port0 --horizon 0", "horizon"),
        ("sweep port0 --method best", "barrier"),
        ("sweep port0 --max-weight a,b", "AAA=0.1"),
        ("sweep port0 --output nowhere/out.csv", "create the folder"),
        ("sweep port0 --output out.doc", ".parquet"),
        ("sweep port0 --output out.csv --format json", "does not match"),
        ("sweep port0 --plot out.csv", ".png"),
        (f"sweep {PRICES} --output {PRICES}", "is the input"),
        ("sweep missing.csv", "no such file"),
        ("rate port0 --shrinkage", "needs a history"),
        ("stress port0 --policy cheap", "max-profit"),
        ("stress port0 --scenarios bootstrap", "history"),
        ("stress port0 --scenarios shocks --block 3", "--block"),
        ("backtest port0", "history"),
        ("sweep", "MARKET"),
        ("swep port0", "swep"),
    ],
)
def test_bad_input_gets_one_line_and_code_2(popl, line, message):
    result = popl(line, code=2)
    assert (result.out, result.err.count("\n")) == ("", 1)
    assert message in result.err


def test_an_uncertified_result_is_written_and_then_fails(popl):
    assert (
        "not certified" in popl("sweep port0 --method barrier --tol 1e-30 -o out.csv", code=1).err
    )
    assert not pd.read_csv("out.csv")["converged"].all()


def test_it_says_what_it_read_and_doubts_the_units(popl):
    said = popl("sweep --rate 0,0.03 --limit 2", PRICES).err
    assert (
        "3 assets ('AAA', 'NA', '0700'), 29 periods, 2024-01-03 to 2024-02-12, daily, from prices"
        in said
    )
    assert "--horizon" in said
    assert "yearly" not in popl("sweep --rate 0,0.03 --horizon 252", PRICES).err


def test_names_stay_text(popl):
    names = ["=SUM(A1)", "<b>", "$A$", "0700"]
    pj.Market(pj.load("port0").mean, pj.load("port0").cov, names).save("odd.json")
    for ending in ("csv", "tsv", "xlsx", "parquet", "json"):
        popl(f"sweep odd.json --weights -o out.{ending}")
    titles = [f"weight_{name}" for name in names]
    for table in (
        pd.read_csv("out.csv"),
        pd.read_table("out.tsv"),
        pd.read_excel("out.xlsx"),
        pd.read_parquet("out.parquet"),
        pd.read_json("out.json"),
    ):
        assert (list(table)[-4:], len(table)) == (titles, 9)
    assert "<b>" not in pj.sweep(pj.load("odd.json"), 0.1, weights=True)._repr_html_()

    _writers.stream([cells := pd.DataFrame({"policy": names})], text := io.StringIO(), "csv")
    assert text.getvalue().split() == ["policy", "'=SUM(A1)", *names[1:]]
    _writers.write([cells], "cells.xlsx", "xlsx")
    column = openpyxl.load_workbook("cells.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in column] == [(name, "s") for name in names]


def test_a_failed_write_leaves_the_older_file(popl, tmp_path, monkeypatch):
    (old := tmp_path / "out.csv").write_text("older")

    def half_written(blocks, file, form):
        file.write("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(_writers, "stream", half_written)
    assert "No space" in popl("sweep port0 -o out.csv", code=2).err
    assert (old.read_text(), list(tmp_path.iterdir())) == ("older", [old])


@pytest.mark.parametrize(
    "line",
    [
        "sweep port0 --rate 0:0.06:6 --limit 2 --weights",
        "sweep port0 --rate 0.02:0.06:6 --limit 0,2 --max-weight 0.8 --deposit-rate 0.02",
        "sweep port0 --alpha 0.1",
        "rate port0 --alpha 0.001",
        "stress port0",
        "stress port0 --scenarios shocks --rate 0.01 --policy table:0.2=0.01 --tail-df 4",
        f"stress {PRICES} --horizon 20 --block 3 --count 50",
        f"stress {PRICES} --scenarios rolling --store store",
        f"backtest {PRICES} --window 10 --limit 1,2",
    ],
    ids=range(9),
)
@pytest.mark.slow
def test_commands_write_a_table_and_a_figure(popl, tmp_path, line):
    assert popl(f"{line} --output out.json --plot out.png").out
    assert json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_full_exports_every_row(popl):
    assert len(popl("stress port0 --count 7 --policy share:0.5 --full --format csv").table()) == 63
    rows = json.loads(popl("backtest --window 20 --alpha 0.4 --full --format json", PRICES).out)
    assert (len(rows), rows[-1]["period"][:10]) == (9, "2024-02-12")


def test_a_market_is_saved(popl):
    assert "0700" in popl("market -o saved.json", PRICES).out
    np.testing.assert_array_equal(pj.load("saved.json").cov, pj.load(PRICES).cov)


def test_help_needs_no_jax():
    code = (
        "import sys; from popl_jax.cli import main, _popl\n"
        "assert not any(main([*c, '--help']) for c in [[], *([n] for n in _popl.commands)])\n"
        "assert not {'jax', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.slow
def test_a_rate_for_a_stated_market_needs_neither_pandas_nor_scipy():
    code = (
        "import sys; from popl_jax.cli import main; assert main(['rate', 'port0']) == 0\n"
        "assert not {'pandas', 'xarray', 'scipy.linalg', 'scipy.special'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_views(popl, port0):
    line = "solve port0 --alpha 0.2 --view asset1=8% --view asset3-asset4=0.02 --format csv"
    market = port0.with_views({"asset1": 0.08, ("asset3", "asset4"): 0.02}, [0.3, 0.8])
    found = popl(f"{line} --view-confidence 0.3,0.8").table()
    assert found["gamma"][0] == pytest.approx(float(pj.solve(market, 0.2).gamma))
    yearly = "market made-up-prices --horizon 3m -o m.json --view-confidence 1 --view"
    popl(yearly, "made-up tech-made-up gold=4%/y")
    assert np.subtract(*pj.load("m.json").mean[[-1, 1]]) == pytest.approx(0.01)
    assert (
        "no history"
        in popl("solve made-up-prices --calibrate --view", "made-up gold=0", code=2).err
    )


def test_help_lists_each_command_once_under_who_asks_and_whole(popl):
    said = popl("--help").out
    assert re.findall(r"^For an? (\w+):$", said, re.MULTILINE) == [
        "lender",
        "investor",
        "researcher",
    ]
    for name, command in _popl.commands.items():
        summary = " ".join(command.help.partition("\n\n")[0].split())
        assert " ".join(said.split()).count(f" {name} {summary}") == 1


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Use horizon='1y'.", "Use horizon='1y' (--horizon 1y)."),
        ("Pass shrinkage=True, or", "Pass shrinkage=True (--shrinkage), or"),
        ("Use max_share= instead.", "Use max_share= (--max-share) instead."),
        ("Use horizon=252 if daily.", "Use horizon=252 (--horizon 252) if daily."),
        ("Use horizon= (--horizon).", "Use horizon= (--horizon)."),
        ("Use store= and a folder.", "Use store= and a folder."),  # solve has no such flag
    ],
)
def test_the_command_adds_its_flags_to_the_librarys_hints(message, shown, monkeypatch, capsys):
    def refuse(*_, **__):
        raise pj.InputError(message)

    monkeypatch.setattr(pj, "solve", refuse)
    assert main(["solve", "port0", "--alpha", "0.3"]) == 2
    assert capsys.readouterr().err.endswith(f"popl: error: {shown}\n")


@pytest.mark.slow
def test_bench_checks_each_answer_against_the_cpu(monkeypatch, capsys):
    from popl_jax._report import machine

    monkeypatch.setattr(machine, "_ASSETS", 6)
    assert main(["bench", "--size", "0.001"]) == 0
    table = capsys.readouterr().out
    assert (table.count("reference"), table.count(", ok"), pj.__version__ in table) == (3, 2, True)
    monkeypatch.setitem(machine._ALLOWED, "float32", 1e-12)
    assert main(["bench", "--size", "0.001"]) == 1
    assert capsys.readouterr().out.count("TOO LARGE") == 2
