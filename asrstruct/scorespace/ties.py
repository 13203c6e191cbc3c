"""Weights that rare words share through their phones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from asrstruct.kernels.transfers import resident


class Ties(NamedTuple):
    """A word's weight is the mean of its phones' weights, plus its own if it is frequent.

    The weights are the ``frequent`` words', then the phones', then silence's. Unit v sums those
    at ``members[v]``, each times ``shares[v]``; both are (units, most members).
    """

    frequent: Tensor
    members: Tensor
    shares: Tensor

    @classmethod
    def by_phone(cls, pronunciations: Sequence[Sequence[str]], frequent: Sequence[int]) -> Ties:
        """From one pronunciation for each word."""
        ranks = {word: index for index, word in enumerate(frequent)}
        names = sorted({phone for chain in pronunciations for phone in chain})
        phones = {phone: index for index, phone in enumerate(names, len(ranks))}
        width = max(map(len, pronunciations)) + 1
        members, shares = [], []
        for word, chain in enumerate(pronunciations):
            padding = [0] * (width - 1 - len(chain))
            members.append([ranks.get(word, 0), *map(phones.__getitem__, chain), *padding])
            shares.append([word in ranks, *[1 / len(chain)] * len(chain), *padding])
        members.append([len(ranks) + len(phones)] + [0] * (width - 1))
        shares.append([1.0] + [0] * (width - 1))
        words = torch.tensor(frequent, dtype=torch.long)
        return cls(words, torch.tensor(members), torch.tensor(shares))

    def plus(self, words: Sequence[Sequence[int]]) -> Ties:
        """With further words before silence, each as places among the phones."""
        width = max(self.members.shape[1], 1 + max(map(len, words)))
        members, shares = (
            self.members.new_zeros(len(words), width),
            self.shares.new_zeros(len(words), width),
        )
        for row, phones in enumerate(words):
            members[row, 1 : 1 + len(phones)] = members.new_tensor(phones) + len(self.frequent)
            shares[row, 1 : 1 + len(phones)] = 1 / max(len(phones), 1)

        def joined(own: Tensor, added: Tensor) -> Tensor:
            own = pad(own, (0, width - own.shape[1])) if width > own.shape[1] else own
            return torch.cat([own[:-1], added, own[-1:]])

        return Ties(self.frequent, joined(self.members, members), joined(self.shares, shares))

    @property
    def size(self) -> int:
        """The number of weights, without silence's."""
        return int(self.members[-1, 0])

    def expand(self, weights: Tensor, units: Tensor) -> Tensor:
        """(..., size + 1) to (..., units)."""
        members, shares = (x[units] for x in resident((self.members, self.shares), units.device))
        rows = weights.reshape(-1, weights.shape[-1]).T.contiguous()
        sums = embedding_bag(members, rows, mode="sum", per_sample_weights=shares.to(rows.dtype))
        return sums.T.reshape(*weights.shape[:-1], len(units))
