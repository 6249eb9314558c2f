"""The same problems by other people's solvers, each set up as favourably as we know how."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

import popl_jax as pj


class Points(NamedTuple):
    alpha: np.ndarray
    rate: np.ndarray
    limit: np.ndarray

    @classmethod
    def random(cls, market: pj.Market, count: int) -> "Points":
        """Unrelated points, with rates on both sides of the ceilings."""
        draws = np.random.default_rng(0).random((count, 3)).T
        return cls(0.01 + 0.48 * draws[0], 0.3 * market.mean.max() * draws[1], 3 * draws[2])

    def first(self, count: int) -> "Points":
        return Points(*(values[:count] for values in self))


Run = Callable[[], np.ndarray]  # returns γ at each point


class Conic(NamedTuple):
    """min q·x, where b − A·x is 0 in the equations, then non-negative, then in the cones."""

    matrix: sparse.csr_matrix
    q: np.ndarray
    b: np.ndarray
    linear_rows: int
    cones: list[int]  # the size of each second-order cone
    equations: int = 0


def _conic(market: Any, points: Points, cap: float | None, bounds_as_rows: bool) -> Conic:
    if isinstance(market, Planned):
        return _planned(market, points, bounds_as_rows)
    n = len(market)
    try:
        factor = np.linalg.cholesky(market.cov).T  # triangular: half the entries
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(market.cov)
        factor = np.linalg.qr((vectors * np.sqrt(values.clip(0)))[:, values > 1e-14].T, mode="r")
    linear = [np.ones((1, n)), -np.ones((1, n))] + [np.eye(n)] * (cap is not None)
    linear += [-np.eye(n)] * bounds_as_rows
    rows = sum(map(len, linear))
    matrix = np.pad(np.vstack([*linear, np.zeros((1, n)), -factor]), ((0, 0), (0, 1)))
    matrix[rows, n] = -1
    b = np.zeros((points.alpha.size, len(matrix)))
    b[:, 0], b[:, 1] = 1 + points.limit, -1
    if cap is not None:
        b[:, 2 : 2 + n] = cap
    q = np.column_stack([points.rate[:, None] - market.mean, -ndtri(points.alpha)])
    return Conic(sparse.csr_matrix(matrix), q, b, rows, [len(matrix) - rows])


@dataclass
class Planned:
    """A plan, which stands in for a market: its variables are holdings, turnover and the risk."""

    markets: list[pj.Market]
    holdings: np.ndarray
    cost: float

    def __len__(self) -> int:
        return len(self.markets) * self.holdings.size


def _planned(plan: Planned, points: Points, bounds_as_rows: bool) -> Conic:
    periods, size = len(plan.markets), len(plan)
    eye, sums = sparse.eye(size), sparse.kron(sparse.eye(periods), np.ones((1, plan.holdings.size)))
    trades = eye - sparse.eye(size, k=-plan.holdings.size)
    factor = sparse.block_diag([np.linalg.cholesky(m.cov).T for m in plan.markets])
    linear = [[sums, None, None], [-sums, None, None], [trades, -eye, None], [-trades, -eye, None]]
    linear += [[-eye, None, None]] * bounds_as_rows
    matrix = sparse.bmat([*linear, [None, None, -sparse.eye(1)], [-factor, None, None]], "csr")
    matrix.eliminate_zeros()
    b, start = (
        np.zeros((points.alpha.size, matrix.shape[0])),
        np.pad(plan.holdings, (0, size - plan.holdings.size)),
    )
    b[:, :periods], b[:, periods : 2 * periods] = 1 + points.limit[:, None], -1
    b[:, 2 * periods : 2 * periods + 2 * size] = np.concatenate([start, -start])
    mean = np.concatenate([m.mean for m in plan.markets])
    q = np.column_stack(
        [points.rate[:, None] - mean, np.full((len(b), size), plan.cost), -ndtri(points.alpha)]
    )
    return Conic(sparse.csr_matrix(matrix), q, b, matrix.shape[0] - size - 1, [size + 1])


def _periods(market: Any) -> int:
    return len(market.markets) if isinstance(market, Planned) else 1


def by_clarabel(conic: Conic, factorisation: str) -> Run:
    """The least value of each problem."""
    import clarabel

    matrix, q, b = conic[:3]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.presolve_enable = False, False
    settings.direct_solve_method = factorisation
    cones = [clarabel.ZeroConeT(conic.equations), clarabel.NonnegativeConeT(conic.linear_rows)]
    cones += map(clarabel.SecondOrderConeT, conic.cones)
    no_quadratic = sparse.csc_matrix((q.shape[1],) * 2)
    solver = clarabel.DefaultSolver(no_quadratic, q[0], matrix.tocsc(), b[0], cones, settings)

    def value(q: np.ndarray, b: np.ndarray) -> float:
        solver.update(q=q, b=b)
        return solver.solve().obj_val

    return lambda: np.array(list(map(value, q, b)))


def by_moreau(conic: Conic, factorisation: str, non_negative: int = 0) -> Run:
    """The same, with that many of the first variables held non-negative."""
    import moreau

    matrix, q, b = conic[:3]
    height, width = matrix.shape
    direct = moreau.DirectConeSpec(kind="nonneg", indices=list(range(max(non_negative, 1))))
    solver = moreau.CompiledSolver(
        n=width,
        m=height,
        P_row_offsets=[0] * (width + 1),
        P_col_indices=[],
        A_row_offsets=matrix.indptr,
        A_col_indices=matrix.indices,
        cones=moreau.Cones(
            num_zero_cones=conic.equations,
            num_nonneg_cones=conic.linear_rows,
            so_cone_dims=conic.cones,
            dir_cones=[direct] * bool(non_negative),
        ),
        settings=moreau.Settings(
            batch_size=len(q), ipm_settings=moreau.IPMSettings(direct_solve_method=factorisation)
        ),
    )
    solver.setup(np.zeros(0), matrix.data)
    return lambda: np.sum(q * solver.solve(q, b).x, axis=1)


def clarabel(market: Any, points: Points, cap: float | None = None, way: str | None = None) -> Run:
    way = way or ("qdldl" if len(market) < 400 else "faer")
    least = by_clarabel(_conic(market, points, cap, bounds_as_rows=True), way)
    return lambda: _periods(market) * points.rate - least()


def moreau(market: Any, points: Points, cap: float | None, factorisation: str) -> Run:
    conic = _conic(market, points, cap, bounds_as_rows=False)
    least = by_moreau(conic, factorisation, conic.matrix.shape[1] - 1)
    return lambda: _periods(market) * points.rate - least()


def by_daqp(
    mean: np.ndarray,
    cov: np.ndarray,
    alpha: np.ndarray,
    rate: Any = 0.0,
    limit: Any = 0.0,
    cap: float = 1e3,
    groups: tuple[np.ndarray, float, float] | None = None,
) -> np.ndarray:
    """γ at each point. The holdings minimise ½xᵀCx − t·(μ − L)·x at t = σ/k, which a secant search
    finds. Each point starts from the last one's active set, in the order given."""
    import daqp

    n, scale = mean.size, np.sqrt(np.diagonal(cov).max())
    rows, least, most = groups or (np.zeros((0, n)), 0, 0)
    mean, cov, model = mean / scale, cov / scale**2, daqp.Model()
    upper = np.concatenate([np.full(n, cap), [1], np.full(len(rows), most)])
    lower = np.concatenate([np.zeros(n), [1], np.full(len(rows), least)])
    borrows = np.any(limit)
    sense = 5 * (np.arange(upper.size) == n) * (not borrows)
    model.setup(cov, -mean, np.vstack([np.ones(n), rows]), upper, lower, sense.astype(np.intc))
    multiples, rate, limit = np.broadcast_arrays(-ndtri(alpha), rate / scale, limit)
    gammas, risk = np.empty(alpha.size), 0.3
    for i in range(alpha.size):
        k, gain, before = multiples[i], mean - rate[i], None
        if borrows:
            upper[n] = 1 + limit[i]
            model.update(bupper=upper, blower=lower)
        t = risk / k
        for _ in range(200):
            model.update(f=-t * gain)
            held = model.solve()[0]
            risk = np.sqrt(held @ cov @ held)
            if abs(off := risk / k - t) <= 1e-5 * t:
                break
            step = off if before is None else off * (t - before[0]) / (before[1] - off)
            t, before = t + step if step * off > 0 and t + step > 0 else t + off, (t, off)
        gammas[i] = scale * (gain @ held + rate[i] - k * risk)
    return gammas


def daqp(market: pj.Market, points: Points, cap: float | None = None) -> Run:
    """With no cap the loan is all or nothing, so it needs only the ceilings."""

    def run() -> np.ndarray:
        if cap is not None:
            return by_daqp(market.mean, market.cov, *points, cap)
        ceiling = by_daqp(market.mean, market.cov, points.alpha)
        return ceiling + points.limit * np.maximum(ceiling - points.rate, 0)

    return run


def cvxcla(
    mean: np.ndarray, cov: Any, alpha: np.ndarray, **rules: Any
) -> tuple[np.ndarray, np.ndarray]:
    """γ and weights with no loan: cvxcla's corners, and the closed form between them."""
    from cvxcla import CLA, FactorCovariance

    n, k = mean.size, -ndtri(alpha)
    given = {"lower_bounds": np.zeros(n), "upper_bounds": np.ones(n)} | rules
    operator = cov
    if factored := isinstance(cov, tuple):  # loadings and specific variances
        operator = FactorCovariance(cov[1], cov[0], np.ones(cov[0].shape[1]))
    line = CLA(mean=mean, covariance=operator, a=np.ones((1, n)), b=np.ones(1), **given)
    t = np.minimum([corner.lamb for corner in line.turning_points], 1e12)
    corners = np.array([corner.weights for corner in line.turning_points])
    pull = corners @ cov[0] @ cov[0].T + corners * cov[1] if factored else corners @ cov
    variance = np.sum(pull * corners, axis=1)
    low = np.searchsorted(np.sqrt(variance) / np.maximum(t, 1e-300), k).clip(1, t.size - 1)
    at_low, at_high = (variance[i] - (k * t[i]) ** 2 for i in (low, low - 1))
    best = np.sqrt(t[low] ** 2 + at_low / (at_low - at_high) * (t[low - 1] ** 2 - t[low] ** 2))
    up = ((best - t[low]) / (t[low - 1] - t[low]))[:, None]
    weights = (1 - up) * corners[low] + up * corners[low - 1]
    return weights @ mean - k * k * best, weights


def scip(market: pj.Market, alpha: float, most: int, seconds: float) -> tuple[float, bool]:
    """γ with at most that many assets, by the plain mixed-integer cone program; and if proved."""
    from pyscipopt import Model, quicksum

    n, model = len(market), Model()
    factor, mean = np.linalg.cholesky(market.cov) / market.scale, market.mean / market.scale
    w, held = ([model.addVar(vtype=kind, ub=1) for _ in range(n)] for kind in "CB")
    y, risk = [model.addVar(lb=None) for _ in range(n)], model.addVar()
    for j in range(n):
        model.addCons(y[j] == quicksum(factor[i, j] * w[i] for i in range(j, n)))
        model.addCons(w[j] <= held[j])
    model.addCons(quicksum(w) == 1)
    model.addCons(quicksum(held) <= most)
    model.addCons(quicksum(x * x for x in y) <= risk * risk)
    gain = quicksum(m * x for m, x in zip(mean, w, strict=True))
    model.setObjective(gain + float(ndtri(alpha)) * risk, "maximize")
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/absgap": 1e-6})
    model.optimize()
    # Its own figure gains from its feasibility tolerance, so its mix is made exact and valued.
    mix = np.array([max(model.getVal(x), 0) for x in w])
    mix[np.argsort(-mix)[most:]] = 0
    mix /= mix.sum()
    gamma = market.mean @ mix + ndtri(alpha) * np.sqrt(mix @ market.cov @ mix)
    return float(gamma), model.getStatus() in ("optimal", "gaplimit")


def jaxopt(market: pj.Market, points: Points) -> Run:
    """Stock `ProjectedGradient`, with its own line search and its sorting projection."""
    import warnings

    import jax
    import jax.numpy as jnp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from jaxopt import ProjectedGradient, projection

    def loss(x: jax.Array, k: jax.Array, rate: jax.Array) -> jax.Array:
        return k * jnp.sqrt(x @ market.cov @ x) - (market.mean - rate) @ x - rate

    def onto_band(x: jax.Array, limit: jax.Array) -> jax.Array:
        return projection.projection_simplex(x, jnp.clip(jnp.maximum(x, 0).sum(), 1, 1 + limit))

    solver = ProjectedGradient(loss, onto_band, tol=1e-8, maxiter=2000)

    @jax.jit
    @jax.vmap
    def gamma(k: jax.Array, rate: jax.Array, limit: jax.Array) -> jax.Array:
        start = jnp.full(len(market), 1 / len(market))
        return -loss(solver.run(start, limit, k, rate).params, k, rate)

    def run() -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(gamma(-ndtri(points.alpha), points.rate, points.limit))

    return run
