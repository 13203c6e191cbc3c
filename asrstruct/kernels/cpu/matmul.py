"""Log and tropical products of (batch, n, k) and (batch, k, m) matrices.

The lanes hold 16 neighbouring columns of one product or, for many small matrices, one entry of 16
products. Either way ``right`` is laid out (groups, k, blocks, lanes) and the results (groups, n,
blocks, lanes); ``left`` is (groups, n, k, lanes), with one lane if the lanes are columns. Each sum
is shifted by its own greatest term, so nothing that matters to it underflows.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.nn.functional import pad

from asrstruct.kernels.cpu.fallback import differentiable_gradients
from asrstruct.kernels.cpu.lanes import WIDTH, at, exp, kernel, load, splat, store, where_greater
from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.eager import eager
from asrstruct.kernels.plain import matmul as plain

_TERMS_WORTH_THREADS = 1 << 20


@njit(inline="always")
def _entry(left: NDArray, index: int) -> Any:
    if left.shape[3] == 1:
        return splat(at(left, index), left)
    return load(left, index * WIDTH)


@kernel
def _products(
    left: NDArray,
    right: NDArray,
    peaks: NDArray,
    extras: NDArray,
    maximum: bool,
    first: int,
    last: int,
) -> None:
    """Write each entry's greatest term, and its position or else the sum of exp(term - peak)."""
    height, inner, span = left.shape[1], left.shape[2], right.shape[2] * WIDTH
    for row in range(first, last):
        for j in range(0, span, WIDTH):
            column = row // height * inner * span + j
            peak, extra = splat(-np.inf, left), splat(0.0, left)
            for k in range(inner):
                term = _entry(left, row * inner + k) + load(right, column + k * span)
                if maximum:
                    extra = where_greater(term, peak, splat(k, left), extra)
                peak = where_greater(term, peak, term, peak)
            for k in range(0 if maximum else inner):
                term = _entry(left, row * inner + k) + load(right, column + k * span)
                extra = extra + exp(term - peak)
            store(peaks, row * span + j, peak)
            store(extras, row * span + j, extra)


@kernel
def _gradients(
    left: NDArray,
    right: NDArray,
    peaks: NDArray,
    scales: NDArray,
    to_left: NDArray,
    to_right: NDArray,
    spare: NDArray,
    first: int,
    last: int,
) -> None:
    """Share out ``scales``. An item is a column of ``left`` with its row of ``right``."""
    height, inner, span = left.shape[1], left.shape[2], right.shape[2] * WIDTH
    for item in range(first, last):
        group, k = item // inner, item % inner
        for row in range(group * height, (group + 1) * height):
            entry, total = _entry(left, row * inner + k), splat(0.0, left)
            for j in range(0, span, WIDTH):
                here, out = item * span + j, row * span + j
                share = exp(entry + load(right, here) - load(peaks, out)) * load(scales, out)
                store(to_right, here, load(to_right, here) + share)
                total = total + share
            if left.shape[3] == 1:
                store(spare, 0, total)
                for lane in range(1, WIDTH):
                    spare[0] += spare[lane]
                to_left[group, row - group * height, k, 0] = spare[0]
            else:
                store(to_left, (row * inner + k) * WIDTH, total)


class _Layout(NamedTuple):
    batch: int
    width: int
    across_batch: bool

    @classmethod
    def of(cls, right: Tensor) -> _Layout:
        batch, _, width = right.shape
        fewer_steps = -(-batch // WIDTH) * width < batch * (-(-width // WIDTH) + 1)
        return cls(batch, width, fewer_steps and width < 4 * WIDTH)

    def pack(self, matrices: Tensor, is_left: bool = False) -> Tensor:
        matrices = matrices.detach()
        if self.across_batch:
            if self.batch % WIDTH:
                matrices = pad(matrices, (0, 0, 0, 0, 0, -self.batch % WIDTH))
            return matrices.unflatten(0, (-1, WIDTH)).movedim(1, 3).contiguous()
        if is_left:
            return matrices[..., None].contiguous()
        if self.width % WIDTH:
            matrices = pad(matrices, (0, -self.width % WIDTH))
        return matrices.unflatten(2, (-1, WIDTH)).contiguous()

    def unpack(self, packed: Tensor, is_left: bool = False) -> Tensor:
        if self.across_batch:
            return packed.movedim(3, 1).flatten(0, 1)[: self.batch]
        return packed[..., 0] if is_left else packed.flatten(2)[..., : self.width]


def _run(work: Any, items: int, left: Tensor, right: Tensor) -> None:
    if left.shape[1] * right.numel() < _TERMS_WORTH_THREADS:
        work(0, items)
    else:
        run_split(work, np.ones(items))


def _sweep(left: Tensor, right: Tensor, maximum: bool) -> tuple[Tensor, Tensor]:
    peaks = left.new_empty(*left.shape[:2], *right.shape[2:])
    extras = torch.empty_like(peaks)
    arrays = [tensor.numpy() for tensor in (left, right, peaks, extras)]

    def work(first: int, last: int) -> None:
        _products(*arrays, maximum, first, last)

    _run(work, len(left) * left.shape[1], left, right)
    return peaks, extras


class _LogProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        layout = _Layout.of(right)
        peaks, totals = _sweep(layout.pack(left, True), layout.pack(right), False)
        totals.clamp_(min=1.0)
        ctx.save_for_backward(left, right, peaks, totals)
        return layout.unpack(totals.log().add_(peaks)).clone(memory_format=torch.contiguous_format)

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        left, right, peaks, totals = ctx.saved_tensors
        if torch.is_grad_enabled():
            # Views keep the two gradients apart where one argument is, or depends on, the other.
            pair = left.view_as(left), right.view_as(right)
            return tuple(differentiable_gradients(plain.log_matmul(*pair), pair, seed))
        layout = _Layout.of(right)
        left, right = layout.pack(left, True), layout.pack(right)
        to_left, to_right = torch.empty_like(left), torch.zeros_like(right)
        scales = layout.pack(seed) / totals
        arrays = [x.detach().numpy() for x in (left, right, peaks, scales, to_left, to_right)]

        def work(first: int, last: int) -> None:
            _gradients(*arrays, np.empty(WIDTH, arrays[0].dtype), first, last)

        _run(work, len(left) * left.shape[2], left, right)
        return layout.unpack(to_left, True), layout.unpack(to_right)


def _is_regular(left: Tensor, right: Tensor) -> bool:
    """Whether the kernels apply. They lose NaN and +inf, and have no forward mode."""
    if not left.numel() or not right.numel():
        return False
    if any(unpack_dual(matrices).tangent is not None for matrices in (left, right)):
        return False
    return bool(left.detach().max() + right.detach().max() < torch.inf)


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    if not _is_regular(left, right):
        return plain.log_matmul(left, right)
    return _LogProduct.apply(left, right)


def max_matmul(left: Tensor, right: Tensor) -> Tensor:
    # Positions are held as floats, which count exactly up to 2^24.
    if not _is_regular(left, right) or left.shape[2] > 1 << 24:
        return plain.max_matmul(left, right)
    layout = _Layout.of(right)
    best = layout.unpack(_sweep(layout.pack(left, True), layout.pack(right), True)[1]).long()
    product = left.gather(2, best) + right.gather(1, best)
    return product.masked_fill(product == -torch.inf, -torch.inf)
