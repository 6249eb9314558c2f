"""Programs and files made with a release keep working. Never edit a release's record."""

import importlib
import io
import json
import pickle
import re
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popl_jax as pj

from ..engine import jobs
from ..oracles import DATA
from . import pickles, record, results

RELEASES = sorted(DATA.glob("release-*"))


def promised(part):
    return [
        pytest.param(name, value, id=f"{release}: {name}")
        for release, name, value in record.promised(part)
    ]


def breaks(old, new):
    """Why a call that fitted the `old` parameters might not fit, or mean the same, any more."""
    by_name = {name: (i, kind, default) for i, (name, kind, default) in enumerate(new)}
    for i, (name, kind, default) in enumerate(old):
        if name.startswith("_"):
            continue
        place, new_kind, new_default = by_name.pop(name, (None, None, None))
        if place is None:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and (place, new_kind) != (i, kind):
            yield f"{name} moved"
        elif default is not None and new_default != default:
            yield f"{name} has a new default"
    yield from (f"{name} is required" for name, (*_, default) in by_name.items() if default is None)


def test_the_comparison_sees_each_kind_of_break():
    old = record._parameters(lambda a, b=1, *, c=2: 0)
    assert not list(breaks(old, record._parameters(lambda a=0, b=1, d=3, *, e=4, c=2: 0)))
    for broken in (
        lambda a, b=1: 0,
        lambda a, d=0, b=1, *, c=2: 0,
        lambda a, *, b=1, c=2: 0,
        lambda a, b=2, *, c=2: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert list(breaks(old, record._parameters(broken)))


def test_names_signatures_and_fields():
    now = record.signatures()
    for name, old in (case.values for case in promised("signatures")):
        assert name in now
        assert not list(breaks(old or [], now[name] if old is not None else [])), name


def test_flags():
    now = record.flags()
    for flag, old in (case.values for case in promised("flags")):
        new = now[flag]
        assert set(old["choices"]) <= set(new["choices"]), flag
        assert new["required"] <= old["required"], flag
        assert all(new[fact] == old[fact] for fact in ("default", "takes", "repeats")), flag


def test_dataset_variables():
    now = record.datasets()
    for kind, old in (case.values for case in promised("datasets")):
        assert old.items() <= now[kind].items()


@pytest.mark.parametrize(("line", "rows"), promised("output"))
@pytest.mark.slow
def test_columns_keep_their_places_and_numbers(line, rows):
    old = pd.DataFrame(rows)
    if line.startswith("advise") and "--estimator" not in line:  # as docs/upgrading.md says
        line += " --estimator sample"
    as_json = pd.DataFrame(json.loads(record.printed(line, "json")))
    as_csv = pd.read_csv(io.StringIO(record.printed(line, "csv")))
    assert list(as_csv) == list(as_json)
    # Weights under a cap, or in a plan, are certified through γ, which is flat in them. A
    # simulation's draws are float32, whose last bits differ between builds of XLA.
    accuracy = 1e-4 if re.search("--max-weight|^plan|^simulate", line) else 1e-9
    pd.testing.assert_frame_equal(as_json.iloc[:, : old.shape[1]], old, rtol=0, atol=accuracy)


@pytest.mark.parametrize(("name", "old"), promised("stores"))
@pytest.mark.slow
def test_a_job_keeps_its_fingerprint_and_its_draws(name, old, request):
    if "0.1.0: shock grid" in request.node.name:
        pytest.skip("corrected: every shock is judged. Its stores resume, as tested below.")
    new = record.stored(record.stored_jobs()[name])
    assert new["fingerprint"] == old["fingerprint"]
    accuracy = {"float32": 1e-4, "capped sweep": 1e-8}.get(name, 1e-12)
    np.testing.assert_allclose(new["values"], old["values"], rtol=0, atol=accuracy)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_pickled_market(release):
    market, saved = (
        pickle.loads((release / "market.pickle").read_bytes()),
        pj.load(DATA / "market-v1.json"),
    )
    assert (type(market), market.names) == (pj.Market, saved.names)
    np.testing.assert_array_equal(market.cov, saved.cov)
    assert pj.solve(market, 0.1).gamma == pj.solve(saved, 0.1).gamma


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("release-*/objects.pickle")), ids=lambda path: path.parent.name
)
def test_pickled_markets_books_and_solutions(path):
    recorded, found = (
        json.loads(path.with_suffix(".json").read_text()),
        pickle.loads(path.read_bytes()),
    )
    assert list(found) == list(recorded)
    for name, value in found.items():
        facts = pickles.facts(value)
        assert facts["names"] == recorded[name]["names"], name
        np.testing.assert_allclose(facts["numbers"], recorded[name]["numbers"], 1e-12, err_msg=name)
        assert repr(pickle.loads(pickle.dumps(value))) == repr(value)
    past = pj.replay(found["dense book"], pickles.HISTORY, 3, delay=1, periods_per_year=12)
    assert past["lent"] == 790


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("release-*/results.pickle")), ids=lambda path: path.parent.name
)
def test_every_other_kind_of_pickle(path):
    makers = results.makers()
    for name, (stored, first_means) in pickle.loads(path.read_bytes()).items():
        value = pickle.loads(stored)
        with warnings.catch_warnings(action="ignore"):
            today = makers[name]()
        assert type(value) is type(today), name
        assert repr(pickle.loads(pickle.dumps(value)))[:20] == repr(value)[:20], name
        if hasattr(value, "to_frame"):
            assert value.to_frame().shape == today.to_frame().shape, name
        if hasattr(value, "_repr_html_"):
            assert value._repr_html_().startswith("<"), name
        if first_means:
            np.testing.assert_allclose(value[0].mean, first_means, atol=1e-12, err_msg=name)
            assert pj.stress(value[0], {"flat": 0.01}, value, 0.3).sizes["scenario"] == len(value)


@pytest.mark.parametrize(
    "line",
    [
        "from popl_jax.portfolio import Solution, solve",
        "from popl_jax.lending import Fixed, backtest, stress",
        "from popl_jax.market import *; Market",
        "import popl_jax.grid; popl_jax.grid.sweep",
        "import popl_jax; popl_jax.io.load",
    ],
)
@pytest.mark.slow
def test_the_modules_of_earlier_releases_can_be_imported(line):
    subprocess.run([sys.executable, "-c", line], check=True)


def test_a_name_that_no_release_had_is_not_made_up():
    with pytest.raises(ImportError):
        importlib.import_module("popl_jax.portfolios")
    assert not hasattr(importlib.import_module("popl_jax.portfolio"), "nothing")


@pytest.mark.parametrize(
    ("fixture", "job", "lost"),
    [
        *((f"store-v{version}", jobs.small_sweep, "gamma/1.0.0") for version in (1, 2)),
        *((f"stress-v{version}", jobs.small_stress, "gap/0.0") for version in (1, 2)),
        ("shocks-v1", jobs.small_shocks, "gap/0.0"),
    ],
)
def test_a_store_of_each_version_opens_reruns_and_resumes(fixture, job, lost, tmp_path):
    shutil.copytree(DATA / fixture, store := tmp_path / "store")
    stored = pj.open_store(store)
    fresh = stored.load() if fixture == "shocks-v1" else job()[list(stored)]
    xr.testing.assert_allclose(pj.open_store(store), fresh, atol=1e-12)
    xr.testing.assert_allclose(job(store=store), fresh, atol=1e-12)
    for name in (".zgroup", ".zmetadata"):
        (store / name).rename(store / ".popl" / f"held{name}")
    max((store / ".popl" / "done").iterdir()).unlink()
    (store / lost).unlink()
    xr.testing.assert_allclose(job(store=store), fresh, atol=1e-12)
