"""Whether a store's files are those that were written. A partial copy must never read as whole."""

import json
import zlib
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

_TAIL = 64  # bytes; a Zstandard frame ends with the checksum of its contents


def _tail_sum(file: Path, size: int) -> int:
    with file.open("rb") as opened:
        opened.seek(max(size - _TAIL, 0))
        return zlib.crc32(opened.read())


def seals(folder: Path, names: Iterable[str]) -> dict[str, list[int]]:
    """Each file's size, the CRC-32 of its last bytes, and the CRC-32 of all of it."""
    contents = ((name, (folder / name).read_bytes()) for name in names)
    return {name: [len(x), zlib.crc32(x[-_TAIL:]), zlib.crc32(x)] for name, x in contents}


def broken(folder: Path, sealed: dict[str, list[int]], thorough: bool) -> list[str]:
    """The files that differ. Unless `thorough`, only their ends are read."""

    def is_whole(file: Path, size: int, tail: int, whole: int) -> bool:
        if not file.is_file() or file.stat().st_size != size:
            return False
        return zlib.crc32(file.read_bytes()) == whole if thorough else _tail_sum(file, size) == tail

    return [name for name, seal in sealed.items() if not is_whole(folder / name, *seal)]


def read(file: Path) -> Any:
    """A receipt, or None if it is lost or cut. In version 1 it is the bare count."""
    try:
        return json.loads(file.read_text())
    except (OSError, ValueError):
        return None


def keys(shape: Iterable[int], chunks: Iterable[int]) -> Iterator[str]:
    """The names that Zarr gives an array's chunks."""
    counts = (range(-(-length // side)) for length, side in zip(shape, chunks, strict=True))
    return (".".join(map(str, position)) for position in product(*counts))


def is_whole_blosc(file: Path) -> bool:
    """Whether a Blosc chunk is as long as its header says: version 1's only check."""
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        header = opened.read(16)
    return len(header) == 16 and int.from_bytes(header[12:], "little") == file.stat().st_size


def broken_in_version_1(folder: Path, metadata: dict[str, Any]) -> list[str]:
    """The chunks of a version 1 store that are lost or truncated."""
    found = []
    for entry, array in metadata.items():
        name, _, kind = entry.partition("/")
        if kind != ".zarray":
            continue
        # Version 1 left out a chunk of these if it held only the fill value.
        optional = (name == "rate" and len(array["shape"]) == 2) or name == "base_converged"
        optional |= name == "scenario" and array["shape"] == [1]
        for key in keys(array["shape"], array["chunks"]):
            file = folder / name / key
            if (file.exists() or not optional) and not is_whole_blosc(file):
                found.append(f"{name}/{key}")
    return found
