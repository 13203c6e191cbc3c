"""HMM log-likelihoods of segments: cuts the work into tiles and ties it to autograd."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu import segment_tiles
from asrstruct.kernels.cpu.fallback import differentiable_gradients
from asrstruct.kernels.cpu.lanes import WIDTH
from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.plain import segments as plain
from asrstruct.kernels.structures import Segments, Topology


def _program(hmms: Topology, dtype: torch.dtype) -> segment_tiles.Program:
    offsets = hmms.offsets.numpy()
    owners = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    exits = np.flatnonzero(hmms.final.numpy() > -np.inf)
    sources = np.concatenate([hmms.sources.numpy(), exits])
    slots = np.concatenate([hmms.targets.numpy(), offsets[owners[exits] + 1]]) + owners[sources]
    order = np.argsort(slots, kind="stable")
    return segment_tiles.Program(
        offsets,
        hmms.pdfs.contiguous().numpy(),
        hmms.initial.to(dtype).contiguous().numpy(),
        np.searchsorted(slots[order], np.arange(len(owners) + len(offsets))),
        ((sources - offsets[owners[sources]]) * WIDTH)[order],
        torch.cat([hmms.weights, hmms.final[exits]]).to(dtype).numpy()[order],
    )


def _frames_last(values: Tensor, lengths: Tensor, fill: float) -> NDArray:
    batch, frames, columns = values.shape
    laid_out = values.new_empty(batch, columns, frames + WIDTH)
    laid_out[..., :frames] = values.detach().transpose(1, 2)
    array = laid_out.numpy()
    for utterance, length in enumerate(lengths.tolist()):
        array[utterance, :, length:] = fill
    return array


@dataclass
class _Plan:
    """The tiles for one request, sorted by utterance. ``positions`` picks out listed segments."""

    hmms: Topology
    lengths: Tensor
    tiles: NDArray
    strides: tuple[int, int]
    shape: tuple[int, ...]
    positions: Tensor | None = None

    def run(self, kernel: Any, program: segment_tiles.Program, *arguments: Any) -> None:
        """Share the tiles among threads by utterance, so that no two write to one place."""
        utterances, units, starts, extents = self.tiles.T[:4]
        steps = np.clip(self.lengths.numpy()[utterances] - starts, 0, extents)
        costs = steps * self.hmms.offsets.diff().numpy()[units] + extents

        def work(first: int, last: int) -> None:
            tiles = self.tiles[slice(*np.searchsorted(utterances, [first, last]))]
            if len(tiles):
                spare = segment_tiles.scratch(program, tiles, kernel is segment_tiles.occupancies)
                kernel(program, tiles, self.lengths.numpy(), spare, *arguments)

        run_split(work, np.bincount(utterances, costs, len(self.lengths)))

    def pick(self, results: Tensor) -> Tensor:
        return results if self.positions is None else results[self.positions]

    def occupancies(
        self, program: Any, emissions: NDArray, weights: Tensor, columns: NDArray, width: int
    ) -> Tensor:
        if self.positions is not None:
            weights = weights.new_zeros(self.shape).index_add_(
                0, self.positions.flatten(), weights.flatten()
            )
        flat = weights.contiguous().view(-1).numpy()
        out = weights.new_zeros(len(self.lengths), width, emissions.shape[2])
        self.run(
            segment_tiles.occupancies, program, emissions, self.strides, flat, columns, out.numpy()
        )
        return out[..., :-WIDTH].transpose(1, 2)


def _plan_all(hmms: Topology, lengths: Tensor, frames: int, durations: int) -> _Plan:
    batch, units = len(lengths), len(hmms.offsets) - 1
    utterance, block, unit = np.indices((batch, -(-frames // WIDTH), units)).reshape(3, -1)
    start = block * WIDTH
    position = (utterance * frames + start) * durations * units + unit
    extents, starts = np.full_like(unit, durations), np.minimum(WIDTH, frames - start)
    tiles = np.stack([utterance, unit, start, extents, starts, position], 1)
    shape = (batch, frames, durations, units)
    return _Plan(hmms, lengths.contiguous(), tiles, (durations * units, units), shape)


def _plan_listed(hmms: Topology, lengths: Tensor, frames: int, segments: Segments) -> _Plan:
    grid = (len(lengths), -(-frames // WIDTH), len(hmms.offsets) - 1)
    keys = (segments.utterance * grid[1] + segments.start // WIDTH) * grid[2] + segments.unit
    keys, extent = torch.broadcast_tensors(keys, segments.extent)
    extents = torch.zeros(int(np.prod(grid)), dtype=torch.long)
    extents.scatter_reduce_(0, keys.flatten(), extent.flatten() + 1, "amax")
    firsts = (extents.cumsum(0) - extents) * WIDTH
    used = np.flatnonzero(extents.numpy())
    utterance, block, unit = np.unravel_index(used, grid)
    columns = [utterance, unit, block * WIDTH, extents.numpy()[used], np.full_like(unit, WIDTH)]
    tiles = np.stack([*columns, firsts.numpy()[used]], 1)
    positions = firsts[keys] + extent * WIDTH + segments.start % WIDTH
    shape = (int(extents.sum()) * WIDTH,)
    return _Plan(hmms, lengths.contiguous(), tiles, (1, WIDTH), shape, positions)


class _Likelihoods(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, emissions: Tensor, plan: _Plan, twin: Any) -> Tensor:
        program = _program(plan.hmms, emissions.dtype)
        laid_out = _frames_last(emissions, plan.lengths, -np.inf)
        out = emissions.new_empty(plan.shape)
        plan.run(segment_tiles.likelihoods, program, laid_out, plan.strides, out.view(-1).numpy())
        ctx.save_for_backward(emissions)
        ctx.work = (plan, program, laid_out, twin)
        return plan.pick(out)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, None, None]:
        (emissions,) = ctx.saved_tensors
        plan, program, laid_out, twin = ctx.work
        if torch.is_grad_enabled():
            return differentiable_gradients(twin(emissions), [emissions], seed)[0], None, None
        width = emissions.shape[2]
        return plan.occupancies(program, laid_out, seed, program.pdfs, width), None, None


class _StateSums(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, values: Tensor, columns: NDArray, emissions: Tensor, plan: _Plan
    ) -> Tensor:
        program = _program(plan.hmms, emissions.dtype)
        laid_out = _frames_last(emissions, plan.lengths, -np.inf)
        summed = _frames_last(values, plan.lengths, 0.0)
        out = emissions.new_zeros(plan.shape)
        plan.run(segment_tiles.state_sums, program, laid_out, summed, columns, out.numpy())
        ctx.work = (plan, program, laid_out, columns, values.shape[2])
        return plan.pick(out)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None, None, None]:
        plan, program, laid_out, columns, width = ctx.work
        return plan.occupancies(program, laid_out, seed, columns, width), None, None, None


def all_scores(emissions: Tensor, hmms: Topology, lengths: Tensor, max_duration: int) -> Tensor:
    def twin(emissions: Tensor) -> Tensor:
        return plain.all_scores(emissions, hmms, lengths, max_duration)

    plan = _plan_all(hmms, lengths, emissions.shape[1], max_duration)
    return _Likelihoods.apply(emissions, plan, twin)


def listed_scores(emissions: Tensor, hmms: Topology, lengths: Tensor, segments: Segments) -> Tensor:
    def twin(emissions: Tensor) -> Tensor:
        return plain.listed_scores(emissions, hmms, lengths, segments)

    plan = _plan_listed(hmms, lengths, emissions.shape[1], segments)
    return _Likelihoods.apply(emissions, plan, twin)


def state_sums(
    values: Tensor,
    columns: Tensor,
    emissions: Tensor,
    hmms: Topology,
    lengths: Tensor,
    segments: Segments,
) -> Tensor:
    plan = _plan_listed(hmms, lengths, emissions.shape[1], segments)
    return _StateSums.apply(values.to(emissions.dtype), columns.numpy(), emissions.detach(), plan)
