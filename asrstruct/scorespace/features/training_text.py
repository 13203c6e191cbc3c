"""What the training transcripts say of each step from one word to the next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from asrstruct.kernels.transfers import CPU, moved
from asrstruct.scorespace.base import Basis, PairFeature, Prior
from asrstruct.scorespace.evidence import SEARCH, Evidence
from asrstruct.spaces.segment_lattice import SegmentLattice

# In words: how much text the language model counts for, against the pairs and against the words.
_PAIR_PRIOR, _WORD_PRIOR = 5.0, 1000.0


def _features(basis: Basis, evidence: Evidence) -> Tensor:
    space = evidence.space
    assert isinstance(space, SegmentLattice) and basis.text is not None
    utterance, previous, word = moved(space.pairs, CPU)  # where the text is
    counts = basis.text.look_up(previous, word)
    for row, unseen in enumerate(evidence.unseen_text):
        own = utterance == row
        counts[:, own] -= unseen.look_up(previous[own], word[own])
    of_pair, of_previous, of_word, of_all = moved(counts, space.lm.device).to(space.lm)

    def gain(count: Tensor, total: Tensor, prior: float) -> Tensor:
        return (count / prior).log().sub(space.lm).logaddexp(space.lm.new_zeros(())) - (
            total / prior
        ).log1p()

    return torch.stack(
        [gain(of_word, of_all, _WORD_PRIOR), gain(of_pair, of_previous, _PAIR_PRIOR)]
    )


@dataclass(frozen=True)
class TrainingText(PairFeature):
    """How much likelier a word gets when the language model is smoothed into the transcripts'
    counts: of the word, and of the word after the one before it. Both are log-ratios.

    This adapts a general language model to the corpus.
    """

    spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {"shared": Prior((2,), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        return weights["shared"] @ evidence.remember(
            SEARCH, "training text", lambda: _features(basis, evidence)
        )
