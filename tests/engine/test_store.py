import errno
import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

import popl_jax as pj
from popl_jax._engine.jobs import inputs, runner

from ..oracles import DATA, ROOT
from . import jobs

both = pytest.mark.parametrize("job", [jobs.sweep, jobs.stress])

# Dies in the fifth chunk, with some of its variables written and one of them torn.
KILLED = """
import os, signal, sys
from popl_jax._engine.jobs import store
from tests.engine import jobs

flush = store.flush
def dying(path):
    if path.parent.name == "gap" and path.name.startswith("4."):
        path.write_bytes(path.read_bytes()[:9])
        os.kill(os.getpid(), signal.SIGKILL)
    flush(path)
store.flush = dying
getattr(jobs, sys.argv[1])(store=sys.argv[2])
"""


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_unfinished(store):
    with pytest.raises(pj.InputError, match="unfinished"):
        pj.open_store(store)
    with pytest.raises((FileNotFoundError, ValueError)):
        xr.open_zarr(store)


@both
def test_a_store_holds_the_result_lazily(job, tmp_path):
    stored = job(store=tmp_path)
    assert stored["gap"].chunks is not None
    xr.testing.assert_equal(stored, job())
    xr.testing.assert_identical(xr.open_zarr(tmp_path), stored)
    assert stored["converged"].dtype == bool
    assert (stored.attrs["format_version"], stored.attrs["package_version"]) == (2, pj.__version__)


@both
@pytest.mark.slow
def test_a_killed_run_resumes_where_it_stopped(job, tmp_path, monkeypatch):
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, job.__name__, tmp_path], cwd=ROOT, check=False
    )
    assert killed.returncode == -signal.SIGKILL
    assert_unfinished(tmp_path)
    expected, computed, compute = job(), [], runner.compute
    monkeypatch.setattr(runner, "compute", lambda *args: computed.append(args[1]) or compute(*args))
    xr.testing.assert_equal(job(store=tmp_path, chunk_size=5), expected)
    assert len(computed) == 12 - 4


@both
def test_a_failing_write_loses_nothing(job, tmp_path, monkeypatch):
    write, writes = zarr.Array.__setitem__, iter(range(1000))

    def until_full(*arguments):
        if next(writes) > 30:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.Array, "__setitem__", until_full)
        with pytest.raises(OSError, match="No space"):
            job(store=tmp_path)
    assert_unfinished(tmp_path)
    xr.testing.assert_equal(job(store=tmp_path), job())


@both
def test_other_inputs_and_other_folders_are_refused_untouched(job, tmp_path):
    job(store=(ours := tmp_path / "ours"))
    xr.Dataset({"a": ("x", [1])}).to_zarr(theirs := tmp_path / "theirs", zarr_format=2)
    before = contents(tmp_path)
    for change in ({"limit": (0, 3)}, {"tol": 1e-7}, {"dtype": "float32"}):
        with pytest.raises(pj.InputError, match="different inputs"):
            job(store=ours, **change)
    for place in (theirs, theirs / ".zgroup"):
        with pytest.raises(pj.InputError, match="not a popl store"):
            job(store=place)
    job(store=ours)
    assert contents(tmp_path) == before


def test_a_finished_store_warns_again_of_uncertified_points(tmp_path):
    for _ in range(2):
        with pytest.warns(pj.UncertifiedWarning):
            jobs.sweep(store=tmp_path, method="barrier", tol=1e-30, chunk_size=50)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    shutil.copytree(DATA / "store-v1", store := tmp_path / "store")
    manifest = store / ".popl" / "job.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(pj.InputError, match="Upgrade"):
        pj.open_store(store)


@pytest.mark.slow
def test_ctrl_c_stops_a_long_run_and_leaves_it_resumable(tmp_path):
    axes = ["--alpha", "0.01:0.49:2000", "--rate", "0:0.05:1000", "--limit", "1:3:1000"]
    # A background job inherits an ignored SIGINT, unlike one at a terminal.
    start = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from popl_jax.__main__ import run; raise SystemExit(run())"
    )
    command = [sys.executable, "-c", start, "sweep", "port0", *axes, "--method", "gradient"]
    with subprocess.Popen(
        [*command, "--store", tmp_path],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            while not any(tmp_path.glob(".popl/done/0*")):
                with pytest.raises(subprocess.TimeoutExpired):
                    process.wait(0.1)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]  # the whole run would take hours
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert_unfinished(tmp_path)


def test_a_missing_extra_gives_the_install_line(port0, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pj.InputError, match=r'pip install.*"zarr>='):
        pj.sweep(port0, np.array([0.1]), store=tmp_path)
    with pytest.raises(pj.InputError, match=r'pip install "dask\[distributed\]>=[\d.]+"$'):
        pj.sweep(port0, 0.1, client=object())


def nudged(n, by):
    """A market as another machine might round it. 40 assets are too many to list."""
    draw = np.random.RandomState(0)
    returns, noise = draw.normal(0.01, 0.05, (200, n)), draw.uniform(-by, by, (n, n))
    return pj.Market(returns.mean(axis=0), np.cov(returns.T) * (1 + noise + noise.T))


@pytest.mark.parametrize("n", [4, 40])
def test_inputs_that_agree_to_rounding_resume(tmp_path, n):
    def job(market, alpha=(0.1, 0.3)):
        return pj.sweep(market, alpha, store=tmp_path / "store", chunk_size=1).load()

    first = job(nudged(n, 0))
    (tmp_path / "store" / "gamma" / "1.0.0").unlink()
    xr.testing.assert_allclose(job(nudged(n, 4e-15)), first, rtol=0, atol=1e-12)
    one_changed = nudged(n, 0).cov.copy()
    one_changed[-1, -1] *= 1 + 1e-9
    for other in (
        (nudged(n, 1e-9),),
        (pj.Market(nudged(n, 0).mean, one_changed),),
        (nudged(n, 0), (0.1, 0.3 + 1e-9)),
    ):
        with pytest.raises(pj.InputError, match="different inputs"):
            job(*other)


def test_a_store_from_an_earlier_release_learns_to_resume_elsewhere(tmp_path):
    shutil.copytree(DATA / "store-v2", store := tmp_path / "store")
    market = pj.load(DATA / "market-v1.json")
    rounded = pj.Market(market.mean, market.cov * (1 + 4e-15), market.names)

    def elsewhere():
        return pj.sweep(rounded, [0.1, 0.4], 0.01, [0, 2], weights=True, store=store).load()

    with pytest.raises(pj.InputError, match="very same Market"):
        elsewhere()
    (store / "gamma" / "1.0.0").unlink()
    xr.testing.assert_allclose(jobs.small_sweep(store=store).load(), elsewhere())


def test_the_summary_of_a_stores_inputs_never_changes():
    given = [
        "job",
        3,
        0.25,
        np.arange(3),
        np.array([np.inf, 1.5]),
        np.arange(3000) / 7,
        {"a": None},
    ]
    assert inputs.agree(json.loads((DATA / "store-inputs.json").read_text()), inputs.summary(given))
