"""The rows for CVaR on scenarios."""

import os
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import sparse

import popl_jax as pj

from .measure import Row, duration, faster, in_new_process, once, race, relative

_ALPHA = np.linspace(0.02, 0.4, 20)
_LARGE = """
draw = np.random.default_rng(0)
returns = draw.standard_normal(({count}, 500))
returns *= draw.uniform(0.02, 0.06, 500)
loadings, means = draw.normal(0.005, 0.008, (10, 500)), draw.uniform(0, 0.01, 500)
for rows in np.array_split(returns, 100):
    rows += draw.standard_normal((len(rows), 10)) @ loadings
    rows *= np.sqrt(3 / draw.chisquare(5, (len(rows), 1)))
    rows += means
"""


def by_highs(returns: np.ndarray, alphas: np.ndarray, warm: bool) -> np.ndarray:
    """The simplex method on the dual, which has a row for each asset and not for each scenario."""
    import highspy

    (count, n), scale, found = returns.shape, returns.std(), []
    matrix = np.block([[returns.T / scale, -np.ones((n, 1))], [np.ones(count), 0]])
    matrix, program, highs = sparse.csc_matrix(matrix), highspy.HighsLp(), highspy.Highs()
    program.num_col_, program.num_row_ = count + 1, n + 1
    program.col_cost_, low = np.append(np.zeros(count), 1), np.append(np.zeros(count), -np.inf)
    program.col_lower_, program.col_upper_ = low, np.full(count + 1, np.inf)
    program.row_lower_, program.row_upper_ = np.append([-np.inf] * n, 1), np.append([0] * n, 1)
    own = program.a_matrix_
    own.start_, own.index_, own.value_ = matrix.indptr, matrix.indices, matrix.data
    for name, value in (("output_flag", False), ("presolve", "off"), ("solver", "simplex")):
        highs.setOptionValue(name, value)
    highs.passModel(program)
    for alpha in alphas:
        if not warm:
            highs.clearSolver()
        highs.changeColsBounds(count, np.arange(count), low[:-1], np.full(count, 1 / alpha / count))
        highs.run()
        found.append(scale * highs.getObjectiveValue())
    return np.array(found)


def _by_skfolio(returns: np.ndarray, alpha: float) -> np.ndarray:
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    return MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=1 - alpha).fit(returns).weights_


def _by_fortitudo(returns: np.ndarray, alpha: float) -> np.ndarray:
    from fortitudo.tech import MeanCVaR

    n, options = returns.shape[1], {"demean": False, "maxiter": 5000}
    model = MeanCVaR(returns, -np.eye(n), np.zeros(n), alpha=1 - float(alpha), options=options)
    return model.efficient_portfolio().ravel()


_OTHERS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "skfolio": _by_skfolio,
    "fortitudo": _by_fortitudo,
}


def _rows(name: str, returns: np.ndarray, others: bool) -> Iterator[Row]:
    def ours() -> np.ndarray:
        best = pj.solve(pj.Market.from_scenarios(returns), _ALPHA, risk="cvar", progress=False)
        assert best.converged.all()
        return best.gamma

    work = f"CVaR at 20 α, {name}, {returns.shape[1]} × {len(returns):,}"
    scale = pj.Market.from_scenarios(returns).scale
    ours()
    runs = {"popl": ours, "warm": lambda: by_highs(returns, _ALPHA, True)}
    times = race(runs | {"cold": lambda: by_highs(returns, _ALPHA[2::5], False)}, 3, warm=False)
    seconds, gamma = times["popl"]
    off = np.abs(gamma - times["warm"].value).max() / scale
    yield faster(work, seconds, "HiGHS, each α from the last", times["warm"].seconds, off)
    yield faster(work, seconds, "HiGHS, each α afresh", 5 * times["cold"].seconds, None)
    for peer in filter(find_spec, _OTHERS if others else ()):
        theirs, mix = once(lambda: _OTHERS[peer](returns, _ALPHA[4]))  # noqa: B023
        reached = np.sort(returns @ mix)[: round(_ALPHA[4] * len(returns))].mean()
        yield faster(work, seconds, peer, 20 * theirs, abs(gamma[4] - reached) / scale)


def cvar() -> Iterator[Row]:
    warnings.simplefilter("ignore", pj.DataWarning)
    for name in ("port2", "port5"):
        market, draw = pj.load(name), np.random.default_rng(0)
        moves = draw.multivariate_normal(0 * market.mean, market.cov, 10_000)
        returns = market.mean + moves * np.sqrt(3 / draw.chisquare(5, (len(moves), 1)))
        yield from _rows(f"{name} with t(5) tails", returns, name == "port2")
    for path in sorted(Path(os.environ.get("POPL_DATA_DIR", "none")).glob("**/histories/*.csv")):
        yield from _rows(path.stem, pj.load_returns(path).to_numpy(), False)


def large_cvar() -> Iterator[Row]:
    timed = (
        "best = pj.solve(pj.Market.from_scenarios(returns), np.linspace(0.02, 0.4, 20), "
        "risk='cvar'); assert best.converged.all()"
    )
    small = in_new_process(_LARGE.format(count=20_000) + timed, timed)[0]
    first, peak = in_new_process(_LARGE.format(count=100_000), timed)
    large = in_new_process(_LARGE.format(count=100_000) + timed + "; del best", timed)[0]
    work = "CVaR at 20 α, 500 × 100,000"
    yield Row(
        f"{work}, first call",
        duration(first),
        "",
        f"peak {peak / 1e9:.2f} GB",
    )
    yield relative(work, large, "20,000 scenarios", small)
