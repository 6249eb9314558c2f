"""Recovering from a damaged file in the cache of compiled code."""

import re
from pathlib import Path

from popl_jax._util.compile_cache import own_folder

UNREADABLE = r"Error reading persistent compilation cache entry for '([\w<>-]+)'"


def explained(warning: str) -> str | None:
    """The warning to show, or None if it was about a truncated cache file that is now deleted.

    JAX warns before it compiles, so it then writes the file again. Its warning names only the
    kernel.
    """
    if (found := re.match(UNREADABLE, warning)) is None:
        return warning
    import jax

    folder, files = Path(jax.config.values["jax_compilation_cache_dir"]), f"{found[1]}-*"
    if folder != own_folder():
        return f"A file in JAX's compile cache is damaged. Delete {folder / files}."
    for file in folder.glob(files):
        file.unlink(missing_ok=True)
    return None
