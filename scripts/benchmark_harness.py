"""What the benchmark's cases share: shapes, registration, and measuring time and memory.

A case is a generator of rows under the ``case`` decorator, in a module that ``benchmark`` imports.
"""

from __future__ import annotations

import ctypes
import gc
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

# Repeats stop after this long, once there have been three.
_ENOUGH_SECONDS = 2.0


class Shape(NamedTuple):
    batch: int
    frames: int
    durations: int
    units: int
    states: int

    def __str__(self) -> str:
        return " ".join(f"{letter}{size}" for letter, size in zip("BTDVS", self, strict=True))

    @classmethod
    def parse(cls, text: str) -> Shape:
        if text in SHAPES:
            return SHAPES[text]
        match = re.fullmatch("[, ]?".join(rf"{letter}([1-9]\d*)" for letter in "BTDVS"), text)
        if not match:
            raise ValueError(f"{text!r} is not {', '.join(SHAPES)} or like B4,T300,D20,V200,S3")
        return cls(*map(int, match.groups()))


SHAPES = {
    "words": Shape(16, 200, 100, 12, 16),
    "phones": Shape(8, 700, 40, 48, 3),
    "single": Shape(1, 2000, 60, 20, 8),
    "short": Shape(64, 50, 25, 5, 5),
    "wide": Shape(4, 200, 20, 300, 3),
}


class Row(NamedTuple):
    """A line of the table. ``shape`` is given where it is not the one that was asked for."""

    contender: str
    seconds: float | None = None
    peak_bytes: int | None = None
    finding: str = ""
    agrees: bool | None = None
    shape: Shape | None = None


class Measurement(NamedTuple):
    seconds: float
    peak_bytes: int | None
    result: Any

    def row(self, contender: str, finding: str = "", agrees: bool | None = None) -> Row:
        return Row(contender, self.seconds, self.peak_bytes, finding, agrees)


class Skipped(Exception):
    """A case cannot run here, for the reason given."""


@dataclass(frozen=True)
class Bench:
    device: torch.device
    repeats: int
    clock: Callable[[], float]
    peer_bytes: int

    def random(self, *sizes: int) -> Tensor:
        """Standard normal inputs that want gradients."""
        return torch.randn(sizes, device=self.device, requires_grad=True)

    def measure(self, work: Callable[[], Any], once: bool = False) -> Measurement:
        """The time, the peak memory and the result of ``work``; ``once`` is for very slow work."""
        if not once:
            work()
        peak = _watch_memory(self.device)
        seconds, result = self._timed(work)
        peak_bytes = peak()
        times = [seconds] if once else []
        while not once and len(times) < self.repeats:
            times.append(self._timed(work)[0])
            if len(times) >= 3 and sum(times) > _ENOUGH_SECONDS:
                break
        return Measurement(statistics.median(times), peak_bytes, result)

    def _timed(self, work: Callable[[], Any]) -> tuple[float, Any]:
        self._wait()
        started = self.clock()
        result = work()
        self._wait()
        return self.clock() - started, result

    def _wait(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)


def _watch_memory(device: torch.device) -> Callable[[], int | None]:
    """A function for the peak growth since now: of CUDA's allocations, or of Linux's pages."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
        return lambda: torch.cuda.max_memory_allocated(device) - held
    try:
        # Freed pages that the allocator still holds would otherwise be reused unseen.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return lambda: None
    held = _resident_peak()
    return lambda: max(_resident_peak() - held, 0)


def _resident_peak() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


Run = Callable[[Bench, Shape], Iterator[Row]]


class Case(NamedTuple):
    run: Run
    summary: str
    shapes: list[Shape]


CASES: dict[str, Case] = {}


def case(*shapes: str) -> Callable[[Run], Run]:
    """Register a case under its function's name, with the names of its default shapes."""

    def register(run: Run) -> Run:
        summary = (run.__doc__ or "").partition("\n")[0]
        CASES[run.__name__] = Case(run, summary, [SHAPES[name] for name in shapes])
        return run

    return register


def peer(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise Skipped(f"{error}; install asrstruct[benchmark]") from None


def with_gradients(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], seed: Tensor | None = None
) -> Callable[[], list[Tensor]]:
    """Work that runs ``function`` forward and backward, and returns its value and gradients."""

    def work() -> list[Tensor]:
        value = function(*inputs)
        weights = torch.ones_like(value) if seed is None else seed
        return [value.detach(), *torch.autograd.grad(value, inputs, weights)]

    return work


def agree(ours: Sequence[Tensor], theirs: Sequence[Tensor]) -> bool:
    """Whether values match to 1e-4 and gradients to 1e-2 of their largest, as float32 loops can.

    Anything below -1e20 stands for -inf.
    """
    for index, (one, other) in enumerate(zip(ours, theirs, strict=True)):
        possible = ~(one < -1e20)
        if not torch.equal(possible, ~(other < -1e20)):
            return False
        one, other = one.where(possible, 0.0), other.where(possible, 0.0)
        if not (one - other).abs().max() <= (1e-2 if index else 1e-4) * one.abs().max() + 1e-6:
            return False
    return True


def compared(name: str, ours: Measurement, theirs: Measurement) -> Row:
    """The row of a rival, whose result is a value and its gradients."""
    finding = f"{theirs.seconds / ours.seconds:,.1f} times our time"
    return theirs.row(name, finding, agree(ours.result, theirs.result))
