"""At most K assets and least positions, against enumeration, SCIP and published frontiers."""

import os
from itertools import combinations
from pathlib import Path

import clarabel
import numpy as np
import pytest
from scipy import sparse
from scipy.stats import norm

import popl_jax as pj
from popl_jax._engine.routes.search import tree
from popl_jax.cli import main

from ..markets import KINDS
from ..oracles import assert_keeps

pytestmark = pytest.mark.slow


def by_enumeration(market, factor, alpha, most, least, upper, groups):
    """Clarabel on every subset."""
    n, best, settings = len(market), -np.inf, clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
    member = np.array(
        [np.isin(np.arange(n), assets) for assets, _, _ in groups.values()], float
    ).reshape(-1, n)
    ends = np.array([group[1:] for group in groups.values()]).reshape(-1, 2)
    for size in range(1, most + 1) if least else [most]:
        for held in map(list, combinations(range(n), size)):
            eye, risk = np.eye(size), factor[held].T / market.scale
            rows = np.vstack(
                [np.ones(size), -eye, eye, -member[:, held], member[:, held], np.zeros(size), -risk]
            )
            sides = np.r_[
                1, [-least] * size, [upper] * size, -ends[:, 0], ends[:, 1], np.zeros(1 + len(risk))
            ]
            matrix = np.pad(rows, ((0, 0), (0, 1)))
            matrix[-1 - len(risk), -1] = -1
            cones = [
                clarabel.ZeroConeT(1),
                clarabel.NonnegativeConeT(2 * size + 2 * len(ends)),
                clarabel.SecondOrderConeT(1 + len(risk)),
            ]
            cost, none = (
                np.r_[-market.mean[held] / market.scale, -norm.ppf(alpha)],
                sparse.csc_matrix((size + 1,) * 2),
            )
            found = clarabel.DefaultSolver(
                none, cost, sparse.csc_matrix(matrix), sides, cones, settings
            ).solve()
            if "Solved" in str(found.status):
                best = max(best, -found.obj_val * market.scale)
    return best


RULES = {
    "count": (3, 0, 1, {}),
    "position": (9, 0.22, 1, {}),
    "all": (4, 0.1, 0.4, {"a": ([0, 1, 2, 3], 0.35, 0.6), "b": ([3, 4, 5], 0.0, 0.25)}),
}


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("kind", KINDS)
def test_against_every_subset(kind, rules):
    most, least, upper, groups = RULES[rules]
    constraints = pj.Constraints(
        max_assets=most, min_position=least, max_share=upper, groups=groups
    )
    for seed, alpha in enumerate((0.02, 0.3)):
        mean, factor = KINDS[kind](np.random.default_rng(seed), 9)
        market = pj.Market(mean, factor @ factor.T)
        found = pj.solve(market, alpha, constraints=constraints)
        held = found.weights[found.weights > 0]
        assert (held.size <= most, held.min() >= least) == (True, True)
        assert_keeps(found.weights, 0, upper, groups)
        best = by_enumeration(market, factor, alpha, min(most, 4), least, upper, groups)
        assert found.gamma == pytest.approx(best, abs=1e-7 * market.scale)


def test_a_deep_search_against_every_subset():
    """Many like assets, so that the first guesses are wrong and the bounds must do the work."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        factor = np.c_[rng.normal(0, 0.08, (18, 4)), np.diag(rng.uniform(0.08, 0.12, 18))]
        market = pj.Market(rng.normal(0.05, 0.01, 18), factor @ factor.T)
        found = pj.solve(market, 0.05, constraints=pj.Constraints(max_assets=3))
        assert found.gamma == pytest.approx(
            by_enumeration(market, factor, 0.05, 3, 0, 1, {}), abs=1e-8
        )


def test_against_scip(real_market):
    from experiments.bench.peers import scip

    market = real_market("port1")
    for alpha, most in ((0.05, 3), (0.25, 4)):
        found = pj.solve(market, alpha, constraints=pj.Constraints(max_assets=most))
        gamma, proved = scip(market, alpha, most, 60)
        assert (proved, found.gamma) == (True, pytest.approx(gamma, abs=2e-5 * market.scale))


def test_against_the_published_frontiers():
    folder = os.environ.get("POPL_DATA_DIR")
    if not (found := list(Path(folder).glob("**/Cov48.txt")) if folder else []):
        pytest.skip(
            "needs Cesarone, Scozzari and Tardella's EuroStoxx 50 files under POPL_DATA_DIR"
        )
    mean, cov, table = (
        np.loadtxt(found[0].with_name(f"{x}.txt")) for x in ("MRet48", "Cov48", "RetRisk48_SolVal")
    )
    market, alpha = pj.Market(mean, cov), np.array([0.01, 0.1, 0.3, 0.45])

    def published(column):
        return (table[:, :1] + norm.ppf(alpha) * np.sqrt(table[:, [column]])).max(axis=0)

    # The table is only this exact: its best with ten assets beats its own best with any number.
    error = 2 * (published(9) - published(10)).max()
    assert 0 < error < 1e-6
    for most in range(2, 11):
        best = pj.solve(market, alpha, constraints=pj.Constraints(max_assets=most)).gamma
        assert np.all((best >= published(most - 1) - error) & (best <= published(most - 1) + 1e-5))


@pytest.mark.parametrize("limit", ["time", "nodes"])
def test_a_stopped_search_returns_its_best_and_a_true_gap(real_market, limit, monkeypatch, capsys):
    market = real_market("port4")
    best = pj.solve(market, 0.25, constraints=pj.Constraints(max_assets=5), progress=True).gamma
    assert "nodes, relative gap" in capsys.readouterr().err
    if limit == "nodes":
        monkeypatch.setattr(tree, "MOST_OPEN_NUMBERS", 10**4)
    rules = pj.Constraints(max_assets=5, time_limit=1e-9 if limit == "time" else 60)
    with pytest.warns(pj.UncertifiedWarning, match="time_limit"):
        found = pj.solve(market, 0.25, constraints=rules)
    assert (found.converged, np.count_nonzero(found.weights)) == (False, 5)
    assert found.gamma <= best < found.gamma + found.gap


def test_the_command_compares_counts(tmp_path, capsys):
    assert main(f"solve port0 --max-assets 1:4:4 --format csv --plot {tmp_path}/k.png".split()) == 0
    rows = [line.split(",") for line in capsys.readouterr().out.splitlines()]
    assert [row[-1] for row in rows] == ["max_assets", "1", "2", "3", "4"]
    assert np.all(np.diff([float(row[3]) for row in rows[1:]]) > 0)
