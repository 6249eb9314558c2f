"""A store's folder as a reader sees it. docs/scale.md has the layout."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import xarray as xr

from popl_jax._results import quantities
from popl_jax._util import InputError, PathLike, listed, local_path, missing_extra

from . import receipts

FORMAT, FORMAT_VERSION = "popl-store", 2
OWN = ".popl"
GROUP_FILES = (".zmetadata", ".zgroup")  # in the order in which they move into place


def zarr_module() -> Any:
    try:
        import zarr
    except ImportError:
        raise missing_extra("A store", "store") from None
    return zarr


def on_disk(folder: Path, read_only: bool = False) -> Any:
    """A Zarr store for this folder. Given a bare path, Zarr would read a::b as chained URLs."""
    return zarr_module().storage.LocalStore(folder, read_only=read_only)


def read_manifest(path: Path) -> dict[str, Any]:
    """A store's description of its job. Any other folder is refused."""
    try:
        manifest = json.loads((path / OWN / "job.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(
            f"{path} is not a popl store, and was left as it is. Name another folder; or, if it is "
            f"a copy of a store, copy the store's hidden {OWN} folder too."
        )
    if (version := manifest.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format_version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade popl-jax."
        )
    return manifest


def is_finished(path: Path) -> bool:
    return all((path / name).exists() for name in GROUP_FILES)


def is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def damage(path: Path, manifest: dict[str, Any], thorough: bool) -> list[str]:
    """The files of a finished store that are lost, cut or changed."""
    group = {name: receipts.read(path / name) for name in GROUP_FILES}
    if unreadable := [name for name, contents in group.items() if contents is None]:
        return unreadable
    if manifest["format_version"] == 1:
        return receipts.broken_in_version_1(path, group[".zmetadata"]["metadata"])
    found = receipts.broken(path, manifest["files"], thorough)
    for key in receipts.keys(manifest["shape"], manifest["chunks"].values()):
        receipt = receipts.read(path / (name := f"{OWN}/done/{key}"))
        found += receipts.broken(path, receipt["files"], thorough) if receipt else [name]
    return found


def open_store(path: PathLike) -> xr.Dataset:
    """Open, lazily, the result that `sweep`, `stress` or `replay` wrote with `store=`.

    Examples:
        >>> _ = pj.sweep(pj.load("port0"), [0.1, 0.3], 0.03, 2, store="grid.zarr")
        >>> pj.open_store("grid.zarr")["gamma"].values.ravel().round(4)
        array([0.0235, 0.0751])
    """
    zarr_module()
    manifest = read_manifest(folder := local_path(path))
    if not is_finished(folder):
        raise InputError(f"{path} is unfinished. Run the same job again to resume it.")
    if lost := damage(folder, manifest, thorough=False):
        raise InputError(
            f"{path} is damaged: {listed(lost)} was lost or truncated. Copy it again, or run the "
            "same job again, which computes only what is missing."
        )
    stored = on_disk(folder, read_only=True)
    return quantities.labelled(xr.open_zarr(stored, consolidated=True, zarr_format=2))


def check_target(path: PathLike) -> Path:
    """Refuse, before any work, a place that cannot be a store."""
    zarr_module()
    if not is_vacant(folder := local_path(path).resolve()):
        read_manifest(folder)
    return folder


def started_in_version(path: PathLike) -> int | None:
    """The format version of the store at `path`, or None if there is no store there yet."""
    return (
        None if is_vacant(folder := check_target(path)) else read_manifest(folder)["format_version"]
    )
