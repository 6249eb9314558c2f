"""Drive a job to its labelled result."""

from collections.abc import Generator
from contextlib import closing
from math import prod
from typing import Any

import xarray as xr

from .. import _checks
from .._engine.batching import Advance, Fields, progress_bar
from .._files import PathLike
from . import cluster
from .job import Chunk, Job, compute, uncertified, units
from .store import Store, open_store


def _computed(
    job: Job, chunks: list[Chunk], client: Any, advance: Advance
) -> Generator[tuple[Chunk, Fields], None, None]:
    if client is None:
        for chunk in chunks:
            yield chunk, compute(job, chunk, advance)
    else:
        yield from cluster.compute_all(client, job, chunks, advance)


def _in_memory(job: Job, client: Any, advance: Advance) -> tuple[xr.Dataset, int]:
    _checks.fits_in_memory(job.size(), "Write it to disk with store= (--store), or ask for less.")
    out = job.allocate({})
    if client is None:
        for chunk in job.pieces():  # straight into the result, which saves a copy of it
            job.fill(chunk, {name: out[name][job.index(name, chunk)] for name in out}, advance)
    else:
        with closing(cluster.compute_all(client, job, job.pieces(), advance)) as results:
            for chunk, fields in results:
                for name, values in fields.items():
                    out[name][job.index(name, chunk)] = values
    arrays = {name: (variable.dims, out[name]) for name, variable in job.variables.items()}
    return job.frame.assign(arrays), uncertified(out)


def _in_store(job: Job, path: PathLike, client: Any, advance: Advance) -> tuple[xr.Dataset, int]:
    store = Store(path, job)
    if not store.finished:
        missing = store.missing()
        advance(sum(map(units, job.pieces())) - sum(map(units, missing)))
        with closing(_computed(job, missing, client, advance)) as results:
            for chunk, fields in results:
                store.write(chunk, fields)
        store.finish()
    return open_store(path), store.uncertified()


def run(job: Job, store: PathLike | None, client: Any, progress: bool | None) -> xr.Dataset:
    if client is not None:
        cluster.check(client)
    total = prod(job.frame.sizes[dim] for dim in job.chunks)
    with progress_bar(total, job.unit, progress) as advance:
        if store is None:
            result, failed = _in_memory(job, client, advance)
        else:
            result, failed = _in_store(job, store, client, advance)
    job.settings.report(failed, result["converged"].size)
    return result
