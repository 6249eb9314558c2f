"""`auto` without caps: trace the frontier once, and read each α off it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from popl_jax._engine import kernels
from popl_jax._engine.batching import (
    SMALL_WIDTH,
    Fields,
    flattened,
    padded_assets,
    padded_market,
    run_batches,
)
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import PerDevice
from popl_jax._engine.problem import Problem
from popl_jax._market.normal import risk_multiple
from popl_jax._util import MAX_ASSETS, Floats, thread_map
from popl_jax.core._solvers import RIDGES, Mix, strategy_for

from .direct import by_barrier
from .general import GeneralRoute
from .route import Fill, SeparatedRoute, keep_better, retry

_LEAST_LANES = 16  # fewer are not worth a compilation of their own
_compiled: set[tuple] = set()  # the kinds of frontier that this process has traced


class FrontierRoute(SeparatedRoute):
    _can_retry = True  # a model, with weights for the whole market

    def __init__(self, problem: Problem, options: RunOptions, ridge: float = 0.0) -> None:
        super().__init__(problem, options)
        self._width = max(padded_assets(problem.n), SMALL_WIDTH)
        self._ridge, self._traced = ridge, PerDevice()

    @property
    def _kind(self) -> tuple:
        return self._width, self.options.dtype, self.problem.rules is None

    def begin(self) -> None:
        if self._kind in _compiled:
            self._start_tracing()

    def _start_tracing(self) -> None:
        placement = self.options.placement
        with placement.computing(device := placement.devices[0]):
            self._traced.get(device, self._trace)

    def _trace(self) -> Any:
        return kernels.frontier(*self._arguments())

    def _arguments(self) -> tuple:
        problem, rules, dtype = self.problem, self.problem.rules, self.options.dtype
        market = padded_market(problem.mean, problem.cov, self._width, dtype)
        tracing = rules and (rules.padded(self._width, dtype), None, dtype.type(self._ridge))
        return *market, problem.n, *(tracing or ())

    def _compile(self, kernel: Callable[..., Any], lanes: int, size: int) -> None:
        """A call on a blank frontier compiles the kernel while the real frontier is compiled."""
        placement, device = self.options.placement, self.options.placement.devices[0]

        with placement.computing(device):  # before the threads start, or both would trace it
            shapes = kernels.frontier.eval_shape(*self._arguments())
        blank = jax.tree.map(lambda x: 0 if x.weak_type else np.zeros(x.shape, x.dtype), shapes)

        def on_blank() -> None:
            with placement.computing(device):
                kernel(blank, *np.ones((lanes, size), placement.dtype))

        thread_map(lambda call: call(), [self._start_tracing, on_blank])
        _compiled.add(self._kind)

    def _run(self, kernel: Callable[..., Any], lanes: Sequence[Floats], out: Fields) -> None:
        """Fill the flat arrays `out` with `kernel(frontier, *lanes)`, batch by batch."""
        placement, count = self.options.placement, len(lanes[0])
        most = max(placement.most_lanes(2 * self._width, on_cpu=1024), 256)
        size = placement.batch_size(max(count, _LEAST_LANES), most)
        if self._can_retry and count and self._kind not in _compiled:
            self._compile(kernel, len(lanes), size)

        def solve(device: jax.Device, *batch: Floats) -> Fields:
            found = kernel(self._traced.get(device, self._trace), *batch)
            return {name: getattr(found, name) for name in out}

        def collect(span: slice, found: Fields) -> None:
            for name, array in out.items():
                array[span] = found[name][:, : array.shape[1]] if array.ndim > 1 else found[name]

        run_batches(placement, solve, lanes, size, collect)

    def read_mixes(self, alpha: Floats, mixes: Fields) -> None:
        """Fill `mixes` as `fill_mixes` does, but without retrying the uncertified ones."""
        kernel = partial(kernels.mixes, "weights" in mixes or self._width <= SMALL_WIDTH)
        self._run(kernel, [risk_multiple(alpha)], mixes)

    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        self.read_mixes(alpha, mixes)
        retry_mixes(self.problem, self.options, alpha, mixes, type(self))

    def fill_model(self, model: str, inputs: list[Floats], out: Fields) -> None:
        """One of the paper's other models, at (its parameter, L, M)."""

        def kernel(*arguments: Any) -> Any:
            return kernels.choices(model, *arguments, np.float64(self.options.tol))

        lanes, flat = flattened(inputs, out)
        self._run(kernel, lanes, flat)
        is_open = ~flat["converged"] & (flat["reachable"] | np.isnan(flat["gap"]))
        if self.problem.rules is not None and self._can_retry and is_open.any():
            again = {name: x[is_open] for name, x in flat.items()}
            GeneralRoute(self.problem, self.options).fill_model(
                model, [x[is_open] for x in lanes], again
            )
            keep_better(flat, np.flatnonzero(is_open), again)


def retry_mixes(
    problem: Problem,
    options: RunOptions,
    alpha: Floats,
    mixes: Fields,
    route: type[FrontierRoute] = FrontierRoute,
) -> None:
    """Solve again, in place, the mixes that the frontier could not certify."""
    if (mixes["gap"] <= options.tol * problem.scale).all():
        return

    def with_ridge(ridge: float, alpha: Floats, _: Floats, __: Floats, again: Fields) -> None:
        exact = route(problem, options.in_float64(), ridge * np.finfo(float).eps)
        exact.read_mixes(alpha, {name: again[name] for name in mixes if name in Mix._fields})
        again["converged"][...] = again["gap"] <= options.tol * problem.scale

    attempts: list[Fill]
    if strategy_for("auto", False, problem.rules is not None).retry == "barrier":
        attempts = by_barrier(Problem(problem.mean, problem.risk), options)
    else:  # after float32, the higher precision alone may be enough
        attempts = [partial(with_ridge, x) for x in (0, *RIDGES)[options.dtype == np.float64 :]]
        if (
            problem.rules is not None and not problem.rules.is_plain
        ):  # whose pieces duplicate each other
            attempts = []
        if problem.n <= MAX_ASSETS or not isinstance(problem.risk, np.ndarray):
            attempts.append(
                GeneralRoute(replace(problem, deposit_rate=None), options.in_float64()).solve_chunk
            )
    retry(problem, options, [alpha, *np.zeros((2, alpha.size))], mixes, attempts)
