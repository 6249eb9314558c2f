"""One writer for a store, and none held up by a writer that died.

The system's lock ends with its process. Some network file systems have none, and Windows not this
one. There a file names the writer, who keeps touching it.
"""

import errno
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import psutil

from popl_jax._util import InputError

from . import receipts
from .folder import OWN

_HEARTBEAT, _SILENCE = 15, 120  # seconds


def _busy(store: Path, more: str = "") -> InputError:
    return InputError(
        f"Another run is writing to {store}. Run this again once it has ended or been stopped, or "
        f"name another folder.{more}"
    )


def _by_system(file: IO[str], store: Path) -> bool:
    """Whether the system has locks here."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return False
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _busy(store) from None
        return False
    return True


def _process(pid: int) -> dict[str, Any] | None:
    """The identity of a process, or None if it has ended.

    It includes the start time, since process numbers are reused.
    """
    with suppress(psutil.NoSuchProcess):
        if (found := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
            age = round(found.create_time() - psutil.boot_time())
            return {"host": socket.gethostname(), "pid": pid, "started": age}
    return None


def _is_abandoned(claim: Path) -> bool:
    writer = receipts.read(claim)
    if isinstance(writer, dict) and writer.get("host") == socket.gethostname():
        return _process(writer["pid"]) != writer
    return time.time() - claim.stat().st_mtime > _SILENCE


@contextmanager
def _by_claim(store: Path) -> Iterator[None]:
    """Lock the store on a file system without locks, by a file that the writer keeps touching."""
    claim, done = store / OWN / "writer", threading.Event()
    with suppress(FileNotFoundError):
        if _is_abandoned(claim):
            claim.unlink()
    try:
        with claim.open("x") as file:
            json.dump(_process(os.getpid()), file)
    except FileExistsError:
        more = f" If it died on another machine, wait {_SILENCE} seconds or delete {claim}."
        raise _busy(store, more) from None

    def keep_touching() -> None:
        while not done.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(claim)

    threading.Thread(target=keep_touching, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        claim.unlink(missing_ok=True)


@contextmanager
def sole_writer(store: Path) -> Iterator[None]:
    """Keep other processes from writing to this store during the block."""
    with (store / OWN / "lock").open("a") as file:
        if _by_system(file, store):
            yield
        else:
            with _by_claim(store):
                yield
