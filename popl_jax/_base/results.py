"""How results turn into tables and reprs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .errors import listed

if TYPE_CHECKING:
    import pandas as pd

HELD = 5e-5  # a weight that shows at four decimals


class Rows(NamedTuple):
    """One row for each point. It is a table without pandas, which is slow to import."""

    columns: dict[str, np.ndarray]
    weights: np.ndarray | None = None
    names: Any = ()
    later: Mapping[str, np.ndarray] = {}  # columns that follow the weights

    @classmethod
    def of(cls, result: Any, weights: bool) -> "Rows":
        fields = {name: getattr(result, name) for name in result._COLUMNS}
        shape = result.converged.shape
        columns = {k: np.broadcast_to(x, shape).ravel() for k, x in fields.items() if x is not None}
        held = result.weights.reshape(-1, len(result.names)) if weights else None
        return cls(columns, held, result.names)

    @classmethod
    def joined(cls, parts: "list[Rows]") -> "Rows":
        def stacked(tables: list[Any]) -> dict[str, np.ndarray]:
            return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

        columns, weights, names, later = zip(*parts, strict=True)
        return cls(stacked([*columns]), np.concatenate(weights), names[0], stacked([*later]))

    def frame(self) -> "pd.DataFrame":
        """The prefix keeps an asset's name from acting as a formula."""
        import pandas as pd

        table = pd.DataFrame(self.columns)
        if self.weights is None:
            return table.assign(**self.later)
        held = pd.DataFrame(self.weights, columns=[f"weight_{name}" for name in self.names])
        return pd.concat([table, held, pd.DataFrame(dict(self.later), table.index)], axis=1)


def held(weights: np.ndarray) -> list[int]:
    """The positions of the holdings that show, largest first."""
    return [i for i in np.argsort(-weights, kind="stable") if weights[i] >= HELD]


def holdings(weights: np.ndarray, names: list[str]) -> str:
    return listed(held(weights), lambda i: f"{names[i]} {weights[i]:.4f}", 4) or "nothing"


def span(values: np.ndarray) -> str:
    known = values[~np.isnan(values)]
    if not known.size:
        return "none"
    low, high = f"{known.min():.4g}", f"{known.max():.4g}"
    return low if low == high else f"{low} to {high}"


def describe(result: Any, fields: tuple[str, ...], extra: str = "") -> str:
    converged = result.converged
    parts = [f"{name} {span(getattr(result, name))}" for name in fields]
    if converged.ndim:
        parts.insert(0, f"shape {converged.shape}")
    failed = np.count_nonzero(~converged)
    status = f"{failed:,} NOT certified" if failed else "certified"
    return f"{type(result).__name__}({', '.join(parts)}; {extra + '; ' if extra else ''}{status})"


def echoed(inputs: dict[str, np.ndarray], shape: tuple[int, ...]) -> dict[str, Any]:
    """Copies of the inputs in the broadcast shape, for a result to keep."""
    return {name: np.broadcast_to(x.copy(), shape) for name, x in inputs.items()}
