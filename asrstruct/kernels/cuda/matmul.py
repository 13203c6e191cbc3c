"""Log and tropical products of (batch, n, k) and (batch, k, m), with no cubic intermediate."""

from __future__ import annotations

from typing import Any

import torch
import triton
from torch import Tensor

from asrstruct.kernels.cuda.higher_order import recorded_gradients
from asrstruct.kernels.cuda.launching import launch
from asrstruct.kernels.cuda.matmul_terms import BLOCK, left_gradient, product
from asrstruct.kernels.eager import eager
from asrstruct.kernels.plain import matmul as plain

__all__ = ["log_matmul", "max_matmul"]


def _product(left: Tensor, right: Tensor, argmax: bool) -> tuple[Tensor, Tensor]:
    peaks = left.new_empty(*left.shape[:2], right.shape[2])
    details = torch.empty_like(peaks, dtype=torch.long if argmax else None)
    launch(
        product, triton.cdiv(peaks.numel(), BLOCK.value),
        left, *left.stride(), right, *right.stride(), peaks, details,
        peaks.numel(), *left.shape[1:], right.shape[2], ARGMAX=argmax,
    )  # fmt: skip
    return peaks, details


def _left_gradient(left: Tensor, right: Tensor, peaks: Tensor, scales: Tensor) -> Tensor:
    gradient = left.new_empty(left.shape)
    launch(
        left_gradient, triton.cdiv(gradient.numel(), BLOCK.value),
        left, *left.stride(), right, *right.stride(), peaks, scales, *peaks.stride()[1:],
        gradient, gradient.numel(), *left.shape[1:], right.shape[2],
    )  # fmt: skip
    return gradient


class _LogProduct(torch.autograd.Function):
    """Keeps peaks and sums apart, so that rounding a huge total does not skew the shares."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Tensor:
        peaks, sums = _product(left, right, False)
        ctx.save_for_backward(left, right, peaks, sums)
        return peaks + sums.log()

    @staticmethod
    @eager
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        left, right, peaks, sums = ctx.saved_tensors
        if torch.is_grad_enabled():
            return recorded_gradients(plain.log_matmul, [left, right], seed)
        peaks, scales = peaks.contiguous(), (seed / sums).contiguous()
        wants_left, wants_right = ctx.needs_input_grad
        return (
            _left_gradient(left, right, peaks, scales) if wants_left else None,
            _left_gradient(right.mT, left.mT, peaks.mT, scales.mT).mT if wants_right else None,
        )


def _suits_kernels(left: Tensor, right: Tensor) -> bool:
    return left.dtype == right.dtype and left.shape[2] > 0


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    if not _suits_kernels(left, right):
        return plain.log_matmul(left, right)
    return _LogProduct.apply(left, right)


def max_matmul(left: Tensor, right: Tensor) -> Tensor:
    """The kernel finds each best term; gathering those again leaves the derivatives to autograd."""
    if not _suits_kernels(left, right):
        return plain.max_matmul(left, right)
    peaks, best = _product(left.detach(), right.detach(), True)
    terms = left.gather(2, best) + right.gather(1, best)
    return terms.masked_fill(peaks == -torch.inf, -torch.inf)
