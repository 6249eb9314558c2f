import click
import pytest

import popl_jax as pj
from popl_jax.cli import _popl


def test_no_option_has_a_rule_of_its_own():
    types = [option.type for command in _popl.commands.values() for option in command.params]
    assert not [kind for kind in types if kind in (click.FLOAT, click.INT)]


@pytest.mark.parametrize(
    ("line", "typed", "plain"),
    [
        ("stress port0 --count 20 --funding-rate", "4%", "0.04"),
        ("stress port0 --policy share:0.5 --count", "2e1", "20"),
        ("solve port0 --rate 0.04 --limit 1 --deposit-rate", "3%", "0.03"),
        ("solve port0 --alpha", "10%:30%:1e1", "0.1:0.3:10"),
        ("solve port0 --max-weight", "0.4,asset1=5%", "0.05,0.4,0.4,0.4"),
    ],
)
def test_every_spelling_of_a_number(popl, line, typed, plain):
    assert popl(f"{line} {typed} --format csv").out == popl(f"{line} {plain} --format csv").out


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("solve port0 --limit 1 --rate 0,05", "0.05"),
        ("solve port0 --alpha 0,01:0,4:5", "0.01"),
        ("solve port0 --max-weight asset1=0,05", "0.05"),
        ("stress port0 --funding-rate 4,5%", "4.5%"),
        ("stress port0 --policy fixed:0,1", "0.1"),
    ],
)
def test_a_decimal_comma_is_refused(popl, line, fix):
    assert f"decimal comma. Write {fix}" in popl(line, code=2).err


def test_a_list_that_may_be_a_decimal_comma_is_solved_and_doubted(popl):
    assert "read as 4 and 0.05" in popl("solve port0 --limit 1 --rate 4,5%").err
    assert "decimal comma" in popl("solve port0 --limit 1 --rate 0,1").err
    assert not popl("solve port0 --limit 0,2 --rate 0,0.05").err


@pytest.mark.parametrize("command", ["solve", "sweep", "roy --target 0.02"])
def test_half_a_loan_is_pointed_out(popl, command):
    assert "means no loan" in popl(f"{command} port0 --rate 0.03").err
    assert "a free loan" in popl(f"{command} port0 --limit 2").err
    assert not popl(f"{command} port0 --limit 2 --rate 0").err


def test_a_market_is_saved_as_what_its_name_says(popl, port0, tmp_path):
    import pandas as pd

    popl("market port0 -o m.xlsx")
    assert pd.read_excel("m.xlsx")["cov_asset2"].tolist() == pytest.approx(port0.cov[1])
    with pytest.warns(pj.DataWarning, match="will hold JSON"):
        port0.save(tmp_path / "m.parquet")
