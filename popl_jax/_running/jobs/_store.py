"""Results on disk, as Zarr, written so that a killed run resumes and never looks finished.

A chunk counts as written once its receipt exists. The two files that make the folder a Zarr group
wait in `.popl/` and move into place last, so until then no reader can open it. docs/scale.md has
the layout.
"""

import json
import os
import shutil
from pathlib import Path
from typing import Any

import xarray as xr

from ..._base import InputError, PathLike, flush, missing_extra, replacing, sibling
from ..._version import __version__
from .._batching import Fields
from ._job import Chunk, Job, fingerprint, uncertified

_FORMAT, _FORMAT_VERSION = "popl-store", 1
_OWN = ".popl"
_GROUP_FILES = (".zmetadata", ".zgroup")  # in the order in which they move into place


def _zarr() -> Any:
    try:
        import zarr
    except ImportError:
        raise missing_extra("A store", "store") from None
    return zarr


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((path / _OWN / "job.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
        raise InputError(f"{path} is not a popl store, and was left as it is. Name another folder.")
    if (version := manifest.get("format_version")) != _FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}, and this release reads {_FORMAT_VERSION}. "
            "Upgrade popl-jax."
        )
    return manifest


def _is_finished(path: Path) -> bool:
    return all((path / name).exists() for name in _GROUP_FILES)


def open_store(path: PathLike) -> xr.Dataset:
    """Open, lazily, the result that `sweep` or `stress` wrote with `store=`."""
    _zarr()
    folder = Path(path).expanduser()
    _read_manifest(folder)
    if not _is_finished(folder):
        raise InputError(f"{path} is unfinished. Run the same job again to resume it.")
    return xr.open_zarr(folder, consolidated=True, zarr_format=2)


def _is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def check_target(path: PathLike) -> Path:
    """Refuse, before any work, a place that cannot be a store."""
    _zarr()
    if not isinstance(path, str | os.PathLike) or "://" in str(path):
        raise InputError(f"store={path!r} must be a folder on a mounted file system.")
    folder = Path(path).expanduser().resolve()
    if not _is_vacant(folder):
        _read_manifest(folder)
    return folder


class Store:
    """The store of one job: created if the folder is new or empty, else checked to be its own."""

    def __init__(self, path: PathLike, job: Job) -> None:
        zarr = _zarr()
        self._path, self._job = check_target(path), job
        inputs = fingerprint(job.inputs())
        if _is_vacant(self._path):
            self._create(inputs)
        manifest = _read_manifest(self._path)
        if manifest["fingerprint"] != inputs:
            raise InputError(
                f"{path} holds a job with different inputs, and was left as it is. "
                "Name another folder, or delete that one to start again."
            )
        job.chunks = manifest["chunks"]  # a resumed run may be on another machine
        self._arrays = {
            name: zarr.open_array(self._path / name, mode="r+", zarr_format=2).with_config(
                {"write_empty_chunks": True}
            )
            for name in job.variables
            if not self.finished
        }

    def _create(self, inputs: str) -> None:
        zarr, job = _zarr(), self._job
        stamp = {"format_version": _FORMAT_VERSION, "package_version": __version__}
        stamp["fingerprint"] = inputs
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = sibling(self._path)
        try:
            job.dataset({}).assign_attrs(stamp).to_zarr(draft, zarr_format=2, consolidated=False)
            group = zarr.open_group(draft, mode="r+", zarr_format=2)
            for name, (dims, dtype) in job.variables.items():
                shape = job.shape(name, {})
                group.create_array(
                    name,
                    shape=shape,
                    chunks=tuple(job.chunks.get(d, n) for d, n in zip(dims, shape, strict=True)),
                    dtype=dtype,
                    fill_value=None,  # xarray would read any other value as missing
                    attributes={"_ARRAY_DIMENSIONS": list(dims)},
                )
            zarr.consolidate_metadata(draft, zarr_format=2)
            (draft / _OWN / "done").mkdir(parents=True)
            for name in _GROUP_FILES:
                (draft / name).rename(draft / _OWN / f"held{name}")
            manifest = {"format": _FORMAT, **stamp, "chunks": job.chunks}
            (draft / _OWN / "job.json").write_text(json.dumps(manifest, indent=1) + "\n")
            if self._path.exists():
                self._path.rmdir()
            draft.rename(self._path)
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    @property
    def finished(self) -> bool:
        return _is_finished(self._path)

    def _key(self, chunk: Chunk, dims: Any) -> str:
        """The chunk's position, as Zarr names its file."""
        sides = self._job.chunks
        return ".".join(str(chunk[d].start // sides[d]) if d in chunk else "0" for d in dims)

    def _receipt(self, chunk: Chunk) -> Path:
        return self._path / _OWN / "done" / self._key(chunk, chunk)

    def missing(self) -> list[Chunk]:
        return [chunk for chunk in self._job.pieces() if not self._receipt(chunk).exists()]

    def write(self, chunk: Chunk, fields: Fields) -> None:
        for name, values in fields.items():
            file = self._path / name / self._key(chunk, self._job.variables[name].dims)
            file.unlink(missing_ok=True)  # Zarr would read a torn edge chunk before rewriting it
            self._arrays[name][self._job.index(name, chunk)] = values
            flush(file)  # or a power cut could keep the receipt and lose the data
        with replacing(self._receipt(chunk)) as draft:
            draft.write_text(str(uncertified(fields)))

    def finish(self) -> None:
        for torn in self._path.glob("*/*.partial"):
            torn.unlink()
        for name in _GROUP_FILES:
            if not (self._path / name).exists():
                (self._path / _OWN / f"held{name}").rename(self._path / name)

    def uncertified(self) -> int:
        return sum(int(self._receipt(chunk).read_text()) for chunk in self._job.pieces())
