"""From a path, or several, to the bytes of each file in it: folders, .zip and .gz."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import IO, Any

from popl_jax._util import InputError, ending

from . import limits

ZIP, PARQUET, _GZIP = b"PK\x03\x04", b"PAR1", b"\x1f\x8b"
_ENDINGS = ("csv", "tsv", "txt", "xlsx", "parquet", "gz")
_NOTES = ("readme", "license", "licence")


def _holds_data(name: PurePath) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in name.parts)
    return ending(name) in _ENDINGS and name.stem.lower() not in _NOTES and not hidden


def files_of(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if not (files := sorted(f for f in path.iterdir() if _holds_data(PurePath(f.name)))):
        raise InputError("It is a folder with no CSV, Excel or Parquet file. Name a file.")
    return files


def stem(name: str) -> str:
    return PurePath(name.removesuffix(".gz")).stem


class Unpacker:
    """Counts the bytes of all files against the one limit, as they are unpacked."""

    def __init__(self) -> None:
        self._size = 0

    def _whole(self, file: IO[bytes] | Any, what: str) -> bytes:
        # A pipe states no size and an archive may lie, so it is read in pieces.
        data = io.BytesIO()
        while piece := file.read(2**24):
            self._size += data.write(piece)
            limits.check_bytes(self._size, what)
        return data.getvalue()

    def _unless_gzipped(self, data: bytes) -> bytes:
        if not data.startswith(_GZIP):
            return data
        self._size -= len(data)
        return self._whole(gzip.GzipFile(fileobj=io.BytesIO(data)), "Unpacked, it")

    def contents(self, path: Path) -> Iterator[tuple[str, bytes]]:
        """Yield the name and bytes of the file, or of each file in it if it is an archive."""
        limits.check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            data = self._whole(file, "The file")
        try:
            if not (data := self._unless_gzipped(data)).startswith(ZIP):
                yield path.name, data
                return
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                limits.check_bytes(sum(x.file_size for x in archive.infolist()), "Unpacked, it")
                if "[Content_Types].xml" in (names := sorted(archive.namelist())):
                    yield path.name, data
                    return
                if not (names := [name for name in names if _holds_data(PurePath(name))]):
                    raise InputError("The archive has no CSV, Excel or Parquet file. Add one.")
                self._size -= len(data)
                for name in names:
                    with archive.open(name) as member:
                        yield name, self._unless_gzipped(self._whole(member, "Unpacked, it"))
        except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(
                f"Cannot unpack it as .gz, .zip or Excel ({error}). Save or download it again."
            ) from None
