"""Checks of a device and its driver, and timing on it."""

from __future__ import annotations

import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

from asrstruct.experiment.doctor.verdicts import Failure, cause_of
from asrstruct.kernels.memory import available_memory

Result = TypeVar("Result")
_DRIVER = Path("/proc/driver/nvidia/version")


def named(name: str) -> torch.device:
    if not re.fullmatch(r"cpu|cuda(:(0|[1-9]\d?))?", name):
        raise Failure(f"--device must be cpu, cuda or like cuda:1, not '{name}'")
    return torch.device("cuda:0" if name == "cuda" else name)


def timed(work: Callable[[], Result], device: torch.device) -> tuple[Result, float]:
    """The result, and the milliseconds until the device had finished."""

    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = now()
    return work(), 1000 * (now() - start)


def _driver() -> str:
    found = re.search(r" (\d+\.\d[\d.]*) ", _DRIVER.read_text()) if _DRIVER.exists() else None
    return f"driver {found[1]}" if found else "no NVIDIA driver found"


def _gpu(device: torch.device) -> str:
    if not torch.backends.cuda.is_built():
        raise Failure(f"torch {torch.__version__} was built without CUDA; install a CUDA build")
    software = f"{_driver()}, torch built for CUDA {torch.version.cuda}"
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if not count:
        hint = "Run this in a job that has a GPU, and check CUDA_VISIBLE_DEVICES"
        raise Failure(f"torch sees no GPU ({software}). {remarks[0].message if remarks else hint}")
    if device.index >= count:
        raise Failure(f"there is no {device}: torch sees {count}, numbered from cuda:0")
    major, minor = torch.cuda.get_device_capability(device)
    gpu = f"{torch.cuda.get_device_name(device)} (sm_{major}{minor}), 1 of {count}, {software}"
    try:
        ones = torch.ones(8, 8, device=device)
        (ones @ ones).double().sum().item()
    except RuntimeError as error:
        built = " ".join(torch.cuda.get_arch_list())
        cause = f"torch cannot compute on {gpu}. It has code for {built}"
        raise Failure(f"{cause}. {cause_of(error)}") from None
    return gpu


def probe(name: str) -> str:
    device = named(name)
    found = _gpu(device) if device.type == "cuda" else f"threads: {torch.get_num_threads()}"
    room = available_memory(device)
    return f"{device}, {found}" + (f", {room / 2**30:.1f} GiB free" if room is not None else "")
