"""Markets known by name: port0 from the paper, and port1 to port5 from OR-Library."""

import hashlib
import os
from pathlib import Path
from time import monotonic

import numpy as np

from popl_jax._io.table import Stated
from popl_jax._util import DataWarning, InputError, cache_folder, replacing, warn

from . import encoding, orlib

_SOURCE = "https://people.brunel.ac.uk/~mastjjb/jeb/orlib/files"
_TIMEOUT = 20.0  # seconds, for each wait and for the whole transfer
_LARGEST = 2**21  # bytes; five times the largest file

# Of the parsed numbers, since copies differ in white space.
_CHECKSUMS = {
    "port1": "a8d2a317b6be68e841ab94a26659cf76b3e776395af6c34b86407fde1ed11eb8",
    "port2": "ae3659718062755df9eac9d18252ec5e6c86d9c6358401ccc237065b698e65d6",
    "port3": "04a6f925d3205fa710821b6b354b6e128cd591d6428327e42df09ce5a073e82d",
    "port4": "944062fc758bc3f4cfd5c7fe2da249485e9682cba7a4159290e26816c62c1f14",
    "port5": "cc8b157b9477fb2564c8ebf5b09b5ff328707e220eb80b6e208ba9a9c0572348",
}
NAMES = ("port0", *_CHECKSUMS)


def _port0() -> Stated:
    """Tables 1 and 2 of Tagawa (2020). The signs are a reconstruction: see docs/paper.md."""
    sigma = np.array([0.10, 0.20, 0.15, 0.25])
    correlation = np.array(
        [
            [1.0, -0.7, 0.1, -0.4],
            [-0.7, 1.0, -0.5, 0.2],
            [0.1, -0.5, 1.0, -0.3],
            [-0.4, 0.2, -0.3, 1.0],
        ]
    )
    return Stated([0.05, 0.06, 0.07, 0.08], correlation * np.outer(sigma, sigma))


def _checksum(text: str) -> str:
    return hashlib.sha256((orlib.numbers(text) + 0.0).astype("<f8").tobytes()).hexdigest()


def _verified(name: str, data: bytes) -> Stated | None:
    """The market in these bytes, or None if they fail the data set's checksum."""
    try:
        text, _ = encoding.decode(data, None)
        if _checksum(text) != _CHECKSUMS[name]:
            return None
        return orlib.read_port(text)._replace(period={"periods_per_year": 52})
    except InputError:
        return None


def _fetch(url: str) -> bytes:
    """The bytes at this address, within limits of size and time."""
    from urllib.request import urlopen

    deadline, data = monotonic() + _TIMEOUT, b""
    with urlopen(url, timeout=_TIMEOUT) as response:
        while len(data) <= _LARGEST and (piece := response.read1(2**16)):
            if monotonic() > deadline:
                raise TimeoutError("timed out")
            data += piece
    return data


def _download(name: str, cached: Path) -> Stated:
    """Fetch a public data set, verify it, and keep a copy in the cache."""
    from http.client import HTTPException

    url = f"{(os.environ.get('POPL_DATA_URL') or _SOURCE).rstrip('/')}/{name}.txt"
    by_hand = f"Save a copy as {cached}, or in a folder named by POPL_DATA_DIR."
    try:
        data = _fetch(url)
    except (OSError, HTTPException, ValueError) as error:
        raise InputError(f"Cannot download {url} ({error}). {by_hand}") from None
    if (market := _verified(name, data)) is None:
        raise InputError(f"What came from {url} fails its checksum, and was not kept. {by_hand}")
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        with replacing(cached) as draft:
            draft.write_bytes(data)
    except OSError as error:
        warn(f"Cannot keep {name} ({error}). Set POPL_CACHE_DIR to a writable folder.", DataWarning)
    return market


def load(name: str) -> Stated:
    """A named market: built in, from POPL_DATA_DIR, from the cache, or downloaded."""
    if name == "port0":
        return _port0()
    if folder := os.environ.get("POPL_DATA_DIR"):
        for inside in ("", "orlib"):
            if (path := Path(folder).expanduser() / inside / f"{name}.txt").is_file():
                if (market := _verified(name, path.read_bytes())) is None:
                    raise InputError(
                        f"{path} fails the checksum of OR-Library's {name}. Replace it, or load "
                        "it by its path if it is meant to differ."
                    )
                return market
    cached = cache_folder() / "orlib" / f"{name}.txt"
    market = _verified(name, cached.read_bytes()) if cached.is_file() else None
    return _download(name, cached) if market is None else market
