"""Chunks on a Dask cluster. Results come back to the caller, so workers need no shared disk."""

import pickle
from collections.abc import Generator
from itertools import islice
from typing import Any

from ..._base import InputError, missing_extra
from .._batching import Fields
from .._progress import Advance
from ._job import Chunk, Job, compute, units

_RETRIES = 2  # after an error in a task; Dask itself reruns those of a worker that dies
_AHEAD = 3  # chunks in flight for each worker thread: keeps it busy and its memory bounded


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise missing_extra("Running on a cluster", "cluster") from None
    return distributed


def connect(address: str) -> Any:
    try:
        return _distributed().Client(address, timeout=10, set_as_default=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address, as in "
            "tcp://host:8786, and that `dask scheduler` is running."
        ) from None


def check(client: Any) -> None:
    if not isinstance(client, _distributed().Client):
        raise InputError(f"client must be a dask.distributed.Client, not {client!r}.")


def compute_all(
    client: Any, job: Job, chunks: list[Chunk], advance: Advance
) -> Generator[tuple[Chunk, Fields], None, None]:
    # A task, not scattered data, so that Dask can make the job again if its holders die.
    shared = client.submit(pickle.loads, pickle.dumps(job), pure=False)
    waiting = iter(chunks)
    running: dict[Any, Chunk] = {}
    finished = _distributed().as_completed(loop=client.loop)

    def top_up() -> None:
        room = _AHEAD * max(sum(client.nthreads().values()), 1) - len(running)
        for chunk in islice(waiting, max(room, 0)):
            future = client.submit(compute, shared, chunk, pure=False, retries=_RETRIES)
            running[future] = chunk
            finished.add(future)

    try:
        top_up()
        for future in finished:
            fields, chunk = future.result(), running.pop(future)
            future.release()
            top_up()
            yield chunk, fields
            advance(units(chunk))
    finally:
        if client.status == "running":
            client.cancel([*running, shared])
