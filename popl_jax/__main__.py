"""The `popl` command as a process of its own."""

import gc


def run() -> int:
    # Importing JAX makes half a million lasting objects. Searching them for garbage, again and
    # again and once more at exit, would take longer than most commands do.
    gc.set_threshold(100_000)
    from .cli import main

    status = main()
    gc.freeze()
    return status


if __name__ == "__main__":
    raise SystemExit(run())
