"""Asset names: reading them off pandas objects, and lining data up by them."""

import sys
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from .errors import InputError, listed

_LONG_NAME = 100  # characters


def default_names(count: int) -> list[str]:
    return [f"asset{i + 1}" for i in range(count)]


def unique_names(names: Iterable[Any], source: str) -> list[str]:
    """The names as strings. A repeated name is refused."""
    if isinstance(names, str | set) or not isinstance(names, Iterable):
        raise InputError(f"{source} must be a list with one name for each asset, not {names!r}.")
    texts = [str(name) for name in names]
    if len(set(texts)) < len(texts):
        repeated = [name for name, count in Counter(texts).items() if count > 1]
        raise InputError(f"{source} repeats {listed(repeated)}; give each asset its own name.")
    return texts


def as_labels(names: Sequence[str]) -> np.ndarray:
    """The names as labels for a dataset.

    Long ones stay objects, since NumPy gives every string the size of the longest.
    """
    return np.array(names, object if max(map(len, names), default=0) > _LONG_NAME else str)


def given_names(names: Iterable[Any] | None, count: int) -> list[str] | None:
    """The user's `names` argument, checked against the number of assets."""
    given = None if names is None else unique_names(names, "names")
    if given is not None and len(given) != count:
        raise InputError(f"names has {len(given)} entries for {count} assets; give one each.")
    return given


def as_pandas(value: Any) -> Any:
    """A labelled array or a frame of another library as pandas; anything else as it is."""
    library = type(value).__module__.partition(".")[0]
    if library in ("builtins", "numpy", "pandas", "jax", "jaxlib"):
        return value
    if library == "xarray":
        return value.to_pandas() if 0 < len(value.dims) < 3 else value
    import narwhals.stable.v1 as nw

    frame = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(frame, nw.Series):
        return frame.to_arrow().to_pandas().rename(frame.name or None)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    return (
        frame.to_arrow().to_pandas(date_as_object=False)
        if isinstance(frame, nw.DataFrame)
        else value
    )


def labels_of(
    value: Any, attribute: str, source: str, wanted: Collection[Any] = ()
) -> list[str] | None:
    """The `index` or `columns` of a pandas object, unless they merely count from 0.

    Such a count is a set of labels too if it has all that are `wanted`, as after sorting a frame.
    """
    pandas = sys.modules.get("pandas")  # not imported yet: then `value` cannot be one of its
    if pandas is None or not isinstance(value, pandas.Series | pandas.DataFrame):
        return None
    labels = getattr(value, attribute, None)
    if labels is None:
        return None
    if isinstance(labels, pandas.RangeIndex) and labels.equals(pandas.RangeIndex(len(labels))):
        is_counted = (isinstance(x, str) and x.isdecimal() and int(x) in labels for x in wanted)
        if not wanted or not all(is_counted):
            return None
    return unique_names(labels, source)


def order_by_name(wanted: list[str], labels: list[str], source: str) -> list[int]:
    """The `positions` of the names; or their own order, if either side has only default names."""
    if len(wanted) == len(labels) and default_names(len(wanted)) in (wanted, labels):
        return list(range(len(wanted)))
    return positions(wanted, labels, source)


def positions(wanted: Sequence[str], labels: Sequence[str], source: str) -> list[int]:
    """The position of each wanted name among `labels`, which must hold just those names."""
    where = {label: i for i, label in enumerate(labels)}
    missing, extra = [name for name in wanted if name not in where], set(labels) - set(wanted)
    if missing or extra:
        faults = [f"lacks {listed(missing)}"] * bool(missing)
        faults += [f"has the unknown {listed(sorted(extra))}"] * bool(extra)
        raise InputError(f"{source} {' and '.join(faults)}. Use the same assets in both.")
    return [where[name] for name in wanted]
