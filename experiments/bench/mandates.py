"""Rows on mandates with shorts, linear rules, turnover and tracking error."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

import popl_jax as pj
from popl_jax._market.constraints.feasibility import checked_rules

from . import peers
from .measure import Row, duration, faster, in_new_process, race

_FEE, _SAMPLE = 1e-4, 16


def _mandate(market: pj.Market, tracks: bool) -> dict[str, Any]:
    n, equal = len(market), np.full(len(market), 1 / len(market))
    given = {
        "min_share": -0.05,
        "max_share": 0.1,
        "max_short": 0.3,
        "groups": {"a third": (list(range(0, n, 3)), 0.2, 0.4)},
        "linear": {"beta": (market.cov @ equal / (equal @ market.cov @ equal), 0.9, 1.1)},
        "previous": np.random.default_rng(0).dirichlet(np.ones(n)),
        "max_turnover": 0.9,
    }
    return given | ({"benchmark": equal, "max_tracking_error": 0.005} if tracks else {})


def _conic(market: pj.Market, given: dict[str, Any], alpha: np.ndarray) -> peers.Conic:
    """The variables are the weights, their short parts, their trades, the exposures and σ.

    Both cones share the exposures, so that the covariance's factor appears only once.
    """
    n, factor = len(market), np.linalg.cholesky(market.cov).T / market.scale
    eye, ones, one = sparse.eye(n), np.ones((1, n)), np.ones((1, 1))
    beta, group = given["linear"]["beta"], given["groups"]["a third"]
    sums = np.array([beta[0], np.isin(np.arange(n), group[0])])
    equations = [({0: ones}, 1), ({0: factor, 3: -eye}, 0)]
    linear = [({0: eye}, given["max_share"]), ({0: -eye}, -given["min_share"])]
    linear += [({0: sums}, [beta[2], group[2]]), ({0: -sums}, [-beta[1], -group[1]])]
    linear += [({1: -eye}, 0), ({0: -eye, 1: -eye}, 0), ({1: ones}, given["max_short"])]
    linear += [({0: side * eye, 2: -eye}, side * given["previous"]) for side in (1, -1)]
    linear += [({2: ones}, 2 * given["max_turnover"])]
    cones = [({4: -one}, 0), ({3: -eye}, 0)]
    if "benchmark" in given:
        most = given["max_tracking_error"] / market.scale
        cones += [({4: 0 * one}, most), ({3: -eye}, -factor @ given["benchmark"])]
    rows = equations + linear + cones
    heights = [next(iter(blocks.values())).shape[0] for blocks, _ in rows]
    matrix = sparse.bmat([[blocks.get(j) for j in range(5)] for blocks, _ in rows], "csr")
    matrix.eliminate_zeros()
    b = np.concatenate([np.broadcast_to(x, h) for (_, x), h in zip(rows, heights, strict=True)])
    cost = np.concatenate([-market.mean, np.full(n, _FEE), np.zeros(2 * n)]) / market.scale
    q = np.column_stack([np.tile(cost, (alpha.size, 1)), -ndtri(alpha)])
    inequalities = sum(heights[2 : 2 + len(linear)])
    sizes = [n + 1] * (len(cones) // 2)
    return peers.Conic(matrix, q, np.tile(b, (alpha.size, 1)), inequalities, sizes, n + 1)


def _daqp(market: pj.Market, given: dict[str, Any], alpha: np.ndarray) -> peers.Run:
    """The mix minimises ½wᵀCw − (t·μ + s·C·benchmark)·w. Broyden's method finds t and s.

    DAQP is given popl's own pieces, as bounds suit it best, and starts each α from the last.
    """
    import daqp

    n, scale = len(market), market.scale
    rules = checked_rules(pj.Constraints(**given), market.names, None, np.full(n, _FEE))
    pieces, saved = rules.padded(n, np.dtype(float)).in_pieces()
    cov, gain = market.cov / scale**2, (np.tile(market.mean, 3) + saved) / scale
    benchmark, most = given.get("benchmark", np.zeros(n)), given.get("max_tracking_error", np.inf)
    pull, model = np.tile(cov @ benchmark, 3), daqp.Model()
    model.settings = {"eps_prox": 1e-3, "eta_prox": 1e-8, "primal_tol": 1e-10}
    upper, lower = np.append(pieces.upper, pieces.most), np.append(pieces.lower, pieces.least)
    sense = np.where(np.arange(upper.size) == 3 * n, 5, 0).astype(np.intc)
    model.setup(np.tile(cov, (3, 3)), -gain, pieces.rows, upper, lower, sense)

    def missed(at: np.ndarray, k: float) -> tuple[np.ndarray, float]:
        model.update(f=-at[0] * gain - at[1] * pull)
        found = model.solve()[0]
        mix = found.reshape(3, n).sum(axis=0)
        risk, error = (np.sqrt(x @ cov @ x) for x in (mix, mix - benchmark))
        off = at[0] * k / risk - (1 - at[1]), min(at[1], 1 - error * scale / most)
        return np.array(off), scale * (gain @ found - k * risk)

    def run() -> np.ndarray:
        at, gammas, slopes = np.array([0.3, 0.0]), [], np.diag([3.0, 1.0])
        for k in -ndtri(alpha):
            off, gamma = missed(at, k)
            for tries in range(200):
                if abs(off[0]) < 1e-5 and abs(off[1]) < 1e-7:
                    break
                if tries % 6 == 5:  # Broyden's estimate has gone astray
                    slopes = (
                        np.transpose([missed(at + x, k)[0] - off for x in 1e-5 * np.eye(2)]) / 1e-5
                    )
                step = -np.linalg.solve(slopes, off)
                step /= max(1, 2 * abs(step[0]) / at[0], 2 * step[1] / (1 - at[1]))
                new, gamma = missed(at := at + step, k)
                slopes += np.outer(new - off - slopes @ step, step) / (step @ step)
                off = new
            gammas.append(gamma)
        return np.array(gammas)

    return run


def mandates() -> Iterator[Row]:
    for name in ("port2", "port5"):
        for tracks, count in ((True, 256), (False, 1000)):
            market, alpha = pj.load(name), np.linspace(0.01, 0.49, count)
            given, few = _mandate(market, tracks), slice(None, None, count // _SAMPLE)
            conic, rules = _conic(market, given, alpha[few]), pj.Constraints(**given)
            solve = partial(pj.solve, market, alpha, constraints=rules, short_fee=_FEE)
            runs = {"Clarabel": peers.by_clarabel(conic, "qdldl")}
            runs |= {f"Moreau/{way}": peers.by_moreau(conic, way) for way in ("qdldl", "faer-1t")}
            times = race(runs | {"DAQP": _daqp(market, given, alpha), "ours": solve}, rounds=3)
            seconds, ours = times.pop("ours")
            assert ours.converged.all()
            each = {
                peer: (
                    took / x.size,
                    x - ours.gamma if peer == "DAQP" else -market.scale * x - ours.gamma[few],
                )
                for peer, (took, x) in times.items()
            }
            work = f"{count:,} α, {'all clauses' if tracks else 'no tracking error'}, {name}, per α"
            for peers_in_row in (["DAQP"], sorted(each.keys() - {"DAQP"})):
                best = min(peers_in_row, key=lambda peer: each[peer][0])
                difference = np.abs(each[best][1]).max() / market.scale
                peer = best.partition("/")[0]
                yield faster(work, seconds / count, peer, each[best][0], difference)


def long_short() -> Iterator[Row]:
    setup = "from bench.rules import factor_model; m = pj.Market.from_factors(*factor_model(5000))"
    call = "pj.solve(m, np.linspace(0.05, 0.45, 9), constraints=pj.Constraints(max_short=0.3))"
    seconds, peak = in_new_process(f"{setup}; {call}", call)
    work = "9 α, a 130/30 mandate on 5,000 assets of 20 factors"
    yield Row(work, duration(seconds), "", f"peak {peak / 1e9:.2f} GB")
