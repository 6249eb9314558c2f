"""The command as a process: its pipes, its encodings and its cache."""

import os
import subprocess
import sys

import pytest

import popl_jax as pj

pytestmark = pytest.mark.slow
POPL = [sys.executable, "-m", "popl_jax"]


@pytest.mark.parametrize("form", ["csv", "json"])
def test_a_closed_pipe_is_quiet_and_not_a_failed_proof(form):
    line = [*POPL, "sweep", "port0", "--alpha", "0.01:0.49:9999", "--format", form]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_names_that_the_terminal_cannot_spell(tmp_path, port0):
    def printed(names, *options):
        pj.Market(port0.mean, port0.cov, [*names, "c", "d"]).save(market := tmp_path / "m.json")
        env = os.environ | {"PYTHONIOENCODING": "cp1252"}
        line = [*POPL, "solve", market, *options]
        return subprocess.run(line, env=env, check=True, capture_output=True)

    assert b"\\u6771\\u4eac" in printed(["東京", "Łódź"]).stdout
    csv = printed(["東京", "Łódź"], "--format", "csv")
    assert ("weight_東京,weight_Łódź" in csv.stdout.decode(), b"UTF-8" in csv.stderr) == (
        True,
        True,
    )
    assert "weight_Nestlé" in printed(["Nestlé", "b"], "--format", "csv").stdout.decode("cp1252")


def test_compiled_code_is_kept_and_a_cut_file_is_replaced(tmp_path):
    env = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}

    def files_after_a_run():
        line, here = [*POPL, "solve", "port0"], env | {"POPL_CACHE_DIR": str(tmp_path)}
        assert subprocess.run(line, env=here, check=True, capture_output=True).stderr == b""
        return {path: path.stat() for path in sorted(tmp_path.glob("compiled/*-cache"))}

    cut, emptied = first = files_after_a_run()
    cut.write_bytes(cut.read_bytes()[:99])
    emptied.write_bytes(b"")
    mended = files_after_a_run()
    assert list(mended) == list(first)
    assert all(file.st_size > 99 for file in mended.values())
    times = [[file.st_mtime_ns for file in run.values()] for run in (mended, files_after_a_run())]
    assert times[0] == times[1]
