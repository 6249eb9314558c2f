"""`Constraints` from the command's options."""

from itertools import product
from pathlib import Path
from typing import Any

from popl_jax import _io
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._util import InputError

from ._numbers import ByAsset, by_asset, number, whole

_BY_ASSET, _BY_SECTOR = ("max_share", "min_share"), ("max_sector", "min_sector")
_OPTIONS = (
    *_BY_ASSET,
    *_BY_SECTOR,
    "groups",
    "sectors",
    "max_assets",
    "min_position",
    *("time_limit", "max_short", "linear", "benchmark_weights", "max_tracking_error"),
    *("previous", "max_turnover"),
)


_COUNTS, _LIMITS = ("max_assets",), ("max_short", "max_turnover", "max_tracking_error")
# What goes with a rule, and is left out with it.
_BESIDE = {
    "sectors": _BY_SECTOR,
    "benchmark": ("max_tracking_error",),
    "previous": ("max_turnover",),
}
_VARIABLE = (*_BY_ASSET, *_BY_SECTOR, *_COUNTS, "min_position", *_LIMITS)


def _values(text: str) -> tuple[str, list[Any]]:
    """One --vary, such as max-share=5%,10%,none."""
    flag, _, listed = text.partition("=")
    try:
        if (name := flag.strip("- ").replace("-", "_")) not in _VARIABLE:
            raise ValueError
        read: Any = (
            whole if name in _COUNTS else str.strip if name == "max_tracking_error" else number
        )
        return name, [None if x.strip() == "none" else read(x) for x in listed.split(",")]
    except ValueError:
        known = ", ".join(x.replace("_", "-") for x in _VARIABLE)
        raise InputError(
            f"--vary {text} must have the form max-share=5%,10%,none. It takes {known}."
        ) from None


def _varied(given: dict[str, Any], typed: tuple[str, ...]) -> dict[str, Constraints]:
    """Every combination of the values, each beside the `given` rules."""
    if len(lists := dict(map(_values, typed))) < len(typed) or lists.keys() & given.keys():
        raise InputError("A constraint is given twice. List all its values in one --vary.")
    found = {}
    for values in product(*lists.values()):
        own = {name: x for name, x in zip(lists, values, strict=True) if x is not None}
        rules = given | own
        for name, limits in _BESIDE.items():
            if lists.keys() & set(limits) and not rules.keys() & set(limits):
                rules.pop(name, None)
        label = ", ".join(
            f"{name}={x if isinstance(x, str) else format(x, 'g')}" for name, x in own.items()
        )
        found[label or "none"] = Constraints(**rules)
    return found


def _weights(flag: str, text: str, names: list[str]) -> Any:
    if text == "equal":
        return 1 / len(names)
    if not Path(text).expanduser().is_file():
        try:
            return by_asset(ByAsset().read(flag, text), names)
        except ValueError:
            raise InputError(
                f"{flag} {text} is neither a file nor a list such as AAA=60%,BBB=40%."
            ) from None
    if (table := _io.read_by_label(text)).shape[1] > 1:
        raise InputError(f"{text} has several columns of numbers. Keep only asset and weight.")
    return table.iloc[:, 0]


def short_fee(text: str, names: list[str]) -> Any:
    """The library reads each rate, since it may be yearly."""
    fees = {name.strip(): fee for name, _, fee in (x.rpartition("=") for x in text.split(","))}
    if len(fees) <= text.count(","):
        raise InputError(f"--short-fee {text} must have the form 0.5%/y, or 0.5%/y,AAA=8%/y.")
    return by_asset(fees, names)


def take_constraints(options: dict[str, Any], names: list[str]) -> Any:
    """Remove the constraints' options from `options`, and return the one or several sets that they
    state."""
    given = {name: x for name in _OPTIONS if (x := options.pop(name, None)) is not None}
    if "time_limit" in given and not {"max_assets", "min_position"} & set(given):
        raise InputError(
            "--time-limit applies only with --max-assets or --min-position. Remove it."
        )
    for name in {"benchmark_weights", "previous"} & set(given):
        given[name.removesuffix("_weights")] = _weights(
            f"--{name.replace('_', '-')}", given.pop(name), names
        )
    if "linear" in given:
        given["linear"] = _io.read_by_label(given["linear"])
    if options.get("short_fee") is not None:
        options["short_fee"] = short_fee(options["short_fee"], names)
    if "groups" in given:
        given["groups"] = _io.read_groups(given["groups"], names)
    if "sectors" in given:
        given["sectors"] = _io.read_sectors(given["sectors"], names)
    sectors = [x for x in map(given.get("sectors", {}).get, names) if x]
    for rules, keys in ((_BY_ASSET, names), (_BY_SECTOR, sectors)):
        given |= {name: by_asset(given[name], keys) for name in rules if name in given}
    if typed := options.pop("vary", None):
        return _varied(given, typed)
    return Constraints(**given) if given else None
