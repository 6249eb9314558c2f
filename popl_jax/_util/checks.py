"""Checks on numeric arguments. Each refusal names the value and the fix."""

import os
import traceback
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .errors import InputError

Floats = NDArray[np.float64]

MAX_ASSETS = 10_000
MAX_WIDE_ASSETS = 100_000  # in a history that is to be shrunk into factors
_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_TRACEABLE = {
    "plan": "solve_plan",
    **dict.fromkeys(("from_scenarios", "mean_cvar"), "solve_cvar"),
    **dict.fromkeys(("from_returns", "from_prices", "backtest", "calibrate"), "moments"),
    **dict.fromkeys(("stress", "post_rate"), "loan_outcomes"),
    **dict.fromkeys(("simulate", "replay"), "margin_call"),
}
_LARGEST = 1e100  # squares and products of larger numbers overflow
_ALWAYS_FITS = 2**26  # bytes; not worth asking the system about


def refuse(name: str, values: Floats, wrong: NDArray[np.bool_], reason: str) -> None:
    """Raise an `InputError` for the first wrong entry, if there is one."""
    if wrong.any():
        index = np.unravel_index(np.argmax(wrong), values.shape)
        where = f"[{', '.join(map(str, index))}]" if values.size > 1 else ""
        raise InputError(f"{name}{where} = {values[index]:.12g} {reason}")


def refuse_tracer(name: str, error: Exception) -> None:
    """If NumPy failed on an array that JAX is tracing, name the function that can take it."""
    if "Tracer" not in type(error).__name__ and "Concretization" not in type(error).__name__:
        return
    callers = [x.name for x in traceback.extract_stack() if x.filename.startswith(_PACKAGE)]
    instead = next((_TRACEABLE[x] for x in callers if x in _TRACEABLE), "solve")
    raise InputError(
        f"{name} is being traced by JAX, as inside jit, vmap or grad, and this function needs "
        f"plain numbers. Use popl_jax.core.{instead}, which takes traced arrays."
    ) from None


def unshared(value: Any) -> Any:
    """A NumPy array as a new object on the same memory; anything else as it is.

    JAX 0.10 remembers its conversion of each array object, whatever the precision was then. So
    an array that a caller has used under a float32 `jit` would arrive here as float32 too.
    """
    return value.view() if isinstance(value, np.ndarray) else value


def numbers(name: str, value: Any) -> Floats:
    """The value as an array of float64, which may hold NaN."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiuO" and value is not None and not np.ma.is_masked(value):
            return unshared(np.asarray(array, dtype=np.float64))
    except (TypeError, ValueError) as error:
        refuse_tracer(name, error)
    shown = " ".join(repr(value).split())[:60]
    raise InputError(f"{name} must be a real number or a regular array of them, not {shown}.")


def finite(name: str, value: Any) -> Floats:
    array = numbers(name, value)
    if array.size and not -_LARGEST <= array.min() <= array.max() <= _LARGEST:
        refuse(name, array, ~np.isfinite(array), "is not a finite number; replace or remove it.")
        refuse(name, array, np.abs(array) > _LARGEST, "is too large; check its units.")
    return array


def non_negative(name: str, value: ArrayLike) -> Floats:
    array = finite(name, value)
    refuse(name, array, array < 0, "is negative; it must be 0 or more.")
    return array


def within_unit(name: str, value: ArrayLike) -> Floats:
    array = finite(name, value)
    refuse(name, array, (array < 0) | (array > 1), "is outside [0, 1]; give a fraction, as in 0.5.")
    return array


def share_of_ceiling(value: ArrayLike) -> Floats:
    array = within_unit("share", value)
    refuse("share", array, array == 1, "leaves the borrower no gain; it must be under 1.")
    return array


def risk_levels(value: Any) -> Floats:
    """α as an array, each within (0, 0.5)."""
    alpha = finite("alpha", value)
    wrong = (alpha <= 0) | (alpha >= 0.5)
    if wrong.any():
        typed, hint = float(alpha[wrong][0]), "Try a value such as 0.05."
        fraction = typed / 100 if typed >= 1 else typed
        if 0 < fraction < 1 and fraction != 0.5:
            hint = f"Did you mean {min(fraction, 1 - fraction):.6g}?"
        reason = (
            f"is outside (0, 0.5). It is the probability of a return below γ, as a fraction. {hint}"
        )
        refuse("alpha", alpha, wrong, reason)
    return alpha


def scalar(name: str, value: ArrayLike) -> float:
    array = finite(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def fraction(name: str, value: ArrayLike) -> float:
    return scalar(name, within_unit(name, value))


def positive(name: str, value: ArrayLike) -> float:
    number = scalar(name, value)
    if number <= 0:
        raise InputError(f"{name} = {number:g} must be above 0.")
    return number


def whole(name: str, value: Any, least: int = 1, most: float = 2**63 - 1) -> int:
    """The value as an int, which must be from `least` to `most`."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < least:
        raise InputError(f"{name} = {value!r} must be a whole number, {least} or more.")
    if value > most:
        raise InputError(f"{name} = {int(value):,} is too many; the limit is {most:,}.")
    return int(value)


def seed(value: Any) -> int:
    return whole("seed", value, 0, np.inf)


def block_length(given: int | None, rows: int) -> int:
    """The block length for resampling a history: by default, the cube root of its rows."""
    return round(rows ** (1 / 3)) if given is None else whole("block", given)


def axis(name: str, values: Floats) -> Floats:
    """One dimension of a grid, as a copy that the result can own."""
    if values.ndim > 1 or values.size == 0:
        raise InputError(
            f"{name} has shape {values.shape}; a grid axis is one number or a flat list of them."
        )
    return values.flatten()


def broadcast_shape(**arrays: Floats) -> tuple[int, ...]:
    """The shape to which the named arrays broadcast."""
    shapes = [array.shape for array in arrays.values()]
    rank = max(map(len, shapes))
    # By hand: NumPy's own refuses a huge shape with the same error as a mismatched one.
    columns = [
        set(sizes) - {1}
        for sizes in zip(*((1,) * (rank - len(s)) + s for s in shapes), strict=True)
    ]
    if any(len(sizes) > 1 for sizes in columns):
        named = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"The shapes do not broadcast: {named}. Give equal lengths, or put each on an axis "
            "of its own (as `sweep` does) for every combination."
        )
    return tuple(sizes.pop() if sizes else 1 for sizes in columns)


def _free_memory() -> int:
    """The free memory in bytes, within any limit that a container sets."""
    import psutil

    free = psutil.virtual_memory().available
    # A container is killed at its own limit, whatever the host has free.
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return free


def fits_in_memory(size: int, hint: str, what: str = "The result") -> None:
    if size > _ALWAYS_FITS and size > (free := _free_memory()):
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory and {free / 1e9:,.1f} GB is free. {hint}"
        )


def asset_count(count: int, source: str = "The market", wide: bool = False) -> None:
    """Refuse too many assets. A `wide` market needs no whole covariance."""
    if count > (most := MAX_WIDE_ASSETS if wide else MAX_ASSETS):
        more = (
            "" if wide else " With shrinkage=True, a history with more assets can still be solved."
        )
        raise InputError(
            f"{source} has {count:,} assets; the limit is {most:,}. "
            f"Keep fewer, or check that assets are the columns and not the rows.{more}"
        )
