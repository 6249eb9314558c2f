"""Solving many points of one market: the choice of route, and the retry of what fails."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from .. import _checks
from .._checks import Floats
from .._covariance import market_scale
from .._errors import UncertifiedWarning, warn
from .._threads import serial_blas, spread
from ..core._certificate import allowed_gap, default_tolerance, plain_rounding
from ..core._methods import check_method
from ..core._separation import Mix
from . import kernels
from .batching import Advance, Box, Fields, box_shape, boxes, padded, part, silent, spans
from .leverage import lever
from .placement import Placement

_CHUNK_POINTS = 2**20  # 41 MB of results
_CHUNK_WEIGHTS = 2**22  # 34 MB
_CHUNK_WORK = 2**25  # points × n² that a direct solver gets through in a second or two
_EXPANSION_POINTS = 2**18  # a huge page of each field, so that threads seldom fault on the same one


def field_types(dtype: np.dtype, weights: bool) -> dict[str, np.dtype]:
    numbers = ["gamma", *["weights"] * weights, "loan", "expected_return", "volatility", "gap"]
    return dict.fromkeys(numbers, dtype) | {"converged": np.dtype(bool)}


def allocate(types: dict[str, np.dtype], shape: tuple[int, ...], n: int, mend: str = "") -> Fields:
    shapes = {name: (*shape, n) if name == "weights" else shape for name in types}
    _checks.fits_in_memory(sum(prod(shapes[name]) * types[name].itemsize for name in types), mend)
    return {name: np.empty(shapes[name], dtype) for name, dtype in types.items()}


@dataclass(frozen=True)
class Settings:
    method: str
    tol: float
    placement: Placement

    @classmethod
    def of(cls, method: str, tol: float | None, device: Any, dtype: Any) -> "Settings":
        check_method(method)
        placement = Placement.of(device, dtype)
        tol = default_tolerance(placement.dtype) if tol is None else _checks.positive("tol", tol)
        return cls(method, tol, placement)

    def attrs(self) -> dict[str, Any]:
        return {"method": self.method, "tol": self.tol, "precision": self.placement.dtype.name}

    def report(self, failed: int, total: int) -> None:
        """Warn of uncertified points, with the next thing to try."""
        if not failed:
            return
        mend = f"Try a tol above {self.tol:g}, or shrink a near-singular covariance."
        if self.method == "gradient":
            mend = "'gradient' stalls at riskless optima and near-duplicates; use method='auto'."
        elif self.placement.dtype == np.float32:
            mend = "Use dtype='float64'."
        warn(
            f"{failed:,} of {total:,} points are not certified optimal: `converged` marks them "
            f"and `gap` bounds their shortfall. {mend}",
            UncertifiedWarning,
        )


@dataclass(eq=False)
class Optimiser:
    mean: Floats
    cov: Floats
    settings: Settings
    cap: Floats | None = None
    deposit_rate: float | None = None
    _prepared: dict[tuple[str, Any], Any] = field(default_factory=dict, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Optimiser, (self.mean, self.cov, self.settings, self.cap, self.deposit_rate)

    @property
    def scale(self) -> float:
        return float(market_scale(self.mean, self.cov))

    @property
    def route(self) -> str:
        if self.settings.method != "auto":
            return self.settings.method
        return "frontier" if self.cap is None else "gradient"

    def chunk_points(self, weights: bool) -> int:
        """How many points to ask `fill` for at once."""
        n, placement = self.mean.size, self.settings.placement
        most = min(_CHUNK_POINTS, _CHUNK_WEIGHTS // n) if weights else _CHUNK_POINTS
        if self.route == "frontier":
            return most
        busy = 2 * self._most_lanes(self.route) * len(placement.devices)
        return max(min(most, _CHUNK_WORK // n**2, 2**14), busy)

    def _most_lanes(self, route: str) -> int:
        n, placement = self.mean.size, self.settings.placement
        if route == "barrier":
            return placement.most_lanes(3 * n * n + 64 * n, on_cpu=64)
        # Large markets keep wide batches all the same: they share each pass over the covariance.
        if route == "gradient":
            return max(placement.most_lanes(16 * n, on_cpu=128), 64)
        return max(placement.most_lanes(2 * n, on_cpu=1024), 256)

    def run(
        self,
        route: str,
        kernel: Callable[..., Any],
        lanes: list[Floats],
        out: Fields,
        advance: Advance = silent,
    ) -> None:
        """Fill the flat arrays `out` with `kernel(prepared market, *lanes)`, batch by batch."""
        placement, count = self.settings.placement, len(lanes[0])
        size = placement.batch_size(count, self._most_lanes(route))
        batches: list[Any] = spans(count, size)
        if route != "frontier":
            # A batch runs until its slowest lane ends, and like k take like numbers of steps.
            order = np.argsort(lanes[0], kind="stable")
            batches = [order[span] for span in batches]

        def work(batch: slice | np.ndarray, device: Any) -> None:
            with self._lock:
                if (route, device) not in self._prepared:
                    moments = (x.astype(placement.dtype, copy=False) for x in (self.mean, self.cov))
                    self._prepared[route, device] = kernels.prepare(route, *moments)
            values = [lane[batch] for lane in lanes]
            arguments = (padded(lane, size, placement.dtype) for lane in values)
            result = kernel(self._prepared[route, device], *arguments)
            for name, array in out.items():
                array[batch] = np.asarray(getattr(result, name))[: len(values[0])]
            advance(len(values[0]))

        placement.run(work, batches)

    def _solve_each(self, method: str, lanes: list[Floats], out: Fields, advance: Advance) -> None:
        cap, deposit_rate, tol = jax.tree.map(
            lambda value: np.asarray(value, self.settings.placement.dtype),
            (self.cap, self.deposit_rate, self.settings.tol),
        )

        def kernel(prepared: Any, *batch: np.ndarray) -> Any:
            return kernels.points(method, prepared, *batch, cap, deposit_rate, tol)

        self.run(method, kernel, lanes, out, advance)

    def _retry(self, failed: np.ndarray, lanes: list[Floats], out: Fields) -> None:
        """Solve the failed points again by the barrier in float64, and keep what is better."""
        (index,) = np.nonzero(failed)
        if not index.size:
            return
        exact = replace(self.settings.placement, dtype=np.dtype(np.float64))
        barrier = replace(self, settings=replace(self.settings, placement=exact))
        again = allocate(field_types(exact.dtype, "weights" in out), index.shape, self.mean.size)
        k, _, limit = lanes = [lane[index] for lane in lanes]
        barrier._solve_each("barrier", lanes, again, silent)
        if self.settings.placement.dtype == np.float32:
            again["gap"] += plain_rounding(np.float32, self.scale, k) * (1 + limit)
            again["converged"] &= again["gap"] <= allowed_gap(self.settings.tol, self.scale, limit)
        better = again["converged"] | ~(out["gap"][index] <= again["gap"])
        for name, array in out.items():
            array[index[better]] = again[name][better]

    def retry_mixes(self, k: Floats, mixes: Fields) -> None:
        """Mend, in place, the no-loan optima that the frontier could not certify."""
        failed = ~(mixes["gap"] <= self.settings.tol * self.scale)
        if failed.any():
            zero = np.zeros_like(k)
            replace(self, deposit_rate=None)._retry(failed, [k, zero, zero], mixes)

    def _fill_by_separation(self, k: Floats, rate: Floats, limit: Floats, out: Fields) -> None:
        weights, n, shape = "weights" in out, self.mean.size, out["gamma"].shape
        mixes: Fields = {name: np.empty(k.size) for name in Mix._fields if name != "weights"}
        if weights:
            # With one point for each α the mixes are written, then levered, where they will stay.
            room = out["weights"] if k.shape == shape else np.empty((*k.shape, n))
            mixes["weights"] = room.reshape(-1, n)
        self.run("frontier", lambda *args: kernels.mixes(weights, *args), [k.ravel()], mixes)
        self.retry_mixes(k.ravel(), mixes)
        mixes = {name: array.reshape(k.shape + array.shape[1:]) for name, array in mixes.items()}
        tol, scale = self.settings.tol, self.scale
        all_certified = bool(np.all(mixes["gap"] <= tol * scale))

        def expand(box: Box) -> None:
            mix = {name: part(array, box) for name, array in mixes.items()}
            chunk = {name: array[box] for name, array in out.items()}
            lever(mix, part(rate, box), part(limit, box), self.deposit_rate, chunk)
            chunk["converged"][...] = all_certified or (
                chunk["gap"] <= allowed_gap(tol, scale, part(limit, box))
            )

        with serial_blas():
            spread(expand, boxes(shape, box_shape(shape, _EXPANSION_POINTS)))

    def fill(
        self, alpha: Floats, rate: Floats, limit: Floats, out: Fields, advance: Advance = silent
    ) -> None:
        """Solve one chunk into `out`: contiguous arrays, to whose shape the inputs broadcast."""
        k, shape = -ndtri(alpha), out["gamma"].shape
        if self.route == "frontier":
            self._fill_by_separation(k, rate, limit, out)
            advance(prod(shape))
            return
        lanes = [np.broadcast_to(values, shape).ravel() for values in (k, rate, limit)]
        flat = {name: array.reshape(-1, *array.shape[len(shape) :]) for name, array in out.items()}
        self._solve_each(self.route, lanes, flat, advance)
        if self.settings.method == "auto":
            self._retry(~flat["converged"], lanes, flat)
