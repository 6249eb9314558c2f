"""Keeping compiled code on disk between processes."""

import os
from contextlib import suppress
from pathlib import Path

from . import cache_folder


def own_folder() -> Path:
    return cache_folder() / "compiled"


def enable_compile_cache() -> Path | None:
    """Keep compiled code on disk, as the command does, so that later processes start sooner.

    Call it before the first solve. It turns on JAX's persistent compilation cache for the whole
    process, for functions of any size. A folder that is already set for JAX is kept.

    Returns:
        The cache's folder, or None if it cannot be written to.

    Examples:
        >>> folder = pj.enable_compile_cache()
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):  # a read-only home only costs the compile time
            (folder := own_folder()).mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                compilation_cache.reset_cache()  # JAX decides at its first compilation
                for entry in os.scandir(folder):
                    if not entry.stat().st_size:  # JAX neither reports these nor replaces them
                        os.unlink(entry)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    chosen = jax.config.values["jax_compilation_cache_dir"]
    return None if chosen is None else Path(chosen)
