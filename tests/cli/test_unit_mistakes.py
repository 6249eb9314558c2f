"""Slips of unit are pointed out, and their mends are followed. Every count has a limit."""

import re

import pytest

import popl_jax as pj
from popl_jax.cli import _popl
from popl_jax.cli._numbers import Whole

from ..oracles import DATA

pytestmark = pytest.mark.filterwarnings("always::popl_jax.DataWarning")


@pytest.mark.parametrize(
    "typed", ["50,000", "$50,000.00", "50'000", "50 000", "50.000,00 €", "5e4", "50000"]
)
def test_money_takes_thousands_separators(popl, typed):
    result = popl("solve port0 --format csv --capital", typed)
    assert (result.table()["capital"][0], result.err) == (50_000, "")


def test_a_comma_elsewhere_is_never_repaired_into_a_thousandth(popl):
    assert "read as 50. For thousands, write 50000" in popl("solve port0 --capital 50.000").err
    assert "Write 50000, or 50 if" in popl("solve port0 --limit 50,000", code=2).err
    assert "1,000 scenarios" in popl("stress port0 --count 1,000 --rate 3%").out


@pytest.mark.parametrize(
    ("slip", "said", "mended"),
    [
        ("1y --rate 5% --limit 50000", "50,000 times own capital", "1y --rate 5% --limit 1"),
        ("1y --rate 5% --limit 50", "write 0.5", "1y --rate 5% --limit 0.5"),
        ("1y --limit 1 --rate 6.5", "is 650%.*6.5% in", "1y --limit 1 --rate 6.5%"),
        ("1w --limit 1 --rate 6.5", "is 650%.*6.5%/y in", "1w --limit 1 --rate 6.5%/y"),
        ("1w --limit 1 --rate 6.5/y", "is 650%.*6.5%/y in", "1w --limit 1 --rate 6.5%/y"),
        ("5y --limit 1 --rate 6.5%", "1.3% a year.*write .6.5%/y", "5y --limit 1 --rate 6.5%/y"),
        ("2y --limit 1 --rate 6.5%", "3.2% a year", "5y --limit 1 --rate 1.3%/y"),
        ("3m --limit 1 --rate 6.5%", "26.0% a year", "3m --limit 1 --rate 6.5%/y"),
        ("1y --max-weight 20", "caps nothing", "1y --max-share 20%"),
    ],
)
def test_a_slip_of_unit(popl, slip, said, mended):
    line = "sweep made-up-prices --alpha 0.45 --horizon"
    (warning,) = re.findall("warning: .*", popl(f"{line} {slip}").err)
    assert re.search(said, warning)
    assert "warning" not in popl(f"{line} {mended}").err


def test_the_library_doubts_them_too():
    year = pj.load("made-up-prices", horizon="1y")
    for said, call in {
        "50,000 times": lambda: pj.decide_rate(year, 0.3, limit=50_000),
        "650%": lambda: pj.solve(year, 0.3, 6.5, 1),
        "1.3% a year": lambda: pj.solve(year.scaled("5y"), 0.3, 0.065, 1),
    }.items():
        with pytest.warns(pj.DataWarning, match=said):
            call()


COUNTS = [
    f"{name} {option.opts[0]}"
    for name, command in _popl.commands.items()
    for option in command.params
    if isinstance(option.type, Whole) and "seed" not in option.name
]


@pytest.mark.parametrize("count", COUNTS)
def test_no_count_ends_in_a_traceback(popl, count):
    command, flag = count.split()
    needs = {"--block": "--history" * (command == "simulate")}.get(flag, "")
    needs += " --target 0 --horizon 1y" * (command == "mean-cvar")
    needs += " --book made-up-book" * (count == "report --paths")
    command += " made-up-book" * (command == "book")
    error = popl(f"{command} made-up-prices {needs} {flag} 1e30", code=2).err
    assert "the limit is" in error
    assert "--store" not in error


@pytest.mark.parametrize(
    "line", ["simulate port0 --steps 1e9", "plan port0 --periods 1e8", "stress port0 --count 2e9"]
)
def test_a_huge_count_is_refused_at_once(popl, line):
    assert "is too many; the limit is" in popl(line, code=2).err


def test_too_many_groups(popl, tmp_path):
    rows = "".join(f"g{i},asset1,0,1\n" for i in range(200_000))
    (tmp_path / "g.csv").write_text(f"group,assets,min,max\n{rows}")
    assert "the limit is 10,000" in popl("solve port0 --groups g.csv", code=2).err


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_only_a_command_with_a_store_speaks_of_one(popl, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(pj, "plan", fail)
    monkeypatch.setattr(pj, "sweep", fail)
    code = 2 if error is MemoryError else 130
    assert "--store" not in popl("plan port0", code=code).err
    assert "--store" in popl("sweep port0 --store s", code=code).err


def test_a_share_that_is_too_dear_is_named(popl):
    said = popl("solve --capital 5000", DATA / "ordinary" / "dear_share.csv").err
    assert re.search(r"not bought.*'DEAR' \(2,4\d\d\.\d\d, at", said)
