"""Any criterion's losses on N-best lists whose feature vectors are written out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from asrstruct.criteria.criterion import Criterion
from asrstruct.heads.lists import Lists
from asrstruct.spaces.base import WeightedPaths


@dataclass(frozen=True)
class _Candidates(WeightedPaths):
    """(..., size): paths of one part each, the reference first."""

    scores: Tensor
    lm_weight: Tensor
    errors: Tensor

    def costs(self) -> Tensor:
        return self.errors

    def reference(self) -> _Candidates:
        return replace(self, scores=self.scores[..., :1], errors=self.errors[..., :1])

    def total(self, maximum: bool = False) -> Tensor:
        return self.scores.amax(-1) if maximum else self.scores.logsumexp(-1)

    def expectation(self, values: Tensor) -> Tensor:
        return (self.scores.softmax(-1) * values).sum(-1)


@dataclass(frozen=True)
class ListLoss:
    """``weight`` times a criterion: the C of eq. 50 in van Dalen et al. 2015."""

    criterion: Criterion
    weight: float = 1.0

    def _of(self, lists: Lists, scores: Tensor) -> Tensor:
        paths = _Candidates(scores, torch.ones(()), torch.from_numpy(lists.errors))
        return self.weight * self.criterion.softened(self.criterion.losses(paths)[0])

    def table(self, lists: Lists, offsets: NDArray) -> NDArray:
        """(experts, lists), from ``offsets`` (experts, weights), by one sparse product."""
        return self._of(lists, torch.from_numpy(lists.under(offsets.T))).numpy()

    def _slopes(self, lists: Lists, offsets: NDArray) -> tuple[float, NDArray]:
        """The sum over the lists, and its derivatives (candidates,) by their scores."""
        with torch.enable_grad():
            scores = torch.from_numpy(lists.under(offsets[:, None])[0]).requires_grad_()
            total = self._of(lists, scores).sum()
            slopes = torch.autograd.grad(total, scores)[0].numpy()[lists.filled]
        return total.item(), slopes.astype(lists.rows.dtype)

    def with_gradient(self, lists: Lists, offsets: NDArray) -> tuple[float, NDArray]:
        """The sum over the lists under one expert's ``offsets`` (weights,), and its gradient."""
        total, slopes = self._slopes(lists, offsets)
        return total, (slopes @ lists.rows).astype(np.float64)

    def gradients(self, lists: Lists, groups: NDArray) -> csr_array:
        """(groups, weights): under the single expert, that of each numbered group of lists."""
        _, slopes = self._slopes(lists, np.zeros(lists.rows.shape[1]))
        places = (groups.repeat(lists.filled.sum(1)), np.arange(len(slopes)))
        return csr_array((slopes, places), (groups.max() + 1, len(slopes))) @ lists.rows
