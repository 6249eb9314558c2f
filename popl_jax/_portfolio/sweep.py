"""`sweep`: every combination of α, L and M, as a labelled dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popl_jax._engine import (
    Advance,
    Caps,
    DeviceLike,
    Fields,
    Problem,
    Route,
    RunOptions,
    box_shape,
    field_types,
    route_for,
)
from popl_jax._engine.jobs import Chunk, Job, Variable, run
from popl_jax._market.constraints.feasibility import sells_short, warn_if_fee_is_idle
from popl_jax._market.factors import Factors
from popl_jax._market.market import Market, data_of, period_of
from popl_jax._market.scenarios import Scenarios
from popl_jax._market.settings import ConstraintSets, constraint_settings
from popl_jax._util import MAX_ASSETS, Floats, PathLike, checks, warned_once
from popl_jax._util.argument_types import Method, Precision, Rate, Rates, RiskMeasure
from popl_jax._util.naming import as_labels

from .sweep_markets import Markets, MarketSweep, check_same_rates, one_of_each_kind, sweep_attrs


class _Sweep(Job):
    unit = "points"

    def __init__(
        self, route: Route, axes: dict[str, Floats], market: Market, weights: bool
    ) -> None:
        names = market.names if weights else None
        self._route, self._axes, self._names = route, axes, names
        self.options, problem = route.options, route.problem
        attrs = sweep_attrs(problem, self.options, str(period_of(market)))
        assets = {"asset": as_labels(market.names)} if weights else {}
        self.rules = problem.rules
        self.axes, self.attrs = axes | assets, attrs
        self.variables = {
            name: Variable((*axes, *["asset"] * (name == "weights")), dtype)
            for name, dtype in field_types(self.options.dtype, weights).items()
        }
        shape = tuple(values.size for values in axes.values())
        shapes = [values.shape for values in np.ix_(*axes.values())]
        sides = box_shape(shape, self.options.chunk_size or route.chunk_points(shapes, weights))
        self.chunks = dict(zip(axes, sides, strict=True))

    def begin(self) -> None:
        self._route.begin()

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        alpha, rate, limit = np.ix_(*(values[chunk[dim]] for dim, values in self._axes.items()))
        self._route.fill(alpha, rate, limit, out, advance)

    def inputs(self) -> list[Any]:
        problem = self._route.problem
        risk = problem.risk
        # An estimate that is small enough is known by its matrix, as it was before it had factors.
        if isinstance(risk, Factors) and (risk.returns is None or problem.n > MAX_ASSETS):
            terms: list[Any] = [problem.mean, [risk.loadings, risk.specific]]
        else:
            terms = [problem.mean, problem.cov]
        terms += [problem.cap, problem.deposit_rate, self._axes, self._names, self.options.attrs()]
        terms += ["cvar"] * problem.is_cvar
        if problem.outcomes is not None:
            terms += [problem.outcomes.by_asset, problem.outcomes.chances]
        return ["sweep", *terms, *([] if problem.rules is None else problem.rules.identity())]


def sweep(
    market: Market | Scenarios | Sequence[Market] | Mapping[Any, Market],
    alpha: ArrayLike,
    rate: Rates = 0.0,
    limit: ArrayLike = 0.0,
    weights: bool = False,
    method: Method = "auto",
    tol: float | None = None,
    *,
    max_weight: Caps = None,
    deposit_rate: Rate | None = None,
    constraints: ConstraintSets = None,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    risk: RiskMeasure = "var",
    short_fee: Any = None,
) -> xr.Dataset:
    """Solve the grid alpha × rate × limit. The fields and shared options are those of `solve`.

    A result too large for memory is refused before it is allocated.

    Args:
        market: one market; or `Scenarios`, a list or a mapping, which adds the dimension `market`.
            Their assets are matched by name, and one that a market lacks has a weight of 0 there.
        constraints: one set; or a list or a mapping, which adds the dimension `constraints`.
        weights: also keep the weights, on a last dimension `asset`.
        store: a folder to write as Zarr, chunk by chunk. The result is then lazy, and running
            the same call again resumes it.
        client: a `dask.distributed.Client` to compute the chunks on.
        chunk_size: the most points in one chunk.

    Examples:
        >>> grid = pj.sweep(pj.load("port0"), [0.1, 0.3], rate=[0.02, 0.06], limit=[0, 2])
        >>> grid["loan"].sel(alpha=0.3, limit=2).values
        array([2., 0.])
        >>> shocked = pj.Scenarios.shocks(pj.load("port0"), volatility_factor=[1, 2, 3])
        >>> rules = {"free": None, "capped": pj.Constraints(max_share=0.3)}
        >>> pj.sweep(shocked, 0.3, constraints=rules)["gamma"].squeeze().values.round(3)
        array([[0.045, 0.03 , 0.015],
               [0.042, 0.022, 0.001]])
    """
    markets, settings = Markets.of(market), constraint_settings(constraints)
    kinds = one_of_each_kind(markets)
    inputs = [data_of(x).converter.points(alpha, rate, limit) for x in kinds.values()]
    check_same_rates([x["rate"] for x in inputs])
    axes = {name: checks.axis(name, values) for name, values in inputs[0].items()}
    options = RunOptions.of(method, tol, device, dtype, progress, store, client, chunk_size)
    terms = axes, max_weight, deposit_rate
    with warned_once():
        # Among several sets of constraints, the fee is for those that allow short positions.
        names, every = next(iter(kinds.values())).names, settings.values
        fees = [short_fee if len(every) == 1 or sells_short(x, names) else None for x in every]
        warn_if_fee_is_idle(None if any(x is not None for x in fees) else short_fee, [])
        problems = {
            kind: [
                Problem.constrained(one, *terms, x, risk, fee)
                for x, fee in zip(every, fees, strict=True)
            ]
            for kind, one in kinds.items()
        }
    market = markets[0]
    if markets.labels is None and settings.labels is None:
        ((problem,),) = problems.values()
        grid = run(_Sweep(route_for(problem, options), axes, market, bool(weights)))
    else:
        grid = run(MarketSweep(markets, settings, problems, axes, bool(weights), options))
    best_case = {"rate": int(axes["rate"].argmin()), "limit": int(axes["limit"].argmax())}
    data_of(market).warn_if_no_loan(
        lambda: axes["limit"].any() and grid["loan"][best_case].max() <= 0
    )
    return grid
