"""How a problem is to be run, checked once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from popl_jax._market.constraints.mix_rules import MixRules
from popl_jax._util import PathLike, UncertifiedWarning, checks, warn
from popl_jax._util.argument_types import Method, check_choice
from popl_jax.core._problem import default_tolerance

from .placement import DeviceLike, Placement


@dataclass(frozen=True)
class RunOptions:
    method: str
    tol: float
    placement: Placement
    progress: bool | None = None
    store: PathLike | None = None
    client: Any = None
    chunk_size: int | None = None

    @classmethod
    def of(
        cls,
        method: str = "auto",
        tol: float | None = None,
        device: DeviceLike = None,
        dtype: DTypeLike = "float64",
        progress: bool | None = None,
        store: PathLike | None = None,
        client: Any = None,
        chunk_size: int | None = None,
    ) -> "RunOptions":
        check_choice("method", method, Method)
        placement = replace(Placement.of(device, dtype), remote=client is not None)
        tol = default_tolerance(placement.dtype) if tol is None else checks.positive("tol", tol)
        chunk_size = None if chunk_size is None else checks.whole("chunk_size", chunk_size)
        return cls(method, tol, placement, progress, store, client, chunk_size)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the options for a cluster worker, without the store and the client."""
        here = replace(self.placement, remote=False)
        return vars(self) | {"store": None, "client": None, "placement": here}

    @property
    def dtype(self) -> np.dtype:
        return self.placement.dtype

    def in_float64(self) -> "RunOptions":
        return replace(self, placement=replace(self.placement, dtype=np.dtype(np.float64)))

    def attrs(self) -> dict[str, Any]:
        return {"method": self.method, "tol": self.tol, "precision": self.dtype.name}

    def report(self, failed: int, total: int, rules: MixRules | None = None) -> None:
        """Warn of uncertified points, with the next thing to try."""
        if not failed:
            return
        hint = f"Try a tol above {self.tol:g}, or shrink a near-singular covariance."
        if rules is not None and rules.needs_search:
            hint = (
                "The search stopped at its time limit or its cap on open nodes, and returned the "
                "best portfolio that it had found. Raise time_limit= or tol, or shrink the "
                "covariance."
            )
        elif self.method == "gradient":
            hint = (
                "The method 'gradient' stalls if the optimum is riskless or two assets are nearly "
                "the same. Use method='auto'."
            )
        elif self.dtype == np.float32:
            hint = "Use dtype='float64'."
        warn(
            f"{failed:,} of {total:,} points are not certified optimal: `converged` marks them, "
            f"and `gap` bounds how far they are from the optimum. {hint}",
            UncertifiedWarning,
        )
