import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from .oracles import ROOT

pytestmark = pytest.mark.slow


def paper(folder, env):
    command = [sys.executable, ROOT / "experiments" / "paper.py", "--output", folder]
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def test_the_paper_and_the_verdicts_in_the_docs(orlib, tmp_path):
    orlib("port1"), orlib("port2")
    printed = paper(tmp_path, os.environ)
    assert {int(path.name[6:8]) for path in tmp_path.glob("figure*.png")} == set(range(1, 21))
    failed = re.findall(r"  (port.*?) +FAILS", printed)
    assert failed[:3] == ["port1, weekly", "port2, weekly", "port2, 26 weeks"]
    assert len(failed) == 3 + 5  # the claim about scaling fails on every market


def test_without_the_data_the_paper_does_port0_and_says_so(tmp_path):
    printed = paper(tmp_path, os.environ | {"POPL_DATA_DIR": ""})
    assert printed.count("Skipped") == 2
    assert len(list(tmp_path.glob("figure*.png"))) == 8


def test_the_promise_holds_on_a_public_history(tmp_path):
    folder = os.environ.get("POPL_DATA_DIR")
    if not (found := list(Path(folder).glob("**/DowJones.csv")) if folder else []):
        pytest.skip("needs DowJones.csv under POPL_DATA_DIR")
    line = [ROOT / "experiments" / "promise.py", found[0], "--cases", "104:1", "--output", "p.png"]
    printed = subprocess.check_output([sys.executable, *line], cwd=tmp_path, text=True)
    model, calibrated = map(int, re.findall(r"(\d) of 6", printed))
    assert (model < 3, calibrated >= 5, (tmp_path / "p.png").exists()) == (True, True, True)


def test_lending_values_hold_on_a_public_history(public_file):
    line = [ROOT / "experiments" / "limits.py", public_file("DowJones.csv"), "--accounts", "50"]
    row = subprocess.check_output([sys.executable, *line], text=True).splitlines()[-1]
    at_99, at_999, lent, loss, _, flat_loss, _ = map(float, re.findall(r"([\d.]+)(?:%| bp)", row))
    assert (at_99 <= 1, at_999 <= 0.1, lent >= 40, loss <= flat_loss / 2) == (True,) * 4


def test_the_manuals_comparison_of_lending_rules_is_the_one_printed(public_file):
    public_file("rf.csv")
    line = [sys.executable, ROOT / "experiments" / "lending.py"]
    table = subprocess.check_output(line, encoding="utf-8", env=os.environ | {"PYTHONUTF8": "1"})
    assert table.partition("\n\n")[0] in (ROOT / "docs" / "lending.md").read_text("utf-8")
