"""Predicted times of the two ways to score listed segments.

A time is a sum of counts of work, each times a constant in nanoseconds. The constants are the
output of ``scripts/measure_listed_costs.py``, which fits them to forward and backward passes in
float32 on one thread. These are from an AMD EPYC with AVX2; only their ratios matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.plain import matmul as plain
from asrstruct.kernels.structures import Segments, Topology
from asrstruct.segmental.monoids import newly_covered
from asrstruct.segmental.scores import has_kernel, padded_arcs
from asrstruct.semiring import LogSemiring, RealSemiring, Semiring, TropicalSemiring

NANOSECONDS = {
    "kernel recursion": (1.7e6, 110, 3.8, 14),
    "plain recursion": (9.1e5, 3.9e5, 56, 0.92),
    "kernel products": (1.2e6, 8.2e5, 410, 16, 0.73),
    "plain products": (4.5e5, 6.7e5, 180, 75, 31),
}
TILE = 16


def tile_steps(segments: Segments, frames: int, units: int) -> tuple[Tensor, Tensor]:
    """The unit and the longest duration of each tile of ``TILE`` starts that a kernel sweeps."""
    keys = (segments.utterance * frames + segments.start // TILE) * units + segments.unit
    tiles, owners = keys.unique(return_inverse=True)
    steps = torch.zeros_like(tiles).scatter_reduce_(0, owners, segments.extent + 1, "amax")
    return tiles % units, steps


class Request(NamedTuple):
    """A flat, non-empty list of segments on the CPU, and the counts of work in scoring it."""

    batch: int
    frames: int
    hmms: Topology
    segments: Segments
    element: int = 1

    def kernel_recursion(self) -> tuple[float, ...]:
        """Calls, segments, emissions laid out, and arcs taken by tiles of neighbouring starts."""
        units, steps = tile_steps(self.segments, self.frames, len(self.hmms.offsets) - 1)
        arcs = torch.searchsorted(self.hmms.targets, self.hmms.offsets).diff() + 1
        return 1, len(self.segments.unit), self._emitted(), float((steps * arcs[units]).sum())

    def plain_recursion(self) -> tuple[float, ...]:
        """Calls, steps, arcs taken from each distinct start, and emissions' gradients cleared."""
        utterance, start, extent, _ = self.segments
        steps, starts = int(extent.max()) + 1, len((utterance * self.frames + start).unique())
        terms = starts * padded_arcs(self.hmms)
        return 1, steps, steps * terms * self.element, steps * self._emitted() * self.element

    def products(self) -> tuple[float, ...]:
        """Sizes of unit, batched products, segments, entries of matrices, and terms multiplied."""
        utterance, start, extent, unit = self.segments
        starts, order = ((unit * self.batch + utterance) * self.frames + start).sort()
        durations, sizes = extent[order] + 1, self.hmms.offsets.diff()[unit[order]].double() + 1
        covered = newly_covered(starts, starts + durations)[0]
        # There are about as many distinct ends as starts, and each uses half the sizes of block.
        blocks = (starts.diff(prepend=starts[:1] - 1) > 0) * durations.double().log2()
        groups = len(sizes.unique())
        levels = math.log2(int(covered.sum()) / groups) + 2 * math.log2(int(durations.max()))
        entries = float(((2 * covered + blocks) * sizes**2 + sizes).sum())
        terms = float((covered * sizes**3 + blocks * sizes**2).sum())
        return groups, groups * levels, len(unit), entries * self.element, terms * self.element

    def _emitted(self) -> int:
        """States that share a pdf share its emissions."""
        return self.batch * self.frames * min(len(self.hmms.pdfs), int(self.hmms.pdfs.max()) + 1)


def _time(name: str, counts: tuple[float, ...]) -> float:
    return sum(count * each for count, each in zip(counts, NANOSECONDS[name], strict=True))


def cheaper_method(
    emissions: Tensor, hmms: Topology, segments: Segments, semiring: Semiring
) -> str:
    """The method that is predicted to be faster. Predicting sorts the segments a few times."""
    request = Request(len(emissions), emissions.shape[1], hmms, segments, math.prod(semiring.shape))
    if has_kernel(emissions, semiring):
        recursion = _time("kernel recursion", request.kernel_recursion())
    else:
        recursion = _time("plain recursion", request.plain_recursion())
    fast = type(semiring) in (LogSemiring, TropicalSemiring, RealSemiring)
    fast = fast and body("matmul", emissions).log_matmul is not plain.log_matmul
    name = "kernel products" if fast else "plain products"
    if recursion < _time(name, (1, 1, len(segments.unit), 0, 0)):
        return "recursion"
    return "recursion" if recursion < _time(name, request.products()) else "products"
