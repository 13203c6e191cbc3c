"""Semirings whose elements are single numbers."""

from __future__ import annotations

import torch
from torch import Tensor

from asrstruct.kernels.plain.logspace import log_sum
from asrstruct.semiring.base import Semiring


class _OnLogs(Semiring):
    def lift(self, weights: Tensor) -> Tensor:
        return weights

    def plus(self, left: Tensor, right: Tensor) -> Tensor:
        return self.sum(torch.stack(torch.broadcast_tensors(left, right)), 0)

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right


class LogSemiring(_OnLogs):
    """The log of the sum over paths. Its gradient holds the posteriors."""

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return log_sum(values, dim)


class TropicalSemiring(_OnLogs):
    """The greatest log weight of a path. Its gradient marks one best path."""

    def sum(self, values: Tensor, dim: int) -> Tensor:
        if not values.shape[dim]:
            return super().sum(values, dim)
        best = values.max(dim).values
        return best.masked_fill(best == -torch.inf, -torch.inf)


class RealSemiring(Semiring):
    """The sum over paths of the products of their probabilities."""

    def lift(self, weights: Tensor) -> Tensor:
        return weights.exp()

    def plus(self, left: Tensor, right: Tensor) -> Tensor:
        return left + right

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        return left * right

    def sum(self, values: Tensor, dim: int) -> Tensor:
        return values.sum(dim)
