"""Linear discriminant analysis, and the semi-tied covariance transform (Gales 1999)."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.io.sharding import SumShards, Tensors, sum_in_turn

_logger = logging.getLogger(__name__)
_FLOOR = 1e-6  # for eigenvalues, as a share of the largest
_PRIOR_FRAMES = 20.0  # of the shared covariance, in each class's
_ITERATIONS = 30


class Labelled(NamedTuple):
    """``read(shard)`` yields frames (n, dim) with their classes (n,), the same each time."""

    read: Callable[[int], Iterable[tuple[Tensor, Tensor]]]
    shards: int = 1
    total: SumShards = sum_in_turn


def whitening(covariance: Tensor) -> Tensor:
    """W with W C W' = I, except that directions with next to no variance are not blown up."""
    values, vectors = torch.linalg.eigh(covariance)
    floor = _FLOOR * max(float(values[-1]), _FLOOR)
    if singular := int((values < floor).sum()):
        _logger.info("%d directions of the features have no variance, and are floored", singular)
    return (vectors / values.clamp(min=floor).sqrt()).T


def lda(data: Labelled, classes: int, size: int) -> Tensor:
    """(size, dim): the most telling directions first, with unit variance within the classes."""
    read, shards, total = data

    def accumulate(shard: int) -> Tensors:
        counts, sums = torch.zeros(classes).double(), torch.empty(0)
        scatter = counts.new_zeros(())
        for frames, labels in read(shard):
            frames = frames.double()
            sums = sums if len(sums) else frames.new_zeros(classes, frames.shape[1])
            counts += torch.bincount(labels, minlength=classes)
            sums.index_add_(0, labels, frames)
            scatter = scatter + frames.T @ frames
        return {"counts": counts, "sums": sums, "scatter": scatter}

    found = total(shards, accumulate)
    counts, sums, scatter = found["counts"], found["sums"], found["scatter"]
    of_means = (sums / counts.clamp(min=1)[:, None]).T @ sums / counts.sum()
    mean = sums.sum(0) / counts.sum()
    white = whitening(scatter / counts.sum() - of_means)
    directions = torch.linalg.eigh(white @ (of_means - mean.outer(mean)) @ white.T)[1]
    return directions.flip(1)[:, :size].T @ white


@njit(nogil=True, cache=True)
def _add_products(moments: NDArray, values: NDArray, labels: NDArray) -> None:
    for frame in range(len(labels)):
        vector, sums = values[frame], moments[labels[frame]]
        for i in range(len(vector)):
            for j in range(len(vector)):
                sums[i, j] += vector[i] * vector[j]


def class_covariances(data: Labelled, classes: int, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The counts and covariances of the classes under ``matrix``, leaning on the shared one."""
    size, (read, shards, total) = len(matrix), data

    def accumulate(shard: int) -> Tensors:
        moments = matrix.new_zeros(classes, size + 1, size + 1)
        for frames, labels in read(shard):
            values = torch.nn.functional.pad(frames @ matrix.T.to(frames), (1, 0), value=1.0)
            _add_products(moments.numpy(), values.double().numpy(), labels.numpy())
        return {"moments": moments}

    moments = total(shards, accumulate)["moments"]
    counts, sums = moments[:, 0, 0], moments[:, 1:, :1]
    scatter = moments[:, 1:, 1:] - sums @ sums.mT / counts.clamp(min=1)[:, None, None]
    shared = scatter.sum(0) / counts.sum() + _FLOOR * torch.eye(size)
    return counts, (scatter + _PRIOR_FRAMES * shared) / (counts + _PRIOR_FRAMES)[:, None, None]


def semi_tied(counts: Tensor, covariances: Tensor, iterations: int = _ITERATIONS) -> Tensor:
    """The square matrix under which diagonal Gaussians fit the classes best, row by row."""
    matrix = torch.eye(covariances.shape[1], dtype=covariances.dtype)
    for _ in range(iterations):
        variances = ((matrix @ covariances) * matrix).sum(2)
        weighted = torch.einsum("cr,cij->rij", counts[:, None] / variances, covariances)
        for row, inverse in enumerate(torch.linalg.inv(weighted / counts.sum())):
            cofactors = torch.linalg.inv(matrix)[:, row]
            direction = inverse @ cofactors
            matrix[row] = direction / (cofactors @ direction).sqrt()
    return matrix
