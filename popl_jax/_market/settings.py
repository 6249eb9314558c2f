"""Arguments that may be a list or a mapping, and then add a dimension to a result."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from popl_jax._util import InputError, naming

from .constraints.constraints import Constraints

ConstraintSets = (
    Constraints | Sequence[Constraints | None] | Mapping[Any, Constraints | None] | None
)


class Settings(NamedTuple):
    """The values of one argument. A single value has no labels, and adds no dimension."""

    values: list[Any]
    labels: np.ndarray | None

    @classmethod
    def of(cls, name: str, given: Any, describe: Callable[[Any], Any]) -> "Settings":
        """A list's values are labelled as `describe` says; or by position, if two are alike."""
        if not isinstance(given, Mapping | list | tuple | range | np.ndarray):
            return cls([given], None)
        if not len(given):
            raise InputError(f"{name} is empty. Give one value or more.")
        values = list(given.values() if isinstance(given, Mapping) else given)
        labels = list(given if isinstance(given, Mapping) else map(describe, values))
        if len(set(map(str, labels))) < len(labels):
            labels = list(range(len(values)))
        are_numbers = all(np.asarray(x).dtype.kind in "iuf" and not np.ndim(x) for x in labels)
        return cls(
            values, np.array(labels) if are_numbers else naming.as_labels([*map(str, labels)])
        )


def _described(constraints: Any) -> str:
    """A label such as "max_share=0.1". A field that is not a single number is only named."""
    if not isinstance(constraints, Constraints):
        return "none"
    given = {name: x for name, x in vars(constraints).items() if x is not None}
    del given["time_limit"]
    parts = [f"{name}={x:g}" if isinstance(x, int | float) else name for name, x in given.items()]
    return ", ".join(parts) or "none"


def constraint_settings(given: Any) -> Settings:
    found = Settings.of("constraints", given, _described)
    if isinstance(given, Mapping) and not all(
        x is None or isinstance(x, Constraints) for x in found.values
    ):
        raise InputError(
            "constraints must be a Constraints, as in Constraints(max_share=0.1), or map names to "
            "several, as in {'free': None, 'capped': Constraints(max_share=0.1)}."
        )
    return found
