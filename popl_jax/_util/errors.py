"""The package's exception and warnings."""

import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from inspect import currentframe
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and the mend."""


class UncertifiedWarning(UserWarning):
    """Some points have no proof of optimality: their `converged` is false."""


class UnreachableWarning(UserWarning):
    """Some targets are out of reach: their `reachable` is false and their values NaN."""


class DataWarning(UserWarning):
    """The input was usable, but something about it bears on the answer."""


def listed(items: Iterable[Any], show: Callable[[Any], str] = repr, most: int = 5) -> str:
    """A few items for a message: `'a', 'b' and 7 more`."""
    shown = [show(item) for item in items]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def missing_extra(feature: str, extra: str) -> InputError:
    """It names the packages, since an install from a wheel has no folder to run pip in."""
    from importlib import metadata

    mend = f'In the popl-jax folder, run: pip install ".[{extra}]"'
    with suppress(metadata.PackageNotFoundError):
        every = (line.partition(";") for line in metadata.requires("popl-jax") or ())
        if needed := [
            f'"{name.strip()}"' for name, _, marker in every if extra in re.findall(r"\w+", marker)
        ]:
            mend = f"Run: pip install {' '.join(needed)}"
    return InputError(f"{feature} needs the optional '{extra}' packages. {mend}")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("popl_jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
