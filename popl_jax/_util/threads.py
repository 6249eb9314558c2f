"""Using the host's cores."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")

_MOST_THREADS = 8  # beyond this, dispatch under the GIL is the limit


def workers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@cache
def _blas(with_scipy: bool) -> list[Any]:
    """NumPy's BLAS, and once it is loaded SciPy's, which is the one that JAX calls."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def load_lapack() -> None:
    """Load LAPACK before JAX first calls it, since `serial_blas` can limit only what is loaded."""
    import scipy.linalg  # noqa: F401


_blas_lock = threading.Lock()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread, since more only spin on small matrices or beside ours."""
    if not _blas_lock.acquire(blocking=False):  # another call holds the limit, and will lift it
        yield
        return
    before = []
    try:
        # Not threadpoolctl's `limit`, whose survey of the libraries outlasts a small solve.
        for library in _blas("scipy.linalg" in sys.modules):
            before.append((library, library.get_num_threads()))
            library.set_num_threads(1)
        yield
    finally:
        for library, threads in reversed(before):
            library.set_num_threads(threads)
        _blas_lock.release()


def thread_map(
    work: Callable[[Item], None],
    items: Sequence[Item],
    threads: int | None = None,
    stop: threading.Event | None = None,
    detach: bool = False,
) -> None:
    """Call `work` on every item from a few threads. An error or Ctrl-C drops what is queued,
    and sets `stop` for long work that is under way.

    With `detach` it does not then wait for that work to notice, so the work must touch nothing that
    outlives the call.
    """
    threads = min(workers(), len(items)) if threads is None else threads
    if threads <= 1 and not detach:
        for item in items:
            work(item)
        return
    pool, context = ThreadPoolExecutor(max(threads, 1)), copy_context()
    try:
        # In the caller's context, so that a warning goes where the caller's own would.
        for _ in pool.map(lambda item: context.copy().run(work, item), items):
            pass
    except BaseException:
        if stop is not None:
            stop.set()
        raise
    finally:
        pool.shutdown(wait=not detach, cancel_futures=True)
