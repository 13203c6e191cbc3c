"""Products of matrices whose entries are in a semiring."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.eager import eager
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.plain import matmul as plain
from asrstruct.semiring.arguments import check_alike, checked_elements, common_batch
from asrstruct.semiring.base import Semiring
from asrstruct.semiring.scalar import LogSemiring, RealSemiring, TropicalSemiring
from asrstruct.semiring.vector import VectorSemiring


def identity(size: int, like: Tensor, semiring: Semiring) -> Tensor:
    """The (size, size) matrix with the semiring's one on its diagonal and its zero elsewhere."""
    diagonal = torch.eye(size, dtype=torch.bool, device=like.device)
    diagonal = diagonal.view(size, size, *(1 for _ in semiring.shape))
    return torch.where(diagonal, semiring.one(like), semiring.zero(like))


@eager
def matmul(left: Tensor, right: Tensor, semiring: Semiring) -> Tensor:
    """The matrix product in ``semiring``, differentiable to any order.

    Args:
        left: elements, (..., n, k, *semiring.shape).
        right: elements, (..., k, m, *semiring.shape). The leading axes broadcast.

    Returns:
        (..., n, m, *semiring.shape), in float32 for half-precision arguments.

    The time is O(n * k * m) for each product. The memory, forward and backward, is a small multiple
    of that of the arguments and the result.
    """
    left = checked_elements("left", left, ("n", "k"), semiring)
    right = checked_elements("right", right, ("k", "m"), semiring)
    check_alike("right", right, "left", left)
    first, second = semiring.axis(left, -2), semiring.axis(right, -2)
    (height, inner), (rows, width) = left.shape[first:][:2], right.shape[second:][:2]
    if rows != inner:
        raise ValueError(f"right must have {inner} rows, one for each column of left, not {rows}")
    batch = common_batch("right", right.shape[:second], "left", left.shape[:first])
    count = math.prod(batch)
    entries = count * (3 * height * width + inner * (height + width))
    require_memory(
        entries * math.prod(semiring.shape) * left.element_size(),
        left.device,
        f"the product of {tuple(left.shape)} and {tuple(right.shape)}",
        "multiply fewer or smaller matrices at a time",
    )
    left, right = (
        values.expand(*batch, *shape).reshape(count, *shape)
        for values, shape in ((left, left.shape[first:]), (right, right.shape[second:]))
    )
    return _batched(left, right, semiring).reshape(*batch, height, width, *semiring.shape)


def _batched(left: Tensor, right: Tensor, semiring: Semiring) -> Tensor:
    # A subclass may change the operations, so only the exact types take the short cuts.
    if type(semiring) is LogSemiring:
        return body("matmul", left).log_matmul(left, right)
    if type(semiring) is TropicalSemiring:
        return body("matmul", left).max_matmul(left, right)
    if type(semiring) is RealSemiring:
        return left @ right
    if type(semiring) is VectorSemiring:
        apart = (values.movedim(3, 1).flatten(0, 1) for values in (left, right))
        product = _batched(next(apart), next(apart), semiring.base)
        return product.unflatten(0, (len(left), semiring.shape[0])).movedim(1, 3)
    return plain.semiring_matmul(left, right, semiring)
