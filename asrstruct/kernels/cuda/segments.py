"""HMM log-likelihoods of segments: cuts the work into tiles and ties it to autograd."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import triton
from torch import Tensor

from asrstruct.kernels.cuda import segment_tiles
from asrstruct.kernels.cuda.arc_lists import grouped
from asrstruct.kernels.cuda.higher_order import recorded_gradients
from asrstruct.kernels.cuda.launching import launch, registers
from asrstruct.kernels.eager import eager
from asrstruct.kernels.plain import segments as plain
from asrstruct.kernels.structures import Segments, Topology

__all__ = ["all_scores", "listed_scores", "state_sums"]

MAX_STATES = 2048
_LEAST_STATES = 4
_TILE_CELLS = 512
_SCRATCH_BYTES = 1 << 26
_MAX_PROGRAMS = 4096


def _frames_last(values: Tensor) -> Tensor:
    return values.transpose(1, 2).contiguous()


def _tile_shape(hmms: Topology) -> tuple[int, int]:
    """(states, lanes): powers of two, with room for the largest unit."""
    states = max(triton.next_power_of_2(int(hmms.offsets.diff().max())), _LEAST_STATES)
    return states, min(max(_TILE_CELLS // states, 1), 32)


def _arcs(hmms: Topology, owners: Tensor, ends: Tensor, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The arcs grouped by the states ``owners``, as ``segment_tiles`` lists them."""
    bounds, order = grouped(owners, len(hmms.pdfs))
    offsets, ends = hmms.offsets.contiguous(), ends[order]
    bases = offsets[torch.searchsorted(offsets, ends, right=True) - 1]
    return bounds, (ends - bases).int(), hmms.weights[order].to(dtype)


@dataclass
class _Plan:
    """The tiles for one request. ``positions`` picks listed segments out of results ``shape``."""

    hmms: Topology
    lengths: Tensor
    tile: tuple[int, int]
    extents: Tensor
    places: Tensor
    strides: tuple[int, int]
    longest: int
    shape: tuple[int, ...]
    positions: Tensor | None = None

    def run(
        self, function: Any, programs: int, emissions: Tensor, *rest: Any, **flags: int
    ) -> None:
        hmms, dtype = self.hmms, emissions.dtype
        states, lanes = self.tile
        _, frames, num_pdfs = emissions.shape
        indices = (self.lengths, hmms.offsets, hmms.pdfs)
        exchanged = states * lanes if states > segment_tiles.SHUFFLED_STATES.value else 0
        launch(
            function, programs, _frames_last(emissions),
            *(index.long().contiguous() for index in indices),
            *(weight.to(dtype).contiguous() for weight in (hmms.initial, hmms.final)),
            *_arcs(hmms, hmms.targets, hmms.sources, dtype),
            self.extents, self.places, *self.strides,
            triton.cdiv(frames, lanes), len(hmms.offsets) - 1, num_pdfs, frames,
            emissions.new_empty(programs, exchanged), *rest,
            STATES=states, LANES=lanes, num_warps=min(max(states * lanes // 128, 1), 8),
            **flags,
        )  # fmt: skip

    def scores(self, emissions: Tensor, columns: Tensor, values: Tensor | None = None) -> Tensor:
        """Log-likelihoods or, with ``values``, the expected sums of their ``columns``."""
        scores = emissions.new_full(self.shape, -torch.inf if values is None else 0.0)
        summed = scores.new_empty(0, 0, 0) if values is None else _frames_last(values)
        self.run(
            segment_tiles.likelihoods, len(self.extents), emissions,
            scores, summed, columns.long().contiguous(), summed.shape[1], SUMS=values is not None,
        )  # fmt: skip
        return scores if self.positions is None else scores[self.positions]

    def occupancies(self, emissions: Tensor, seeds: Tensor, columns: Tensor, width: int) -> Tensor:
        """The states' posteriors, weighted by ``seeds`` and added up as (batch, frames, width)."""
        if self.positions is not None:
            seeds = seeds.new_zeros(self.shape).index_add_(
                0, self.positions.flatten(), seeds.flatten()
            )
        batch, frames, _ = emissions.shape
        tiles, cells = len(self.extents), 2 * max(self.longest, 1) * self.tile[0] * self.tile[1]
        affordable = max(_SCRATCH_BYTES // (cells * emissions.element_size()), 1)
        programs = min(tiles, affordable, _MAX_PROGRAMS)
        gradient = emissions.new_zeros(batch, width, frames)
        self.run(
            segment_tiles.occupancies, programs, emissions,
            *_arcs(self.hmms, self.hmms.sources, self.hmms.targets, emissions.dtype),
            seeds.contiguous(), gradient, columns.long().contiguous(), width,
            emissions.new_empty(programs, cells), tiles, self.longest,
            **(registers(128) if self.tile[0] == _LEAST_STATES else {}),
        )  # fmt: skip
        return gradient.transpose(1, 2)


def _plan_all(
    hmms: Topology, lengths: Tensor, tile: tuple[int, int], frames: int, durations: int
) -> _Plan:
    batch, units, device = len(lengths), len(hmms.offsets) - 1, lengths.device
    starts = torch.arange(0, frames, tile[1], device=device)
    rows = torch.arange(batch, device=device)[:, None] * frames + starts
    places = (rows[..., None] * (durations * units) + torch.arange(units, device=device)).flatten()
    extents, strides = torch.full_like(places, durations), (durations * units, units)
    shape = (batch, frames, durations, units)
    return _Plan(hmms, lengths, tile, extents, places, strides, min(durations, frames), shape)


def _plan_listed(
    hmms: Topology, lengths: Tensor, tile: tuple[int, int], frames: int, segments: Segments
) -> _Plan:
    lanes, units = tile[1], len(hmms.offsets) - 1
    blocks = triton.cdiv(frames, lanes)
    utterance, start, extent, unit = (index.long() for index in segments)
    keys = (utterance * blocks + start // lanes) * units + unit
    keys, extent = torch.broadcast_tensors(keys, extent)
    extents = keys.new_zeros(len(lengths) * blocks * units)
    extents.scatter_reduce_(0, keys.flatten(), extent.flatten() + 1, "amax")
    places = (extents.cumsum(0) - extents) * lanes
    positions = places[keys] + extent * lanes + start % lanes
    steps, longest = int(extents.sum()), int(extents.max()) if keys.numel() else 0
    return _Plan(
        hmms, lengths, tile, extents, places, (1, lanes), longest, (steps * lanes,), positions
    )


def _plan(hmms: Topology, lengths: Tensor, frames: int, wanted: Segments | int) -> _Plan | None:
    """None where only the plain body will do: for huge units, and for HMM weights to be learned."""
    tile = _tile_shape(hmms)
    learned = any(weight.requires_grad for weight in (hmms.initial, hmms.final, hmms.weights))
    if tile[0] > MAX_STATES or (learned and torch.is_grad_enabled()):
        return None
    if isinstance(wanted, Segments):
        return _plan_listed(hmms, lengths, tile, frames, wanted)
    return _plan_all(hmms, lengths, tile, frames, int(wanted))


class _Likelihoods(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, emissions: Tensor, plan: _Plan, twin: Callable[..., Tensor]) -> Tensor:
        ctx.save_for_backward(emissions)
        ctx.plan, ctx.twin = plan, twin
        return plan.scores(emissions, plan.hmms.pdfs)

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, None, None]:
        (emissions,) = ctx.saved_tensors
        if torch.is_grad_enabled():
            return recorded_gradients(ctx.twin, [emissions], seed)[0], None, None
        gradient = ctx.plan.occupancies(emissions, seed, ctx.plan.hmms.pdfs, emissions.shape[2])
        return gradient, None, None


class _StateSums(torch.autograd.Function):
    """Linear in ``data``; the map and its ``adjoint`` are each other's backward pass."""

    @staticmethod
    def forward(
        ctx: Any,
        data: Tensor,
        emissions: Tensor,
        plan: _Plan,
        columns: Tensor,
        width: int,
        adjoint: bool,
    ) -> Tensor:
        ctx.save_for_backward(emissions)
        ctx.opposite = (plan, columns, width, not adjoint)
        if adjoint:
            return plan.occupancies(emissions, data, columns, width)
        return plan.scores(emissions, columns, data)

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        return _StateSums.apply(seed, *ctx.saved_tensors, *ctx.opposite), *[None] * 5


def all_scores(emissions: Tensor, hmms: Topology, lengths: Tensor, max_duration: int) -> Tensor:
    twin = partial(plain.all_scores, hmms=hmms, lengths=lengths, max_duration=max_duration)
    plan = _plan(hmms, lengths, emissions.shape[1], max_duration)
    return _Likelihoods.apply(emissions, plan, twin) if plan else twin(emissions)


def listed_scores(emissions: Tensor, hmms: Topology, lengths: Tensor, segments: Segments) -> Tensor:
    twin = partial(plain.listed_scores, hmms=hmms, lengths=lengths, segments=segments)
    plan = _plan(hmms, lengths, emissions.shape[1], segments)
    return _Likelihoods.apply(emissions, plan, twin) if plan else twin(emissions)


def state_sums(
    values: Tensor,
    columns: Tensor,
    emissions: Tensor,
    hmms: Topology,
    lengths: Tensor,
    wanted: Segments | int,
) -> Tensor:
    plan = _plan(hmms, lengths, emissions.shape[1], wanted)
    if plan is None or emissions.dtype not in (torch.float32, torch.float64):
        return plain.state_sums(values, columns, emissions, hmms, lengths, wanted)
    values = values.to(emissions.dtype)
    return _StateSums.apply(values, emissions.detach(), plan, columns, values.shape[2], False)
