"""Constrained MLLR: the affine map under which a speaker's frames fit a GMM best (Gales 1998)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.errors import InputError
from asrstruct.kernels.cpu.mixtures import mean_coefficients

_SWEEPS, _MOST_AXES = 10, 100


class Statistics(NamedTuple):
    """For a map W of standardised frames, the auxiliary function is ``frames`` log |det| plus,
    for each row w, w . ``linear`` - w ``quadratic`` w / 2. A frame ends in a one."""

    frames: Tensor
    linear: Tensor
    quadratic: Tensor

    def plus(self, other: Statistics, weight: float = 1.0) -> Statistics:
        return Statistics(*(a + weight * b for a, b in zip(self, other, strict=True)))


def _sums(counts: Tensor, precisions: Tensor, weighted_means: Tensor, inputs: Tensor) -> Statistics:
    inputs = pad(inputs, (0, 1), value=1.0)
    quadratic = sum(
        (block.T @ (x[:, :, None] * x[:, None]).flatten(1)).double()
        for block, x in zip(precisions.split(1024), inputs.split(1024), strict=True)
    )
    shape = (-1, inputs.shape[1], inputs.shape[1])
    linear = (weighted_means.T @ inputs).double()
    return Statistics(counts.sum().double(), linear, torch.as_tensor(quadratic).view(shape))


def accumulate(
    model: Gmm, frames: Tensor, mapped: Tensor, times: Tensor, pdfs: Tensor, weights: Tensor
) -> Statistics:
    """Frame ``times[i]`` lies in ``pdfs[i]``. Its Gaussians' shares are those of ``mapped``."""
    mixtures = model.ragged()
    occupied = (times.numpy(), pdfs.numpy(), weights.double().numpy())
    found = mean_coefficients(*mixtures, model.statistics(mapped).numpy(), occupied)
    weighted_means, halves = torch.from_numpy(found[:, 1:]).chunk(2, 1)
    return _sums(weights, -2 * halves, weighted_means, model.standardise(frames))


def expected(model: Gmm, priors: Tensor) -> Statistics:
    """Those of one frame drawn from the model, whose best map is the identity."""
    used = model.weights > 0
    weights = (model.weights * priors)[used].float()
    means, variances = model.means[used], model.variances[used]
    precisions = weights[:, None] / variances
    found = _sums(weights, precisions, precisions * means, means)
    found.quadratic.add_(torch.diag_embed(pad(precisions.T @ variances, (0, 1))))
    return found


def solve(statistics: Statistics, diagonal: bool) -> Tensor:
    """(dim, dim + 1), by exact updates of one row at a time."""
    count, linear, quadratic = (x.cpu().numpy() for x in statistics)
    dim = len(linear)
    matrix = np.eye(dim, dim + 1)
    free = matrix + (np.arange(dim + 1) == dim) if diagonal else np.ones_like(matrix)
    kept = free[:, :, None] * free[:, None]
    inverses = np.linalg.inv(quadratic * kept + (1 - free)[:, None] * np.eye(dim + 1)) * kept
    for _ in range(1 if diagonal else _SWEEPS):
        inverse = np.linalg.inv(matrix[:, :dim])
        for row in range(dim):
            cofactors = inverse[:, row].copy()
            direction = inverses[row, :, :dim] @ cofactors
            a, b = direction[:dim] @ cofactors, direction @ linear[row]
            step = (np.sqrt(b * b + 4 * a * count) - b) / (2 * a)
            new = step * direction + inverses[row] @ linear[row]
            change, matrix[row] = (new - matrix[row])[:dim], new
            inverse -= np.outer(cofactors, change @ inverse) / (1 + change @ cofactors)
    return torch.from_numpy(matrix)


def speaker_space(matrices: Tensor) -> Tensor:
    """The mean of maps (speakers, dim, dim + 1), then their principal axes, a deviation long."""
    mean = matrices.mean(0, keepdim=True)
    _, sizes, axes = torch.linalg.svd((matrices - mean).flatten(1), full_matrices=False)
    axes = (axes * sizes[:, None] / len(matrices) ** 0.5)[: min(len(matrices) - 1, _MOST_AXES)]
    return torch.cat([mean, axes.view(-1, *mean.shape[1:])])


def solve_within(statistics: Statistics, space: Tensor, stiffness: float = 3.0) -> Tensor:
    """The best map in a ``speaker_space``, under a Gaussian prior of precision ``stiffness``.

    That is above one because neighbouring frames are not independent.
    """
    (count, linear, quadratic), matrix, axes = statistics, space[0].double(), space[1:].double()
    flat, point = axes.flatten(1), axes.new_zeros(len(axes))
    # Near the identity, count times the identity bounds the curvature of the log-determinant.
    bent = torch.einsum("kri,rij->krj", axes, quadratic) + count * axes
    curvature = bent.flatten(1) @ flat.T + stiffness * torch.eye(len(axes))
    for _ in range(_SWEEPS):
        slope = linear - (matrix[:, None] @ quadratic)[:, 0]
        slope += count * pad(torch.linalg.inv(matrix[:, :-1]).T, (0, 1))
        step = torch.linalg.solve(curvature, flat @ slope.flatten() - stiffness * point)
        point, matrix = point + step, matrix + (step @ flat).view_as(matrix)
    return matrix


def on_frames(model: Gmm, matrix: Tensor) -> Tensor:
    """A map of standardised frames as one of the front end's frames."""
    matrix = matrix.float()
    square = model.deviation[:, None] * matrix[:, :-1] / model.deviation
    offset = model.centre + model.deviation * matrix[:, -1] - square @ model.centre
    return torch.cat([square, offset[:, None]], 1)


@dataclass(frozen=True)
class CmllrSettings:
    """The keys of ``transform`` in ``conf/acoustic/sat.yaml``, which explains them."""

    full_frames: float
    diagonal_frames: float
    prior_frames: float
    silence_weight: float

    def __post_init__(self) -> None:
        if min(vars(self).values()) < 0 or not self.prior_frames:
            raise InputError("transform: nothing can be negative, nor prior_frames 0")

    def weights(self, model: Gmm, pdfs: Tensor) -> Tensor:
        return torch.where(pdfs < model.inventory.silence_pdfs, self.silence_weight, 1.0)

    def estimate(
        self, statistics: Statistics, prior: Statistics, space: Tensor | None = None
    ) -> tuple[Tensor, str]:
        """The map (dim, dim + 1) of standardised frames, and how it backed off, if it did."""
        count, dim = float(statistics.frames), len(statistics.linear)
        if count < self.diagonal_frames:
            return torch.eye(dim, dim + 1), "no transform"
        diagonal = count < self.full_frames
        if diagonal and space is not None and len(space):
            return solve_within(statistics, space), "a blend of the training speakers' transforms"
        matrix = solve(statistics.plus(prior, self.prior_frames), diagonal)
        return matrix, "a diagonal transform" * diagonal
