"""Whatever has no shortcut, by the general solver. It works in float64, whatever the result's."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from popl_jax._engine import kernels
from popl_jax._engine.batching import Fields, flattened, padded_assets, run_batches
from popl_jax._engine.options import RunOptions
from popl_jax._engine.placement import PerDevice
from popl_jax._engine.problem import Problem, within_caps
from popl_jax._engine.progress import Advance, silent
from popl_jax._market import covariance, factors
from popl_jax._market.constraints.feasibility import tracking_error_refusal
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._market.normal import risk_multiple
from popl_jax._util import Floats, checks, load_lapack, serial_blas
from popl_jax.core._general import Answer, Hinges, Program, Root
from popl_jax.core._problem import Region, allowed_gap, plain_rounding

from .route import SeparatedRoute, Shape

_CPU_BATCH, _NEAR_BATCH, _CHUNK_SOLVES = 8, 16, 512
_BATCH_WORK = 2**26  # the numbers that a step multiplies, for all the lanes of a batch
_MANY_ALPHAS, _AFRESH_EVERY = 64, 128  # fewer would not repay a second compilation
_NEAR_AIM = 0.1  # of the allowed gap
_MOST_ROUNDS, _LARGEST_K = 40, 40.0  # beyond that k, the normal tail is 0


def solve_lanes(program: Program, scale: float, lanes: Fields, options: RunOptions) -> Answer:
    """One answer for each lane. `lanes` are as `kernels.general` or `general_near` takes them."""
    load_lapack()
    placement, shared, count = options.in_float64().placement, PerDevice(), lanes["allowed"].size
    size, width = program.mean.size, program.root.loadings.shape[-1] * len(program.mean)
    width += 0 if program.hinges is None else program.hinges.caps.size
    numbers = size * (8 * width + 200 * program.rules.rows.shape[1] + 1000)
    checks.fits_in_memory(8 * numbers, "Use fewer assets, scenarios or periods.", "This problem")
    batch = placement.batch_size(count, placement.most_lanes(numbers, _CPU_BATCH))
    batch = max(min(_CPU_BATCH, _BATCH_WORK // (size**2 * width)), 1) if placement.on_cpu else batch
    batch = _NEAR_BATCH if placement.on_cpu and "start" in lanes else batch
    sizes = {"weights": program.mean.shape, "loan": program.mean.shape[:1]}
    out = Answer._make(
        np.empty((count, *sizes.get(x, ())), bool if x == "converged" else float)
        for x in Answer._fields
    )

    def solve(device: jax.Device, places: np.ndarray, *values: Floats) -> Answer:
        # A CPU takes NumPy's arrays faster than it takes an explicit transfer of so many.
        here = program if placement.on_cpu else shared.get(device, lambda: jax.device_put(program))
        used = int(places[-1] - places[0] + 1)
        return (kernels.general_near if "start" in lanes else kernels.general)(
            placement.on_cpu, here, scale, dict(zip(lanes, values, strict=True)), used
        )

    def collect(span: slice, found: Answer) -> None:
        for array, values in zip(out, found, strict=True):
            array[span] = values

    with serial_blas():
        every = [
            np.arange(count),
            *(x if np.ndim(x) == 2 else np.broadcast_to(x, count) for x in lanes.values()),
        ]
        run_batches(placement, solve, every, batch, collect)
    return out


class GeneralRoute(SeparatedRoute):
    """Solves by the general solver.

    Under caps the mix depends on the loan, so every point is then solved on its own.
    """

    def __init__(self, problem: Problem, options: RunOptions) -> None:
        super().__init__(problem, options)
        self._width = max(padded_assets(problem.n), 8)

    def _wide(self, values: Floats, axis: int = -1) -> Any:
        """Padded with assets that cannot be held, for `core`, which takes NumPy's arrays too."""
        extra = [(0, 0)] * values.ndim
        extra[axis] = 0, self._width - self.problem.n
        return np.pad(values, extra)

    @cached_property
    def _root(self) -> Root:
        risk = self.problem.risk
        if (
            isinstance(risk, factors.Factors)
            and self.problem.n > factors.MOST_TRACED_WHOLE
            and self.problem.outcomes is None
        ):
            return Root(
                self._wide(risk.loadings, 0)[None], self._wide(np.sqrt(risk.specific))[None]
            )
        return Root(self._wide(self._wide(covariance.root(self.problem.cov), 0))[None])

    def _program(self, has_loan: bool, rules: MixRules | None = None) -> Program:
        problem = self.problem
        zero: Any = np.zeros(())
        own = (rules or problem.rules or MixRules.simplex(problem.n)).padded(
            self._width, zero.dtype
        )
        cap = None if problem.cap is None else self._wide(problem.cap)
        deposit_rate = None if problem.deposit_rate is None else zero + problem.deposit_rate
        region = Region(zero, zero, cap, deposit_rate) if has_loan else None
        return Program(
            self._wide(problem.mean)[None],
            self._root,
            jax.tree.map(lambda x: x[None], own),
            region=region,
        )

    def _solved(self, program: Program, lanes: Fields) -> Fields:
        found = solve_lanes(program, self.problem.scale, lanes, self.options)._asdict()
        found |= {"weights": found["weights"][:, 0, : self.problem.n], "loan": found["loan"][:, 0]}
        return found | {"gamma": found["value"]}

    def _in_order(self, program: Program, lanes: Fields) -> Fields:
        """Solve the mixes at many sorted k, most of them from a warm start.

        A few are solved from the beginning. The points midway between solved ones then start from
        their neighbours' mixes, until all are solved.
        """
        count, stride = lanes["k"].size, _AFRESH_EVERY

        def solved(places: np.ndarray, **more: Floats) -> Fields:
            return self._solved(program, {name: x[places] for name, x in lanes.items()} | more)

        first = solved(np.arange(0, count, stride))
        found = {name: np.repeat(x, stride, axis=0)[:count] for name, x in first.items()}
        while stride := stride // 2:
            if not (places := np.arange(stride, count, 2 * stride)).size:
                continue
            new = solved(places, start=self._wide(found["weights"][places - stride]))
            left = ~(new["gap"] <= _NEAR_AIM * lanes["allowed"][places])
            for name, values in solved(places[left]).items() if left.any() else ():
                new[name][left] = values
            for name, values in new.items():
                found[name][places] = values
        return found

    def _least_tracking_error(self, rules: MixRules) -> float:
        """A lower bound on the tracking error, whose square is σ² − 2·(C·benchmark)·w + c."""
        scale, benchmark = self.problem.scale, rules.benchmark
        assert benchmark is not None
        pull = factors.times(self.problem.risk, benchmark[:, None])[:, 0] / scale
        free = replace(rules, short_fee=None, benchmark=None, max_tracking_error=None)
        program = self._program(False, free)._replace(
            mean=self._wide(2 * pull)[None],
        )
        found = self._solved(
            program, {"allowed": np.array([1e-11 * scale]), "aversion": np.array([1 / scale])}
        )
        return float(
            np.sqrt(np.maximum(benchmark @ pull - found["value"][0] - found["gap"][0], 0) * scale)
        )

    def _checked(self, found: Fields) -> Fields:
        """Return `found`, unless a solve failed on an unreachable tracking error limit."""
        rules = self.problem.rules
        if rules is not None and not found["converged"].all():
            rules = (
                within_caps(rules, self.problem.cap) if self.problem.deposit_rate is None else rules
            )
            if rules and (refusal := tracking_error_refusal(rules, self._least_tracking_error)):
                raise refusal
        return found

    def best(self, alpha: Floats, loan: Fields) -> Fields:
        """The best γ at each α: of the mix alone, or with the `rate`, `limit` and any `target`."""
        problem, program = self.problem, self._program(bool(loan))
        allowed = allowed_gap(
            min(self.options.tol, 1e-8), problem.scale, loan.get("limit", 0 * alpha)
        )
        if (outcomes := problem.outcomes) is None:
            risk = {"k": risk_multiple(alpha)}
        else:
            chances, risk = outcomes.chances[likely := outcomes.chances > 0], {"alpha": alpha}
            centred = self._wide(outcomes.by_asset.T[likely] - problem.mean)[:, None]
            tail: list[Any] = [centred, 0 * chances, chances, 0 * chances, np.ones(())]
            program = program._replace(hinges=Hinges(*tail))
        is_dense = self.options.method == "auto" and program.root.own is None
        in_order = is_dense and not loan and outcomes is None and alpha.size >= _MANY_ALPHAS
        solve = self._in_order if in_order else self._solved
        found = self._checked(solve(program, risk | loan | {"allowed": allowed}))
        if self.options.dtype != np.float64:
            found["gap"] += plain_rounding(
                self.options.dtype, problem.scale, risk_multiple(alpha)
            ) * (1 + found["loan"])
        found["converged"] = found["gap"] <= allowed * max(self.options.tol / 1e-8, 1)
        return found

    def chunk_points(self, shapes: list[Shape], weights: bool) -> int:
        """Chunks have few solves, so that the progress bar moves and a store can resume."""
        each = np.prod(np.broadcast_shapes(*shapes), dtype=float) / max(np.prod(shapes[0]), 1)
        each = each if self.problem.cap is None else 1
        return min(super().chunk_points(shapes, weights), max(int(_CHUNK_SOLVES * each), 1))

    def fill_mixes(self, alpha: Floats, mixes: Fields) -> None:
        alpha, places = np.unique(alpha, return_inverse=True)
        found = self.best(alpha, {})
        for name, values in mixes.items():
            values[...] = found[name][places]

    def solve_chunk(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        if self.problem.cap is None:
            return super().solve_chunk(alpha, rate, limit, out, advance)
        (alpha, rate, limit), flat = flattened((alpha, rate, limit), out)
        found = self.best(alpha, {"rate": rate, "limit": limit})
        for name, values in flat.items():
            values[...] = found[name]
        advance(alpha.size)

    def best_mean(self) -> float:
        """The greatest expected return of any mix that keeps the rules."""
        lanes = {"allowed": np.array([1e-10 * self.problem.scale])}
        return float(self._checked(self._solved(self._program(False), lanes))["value"][0])

    def _roy(self, target: Floats, lanes: Fields) -> Fields:
        """Dinkelbach's method: each portfolio's own (mean − target)/σ is the next k."""
        from scipy import special  # which is slow to load

        program, k = self._program(True), np.full(target.size, 1e-9)
        found, left = self._solved(program, lanes | {"k": k}), np.arange(target.size)
        for _ in range(_MOST_ROUNDS):
            spare, risk = found["expected_return"] - target, found["volatility"]
            k = np.clip(spare / np.maximum(risk, 1e-300), 1e-9, _LARGEST_K)
            again = self._solved(program, {name: x[left] for name, x in (lanes | {"k": k}).items()})
            gap = np.maximum(again["value"] + again["gap"] - target[left], 0) * (
                k[left] < _LARGEST_K
            )
            found["gap"][left], is_open = gap, gap > lanes["allowed"][left] / 2
            for name in ("weights", "loan", "expected_return", "volatility"):
                found[name][left[is_open]] = again[name][is_open]
            if not (left := left[is_open]).size:
                break
        return found | {"alpha": special.ndtr(-k), "converged": found["gap"] <= lanes["allowed"]}

    def fill_model(self, model: str, inputs: list[Floats], out: Fields) -> None:
        """Solve one of the paper's other models, with the gaps of `FrontierRoute.fill_model`."""
        (parameter, rate, limit), flat = flattened(inputs, out)
        scale, best = self.problem.scale, self.best_mean()
        allowed, top = (
            allowed_gap(self.options.tol, scale, limit),
            best + limit * np.maximum(best - rate, 0),
        )
        lanes: dict[str, Any] = {"rate": rate, "limit": limit, "allowed": allowed}
        if model == "roy":
            can = parameter < top
            found = self._roy(np.where(can, parameter, top - scale), lanes)
        elif model == "markowitz":
            can = parameter <= top + allowed
            lanes |= {"target": np.minimum(parameter, top), "appetite": 0.0, "aversion": 1 / scale}
            found = self._solved(self._program(True), lanes | {"allowed": allowed * (1 + limit)})
            found["gap"] *= scale
        else:
            can, size = parameter >= 0, 1 - parameter + parameter * scale * (1 + limit)
            lanes |= {"appetite": (1 - parameter) / size, "aversion": parameter / size}
            found = self._solved(self._program(True), lanes)
            found["gap"] *= size
        for name, values in flat.items():
            values[...] = can if name == "reachable" else found[name]
