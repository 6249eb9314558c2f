"""From the best mix at each α to the optimum at each (α, L, M), by separation.

Whether to borrow does not depend on M, so every field is a straight line in M. On a grid its two
coefficients are small arrays, and each field is written in place. At an α where no one borrows the
line is flat, and a plain fill is quicker still.
"""

import numpy as np

from popl_jax._util import Floats, serial_blas, thread_map
from popl_jax.core._problem import allowed_gap
from popl_jax.core._solvers import lines_in_limit

from .batching import Box, Fields, allocate, box_shape, boxes, field_types, part, spans
from .problem import Problem

_THREAD_POINTS = 2**20  # fewer are written before a thread has started
_LONG_ROW = 256  # points for each α, from which looking for flat lines pays
_CACHED_POINTS = 2**16  # BLAS clears its output before it adds to it


def _write_line(start: Floats | float, slope: Floats, limit: Floats, out: np.ndarray) -> None:
    """Write start + slope·limit, with no temporary array."""
    if slope.shape[-1] == 1 < limit.shape[-1] == limit.size:
        # M has the last axis to itself, so this is a matrix product, which takes a single pass.
        lines = np.empty((*slope.shape[:-1], 2))
        lines[..., :1], lines[..., 1:] = start, slope
        lines, rows = lines.reshape(-1, 2), out.reshape(-1, limit.size)
        basis = np.ones((2, limit.size))
        basis[1] = limit.ravel()
        for span in spans(len(rows), max(_CACHED_POINTS // limit.size, 1)):
            np.matmul(lines[span], basis, out=rows[span])
    else:
        np.multiply(slope, limit, out=out)
        out += start


def _lever(
    mix: Fields, rate: Floats, limit: Floats, deposit_rate: float | None, out: Fields
) -> None:
    """Apply the loan to the mix, writing to `out`, which is contiguous and has the full shape."""
    for name, (start, slope) in lines_in_limit(mix, rate, deposit_rate).items():
        _write_line(start, slope, limit, out[name])
    if "weights" in out:
        in_place = np.may_share_memory(mix["weights"], out["weights"])
        if not in_place or out["loan"].any():
            np.multiply(mix["weights"], 1 + out["loan"][..., None], out=out["weights"])


def levered(problem: Problem, mixes: Fields, rate: Floats, limit: Floats) -> Fields:
    """The optimum with a loan, for known mixes. The caller must fill in `converged`."""
    shape = np.broadcast_shapes(mixes["gap"].shape, rate.shape, limit.shape)
    out = allocate(field_types(np.dtype(float), True), shape, problem.n, "Ask for fewer points.")

    def spread_out(x: Floats, *assets: int) -> Floats:
        return np.broadcast_to(x, (*shape, *assets))[None]

    mix = {name: spread_out(x, *[problem.n] * (name == "weights")) for name, x in mixes.items()}
    rate, limit = (x.reshape((1,) * (1 + len(shape) - x.ndim) + x.shape) for x in (rate, limit))
    _lever(mix, rate, limit, problem.deposit_rate, {name: x[None] for name, x in out.items()})
    return out


def _idle_rows(mix: Fields, rate: Floats, deposit_rate: float | None, out: Fields) -> int:
    """How many leading rows of a grid hold just their mix. The ceiling rises with α."""
    ceiling = mix["gamma"]
    if ceiling.size != len(ceiling) or not 1 < ceiling.size <= out["gap"].size / _LONG_ROW:
        return 0
    idle = ceiling + mix["gap"] <= rate.min()
    if deposit_rate is not None:
        idle &= ceiling >= deposit_rate
    return idle.size if idle.all() else int(idle.argmin())


def expand(
    tol: float,
    scale: Floats | float,
    deposit_rate: float | None,
    mixes: Fields,
    rate: Floats,
    limit: Floats,
    out: Fields,
) -> None:
    """Fill the grid `out` from the mix at each α, on several threads if it is large.

    The mixes may be of several markets, which each have a `scale`.
    """
    shape, all_certified = out["gap"].shape, bool(np.all(mixes["gap"] <= tol * scale))

    def fill_box(box: Box) -> None:
        mix = {name: part(array, box) for name, array in mixes.items()}
        chunk = {name: array[box] for name, array in out.items()}
        rates, limits, converged = part(rate, box), part(limit, box), chunk.pop("converged")
        idle = _idle_rows(mix, rates, deposit_rate, chunk)
        for name, array in chunk.items() if idle else ():
            array[:idle] = 0 if name == "loan" else mix[name][:idle]
        if idle < len(converged):
            rest = (slice(idle, None),)
            _lever(
                {name: part(array, rest) for name, array in mix.items()},
                part(rates, rest),
                part(limits, rest),
                deposit_rate,
                {name: array[rest] for name, array in chunk.items()},
            )
        scales = part(np.asarray(scale), box)
        converged[...] = all_certified or chunk["gap"] <= allowed_gap(tol, scales, limits)

    with serial_blas():
        thread_map(fill_box, boxes(shape, box_shape(shape, _THREAD_POINTS)))
