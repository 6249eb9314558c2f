"""Compile every kernel with XLA's real GPU compiler, on a machine that has no GPU.

    pip install . jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
    python experiments/gpu_audit.py [--gpu t4] [WORKLOAD ...]

The plugin's version must be that of JAX. Nothing is timed, since nothing runs on a GPU. It fails
if a float32 run has a float64 operation, or if a planned batch would not fit in the GPU's memory.

A launch is a fused kernel, a copy or a library call. A read is a wait of the host for the device:
at each test of a loop whose length depends on the data, and at each branch. "Each turn" is of the
costliest such loop, with any like loop inside it taken once; "once" is all that is outside it.
"""

import argparse
import os
import re
import sys
from collections import Counter
from typing import NamedTuple

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
from gpu_workloads import caught, every_kernel, workloads
from jax.experimental import topologies


class Gpu(NamedTuple):
    """From NVIDIA's data sheets."""

    name: str
    capability: tuple[int, int]
    cores: int
    threads: int  # of a core
    shared: int  # bytes of a core
    cache: int
    bandwidth: int
    clock: float
    memory: int

    def target(self) -> str:
        facts = {
            "threads_per_block_limit": 1024,
            "threads_per_warp": 32,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": min(self.shared, 163 * 1024),
            "shared_memory_per_core": self.shared,
            "threads_per_core_limit": self.threads,
            "core_count": self.cores,
            "fpus_per_core": 64,
            "block_dim_limit_x": 2**31 - 1,
            "block_dim_limit_y": 2**16 - 1,
            "block_dim_limit_z": 2**16 - 1,
            "memory_bandwidth": self.bandwidth,
            "l2_cache_size": self.cache,
            "clock_rate_ghz": self.clock,
            "device_memory_size": self.memory,
            "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*self.capability),
            "registers_per_core_limit": 2**16,
            "registers_per_block_limit": 2**16,
        }
        listed = " ".join(f"{name}: {value}" for name, value in facts.items())
        return (
            f'gpu_device_info {{ {listed} }} platform_name: "CUDA" '
            f'dnn_version_info {{ major: 9 }} device_description_str: "{self.name}"'
        )


GPUS = {
    "t4": Gpu("Tesla T4", (7, 5), 40, 1024, 2**16, 2**22, 320 * 10**9, 1.59, 158 * 10**8),
    "a100": Gpu(
        "A100-SXM4-40GB", (8, 0), 108, 2048, 164 * 2**10, 40 * 2**20, 1555 * 10**9, 1.41, 42 * 10**9
    ),
}
_LAUNCHES = ("fusion", "custom-call", "copy", "sort", "triangular-solve", "cholesky", "dot")


def counts(text: str) -> tuple[Counter, Counter]:
    """The launches and reads of compiled HLO: once, and for each turn of its main loop."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def walk(name: str, loops: list[Counter] | None = None) -> Counter:
        total = Counter()
        for line in bodies[name].splitlines():
            kind = re.search(r"[})\]] ([a-z\-]+)\(", line)
            kind = kind[1] if kind else ""
            called = re.findall(
                r"(?:branch_computations=\{[^}]*|(?:to_apply|_computation)=\S+)", line
            )
            called = re.findall(r"%([\w.\-]+)", " ".join(called))
            if kind in _LAUNCHES:
                total["launches"] += 1
            elif kind == "conditional":
                branches = map(walk, called)
                total += max(branches, key=Counter.total) + Counter(reads=1)
            elif kind == "call":
                total += walk(called[0], loops)
            elif kind == "while":
                body, test = (
                    re.search(rf"{x}=%([\w.\-]+)", line)[1] for x in ("body", "condition")
                )
                if trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                    total += Counter({x: n * int(trips[1]) for x, n in walk(body).items()})
                elif loops is None:
                    total += walk(body) + walk(test) + Counter(reads=1)
                else:
                    loops.append(walk(body) + walk(test) + Counter(reads=1))
        return total

    once = walk(re.search(r"^ENTRY %?([\w.\-]+)", text, re.M)[1], loops := [])
    *others, main = sorted(loops, key=Counter.total) or [Counter()]
    return sum(others, once), main


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="WORKLOAD")
    parser.add_argument("--gpu", choices=GPUS, action="append")
    options, faults, every = parser.parse_args(), [], workloads(85, 2**15)
    if lacking := {x.__name__ for x in every_kernel()} - {
        x for w in every for x in w.kernels.split()
    }:
        faults.append(f"No workload reaches {lacking}.")
    print(
        "| GPU | Work | Kernel | Precision | Launches: once, each turn | Reads: once, each turn "
        "| Library calls | float64 operations | MB: compiled, planned |\n" + "|---" * 9 + "|"
    )
    for name in options.gpu or GPUS:
        gpu = GPUS[name]
        device = topologies.get_topology_desc(
            name, "cuda", target_config=gpu.target(), topology="1x1x1"
        ).devices[0]
        runs = [(x, t) for x in every for t in ("float64", "float32")[: 1 + x.has_float32]]
        for workload, dtype in runs:
            if options.names and workload.name not in options.names:
                continue
            for kernel, lowered, planned in caught(workload, dtype, gpu.memory):
                compiled = lowered(jax.sharding.SingleDeviceSharding(device)).compile()
                text, memory = compiled.as_text(), compiled.memory_analysis()
                once, turn = counts(text)
                libraries = Counter(re.findall(r'custom_call_target="_*([^"]+)"', text))
                doubles = len(re.findall(r"= f64\[", text)) if dtype == "float32" else 0
                size = memory.temp_size_in_bytes + memory.output_size_in_bytes
                size += memory.argument_size_in_bytes
                cells = [name, workload.name, f"`{kernel}`", dtype]
                cells += [f"{once[x]:,}, {turn[x]:,}" for x in ("launches", "reads")]
                cells += [", ".join(f"{n} {x}" for x, n in libraries.items())]
                cells += [doubles if dtype == "float32" else ""]
                cells += [f"{size / 1e6:,.0f}" + (f", {planned / 1e6:,.0f}" if planned else "")]
                print(f"| {' | '.join(map(str, cells))} |", flush=True)
                # Two batches may be on the device at once, in the share that JAX takes of it.
                if doubles or 2 * size > 0.75 * gpu.memory:
                    faults.append(
                        f"{kernel} in {dtype} on the {name} has float64, or is too large."
                    )
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
