"""How many processes a rank's share of the machine, or of its Slurm job, has room for."""

from __future__ import annotations

import os

import torch

from asrstruct.kernels.memory import available_memory

_PROCESS_BYTES, _PROCESS_GPU_BYTES = 2 << 30, 4 << 30  # each holds its own copy of the models


def _from_slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() else 0


def default_workers(local_ranks: int) -> int:
    """One for each core, as far as memory allows. Outside Slurm, torch's threads count them."""
    cores, memory = torch.get_num_threads(), [available_memory(torch.device("cpu"))]
    if cpus := _from_slurm("CPUS_ON_NODE"):
        cores = min(cpus // local_ranks, len(os.sched_getaffinity(0)))
        memory.append((_from_slurm("MEM_PER_NODE") or cpus * _from_slurm("MEM_PER_CPU")) << 20)
    room = [size // local_ranks // _PROCESS_BYTES for size in memory if size]
    return max(min([cores, *room]), 1)


def gpu_workers(gpu: int) -> int:
    """Those that the GPU's free memory has room for."""
    return max((available_memory(torch.device("cuda", gpu)) or 0) // _PROCESS_GPU_BYTES, 1)
