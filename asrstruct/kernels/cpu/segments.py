"""HMM log-likelihoods of segments: picks the tile kernels and ties them to autograd."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu import segment_tiles, strand_tiles
from asrstruct.kernels.cpu.fallback import differentiable_gradients
from asrstruct.kernels.cpu.tiling import (
    PADDING,
    AllSegments,
    ListedSegments,
    Run,
    Tiling,
    frames_last,
)
from asrstruct.kernels.eager import eager
from asrstruct.kernels.plain import segments as plain
from asrstruct.kernels.structures import Segments, Topology


@lru_cache(maxsize=16)
def _compiled(hmms: Topology, dtype: np.dtype) -> tuple[Any, Any]:
    """The module of kernels for these HMMs, and its form of them. Tensors are keyed by identity."""
    if strands := strand_tiles.compile_hmms(hmms, dtype):
        return strand_tiles, strands
    return segment_tiles, segment_tiles.compile_hmms(hmms, dtype)


class _Request:
    """Some segments (a list, or all up to a duration) under given emissions and HMMs."""

    def __init__(
        self, emissions: Tensor, hmms: Topology, lengths: Tensor, wanted: Segments | int
    ) -> None:
        self.lengths, self.pdfs = lengths, hmms.pdfs
        self._emissions = frames_last(emissions, lengths, -np.inf)
        # The kernels' comparisons would lose a NaN, which the plain body passes on.
        self.is_regular = bool(self._emissions.max(initial=0.0) < np.inf)
        self._kernels, self._program = _compiled(hmms, self._emissions.dtype)
        sizes = (lengths, hmms.offsets.diff().numpy(), emissions.shape[1])
        self._tiling: Tiling = (
            AllSegments(*sizes, wanted)
            if isinstance(wanted, int)
            else ListedSegments(*sizes, wanted)
        )

    def _runner(self, kernel: Any, tiles: NDArray, *arguments: NDArray) -> Run:
        spare = self._kernels.scratch(self._program, tiles[:, 3].max())
        return lambda lanes, dense: kernel(
            self._program, tiles, spare, self._emissions, *arguments, lanes, dense
        )

    def _write(self, kernel: Any, fill: float, *arguments: NDArray) -> Tensor:
        return self._tiling.write(
            lambda tiles: self._runner(kernel, tiles, *arguments), fill, self._emissions.dtype
        )

    def likelihoods(self) -> Tensor:
        return self._write(self._kernels.likelihoods, -np.inf)

    def state_sums(self, values: Tensor, columns: Tensor) -> Tensor:
        laid_out = frames_last(values, self.lengths, 0.0)
        return self._write(self._kernels.state_sums, 0.0, laid_out, columns.contiguous().numpy())

    def occupancies(self, weights: Tensor, columns: Tensor, width: int) -> Tensor:
        """(batch, frames, width): the segments' state posteriors, weighted and summed."""
        batch, _, frames = self._emissions.shape
        out, extras = np.zeros((batch, width, frames), self._emissions.dtype), {}
        everyone, indices = self._tiling.tiles[:, 0], columns.contiguous().numpy()

        def worker(tiles: NDArray) -> Run:
            # An utterance that another thread began is summed apart, and added at the end.
            first = tiles[0, 0]
            begun = (tiles[0, :3] != self._tiling.tiles[np.searchsorted(everyone, first), :3]).any()
            sums = np.zeros(out.shape, out.dtype) if begun else out
            extras[tuple(tiles[0, [0, 2, 1]])] = sums, slice(first, tiles[-1, 0] + 1)
            return self._runner(self._kernels.occupancies, tiles, indices, sums)

        self._tiling.read(worker, weights.detach())
        for sums, rows in (extras[key] for key in sorted(extras)):
            if sums is not out:
                out[rows] += sums[rows]
        return torch.from_numpy(out)[..., :-PADDING].transpose(1, 2)


class _Likelihoods(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, emissions: Tensor, request: _Request, twin: Any) -> Tensor:
        ctx.save_for_backward(emissions)
        ctx.work = (request, twin)
        return request.likelihoods()

    @staticmethod
    def jvp(ctx: Any, tangents: Tensor, *_: None) -> Tensor:
        request = ctx.work[0]
        return _StateSums.apply(tangents, request, request.pdfs, tangents.shape[2], False)

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, None, None]:
        (emissions,), (request, twin) = ctx.saved_tensors, ctx.work
        if torch.is_grad_enabled():
            return differentiable_gradients(twin(emissions), [emissions], seed)[0], None, None
        return request.occupancies(seed, request.pdfs, emissions.shape[2]), None, None


class _StateSums(torch.autograd.Function):
    """A linear map of the values or, if ``transposed``, its transpose, which is its gradient."""

    @staticmethod
    def forward(
        ctx: Any, data: Tensor, request: _Request, columns: Tensor, width: int, transposed: bool
    ) -> Tensor:
        ctx.work = (request, columns, width, not transposed)
        if transposed:
            return request.occupancies(data, columns, width)
        return request.state_sums(data, columns)

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        return _StateSums.apply(seed, *ctx.work), None, None, None, None


def _scores(
    body: Callable[..., Tensor],
    emissions: Tensor,
    hmms: Topology,
    lengths: Tensor,
    wanted: Segments | int,
) -> Tensor:
    def twin(emissions: Tensor) -> Tensor:
        return body(emissions, hmms, lengths, wanted)

    request = _Request(emissions, hmms, lengths, wanted)
    return _Likelihoods.apply(emissions, request, twin) if request.is_regular else twin(emissions)


def all_scores(emissions: Tensor, hmms: Topology, lengths: Tensor, max_duration: int) -> Tensor:
    return _scores(plain.all_scores, emissions, hmms, lengths, int(max_duration))


def listed_scores(emissions: Tensor, hmms: Topology, lengths: Tensor, segments: Segments) -> Tensor:
    return _scores(plain.listed_scores, emissions, hmms, lengths, segments)


def state_sums(
    values: Tensor,
    columns: Tensor,
    emissions: Tensor,
    hmms: Topology,
    lengths: Tensor,
    wanted: Segments | int,
) -> Tensor:
    request = _Request(emissions, hmms, lengths, wanted)
    if not request.is_regular:
        return plain.state_sums(values, columns, emissions, hmms, lengths, wanted)
    return _StateSums.apply(values.to(emissions.dtype), request, columns, values.shape[2], False)
