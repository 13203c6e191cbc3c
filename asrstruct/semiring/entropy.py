"""The semiring that carries the entropy of the distribution over paths."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.kernels.plain.logspace import log_sum
from asrstruct.semiring.base import Semiring


class EntropySemiring(Semiring):
    """An element is (2,): the log of the sum over paths, and the entropy of those paths in nats.

    The entropy is kept normalised, so it is never the difference of two huge numbers. It is zero
    where there is no path.
    """

    shape = (2,)

    def lift(self, weights: Tensor) -> Tensor:
        return torch.stack([weights, torch.zeros_like(weights)], -1)

    def plus(self, left: Tensor, right: Tensor) -> Tensor:
        return self.sum(torch.stack(torch.broadcast_tensors(left, right)), 0)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        product = left + right
        return torch.where(product[..., :1] == -torch.inf, self.zero(product), product)

    def sum(self, values: Tensor, dim: int) -> Tensor:
        dim = self.axis(values, dim)
        if not values.shape[dim]:
            return super().sum(values, dim)
        weights, entropies = values.unbind(-1)
        absent = weights == -torch.inf
        empty = absent.all(dim, keepdim=True)
        log_shares = weights.masked_fill(empty, 0.0).log_softmax(dim)
        terms = log_shares.exp() * (entropies - log_shares.masked_fill(absent, 0.0))
        return torch.stack([log_sum(weights, dim), terms.masked_fill(absent, 0.0).sum(dim)], -1)
