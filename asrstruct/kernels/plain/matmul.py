"""Products of (batch, n, k) and (batch, k, m) matrices over a semiring, a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from asrstruct.kernels.eager import eager
from asrstruct.semiring.base import Semiring
from asrstruct.semiring.scalar import LogSemiring, TropicalSemiring

# A block may hold this many terms, or as many as the largest of the three matrices.
_CPU_BLOCK, _GPU_BLOCK = 1 << 15, 1 << 22


@dataclass(frozen=True)
class _RowMap:
    """A function that can be applied to ``rows`` rows (axis 1) at a time.

    Inputs flagged in ``cut`` are cut into blocks, and the others are passed whole. Outputs flagged
    in ``joined`` are concatenated, and the others are added up. Its derivative has the same form,
    so no order of derivative holds more than one block.
    """

    function: Callable[..., Sequence[Tensor]]
    rows: int
    cut: tuple[bool, ...]
    joined: tuple[bool, ...]

    def run(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        height = inputs[0].shape[1]
        outputs: list[Tensor] = []
        for first in range(0, height, self.rows):
            rows = slice(first, first + self.rows)
            block = (x[:, rows] if cut else x for x, cut in zip(inputs, self.cut, strict=True))
            for i, part in enumerate(self.function(*block)):
                if not first:
                    shape = (len(part), height if self.joined[i] else part.shape[1])
                    outputs.append(part.new_zeros(*shape, *part.shape[2:]))
                outputs[i][:, rows if self.joined[i] else slice(None)] += part
        return tuple(outputs)

    def transposed(self) -> _RowMap:
        """The map from the inputs and the outputs' gradients to the inputs' gradients."""

        def gradients(*tensors: Tensor) -> Sequence[Tensor]:
            nested = torch.is_grad_enabled()
            with torch.enable_grad():
                inputs = [
                    x.view_as(x) if nested else x.detach().requires_grad_()
                    for x in tensors[: len(self.cut)]
                ]
                pairs = zip(self.function(*inputs), tensors[len(self.cut) :], strict=True)
                total = sum((output * seed).sum() for output, seed in pairs)
                assert isinstance(total, Tensor)
                if not total.requires_grad:
                    return [torch.zeros_like(x) for x in inputs]
                return torch.autograd.grad(
                    total, inputs, create_graph=nested, materialize_grads=True
                )

        return _RowMap(gradients, self.rows, self.cut + self.joined, self.cut)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(row_map: _RowMap, *inputs: Tensor) -> tuple[Tensor, ...]:
        return row_map.run(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.row_map = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:], *output)

    @staticmethod
    @eager
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_Recomputed.apply(ctx.row_map.transposed(), *ctx.saved_tensors, *seeds)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> tuple[Tensor, ...]:
        # The gradients are linear in the seeds, so transposing again gives the forward derivative.
        inputs, outputs = ctx.saved_tensors[: len(tangents)], ctx.saved_tensors[len(tangents) :]
        twice, seeds = ctx.row_map.transposed().transposed(), map(torch.zeros_like, outputs)
        return _Recomputed.apply(twice, *inputs, *seeds, *tangents)[len(inputs) :]

    @staticmethod
    def vmap(info: Any, dims: Any, row_map: _RowMap, *inputs: Tensor) -> tuple[Any, int]:
        stacked = (
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(inputs, dims[1:], strict=True)
        )
        outputs = _Recomputed.apply(row_map, *(x.flatten(0, 1) for x in stacked))
        return tuple(x.unflatten(0, (info.batch_size, -1)) for x in outputs), 0


def semiring_matmul(left: Tensor, right: Tensor, semiring: Semiring) -> Tensor:
    """The product in any semiring, whose element axes come last. Derivatives recompute."""

    def product(left: Tensor, right: Tensor) -> tuple[Tensor]:
        return (semiring.sum(semiring.times(left[:, :, :, None], right[:, None]), 2),)

    height, inner, width = *left.shape[1:3], right.shape[2]
    block = _CPU_BLOCK if left.device.type == "cpu" else _GPU_BLOCK
    rows = max(block // max(right.numel(), 1), height // max(min(inner, width), 1), 1)
    if rows >= height or not right.numel():
        return product(left, right)[0]
    row_map = _RowMap(product, rows, (True, False), (True,))
    recorded = torch.is_grad_enabled() and (left.requires_grad or right.requires_grad)
    # Parameters inside ``plus`` or ``times`` are out of sight of the recomputation.
    if not recorded or product(left[:1, :1, :2].detach(), right[:1, :2, :1].detach())[0].grad_fn:
        return row_map.run(left, right)[0]
    return _Recomputed.apply(row_map, left, right)[0]


def log_matmul(left: Tensor, right: Tensor) -> Tensor:
    """``log sum_k exp(left[b, i, k] + right[b, k, j])``; -inf, with no gradient, if all are."""
    return semiring_matmul(left, right, LogSemiring())


def max_matmul(left: Tensor, right: Tensor) -> Tensor:
    """``max_k left[b, i, k] + right[b, k, j]``. The gradient goes to one best finite term."""
    return semiring_matmul(left, right, TropicalSemiring())
