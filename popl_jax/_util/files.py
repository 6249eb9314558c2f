"""Where files go, and writing them whole or not at all."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError

PathLike = str | os.PathLike[str]

TABLE_ENDINGS = ("csv", "tsv", "xlsx", "parquet")
PICTURE_ENDINGS = ("png", "svg", "pdf", "jpg", "jpeg")


def ending(path: PathLike) -> str:
    return Path(path).suffix.lower().lstrip(".")


def cache_folder() -> Path:
    from platformdirs import user_cache_path

    return Path(os.environ.get("POPL_CACHE_DIR") or user_cache_path("popl-jax"))


def local_path(path: PathLike) -> Path:
    """`path` as a place on this machine. `Path` turns s3://x into s3:/x, so that is caught too."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r} is not a path. Give a string or a pathlib.Path.")
    local = Path(path).expanduser()
    if re.match(r"[A-Za-z][\w+.:-]+:[/\\]", os.fspath(path)) and not local.exists():
        raise InputError(
            f"{path} is a URL. Name a place on a mounted file system, and copy to or from there."
        )
    return local


def writable(path: PathLike) -> Path:
    """The resolved path, checked before any work is spent on what will go there."""
    target = local_path(path).resolve()
    if target.is_dir():
        raise InputError(f"{path} is a folder; name a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: create the folder {target.parent} first.")
    return target


def sibling(target: Path) -> Path:
    """An unused name on the same file system, from which a rename is atomic."""
    return target.with_name(f".popl-{uuid.uuid4().hex[:12]}.tmp{target.suffix}")


def flush(path: Path) -> None:
    """Wait until the file is on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write; it takes the place of `path` only if the block succeeds."""
    if Path(path).exists() and not (Path(path).is_file() or Path(path).is_dir()):
        yield Path(path)  # a pipe or device must be written to, never replaced
        return
    target = writable(path)
    draft = sibling(target)
    try:
        yield draft
        flush(draft)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
