"""Every method against Clarabel, on real, hard and random degenerate markets."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import popl_jax as pj

from ..markets import KINDS
from ..oracles import DATA, assert_consistent, clarabel, random_points

METHODS = ("auto", "gradient", "barrier")
HARD = [json.loads(line) for line in (DATA / "hard-markets.jsonl").read_text().splitlines()]


def solve_quietly(market, alpha, rate, limit, method, **options):
    """Eight points at a time, since `gradient` pads more to 128, which wait for any that stalls."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.UncertifiedWarning)
        size = len(alpha) if method == "barrier" else 8
        parts = [
            pj.solve(market, *(x[i : i + size] for x in (alpha, rate, limit)), method, **options)
            for i in range(0, len(alpha), size)
        ]
    fields = (name for name, x in vars(parts[0]).items() if name[0] != "_" and hasattr(x, "shape"))
    return replace(parts[0], **{x: np.concatenate([getattr(p, x) for p in parts]) for x in fields})


@pytest.mark.parametrize("name", [*(f"port{i}" for i in range(6)), "indtrack6"])
@pytest.mark.slow
def test_real_markets(real_market, name):
    market = real_market(name)
    points = random_points(market, 3 if len(market) > 400 else 10)
    best, unit = clarabel(market, *points), market.scale * (1 + points[2])
    for method in METHODS:
        solution = pj.solve(market, *points, method)
        assert solution.converged.all()
        assert np.all(np.abs(solution.gamma - best) <= 1e-7 * unit), method
        assert np.all(best - solution.gamma <= solution.gap + 1e-10 * unit), method
        assert_consistent(market, solution)


@pytest.mark.parametrize("case", HARD, ids=lambda case: case["name"])
@pytest.mark.slow
def test_hard_markets(case):
    market = pj.Market(case["mean"], case["cov"])
    *points, best = (
        np.array([p[key] for p in case["points"]]) for key in ("alpha", "rate", "limit", "gamma")
    )
    unit = market.scale * (1 + points[2])
    for method in METHODS:
        solution = solve_quietly(market, *points, method)
        excused = method == "gradient" and pj.solve(market, *points).volatility == 0
        assert np.all(solution.converged | excused), method
        assert np.all((np.abs(solution.gamma - best) <= 1e-6 * unit)[solution.converged]), method
        assert np.all(best - solution.gamma <= solution.gap + 1e-8 * unit), method
        assert_consistent(market, solution)


@pytest.mark.parametrize("constrained", [False, True], ids=["plain", "constrained"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_degenerate_kinds(kind, constrained):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        mean, factor = KINDS[kind](rng, 12)
        market = pj.Market(mean, factor @ factor.T)
        points, options = random_points(market, 10, seed), {}
        if constrained:
            caps = np.append(1.0, rng.choice([0, 0.1, 0.5, 3], 11))
            options = {"max_weight": caps, "deposit_rate": points[1].min()}
        best, unit = (
            clarabel(market, *points, **options, factor=factor),
            market.scale * (1 + points[2]),
        )
        is_riskless = pj.solve(market, *points, **options).volatility < 1e-6 * market.scale
        for method in METHODS:
            solution = solve_quietly(market, *points, method, **options)
            excused = (method == "gradient") & is_riskless  # γ has a kink there
            assert np.all(solution.converged | excused), (method, seed)
            assert np.all((np.abs(solution.gamma - best) <= 1e-7 * unit)[solution.converged]), (
                method
            )
            assert np.all(best - solution.gamma <= solution.gap + 1e-8 * unit), (method, seed)
            assert_consistent(market, solution, **options)


@pytest.mark.parametrize("method", ["gradient", "barrier"])
@pytest.mark.slow
def test_gap_bounds_the_shortfall_of_a_rough_answer(method):
    mean, factor = KINDS["plain"](np.random.default_rng(0), 12)
    market = pj.Market(mean, factor @ factor.T)
    points = random_points(market, 12)
    rough = pj.solve(market, *points, method, tol=3e-2)
    shortfall = clarabel(market, *points) - rough.gamma
    assert shortfall.max() > 1e-7, "the answer should really be rough"
    assert np.all(shortfall <= rough.gap + 1e-10)


def test_a_frontier_of_many_blocks_needs_no_retry():
    rng = np.random.default_rng(0)
    mean, variance = rng.uniform(0.01, 0.1, 85), rng.uniform(0.01, 0.05, 85)
    market = pj.Market(mean, np.diag(variance))  # every asset enters: 85 corners
    points = random_points(market, 10)
    solution = pj.solve(market, *points)
    np.testing.assert_allclose(solution.gamma, clarabel(market, *points), atol=1e-9)
    assert solution.gap.max() < 1e-13


def test_auto_retries_what_the_frontier_cannot_certify(monkeypatch, port0):
    from popl_jax._engine import kernels

    honest, right = kernels.mixes, pj.solve(port0, [0.1, 0.3], 0.03, 2)

    def spoiled(*arguments):
        mix = honest(*arguments)
        return mix._replace(gamma=mix.gamma - 1, gap=mix.gap * np.nan, weights=0 * mix.weights)

    monkeypatch.setattr(kernels, "mixes", spoiled)
    mended = pj.solve(port0, [0.1, 0.3], 0.03, 2)
    np.testing.assert_allclose(mended.gamma, right.gamma, atol=1e-8)
    assert_consistent(port0, mended)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "kind", ["plain", "hedged", "riskless", "unlike_volatilities", "extreme_scale"]
)
@pytest.mark.slow
def test_float32_certificate_holds_for_the_float64_problem(kind, method):
    for seed in range(4):
        mean, factor = KINDS[kind](np.random.default_rng(seed), 12)
        market = pj.Market(mean, factor @ factor.T)
        points = random_points(market, 12, seed)
        single, double = (
            solve_quietly(market, *points, method, dtype="float32"),
            pj.solve(market, *points),
        )
        assert single.gamma.dtype == np.float32
        assert single.converged.all() or (method != "auto" and kind != "plain")
        assert np.all(np.abs(double.gamma - single.gamma) <= single.gap)
        x = single.weights.astype(float)
        truly = x @ mean - points[1] * (x.sum(axis=1) - 1)
        truly += norm.ppf(points[0]) * np.linalg.norm(x @ factor, axis=1)
        assert np.all(double.gamma - truly <= single.gap)
        assert np.all((single.gap <= 1e-4 * market.scale * (1 + points[2]))[single.converged])
