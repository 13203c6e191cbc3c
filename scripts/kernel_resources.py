"""Compile every Triton kernel for real GPUs, and print its registers, spills and shared memory.

    python scripts/kernel_resources.py
    python scripts/kernel_resources.py --targets 90 --kernels dag chain --dtype float64

No GPU is needed. Registers and spills are what ptxas reports for the kernel's PTX. The exit status
is 1 if any kernel spills.
"""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.runtime import JITFunction, driver

from asrstruct.kernels.cuda.self_check import CASES, Numbers
from asrstruct.segmental import HmmSet

CPU = torch.device("cpu")
# Only the segment kernels are compiled for a shape: the power of two that holds the largest unit.
# Phones have 3 or 4 states, digits 16, and the longest words of a lexicon about 60.
STATES = (4, 8, 16, 32, 64, 128)


class Resources(NamedTuple):
    """Registers for each thread, bytes that a thread stores as spills, and bytes for the block."""

    registers: int
    spilled: int
    shared: int


@contextmanager
def compiling_for(capability: int) -> Iterator[dict[str, Any]]:
    """Make each launch stop after compiling. Gives the binaries, by name and compile-time flags."""
    binaries, run = {}, JITFunction.run

    def compile_only(self: JITFunction, *arguments: Any, warmup: bool, **options: Any) -> None:
        binary = run(self, *arguments, warmup=True, **options)
        flags = [f"{name}={value}" for name, value in options.items() if name.isupper()]
        label = " ".join([binary.name, *flags])
        if binaries.setdefault(label, binary).hash != binary.hash:
            raise RuntimeError(f"{label} was compiled twice, for different arguments")

    gpu = SimpleNamespace(
        get_current_device=lambda: f"sm_{capability}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    with (
        patch.object(driver, "_active" if hasattr(driver, "_active") else "active", gpu),
        patch.object(JITFunction, "run", compile_only),
        # No kernel runs, so the indices that one would have written must start in range.
        patch.object(torch, "empty_like", torch.zeros_like),
    ):
        yield binaries


def launch_all(kernel: str, dtype: torch.dtype, states: Sequence[int] = STATES) -> None:
    body = import_module(f"asrstruct.kernels.cuda.{kernel}")
    if kernel != "segments":
        dict(CASES[kernel](body, Numbers(CPU, dtype)))
        return
    for size in states:
        emissions = torch.zeros(1, 2, size, dtype=dtype, requires_grad=True)
        hmms, lengths = HmmSet.left_to_right(1, size).topology(CPU), torch.tensor([2])
        body.all_scores(emissions, hmms, lengths, 2).sum().backward()
        body.state_sums(emissions, hmms.pdfs, emissions, hmms, lengths, 2)


def resources(binary: Any) -> Resources:
    from triton.backends.nvidia.compiler import get_ptxas

    ptx = binary.asm["ptx"]
    target = re.findall(r"\.target (\w+)", ptx)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [get_ptxas(binary.metadata.target.arch).path, "-v", f"--gpu-name={target}"]
        run = subprocess.run(
            [*command, "kernel.ptx"], cwd=folder, capture_output=True, text=True, check=True
        )
    registers = re.findall(r"Used (\d+) registers", run.stderr)
    spills = re.findall(r"(\d+) bytes spill stores", run.stderr)
    return Resources(int(registers[0]), max(map(int, spills)), binary.metadata.shared)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--targets", nargs="+", type=int, default=[80, 90, 100], help="compute capabilities")
    add("--kernels", nargs="+", choices=list(CASES), default=list(CASES))
    add("--states", nargs="+", type=int, default=STATES, help="of the largest unit, for segments")
    add("--dtype", choices=["float32", "float64"], default="float32")
    args = parser.parse_args(argv)

    print(f"Triton {triton.__version__}, {args.dtype}: registers / spilled bytes / shared bytes\n")
    print("| Kernel | Function | Warps |", " | ".join(f"sm_{each}" for each in args.targets), "|")
    print("|---" * (3 + len(args.targets)) + "|")
    spills = 0
    for kernel in args.kernels:
        columns = []
        for target in args.targets:
            with compiling_for(target) as binaries:
                launch_all(kernel, getattr(torch, args.dtype), args.states)
            columns.append(binaries)
        for label, binary in columns[0].items():
            found = [resources(column[label]) for column in columns]
            spills += sum(each.spilled for each in found)
            cells = " | ".join(" / ".join(map(str, each)) for each in found)
            print(f"| {kernel} | `{label}` | {binary.metadata.num_warps} | {cells} |", flush=True)
    return int(spills > 0)


if __name__ == "__main__":
    sys.exit(main())
