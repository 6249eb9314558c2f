"""The `popl` command as a process of its own."""

import gc
import os
import sys


def run() -> int:
    """The `popl` script: run the command, and exit quickly."""
    # Importing JAX makes half a million lasting objects. Searching them for garbage, again and
    # again and once more at exit, would take longer than most commands do.
    gc.set_threshold(100_000)
    from .cli import INTERRUPTED, main

    status = main()
    if status == INTERRUPTED:  # Python would wait for a device that is still at work, or crash
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()
    return status


if __name__ == "__main__":
    raise SystemExit(run())
