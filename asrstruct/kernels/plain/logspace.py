"""Sums in the log domain whose gradients stay finite when every term is -inf."""

from __future__ import annotations

import torch
from torch import Tensor


def log_sum(terms: Tensor, dim: int) -> Tensor:
    """``logsumexp`` with zero derivatives, of every order, where the result is -inf.

    The gradients of tied terms add up to one, even where rounding loses the log of their count.
    """
    if not terms.shape[dim]:
        return terms.sum(dim) - torch.inf
    peak = terms.detach().amax(dim, keepdim=True)
    shares = (terms - peak).masked_fill(peak.isinf(), 0.0).exp()
    return peak.squeeze(dim) + shares.sum(dim).log()


def group_terms(groups: Tensor, num_groups: int) -> tuple[Tensor, Tensor]:
    """Arrange the positions of sorted ``groups`` as (groups, most members), with a padding mask."""
    bounds = torch.searchsorted(groups, torch.arange(num_groups + 1, device=groups.device))
    width = max(int(bounds.diff().max()), 1)
    positions = bounds[:-1, None] + torch.arange(width, device=groups.device)
    padding = positions >= bounds[1:, None]
    return positions.masked_fill(padding, 0), padding
