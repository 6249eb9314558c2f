import re
import runpy

import pytest
from matplotlib import pyplot

from ..oracles import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def script(monkeypatch, tmp_path, capsys):
    """What a script prints. It runs in this process, which has traced its kernels already."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "experiments")
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "experiments" / name), run_name="__main__")
        pyplot.close("all")
        return capsys.readouterr().out

    return run


def test_the_paper_and_the_verdicts_in_the_docs(orlib, script, tmp_path):
    orlib("port1"), orlib("port2")
    printed = script("paper.py", "--output", tmp_path)
    assert {int(path.name[6:8]) for path in tmp_path.glob("figure*.png")} == set(range(1, 21))
    failed = re.findall(r"  (port.*?) +FAILS", printed)
    assert failed[:3] == ["port1, weekly", "port2, weekly", "port2, 26 weeks"]
    assert len(failed) == 3 + 5  # the claim about scaling fails on every market


def test_without_the_data_the_paper_does_port0_and_says_so(script, tmp_path, monkeypatch):
    monkeypatch.setenv("POPL_DATA_DIR", "")
    assert script("paper.py", "--output", tmp_path).count("Skipped") == 2
    assert len(list(tmp_path.glob("figure*.png"))) == 8


def test_the_promise_holds_on_a_public_history(public_file, script, tmp_path):
    history = public_file("DowJones.csv")
    printed = script("promise.py", history, "--cases", "104:1", "--output", "p.png")
    model, calibrated = map(int, re.findall(r"(\d) of 6", printed))
    assert (model < 3, calibrated >= 5, (tmp_path / "p.png").exists()) == (True, True, True)


def test_lending_values_hold_on_a_public_history(public_file, script):
    row = script("limits.py", public_file("DowJones.csv"), "--accounts", "50").splitlines()[-1]
    at_99, at_999, lent, loss, _, flat_loss, _ = map(float, re.findall(r"([\d.]+)(?:%| bp)", row))
    assert (at_99 <= 1, at_999 <= 0.1, lent >= 40, loss <= flat_loss / 2) == (True,) * 4


def test_the_manuals_comparison_of_lending_rules_is_the_one_printed(public_file, script):
    public_file("rf.csv")
    table = script("lending.py").partition("\n\n")[0]
    assert table and table in (ROOT / "docs" / "validation.md").read_text("utf-8")
