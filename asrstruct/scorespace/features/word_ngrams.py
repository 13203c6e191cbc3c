"""Counts of word n-grams: a discriminative language model (Gales et al. 2012, section V-A)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.scorespace.base import Basis, PairFeature, Prior, pick
from asrstruct.scorespace.evidence import Evidence
from asrstruct.spaces.histories import LONGEST
from asrstruct.spaces.second_order import SecondOrderSpace
from asrstruct.spaces.segment_lattice import BOUNDARY, SegmentLattice

_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class WordNgrams(PairFeature):
    """A weight for each n-gram up to ``order``, sentence boundaries included.

    The n-grams are hashed into ``buckets``, so that rivals which no
    transcript holds get weights too, in bounded memory. Saved heads rely on this very hash.
    """

    spread: float
    order: int
    buckets: int

    def __post_init__(self) -> None:
        if not 1 <= self.order <= LONGEST + 1 or self.buckets < 1:
            raise InputError(
                f"scorespace word_ngrams needs an order from 1 to {LONGEST + 1}, and some buckets"
            )

    @property
    def history(self) -> int:
        return self.order - 1

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {"hashed": Prior((self.buckets,), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        space = evidence.space
        assert isinstance(space, SegmentLattice | SecondOrderSpace)
        pairs, histories = space.pairs, getattr(space, "histories", None)
        before = [pairs.previous] if histories is None else histories
        state, places = np.zeros(len(pairs.word), np.uint64), []
        for words in (pairs.word, *before[: self.history]):
            if isinstance(space, SegmentLattice) and space.new_words:  # They all count as one.
                words = words.clamp(max=space.known_words)
            state = (state + (words.cpu().numpy() - BOUNDARY + 1).astype(np.uint64)) * _ODD
            state = (state ^ state >> np.uint64(32)) * _ODD
            places.append((state >> np.uint64(32)).astype(np.int64) % self.buckets)
        table = weights["hashed"]
        return pick(table, torch.from_numpy(np.stack(places)).to(table.device)).sum(0)
