"""How often each word follows each other in a text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from asrstruct.spaces.segment_lattice import BOUNDARY

_SPAN = 1 << 31


def _keys(previous: Tensor, word: Tensor) -> Tensor:
    return (previous - BOUNDARY) * _SPAN + (word - BOUNDARY)


class WordCounts(NamedTuple):
    """Each pair of neighbours as one number, sorted, with repeats: as (previous, word) in
    ``forward``, and as (word, previous) in ``backward``. Sentences start and end at ``BOUNDARY``.
    """

    forward: Tensor
    backward: Tensor

    @classmethod
    def of(cls, sentences: Iterable[Sequence[int]]) -> WordCounts:
        pairs = [pair for words in sentences for pair in pairwise([BOUNDARY, *words, BOUNDARY])]
        previous, word = torch.tensor(pairs, dtype=torch.long).view(-1, 2).T
        return cls(_keys(previous, word).sort()[0], _keys(word, previous).sort()[0])

    @property
    def pairs(self) -> tuple[Tensor, Tensor]:
        """The first and the second word of each pair of neighbours, on the CPU."""
        keys = self.forward.cpu()
        return keys // _SPAN + BOUNDARY, keys % _SPAN + BOUNDARY

    def look_up(self, previous: Tensor, word: Tensor) -> Tensor:
        """(4, pairs): the counts of the pair, of its first word, of its second, and of all."""

        def between(table: Tensor, low: Tensor, span: int) -> Tensor:
            table = table.to(low.device)
            return torch.searchsorted(table, low + span) - torch.searchsorted(table, low)

        lowest = torch.full_like(word, BOUNDARY)
        pair = between(self.forward, _keys(previous, word), 1)
        first = between(self.forward, _keys(previous, lowest), _SPAN)
        second = between(self.backward, _keys(word, lowest), _SPAN)
        return torch.stack([pair, first, second, torch.full_like(word, len(self.forward))])
