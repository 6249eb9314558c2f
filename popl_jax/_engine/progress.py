"""Showing how far long work has got."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

Advance = Callable[[float], None]

_PATIENCE = 1.0  # seconds before a bar appears
_TICK = 0.25


def silent(count: float) -> None:
    """An `Advance` for work that no one is watching."""


def _is_watched(show: bool | None) -> bool:
    if show is not None:
        return show
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def status_line(show: bool | None) -> Iterator[Callable[[str], None]]:
    """A line that is rewritten in place, for work whose end is not known."""
    if not _is_watched(show):
        yield lambda text: None
        return
    from tqdm import tqdm

    with tqdm(bar_format="{desc} [{elapsed}]", leave=False, delay=0 if show else _PATIENCE) as line:

        def write(text: str) -> None:
            line.set_description_str(text, refresh=False)
            line.update()

        yield write


@contextmanager
def stages(show: bool | None) -> Iterator[Callable[[str], None]]:
    """A status line whose clock keeps running while a stage is silent."""
    if not _is_watched(show):
        yield lambda text: None
        return
    current, ended = [""], threading.Event()
    with status_line(show) as write:

        def tick() -> None:
            while not ended.wait(_TICK):
                write(current[-1])

        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield current.append
        finally:
            ended.set()
            clock.join()


@contextmanager
def progress_bar(total: int, unit: str, show: bool | None) -> Iterator[Advance]:
    """A progress bar. By default it appears after a second, in a terminal or a notebook only."""
    notebook = "ipykernel" in sys.modules
    if not _is_watched(show):
        yield silent
        return
    lock, done, due = threading.Lock(), 0.0, 0.0
    bar: Any = None

    def advance(count: float) -> None:
        nonlocal bar, done, due
        with lock:
            if not (done or show):  # timed from the first batch, since compiling is not long work
                due = time.monotonic() + _PATIENCE
            done += count
            if bar is not None:
                bar.update(min(count, total - bar.n))
            elif time.monotonic() >= due and (show or done < total):
                if notebook and find_spec("ipywidgets"):
                    from tqdm.notebook import tqdm
                else:
                    from tqdm import tqdm
                bar = tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=True, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
