"""New Gaussians from statistics: the M-step, and mixture splitting."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.acoustic.gmm.model import Gmm

_SPLIT_DEVIATIONS = 0.2
_LEAST_COUNT = 0.01
_OCCUPANCY_POWER = 0.25


def _moments(
    statistics: Tensor, prior: tuple[Tensor, Tensor], mean_frames: float, variance_frames: float
) -> tuple[Tensor, Tensor]:
    """Means and variances, each with some frames' worth of the ``prior``'s added."""
    counts = statistics[..., :1].clamp(min=0.0)
    sums, squares = statistics[..., 1:].chunk(2, -1)
    means = (sums + mean_frames * prior[0]) / (counts + mean_frames)
    scatter = (squares - 2 * means * sums + counts * means.square()).clamp(min=0.0)
    return means, (scatter + variance_frames * prior[1]) / (counts + variance_frames)


def reestimate(model: Gmm, statistics: Tensor, variance_floor: float, smoothing: float) -> Gmm:
    """The Gaussians for ``statistics`` (gaussians, pdfs, 1 + 2 * dim).

    Each Gaussian leans on its pdf's moments, a pdf on its parent's and a parent on the global
    ones, so that none needs any data of its own. ``smoothing`` is that prior's weight, in frames,
    for variances. ``variance_floor`` is a share of the global variance.
    """
    pooled = statistics.sum(0)
    frames = (max(min(1.0, smoothing), 1e-6), max(smoothing, 1e-6))
    zeros = torch.zeros_like(model.centre, dtype=statistics.dtype)
    parents = _moments(pooled[model.inventory.parents], (zeros, zeros + 1), *frames)
    means, variances = _moments(statistics, _moments(pooled, parents, *frames), *frames)
    counts = statistics[..., 0] * (statistics[..., 0] > _LEAST_COUNT)
    counts[0] += counts.sum(0) == 0
    weights, variances = counts / counts.sum(0), variances.clamp(min=variance_floor)
    return model.with_mixtures(weights.float(), means.float(), variances.float())


def share_out(counts: Tensor, total: float, most: int) -> Tensor:
    """About ``total`` Gaussians, 1 to ``most`` for each pdf, by a power of its occupancy."""
    claims = counts.double().clamp(min=0.0)[:, None] ** _OCCUPANCY_POWER
    claims = claims / (torch.arange(1, most, device=counts.device) + 0.5)
    granted = claims.flatten().topk(int(min(max(total - len(counts), 0), claims.numel()))).indices
    return 1 + torch.bincount(granted // max(most - 1, 1), minlength=len(counts))


def split(model: Gmm, counts: Tensor, gaussians: int | Tensor, min_frames: float) -> Gmm:
    """Grow each pdf towards ``gaussians`` by halving its heaviest Gaussian, again and again.

    That is one number, or one for each pdf. ``counts`` (pdfs,) are occupancies. No Gaussian is
    split into halves below ``min_frames``.
    """
    wanted = torch.as_tensor(gaussians, device=counts.device)
    gaussians = max(int(wanted.max()), len(model.weights))
    weights, means, variances = (
        torch.cat([tensor, tensor[:1].expand(gaussians - len(tensor), *tensor.shape[1:])])
        for tensor in (model.weights, model.means, model.variances)
    )
    weights[len(model.weights) :] = 0.0
    generator = torch.Generator().manual_seed(gaussians)
    for _ in range(gaussians - 1):
        heaviest, spare = weights.max(0), weights.min(0)
        has_room = (weights > 0).sum(0) < wanted
        (pdfs,) = torch.where((heaviest.values * counts >= 2 * min_frames) & has_room)
        old, new = (heaviest.indices[pdfs], pdfs), (spare.indices[pdfs], pdfs)
        signs = torch.randint(2, means[old].shape, generator=generator).to(means.device) * 2 - 1
        shift = _SPLIT_DEVIATIONS * variances[old].sqrt() * signs
        weights[old] = weights[new] = weights[old] / 2
        means[new], variances[new] = means[old] + shift, variances[old]
        means[old] -= shift
    return model.with_mixtures(weights, means, variances)
