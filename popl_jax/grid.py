"""`sweep`: every combination of α, L and M, as a labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from . import _checks
from ._checks import Floats
from ._constraints import Caps, build_optimiser
from ._engine.batching import Advance, Fields, box_shape
from ._engine.optimiser import Optimiser, Settings, field_types
from ._engine.placement import DeviceLike
from ._files import PathLike
from ._runs.job import Chunk, Job, Variable
from ._runs.run import run
from .market import Market

__all__ = ["sweep"]


class _Sweep(Job):
    unit = "points"

    def __init__(
        self,
        optimiser: Optimiser,
        axes: dict[str, Floats],
        names: list[str] | None,
        chunk_size: int | None,
    ) -> None:
        self._optimiser, self._axes, self._names = optimiser, axes, names
        self.settings, weights = optimiser.settings, names is not None
        attrs: dict[str, Any] = {"kind": "sweep", **self.settings.attrs(), "scale": optimiser.scale}
        attrs["capped"] = int(optimiser.cap is not None)
        if optimiser.deposit_rate is not None:
            attrs["deposit_rate"] = optimiser.deposit_rate
        assets = {"asset": np.array(names, dtype=str)} if weights else {}
        self.frame = xr.Dataset(coords=axes | assets, attrs=attrs)
        self.variables = {
            name: Variable((*axes, *["asset"] * (name == "weights")), dtype)
            for name, dtype in field_types(self.settings.placement.dtype, weights).items()
        }
        shape = tuple(values.size for values in axes.values())
        sides = box_shape(shape, chunk_size or optimiser.chunk_points(weights))
        self.chunks = dict(zip(axes, sides, strict=True))

    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None:
        alpha, rate, limit = (values[chunk[dim]] for dim, values in self._axes.items())
        self._optimiser.fill(
            alpha[:, None, None], rate[None, :, None], limit[None, None], out, advance
        )

    def inputs(self) -> list[Any]:
        solver = self._optimiser
        problem = [solver.mean, solver.cov, solver.cap, solver.deposit_rate]
        return ["sweep", *problem, self._axes, self._names, self.settings.attrs()]


def sweep(
    market: Market,
    alpha: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    weights: bool = False,
    method: str = "auto",
    tol: float | None = None,
    *,
    max_weight: Caps = None,
    deposit_rate: float | None = None,
    device: DeviceLike = None,
    dtype: DTypeLike = "float64",
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve the grid alpha × rate × limit. The fields and shared options are those of `solve`.

    Args:
        weights: also keep the weights, on a last dimension `asset`.
        store: a folder to write as Zarr, chunk by chunk. The result is then lazy, and running
            the same call again resumes it.
        client: a `dask.distributed.Client` to compute the chunks on.
        chunk_size: the most points in one chunk.
    """
    inputs = _checks.point_inputs(alpha, rate, limit)
    axes = {name: _checks.axis(name, values) for name, values in inputs.items()}
    settings = Settings.of(method, tol, device, dtype)
    optimiser = build_optimiser(market, settings, axes, max_weight, deposit_rate)
    chunk_size = None if chunk_size is None else _checks.whole("chunk_size", chunk_size)
    job = _Sweep(optimiser, axes, market.names if weights else None, chunk_size)
    return run(job, store, client, progress)
