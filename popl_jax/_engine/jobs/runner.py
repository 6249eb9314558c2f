"""Drive a job to its labelled result."""

from collections.abc import Generator
from contextlib import closing
from math import prod

import xarray as xr

from popl_jax._engine.batching import Fields
from popl_jax._engine.progress import Advance, progress_bar
from popl_jax._util import PathLike, checks

from . import cluster
from .folder import open_store
from .job import Chunk, Job, compute, uncertified, units
from .store import Store


def _computed(
    job: Job, chunks: list[Chunk], advance: Advance
) -> Generator[tuple[Chunk, Fields], None, None]:
    if job.options.client is not None:
        return cluster.compute_all(job.options.client, job, chunks, advance)
    return ((chunk, compute(job, chunk, advance)) for chunk in chunks)


def _in_memory(job: Job, advance: Advance) -> tuple[xr.Dataset, int]:
    """The job's result, and the number of uncertified points in it."""
    checks.fits_in_memory(job.size(), job.if_too_large)
    if here := job.options.client is None:
        job.begin()
    result = job.dataset(out := job.allocate({}))  # labelled while the device works
    if here:
        for chunk in job.pieces():  # straight into the result, which saves a copy of it
            job.fill(chunk, {name: out[name][job.index(name, chunk)] for name in out}, advance)
    else:
        with closing(_computed(job, job.pieces(), advance)) as results:
            for chunk, fields in results:
                for name, values in fields.items():
                    out[name][job.index(name, chunk)] = values
    return result, uncertified(out)


def _in_store(job: Job, path: PathLike, advance: Advance) -> tuple[xr.Dataset, int]:
    """Compute the chunks that the store lacks, and return what `_in_memory` would."""
    store = Store(path, job)
    if not store.is_whole():
        with store.writing() as missing, closing(_computed(job, missing, advance)) as results:
            advance(sum(map(units, job.pieces())) - sum(map(units, missing)))
            for chunk, fields in results:
                store.write(chunk, fields)
    return open_store(path), store.uncertified()


def run(job: Job) -> xr.Dataset:
    """Compute a job, in memory or into its store, and warn of uncertified points."""
    options = job.options
    if options.client is not None:
        cluster.check(options.client)
    total = prod(len(job.axes[dim]) for dim in job.chunks)
    with progress_bar(total, job.unit, options.progress) as advance:
        if options.store is None:
            result, failed = _in_memory(job, advance)
        else:
            result, failed = _in_store(job, options.store, advance)
    if failed:
        options.report(failed, result["converged"].size, job.rules)
    return result
