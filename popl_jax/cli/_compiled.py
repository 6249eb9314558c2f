"""Keeping compiled code between runs of the command."""

import os
import re
from contextlib import suppress
from pathlib import Path

from popl_jax._util import cache_folder

UNREADABLE = r"Error reading persistent compilation cache entry for '([\w<>-]+)'"


def _own_folder() -> Path:
    return cache_folder() / "compiled"


def keep() -> None:
    """Keep compiled code on disk between runs, unless the user has set that up."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):  # a read-only home only costs the compile time
            (folder := _own_folder()).mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                for entry in os.scandir(folder):
                    if not entry.stat().st_size:  # JAX neither reports these nor replaces them
                        os.unlink(entry)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def explained(warning: str) -> str | None:
    """What is left to say of a warning, once a cut-off file that it tells of is out of the way.

    JAX warns before it compiles, so it then writes the file anew. It names only the kernel.
    """
    if (found := re.match(UNREADABLE, warning)) is None:
        return warning
    import jax

    folder, files = Path(jax.config.values["jax_compilation_cache_dir"]), f"{found[1]}-*"
    if folder != _own_folder():
        return f"A file in JAX's compile cache is damaged. Delete {folder / files}."
    for file in folder.glob(files):
        file.unlink(missing_ok=True)
    return None
