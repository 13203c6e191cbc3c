"""Products of sequences of square matrices, (..., frames, states, states, *semiring.shape)."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.kernels.eager import eager
from asrstruct.semiring.arguments import check_alike, checked_elements, common_batch
from asrstruct.semiring.base import Semiring
from asrstruct.semiring.matrices import identity, matmul


def frames_first(matrices: Tensor, semiring: Semiring) -> Tensor:
    """A checked sequence of matrices, as (frames, ..., states, states, *semiring.shape)."""
    matrices = checked_elements("matrices", matrices, ("frames", "states", "states"), semiring)
    axis = semiring.axis(matrices, -3)
    rows, columns = matrices.shape[axis + 1 : axis + 3]
    if rows != columns:
        raise ValueError(f"matrices must be square, not {rows} by {columns}")
    return matrices.movedim(axis, 0)


def pair_products(sequence: Tensor, semiring: Semiring) -> Tensor:
    """The products of matrices 0 and 1, 2 and 3, and so on, along the first axis."""
    pairs = sequence[: len(sequence) // 2 * 2].unflatten(0, (len(sequence) // 2, 2))
    earlier, later = pairs.unbind(1)
    return matmul(earlier, later, semiring)


@eager
def fold(start: Tensor, matrices: Tensor, semiring: Semiring) -> Tensor:
    """``start`` times each matrix in turn: the forward algorithm.

    ``start`` is (..., rows, states) and ``matrices`` is (..., frames, states, states), both
    followed by ``semiring.shape``; the result is like ``start``. It takes one step for each frame,
    in O(frames * rows * states^2) time.
    """
    sequence = frames_first(matrices, semiring)
    start = checked_elements("start", start, ("rows", "states"), semiring)
    check_alike("start", start, "matrices", sequence)
    axis, other = semiring.axis(start, -2), semiring.axis(sequence, -2)
    states, found = sequence.shape[other], start.shape[axis + 1]
    if found != states:
        raise ValueError(f"start must have {states} columns like matrices, not {found}")
    batch = common_batch("start", start.shape[:axis], "matrices", sequence.shape[1:other])
    product = start.expand(*batch, *start.shape[axis:])
    for matrix in sequence.unbind():
        product = matmul(product, matrix, semiring)
    return product


@eager
def reduce(matrices: Tensor, semiring: Semiring) -> Tensor:
    """The product of all matrices in order, or the identity if there are none.

    (..., frames, states, states) becomes (..., states, states), both followed by
    ``semiring.shape``. It takes log2(frames) steps, in O(frames * states^3) time.
    """
    sequence = frames_first(matrices, semiring)
    if not len(sequence):
        states = sequence.shape[semiring.axis(sequence, -1)]
        return identity(states, sequence, semiring).expand(sequence.shape[1:]).clone()
    while len(sequence) > 1:
        products = pair_products(sequence, semiring)
        sequence = torch.cat([products, sequence[-1:]]) if len(sequence) % 2 else products
    return sequence[0]


@eager
def scan(matrices: Tensor, semiring: Semiring) -> Tensor:
    """The product of each prefix: entry ``t`` is that of matrices ``0 .. t`` inclusive.

    The result is shaped like ``matrices``, (..., frames, states, states, *semiring.shape). It takes
    2 log2(frames) steps and fewer than 2 * frames products, in O(frames * states^3) time.
    """
    prefixes = _prefixes(frames_first(matrices, semiring), semiring)
    return prefixes.movedim(0, semiring.axis(prefixes, -3))


def _prefixes(sequence: Tensor, semiring: Semiring) -> Tensor:
    if len(sequence) < 2:
        return sequence
    odd = _prefixes(pair_products(sequence, semiring), semiring)
    later = sequence[2::2]
    even = torch.cat([sequence[:1], matmul(odd[: len(later)], later, semiring)])
    return torch.cat([torch.stack([even[: len(odd)], odd], 1).flatten(0, 1), even[len(odd) :]])
