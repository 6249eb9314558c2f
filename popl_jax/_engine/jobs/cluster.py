"""Chunks on a Dask cluster. Results come back to the caller, so workers need no shared disk."""

import time
from collections import Counter, deque
from collections.abc import Generator
from concurrent.futures import CancelledError
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from popl_jax._engine.batching import Fields
from popl_jax._engine.progress import Advance
from popl_jax._util import InputError, missing_extra, warn

from . import worker
from .job import Chunk, Job, units

_RETRIES = 2  # after an error in a task; Dask itself reruns those of a worker that dies
_AHEAD = 3  # chunks in flight for each worker thread: keeps it busy and its memory bounded
_LARGEST_IN_GRAPH = 2**16  # bytes; anything larger goes to the workers as data
_PATIENCE = 3.0  # seconds between looks at a cluster that returns nothing


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise missing_extra("Running on a cluster", "cluster") from None
    return distributed


def connect(address: str) -> Any:
    """A Dask client for the scheduler at this address."""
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


class _Dispatcher:
    def __init__(self, client: Any, job: Job) -> None:
        self._client, self._job, self._task = client, job, worker.task()
        self._running: dict[Any, Chunk | None] = {}
        self._finished: SimpleQueue[Any] = SimpleQueue()
        self._whole_job: Any = None  # sent once, where chunks have no data of their own
        self._warned = False

    def _threads(self) -> int:
        return sum(self._client.nthreads().values())

    def _warn_if_empty(self) -> None:
        if not self._warned and not self._threads():
            self._warned, address = True, self._client.scheduler.address
            warn(
                f"The cluster at {address} has no workers, so the run is waiting. Start one with "
                f"`dask worker {address} --nthreads 1`, or stop with Ctrl-C.",
                UserWarning,
            )

    def _submit(self, chunk: Chunk | None, *arguments: Any) -> None:
        future = self._client.submit(self._task, *arguments, pure=False, retries=_RETRIES)
        self._running[future] = chunk
        future.add_done_callback(self._finished.put)

    def _next_finished(self) -> Any:
        while True:
            try:
                return self._finished.get(timeout=_PATIENCE)
            except Empty:
                self._warn_if_empty()

    def _sent(self, job: Job) -> Any:
        """The job as a task can refer to it: as bytes if small, else sent ahead."""
        import cloudpickle  # which Dask brings; an estimator may be a notebook's function

        packed = cloudpickle.dumps(job)
        if len(packed) <= _LARGEST_IN_GRAPH:
            return packed
        for _ in range(_RETRIES):
            with suppress(OSError):  # the worker that was chosen has just died
                return self._client.scatter(packed, hash=False)
            time.sleep(_PATIENCE)
        return packed  # slower, but the scheduler keeps it until a worker comes

    def _start(self, chunk: Chunk) -> None:
        """Submit one chunk, with only the part of the job that it needs."""
        portion, own_chunk = self._job.portion(chunk)
        if portion is self._job:
            self._whole_job = sent = self._whole_job or self._sent(portion)
        else:
            sent = self._sent(portion)
        self._submit(chunk, sent, own_chunk)

    def results(self, chunks: list[Chunk]) -> Generator[tuple[Chunk, Fields], None, None]:
        """Keep the workers busy, and yield each chunk as it is finished."""
        for address, refusal in self._client.run(self._task).items():
            if refusal:
                raise InputError(f"The Dask worker at {address} {refusal}")
        waiting, losses = deque(chunks), Counter[str]()
        while waiting or self._running:
            threads = self._threads()
            while waiting and len(self._running) < _AHEAD * threads:
                self._start(waiting.popleft())
            if not self._running:  # an empty task, for which an adaptive cluster starts a worker
                self._submit(None)
            chunk = self._running.pop(future := self._next_finished())
            try:
                fields = future.result()
            except CancelledError:  # data that was sent died with its worker
                losses[str(chunk)] += 1
                if losses[str(chunk)] > _RETRIES:
                    raise
                self._whole_job = None
                waiting.extendleft([chunk] if chunk else [])
                continue
            if isinstance(fields, str):
                raise InputError(f"A Dask worker {fields}")
            future.release()
            if chunk is not None:
                yield chunk, fields

    def cancel(self) -> None:
        if self._client.status == "running":
            self._client.cancel([*self._running])


def compute_all(
    client: Any, job: Job, chunks: list[Chunk], advance: Advance
) -> Generator[tuple[Chunk, Fields], None, None]:
    """Yield each chunk with its results, in the order in which the workers finish."""
    dispatcher = _Dispatcher(client, job)
    try:
        for chunk, fields in dispatcher.results(chunks):
            yield chunk, fields
            advance(units(chunk))
    except (CancelledError, _distributed().KilledWorker) as error:
        raise OSError(
            f"The cluster lost this run ({error!r}). Look at its logs, and run again; with a "
            "store, the run resumes."
        ) from None
    finally:
        dispatcher.cancel()
