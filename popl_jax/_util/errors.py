"""The package's exception and warnings."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from inspect import currentframe
from typing import Any

_OURS = ("popl_jax", "contextlib")  # a block that ends is called from the second


class InputError(ValueError):
    """Bad input. The message names the cause and the fix."""


class UncertifiedWarning(UserWarning):
    """Some points have no proof of optimality: their `converged` is false."""


class UnreachableWarning(UserWarning):
    """Some targets are out of reach: their `reachable` is false and their values NaN."""


class DataWarning(UserWarning):
    """The input was usable, but something about it may affect the answer."""


def listed(items: Iterable[Any], show: Callable[[Any], str] = repr, most: int = 5) -> str:
    """A few items for a message: `'a', 'b' and 7 more`."""
    shown = [show(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def missing_extra(feature: str, extra: str) -> InputError:
    """The error for a missing extra.

    It names the packages, since an install from a wheel has no folder to run pip in.
    """
    from importlib import metadata

    hint = f'In the popl-jax folder, run: pip install ".[{extra}]"'
    with suppress(metadata.PackageNotFoundError):
        every = (line.partition(";") for line in metadata.requires("popl-jax") or ())
        if needed := [
            f'"{name.strip()}"' for name, _, marker in every if extra in re.findall(r"\w+", marker)
        ]:
            hint = f"Run: pip install {' '.join(needed)}"
    return InputError(f"{feature} needs the optional '{extra}' packages. {hint}")


# The open `collected` blocks, innermost first. Unlike Python's filters, a thread has its own.
_collectors: ContextVar[tuple[tuple[tuple[type[Warning], ...], list[Warning]], ...]] = ContextVar(
    "collectors", default=()
)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    for categories, found in _collectors.get():
        if issubclass(category, categories):
            found.append(category(message))
            return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected(*categories: type[Warning]) -> Iterator[list[Warning]]:
    """The package's warnings of these kinds are put in the list, and are not issued."""
    found: list[Warning] = []
    token = _collectors.set(((categories, found), *_collectors.get()))
    try:
        yield found
    finally:
        _collectors.reset(token)


@contextmanager
def warned_once() -> Iterator[list[str]]:
    """Issue each distinct warning of the block once, at its end, and list the texts."""
    texts: list[str] = []
    found: list[Warning] = []
    try:
        with collected(DataWarning, UncertifiedWarning) as found:
            yield texts
    finally:
        for text, category in {str(x): type(x) for x in found}.items():
            texts.append(text)
            warn(text, category)
