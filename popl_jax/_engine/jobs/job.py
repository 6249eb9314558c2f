"""A labelled result that can be computed a chunk at a time, in any order and any place."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from popl_jax._engine.batching import Fields, boxes
from popl_jax._engine.options import RunOptions
from popl_jax._engine.progress import Advance, silent
from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._results import quantities
from popl_jax._util.memory import empty

Chunk = dict[str, slice]


class Variable(NamedTuple):
    dims: tuple[str, ...]
    dtype: np.dtype


class Job(ABC):
    """`axes`, `labels` and `known` are what is known at the start; `fill` makes the rest."""

    axes: dict[str, np.ndarray]
    labels: Mapping[str, Any] = {}  # further coordinates
    known: Mapping[str, Any] = {}
    attrs: Mapping[str, Any] = {}
    variables: dict[str, Variable]
    chunks: dict[str, int]  # the dimensions that are cut, and the length of each cut
    options: RunOptions
    unit: str
    if_too_large = (
        "Write the result to disk by giving a folder as store=, or ask for a smaller grid."
    )
    rules: MixRules | None = None
    rests_on: str | None = None  # the fingerprint of what all chunks share, if time cut that short

    @property
    def time_limit(self) -> float | None:
        return self.rules.time_limit if self.rules and self.rules.needs_search else None

    @abstractmethod
    def fill(self, chunk: Chunk, out: Fields, advance: Advance) -> None: ...

    @abstractmethod
    def inputs(self) -> list[Any]:
        """Everything that determines the result.

        Stores keep its fingerprint, so a change to it needs a migration.
        """

    def begin(self) -> None:  # noqa: B027
        """Start, on a device of this machine, what all chunks share."""

    def portion(self, chunk: Chunk) -> "tuple[Job, Chunk]":
        """The smallest job from which a worker can compute `chunk`, and the chunk's place in it."""
        return self, chunk

    def dataset(self, out: Fields) -> xr.Dataset:
        found = {name: (self.variables[name].dims, array) for name, array in out.items()}
        whole = xr.Dataset({**self.known, **found}, {**self.axes, **self.labels}, dict(self.attrs))
        return quantities.labelled(whole)

    def pieces(self) -> list[Chunk]:
        shape = tuple(len(self.axes[dim]) for dim in self.chunks)
        return [
            dict(zip(self.chunks, box, strict=True))
            for box in boxes(shape, (*self.chunks.values(),))
        ]

    def index(self, name: str, chunk: Chunk) -> tuple[slice, ...]:
        return tuple(
            chunk.get(dim, slice(0, len(self.axes[dim]))) for dim in self.variables[name].dims
        )

    def shape(self, name: str, chunk: Chunk) -> tuple[int, ...]:
        return tuple(cut.stop - cut.start for cut in self.index(name, chunk))

    def size(self) -> int:
        """Bytes of the whole result."""
        return sum(
            prod(self.shape(name, {})) * v.dtype.itemsize for name, v in self.variables.items()
        )

    def allocate(self, chunk: Chunk) -> Fields:
        return {name: empty(self.shape(name, chunk), v.dtype) for name, v in self.variables.items()}


def units(chunk: Chunk) -> int:
    return prod(cut.stop - cut.start for cut in chunk.values())


def compute(job: Job, chunk: Chunk, advance: Advance = silent) -> Fields:
    """The one chunk function, on this machine and on a cluster's workers."""
    out = job.allocate(chunk)
    job.fill(chunk, out, advance)
    return out


def uncertified(out: Fields) -> int:
    return int(np.count_nonzero(~out["converged"])) if "converged" in out else 0
