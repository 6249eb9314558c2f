"""Which devices do the work, in what precision, and how much of it fits at once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from queue import SimpleQueue
from threading import Event, Lock
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from popl_jax._util import InputError, Item, serial_blas, thread_map, workers

if hasattr(jax, "enable_x64"):
    enable_x64 = jax.enable_x64
else:  # before JAX 0.8
    from jax.experimental import enable_x64  # type: ignore[attr-defined,no-redef]

DeviceLike = Any  # None, "gpu", "gpu:1", a jax.Device, or a list of these

_CPU_CACHE = 2**22  # bytes: a batch that spills out of the cache runs slower, not faster
_ACCELERATOR_SHARE = 0.25  # of its memory; XLA needs some for copies, and the user some too
_ACCELERATOR_LANES = 2**15
_SIZE_RATIO = 16  # between the batch sizes that are compiled for a CPU


def _find(name: str) -> list[Any]:
    """The devices for a name such as "gpu" or "gpu:1"."""
    platform, _, number = name.partition(":")
    try:
        devices = jax.local_devices(backend=platform)
        return [devices[int(number)]] if number else devices
    except (RuntimeError, ValueError, IndexError):
        present = ", ".join(f"{d.platform}:{i}" for i, d in enumerate(jax.local_devices()))
        raise InputError(
            f"device={name!r} is not available; JAX sees {present}. "
            'For an NVIDIA GPU, install the "cuda12" or "cuda13" extra.'
        ) from None


def _name(device: jax.Device) -> str:
    if isinstance(device, jax.Device):
        return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"
    if not isinstance(device, str):
        raise InputError(f"device={device!r} must be 'cpu', 'gpu', 'gpu:1' or a jax.Device.")
    return device


class PerDevice:
    """A value that all batches on a device share, made by the first. A copy starts empty."""

    def __init__(self) -> None:
        self._made: dict[Any, Any] = {}
        self._lock = Lock()

    def __reduce__(self) -> tuple[type, tuple]:
        return PerDevice, ()

    def get(self, device: Any, make: Callable[[], Item]) -> Item:
        with self._lock:
            if device not in self._made:
                self._made[device] = make()
            return self._made[device]


@dataclass(frozen=True)
class Placement:
    """The devices and the precision of a run.

    Devices are kept by name, so that a cluster worker finds its own.
    """

    names: tuple[str, ...] | None
    dtype: np.dtype
    remote: bool = False  # the devices are the workers', and only their names are known here
    serial: bool = False  # one item at a time, on the caller's thread

    @classmethod
    def of(cls, device: DeviceLike, dtype: DTypeLike) -> "Placement":
        try:
            precision = np.dtype(dtype)
        except TypeError:
            precision = np.dtype(object)
        if precision not in (np.float32, np.float64):
            raise InputError(f"dtype={dtype!r} is not supported; use 'float64' or 'float32'.")
        if device is None:
            return cls(None, precision)
        several = device if isinstance(device, list | tuple) and device else [device]
        return cls(tuple(map(_name, several)), precision)

    def on(self, device: jax.Device) -> "Placement":
        return Placement((_name(device),), self.dtype)

    @property
    def devices(self) -> list[jax.Device]:
        if self.names is None:
            chosen = jax.default_device.value
            return jax.local_devices() if chosen is None else _find(_name(chosen))
        return [device for name in self.names for device in _find(name)]

    @property
    def count(self) -> int:
        return len(self.names) if self.remote and self.names else len(self.devices)

    @property
    def on_cpu(self) -> bool:
        if self.remote and self.names:
            return self.names[0].startswith("cpu")
        return self.devices[0].platform == "cpu"

    def most_lanes(self, numbers_per_lane: int, on_cpu: int, cpu_bytes: int = _CPU_CACHE) -> int:
        """The largest batch: a power of two that fits the device, at most `on_cpu` on a CPU."""
        budget, most = cpu_bytes, on_cpu
        if not self.on_cpu:
            stats = [None] if self.remote else [device.memory_stats() for device in self.devices]
            limits = [(known or {}).get("bytes_limit", 2**32) for known in stats]
            budget, most = int(_ACCELERATOR_SHARE * min(limits)), _ACCELERATOR_LANES
        fitting = max(budget // (numbers_per_lane * self.dtype.itemsize), 1)
        return min(1 << (fitting.bit_length() - 1), most)

    def batch_size(self, count: int, largest: int, batches: int = 1) -> int:
        """Choose among a few batch sizes, so that a new length seldom compiles anything.

        A CPU takes a smaller size if that number of `batches` of it is enough.
        """
        devices, size = len(self.devices), largest
        if self.on_cpu:
            while size // _SIZE_RATIO >= max(-(-count // (devices * batches)), 1):
                size //= _SIZE_RATIO
            return size
        # An accelerator's batches are large: pad to less than double, and give each device one.
        while size > 1 and (size >= 2 * count or size * (devices - 1) >= count):
            size //= 2
        return size

    @contextmanager
    def computing(self, device: jax.Device) -> Iterator[None]:
        """Run JAX on this device, in this precision, during the block."""
        # The settings are local to the thread. GPUs otherwise multiply float32 at a precision too
        # low to certify. The last three shield this work from a caller's `jit` and strictness.
        with (
            enable_x64(self.dtype == np.float64),
            jax.default_device(device),
            jax.default_matmul_precision("highest"),
            jax.core.eval_context(),
            jax.transfer_guard("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield

    def run(
        self,
        work: Callable[[Item, Any], None],
        items: Sequence[Item],
        stop: Event | None = None,
        detach: bool = False,
    ) -> None:
        """Call `work(item, device)` for every item, keeping all devices and cores busy.

        Each batch runs whole on one device, so no device waits for another's slowest lane.
        `stop` and `detach` are those of `thread_map`.
        """
        devices = self.devices
        # Two threads an accelerator: one prepares a batch while the other's is running.
        threads = workers() if self.on_cpu else 2 * len(devices)
        threads = 1 if self.serial else min(max(threads, len(devices)), len(items))
        idle: SimpleQueue[Any] = SimpleQueue()
        for i in range(threads):
            idle.put(devices[i % len(devices)])

        def on_idle_device(item: Item) -> None:
            device = idle.get()
            try:
                with self.computing(device):
                    work(item, device)
            finally:
                idle.put(device)

        with serial_blas() if len(items) > 1 and not self.serial else nullcontext():
            thread_map(on_idle_device, items, threads, stop, detach)
