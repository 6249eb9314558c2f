"""What runs on a Dask worker.

A worker may have another popl-jax, or none. So `task` makes a function that travels by value and
names nothing of this package until it has found the worker's copy to be the caller's.
"""

import hashlib
import pickle
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from popl_jax._util import InputError

from .job import Chunk, compute


@cache
def source_digest() -> str:
    """Installs from different commits can carry the same version number."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for file in sorted(root.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


_unpacked = lru_cache(maxsize=1)(pickle.loads)  # the chunks of a sweep share its prepared market


def work(packed_job: bytes, chunk: Chunk) -> Any:
    try:
        return compute(_unpacked(packed_job), chunk)
    except InputError as error:  # such as a device that this worker lacks
        return f"refused the job: {error}"


def task() -> Callable[..., Any]:
    """A function that gives a chunk's fields, or None if given no chunk; or else why it cannot."""
    import popl_jax

    version, digest, home = popl_jax.__version__, source_digest(), __name__

    def popl_chunk(*arguments):  # type: ignore[no-untyped-def]  # noqa: ANN002, ANN202
        from importlib import import_module

        hint = "Install the same popl-jax on every worker, and restart them."
        try:
            found = import_module("popl_jax").__version__
            if found != version:
                return f"has popl-jax {found}, and this is {version}. {hint}"
            worker = import_module(home)
        except Exception as error:  # a broken install can raise anything
            return f"cannot import popl_jax ({error}). {hint}"
        if worker.source_digest() != digest:
            return f"has another build of popl-jax version {version}. {hint}"
        return worker.work(*arguments) if arguments else None

    return popl_chunk
