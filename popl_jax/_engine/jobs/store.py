"""Writing a store, so that a killed run resumes and never looks finished.

A chunk counts as written once its receipt exists and its files match that. The two files that make
the folder a Zarr group wait in `.popl/` and move into place last, so until then no reader can open
it. A store keeps the format version that it was started in.
"""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from popl_jax._engine.batching import Fields
from popl_jax._results import quantities
from popl_jax._util import InputError, PathLike, flush, replacing, sibling
from popl_jax._version import __version__

from .folder import (
    FORMAT,
    FORMAT_VERSION,
    GROUP_FILES,
    OWN,
    check_target,
    damage,
    is_finished,
    is_vacant,
    on_disk,
    open_store,
    read_manifest,
    zarr_module,
)
from .inputs import agree, fingerprint, summary
from .job import Chunk, Job, uncertified
from .lock import sole_writer
from .receipts import broken, is_whole_blosc, read, seals

_STAMP = ("format_version", "package_version", "fingerprint")
_AFTER_VERSION_1 = ("estimation_breach",)


def _codecs(version: int, dtype: np.dtype) -> dict[str, Any]:
    """A lost chunk reads as NaN, and a cut one fails its checksum, in any Zarr reader."""
    from numcodecs import Blosc, Zstd

    # xarray would take a fill value of any other type for missing data.
    fill = np.nan if dtype.kind == "f" else None
    return {"fill_value": fill, "compressors": Blosc() if version == 1 else Zstd(-1, checksum=True)}


def _own_manifest(path: PathLike, inputs: list[Any]) -> dict[str, Any]:
    """The store's manifest, if it was started with these inputs; else an error."""
    manifest = read_manifest(check_target(path))
    if manifest["fingerprint"] == fingerprint(inputs):
        return manifest
    if "inputs" in manifest and agree(manifest["inputs"], summary(inputs)):
        return manifest
    older = ("inputs" not in manifest) * (
        " It was written before release 0.6, when even the rounding of another machine counted as "
        "a different input. If nothing else has changed, resume it with the very same Market, "
        "saved on the machine where the job began."
    )
    raise InputError(
        f"{path} holds a job with different inputs, and was left as it is.{older} Name another "
        "folder, or delete that one to start again."
    )


def finished(path: PathLike, inputs: list[Any]) -> xr.Dataset | None:
    """The stored result for these inputs if it is complete, which saves setting up a costly job."""
    if is_vacant(folder := check_target(path)):
        return None
    manifest = _own_manifest(path, inputs)
    is_whole = is_finished(folder) and not damage(folder, manifest, thorough=True)
    return open_store(path) if is_whole else None


class Store:
    """The store of one job.

    It is created if the folder is new or empty. Otherwise it must belong to this job.
    """

    def __init__(self, path: PathLike, job: Job) -> None:
        self._path, self._job = check_target(path), job
        inputs = job.inputs()
        if is_vacant(self._path):
            self._create(inputs)
        self._manifest = _own_manifest(path, inputs)
        if "inputs" not in self._manifest:  # kept only if there is more to write
            self._manifest["inputs"] = summary(inputs)
        job.chunks = self._manifest["chunks"]  # a resumed run may be on another machine
        self._version = self._manifest["format_version"]
        self._names = self._manifest.get("variables") or [
            name for name in job.variables if name not in _AFTER_VERSION_1
        ]

    @contextmanager
    def _skeleton(self, manifest: dict[str, Any], names: list[str]) -> Iterator[Path]:
        """A temporary folder with everything but the chunks, and a manifest of their checksums."""
        zarr, job, draft = zarr_module(), self._job, sibling(self._path)
        version = manifest["format_version"]
        try:
            frame = job.dataset({}).assign_attrs({key: manifest[key] for key in _STAMP})
            codec = _codecs(version, np.dtype(float))["compressors"]
            encoding = {name: {"compressors": (codec,)} for name in frame.variables}
            # Through Zarr, since older xarrays cannot pass it on.
            with zarr.config.set({"array.write_empty_chunks": True}):
                frame.to_zarr(on_disk(draft), zarr_format=2, consolidated=False, encoding=encoding)
            group = zarr.open_group(on_disk(draft), mode="r+", zarr_format=2)
            for name in names:
                (dims, dtype), shape = job.variables[name], job.shape(name, {})
                group.create_array(
                    name,
                    shape=shape,
                    chunks=tuple(job.chunks.get(d, n) for d, n in zip(dims, shape, strict=True)),
                    dtype=dtype,
                    attributes={"_ARRAY_DIMENSIONS": list(dims), **quantities.attributes(name)},
                    **_codecs(version, dtype),
                )
            zarr.consolidate_metadata(on_disk(draft), zarr_format=2)
            (draft / OWN / "done").mkdir(parents=True)
            for name in GROUP_FILES:
                (draft / name).rename(draft / OWN / f"held{name}")
            if version > 1:
                files = [".zattrs", *(f"{f.parent.name}/{f.name}" for f in draft.glob("[!.]*/*"))]
                manifest = manifest | {"files": seals(draft, sorted(files))}
            (draft / OWN / "job.json").write_text(json.dumps(manifest) + "\n")
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def _create(self, inputs: list[Any]) -> None:
        """Make the empty store under another name, and move it into place whole."""
        job, stamp = self._job, (FORMAT_VERSION, __version__, fingerprint(inputs))
        manifest = {"format": FORMAT, **dict(zip(_STAMP, stamp, strict=True)), "chunks": job.chunks}
        manifest |= {"shape": [len(job.axes[d]) for d in job.chunks], "variables": [*job.variables]}
        manifest["inputs"] = summary(inputs)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._skeleton(manifest, [*job.variables]) as draft:
            try:
                if self._path.exists():
                    self._path.rmdir()
                draft.rename(self._path)
            except OSError:
                if is_vacant(self._path):  # else another writer was first, and the lock decides
                    raise

    def is_whole(self) -> bool:
        if not is_finished(self._path) or damage(self._path, self._manifest, thorough=True):
            return False
        receipts = map(self._receipt, self._job.pieces())
        return all(x is not None and not self._deserves_more_time(x) for x in receipts)

    def _deserves_more_time(self, receipt: Any) -> bool:
        """Whether a search for this chunk was cut short, at a lower time limit than today's."""
        if (limit := self._job.time_limit) is None:
            return False
        cut_short = receipt["uncertified"] or "rests_on" in receipt
        return bool(cut_short) and receipt.get("time_limit", 0) < limit

    @contextmanager
    def writing(self) -> Iterator[list[Chunk]]:
        """Hold the lock, and give the chunks to `write`. The store is finished if they all are."""
        with sole_writer(self._path):
            self._reopen()
            yield [chunk for chunk in self._job.pieces() if not self._is_written(chunk)]
            for torn in self._path.glob("*/*.partial"):
                torn.unlink()
            for name in GROUP_FILES:
                (self._path / OWN / f"held{name}").replace(self._path / name)

    def _reopen(self) -> None:
        """Close the store to readers, and rewrite everything but the chunks, in case of damage."""
        with self._skeleton(self._manifest, self._names) as draft:
            for name in reversed(GROUP_FILES):
                (self._path / name).unlink(missing_ok=True)
            for file in list(draft.rglob("*")):
                target = self._path / file.relative_to(draft)
                if file.is_dir():
                    target.mkdir(exist_ok=True)
                else:
                    flush(file)
                    file.replace(target)
        self._manifest, zarr = read_manifest(self._path), zarr_module()
        with zarr.config.set({"array.write_empty_chunks": True}):
            self._arrays = {
                name: zarr.open_array(on_disk(self._path / name), mode="r+", zarr_format=2)
                for name in self._names
            }

    def _key(self, chunk: Chunk, dims: Any) -> str:
        """The chunk's position, as Zarr names its file."""
        sides = self._job.chunks
        return ".".join(str(chunk[d].start // sides[d]) if d in chunk else "0" for d in dims)

    def _files(self, chunk: Chunk) -> list[str]:
        variables = self._job.variables
        return [f"{name}/{self._key(chunk, variables[name].dims)}" for name in self._names]

    def _receipt_path(self, chunk: Chunk) -> Path:
        return self._path / OWN / "done" / self._key(chunk, chunk)

    def _receipt(self, chunk: Chunk) -> Any:
        return read(self._receipt_path(chunk))

    def _is_written(self, chunk: Chunk) -> bool:
        """Whether the chunk is on disk, undamaged, and need not be solved again."""
        if (receipt := self._receipt(chunk)) is None:
            return False
        if self._version == 1:
            return all(is_whole_blosc(self._path / file) for file in self._files(chunk))
        if self._deserves_more_time(receipt) or receipt.get("rests_on") != self._job.rests_on:
            return False
        return not broken(self._path, receipt["files"], thorough=True)

    def write(self, chunk: Chunk, fields: Fields) -> None:
        """Write a chunk's files, and then the receipt that records their checksums."""
        self._receipt_path(chunk).unlink(missing_ok=True)
        for name, file in zip(self._names, files := self._files(chunk), strict=True):
            # Zarr would read a torn edge chunk before rewriting it.
            (self._path / file).unlink(missing_ok=True)
            self._arrays[name][self._job.index(name, chunk)] = fields[name]
            flush(self._path / file)  # or a power cut could keep the receipt and lose the data
        receipt: Any = uncertified(fields)
        if self._version > 1:
            receipt = {"uncertified": receipt, "files": seals(self._path, files)}
            search = {"time_limit": self._job.time_limit, "rests_on": self._job.rests_on}
            receipt |= {name: value for name, value in search.items() if value is not None}
        with replacing(self._receipt_path(chunk)) as draft:
            draft.write_text(json.dumps(receipt))

    def uncertified(self) -> int:
        receipts = map(self._receipt, self._job.pieces())
        return sum(x if self._version == 1 else x["uncertified"] for x in receipts)
