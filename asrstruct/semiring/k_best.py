"""The semiring of the few greatest path weights."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.semiring.base import Semiring, checked_count


class KBestSemiring(Semiring):
    """The ``k`` greatest log weights of paths, best first, and -inf where there are fewer.

    An element is (k,). The gradient of entry ``i`` marks the path of rank ``i``; paths that tie
    get different entries. ``times`` compares O(k log k) candidates.
    """

    def __init__(self, k: int) -> None:
        self.k = checked_count("k", k)
        self.shape = (k,)
        # The pair of ranks (i, j) is no better than (i + 1)(j + 1) - 1 others.
        pairs = [(i, j) for i in range(k) for j in range(k // (i + 1))]
        self._ranks = torch.tensor(pairs, device="cpu").T.contiguous()

    def lift(self, weights: Tensor) -> Tensor:
        return pad(weights[..., None], (0, self.k - 1), value=-torch.inf)

    def plus(self, left: Tensor, right: Tensor) -> Tensor:
        return self._best(torch.cat(torch.broadcast_tensors(left, right), -1))

    def times(self, left: Tensor, right: Tensor) -> Tensor:
        first, second = self._ranks.to(left.device)
        return self._best(left[..., first] + right[..., second])

    def sum(self, values: Tensor, dim: int) -> Tensor:
        dim = self.axis(values, dim)
        if not values.shape[dim]:
            return super().sum(values, dim)
        return self._best(values.movedim(dim, -2).flatten(-2))

    def _best(self, candidates: Tensor) -> Tensor:
        best = candidates.topk(self.k, -1).values
        return best.masked_fill(best == -torch.inf, -torch.inf)
