"""A store that was copied in part, or has two writers, never gives a wrong number."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import popl_jax as pj
from popl_jax._engine.jobs import runner

from ..oracles import DATA, ROOT
from . import jobs

HARMS = {
    "lost": Path.unlink,
    "emptied": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-3]),
    "half zeros": lambda file: file.write_bytes(
        (data := file.read_bytes())[: len(data) // 2].ljust(len(data), b"\0")
    ),
}


@pytest.fixture
def computed(monkeypatch):
    chunks, compute = [], runner.compute
    monkeypatch.setattr(runner, "compute", lambda *args: chunks.append(args[1]) or compute(*args))
    return chunks


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    ("file", "chunks"),
    [("gamma/1.0.0", 1), ("converged/0.0.0", 1), (".popl/done/1.0.0", 1), ("alpha/0", 0)],
)
def test_damage_is_refused_unreadable_and_repaired(harm, file, chunks, tmp_path, computed):
    whole = jobs.sweep(store=tmp_path, chunk_size=50).load()
    HARMS[harm](tmp_path / file)
    with pytest.raises(pj.InputError, match=f"damaged: '{file}'.*run the same job"):
        pj.open_store(tmp_path)
    name = file.split("/")[0]
    if name in whole.variables and harm == "lost":
        values = xr.open_zarr(tmp_path)[name].values
        assert not values[0].any() if name == "converged" else np.isnan(values[-1]).all()
    elif name in whole.variables:
        with pytest.raises((RuntimeError, ValueError)):
            xr.open_zarr(tmp_path).load()
    computed.clear()
    xr.testing.assert_identical(jobs.sweep(store=tmp_path), whole)
    assert len(computed) == chunks


@pytest.mark.parametrize("file", [".zmetadata", ".zgroup", ".zattrs", "gap/.zarray", "gap", "rate"])
def test_lost_metadata_and_folders_are_laid_again(file, tmp_path):
    whole = jobs.small_stress(store=tmp_path).load()
    shutil.rmtree(lost) if (lost := tmp_path / file).is_dir() else lost.unlink()
    with pytest.raises(pj.InputError, match="same job again"):
        pj.open_store(tmp_path)
    xr.testing.assert_identical(jobs.small_stress(store=tmp_path), whole)


def test_a_rerun_finds_one_flipped_bit(tmp_path):
    whole = jobs.sweep(store=tmp_path, chunk_size=100).load()
    data = bytearray((file := tmp_path / "weights" / "0.0.0.0").read_bytes())
    data[100] ^= 1
    file.write_bytes(data)
    with pytest.raises(RuntimeError):
        pj.open_store(tmp_path).load()
    xr.testing.assert_identical(jobs.sweep(store=tmp_path), whole)


@pytest.mark.parametrize("harm", ["lost", "emptied", "cut"])
@pytest.mark.parametrize(
    ("fixture", "job", "file"),
    [("store-v1", jobs.small_sweep, "gamma/1.0.0"), ("stress-v1", jobs.small_stress, "loan/0.0.0")],
)
def test_version_1_gets_the_checks_that_it_allows(harm, fixture, job, file, tmp_path):
    shutil.copytree(DATA / fixture, store := tmp_path / "store")
    HARMS[harm](store / file)
    with pytest.raises(pj.InputError, match="damaged"):
        pj.open_store(store)
    xr.testing.assert_allclose(job(store=store), pj.open_store(DATA / fixture), atol=1e-12)


STUCK = """
import sys
from popl_jax._engine.jobs import runner
from tests.engine import jobs
runner.compute = lambda *_: (print("writing", flush=True), sys.stdin.read())
jobs.sweep(store=sys.argv[1])
"""


def assert_a_writer_blocks_until_killed(script, store):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, store], cwd=ROOT, **pipes) as first:
        try:
            assert first.stdout.readline() == "writing\n"
            with pytest.raises(pj.InputError, match="Another run is writing"):
                jobs.sweep(store=store)
        finally:
            first.kill()
    xr.testing.assert_equal(jobs.sweep(store=store), jobs.sweep())


@pytest.mark.slow
def test_a_second_writer_is_told_until_the_first_dies(tmp_path):
    assert_a_writer_blocks_until_killed(STUCK, tmp_path)


@pytest.mark.parametrize("url", ["s3://bucket/x", Path("s3://bucket/x"), Path("zip::gs://b/x")])
def test_a_url_is_no_folder(url, port0, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for use in (lambda url: jobs.sweep(store=url), pj.open_store, port0.save, pj.load):
        with pytest.raises(pj.InputError, match="is a URL"):
            use(url)
    assert not list(tmp_path.iterdir())


def test_a_name_with_colons(tmp_path):
    whole = jobs.small_sweep(store=tmp_path / "x::y" / "a::b.zarr")
    xr.testing.assert_equal(pj.open_store(tmp_path / "x::y" / "a::b.zarr"), whole)
    xr.testing.assert_equal(whole, jobs.small_sweep())


NO_FLOCK = "import fcntl\ndef refuse(*_): raise OSError(38, 'no locks')\nfcntl.flock = refuse\n"


@pytest.mark.slow
def test_with_no_locks_a_dead_writer_blocks_no_one(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setitem(sys.modules, "filelock", None)
    assert_a_writer_blocks_until_killed(NO_FLOCK + STUCK, tmp_path)
    (claim := tmp_path / ".popl" / "writer").write_text('{"host": "elsewhere", "pid": 1}')
    (tmp_path / ".zgroup").unlink()
    with pytest.raises(pj.InputError, match="died on another machine"):
        jobs.sweep(store=tmp_path)
    os.utime(claim, (0, 0))
    xr.testing.assert_equal(jobs.sweep(store=tmp_path), jobs.sweep())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sweep", "stress"])
def test_more_time_reopens_the_searches_that_ran_out(kind, tmp_path):
    rng = np.random.default_rng(0)
    factor = rng.normal(0, 0.05, (12, 15))
    market = pj.Market(rng.normal(0.06, 0.01, 12), factor @ factor.T)
    shocks = pj.Scenarios.shocks(market, [0, -0.01])

    def job(seconds, **store):
        rules = {"constraints": pj.Constraints(max_assets=4, time_limit=seconds), **store}
        if kind == "sweep":
            return pj.sweep(market, [0.05, 0.1], chunk_size=1, **rules)
        return pj.stress(market, {"flat": 0.0}, shocks, [0.05, 0.1], chunk_size=1, **rules)

    with pytest.warns(pj.UncertifiedWarning, match="Raise time_limit"):
        assert not job(1e-9, store=tmp_path)["converged"].all()
    xr.testing.assert_allclose(job(60, store=tmp_path).load(), job(60))
    assert pj.open_store(tmp_path)["converged"].all()
