"""What an LSTM language model says of each word of a lattice, given all the words before it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.io.tensor_file import under
from asrstruct.scorespace.base import Basis, PairFeature, Prior
from asrstruct.scorespace.evidence import SEARCH, Evidence
from asrstruct.search.decision_rule import apply_rule
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.push_forward import Survival, push_forward, split_by
from asrstruct.spaces.segment_lattice import SegmentLattice

_MERGING_WORDS = 4  # histories that agree in so many last words are taken to be one
_LARGEST_RATIO = 10.0  # in logarithms; beyond it, one of the models does not know the word


@dataclass(frozen=True)
class NeuralLm(PairFeature):
    """Two log-ratios to the n-gram model: of ``basis.neural_lm``, and of the mean of the two.

    So a weight moves the head from the n-gram model to a log-linear or a linear interpolation.
    Both are zero for a new word, and in an utterance whose transcript the LSTM was trained on.
    The keys are explained in ``conf/scorespace/neural_lm.yaml``.
    """

    splits_lattice: ClassVar[bool] = True
    spread: float
    histories: int = 4
    beam: float = 8.0
    width: int | None = None
    epochs: int | None = None
    dropout: float | None = None
    most_words: int = 10_000_000

    def __post_init__(self) -> None:
        for name in ("histories", "beam", "width", "epochs", "most_words"):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"scorespace.neural_lm.{name} must be positive, not {value}")
        if self.dropout is not None and not 0 <= self.dropout < 1:
            raise InputError(
                f"scorespace.neural_lm.dropout must be at least 0 and below 1, not {self.dropout}"
            )

    def priors(self, basis: Basis) -> dict[str, Prior]:
        if basis.neural_lm is None:
            raise InputError(
                "scorespace neural_lm needs the language model that asrstruct train makes for it, "
                "and this model has none"
            )
        return {"shared": Prior((2,), self.spread)}

    @torch.no_grad()
    def _rescored(self, basis: Basis, evidence: Evidence) -> dict[str, Tensor]:
        """The split lattice, and its pairs' ``features`` (2, pairs)."""
        space, model = evidence.space, basis.neural_lm
        assert isinstance(space, SegmentLattice) and model is not None
        weighted = apply_rule(space, evidence.likelihoods(basis.base), basis.rules[basis.base])
        survival = Survival(self.histories, self.beam, _MERGING_WORDS)
        tensors, histories, after = push_forward(weighted, survival)
        origins = tensors["origins"].long()
        words, lm = space.pairs.word[origins].cpu().numpy(), space.lm[origins]
        is_new = np.ones(len(words), bool)
        if evidence.groups:
            owners = space.pairs.utterance[origins].cpu().numpy()
            is_new = np.array([group in model.held_out for group in evidence.groups])[owners]
        is_new &= words < model.num_words
        histories = histories._replace(words=histories.words.clip(max=model.num_words))
        log_probs = lm.clone()
        if is_new.any():
            found = model.to(lm.device).log_probs(histories, after[is_new], words[is_new])
            log_probs[is_new] = found.to(lm)
        ratios = (log_probs - lm).nan_to_num(0.0).clamp(-_LARGEST_RATIO, _LARGEST_RATIO)
        mixed = ratios.logaddexp(lm.new_zeros(())) - math.log(2)
        return tensors | {"features": torch.stack([ratios, mixed])}

    def _remembered(self, basis: Basis, evidence: Evidence) -> dict[str, Tensor]:
        assert basis.neural_lm is not None
        earlier = getattr(evidence.space, "histories", None)
        own = (
            basis.neural_lm.key,
            self.histories,
            self.beam,
            0 if earlier is None else len(earlier),
        )
        prefix = f"{SEARCH}/neural_lm {own} "
        if f"{prefix}features" not in evidence.known:
            found = self._rescored(basis, evidence)
            evidence.known.update({prefix + name: tensor for name, tensor in found.items()})
        return under(prefix, evidence.known)

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        """For the pairs of the split lattice."""
        return weights["shared"] @ self._remembered(basis, evidence)["features"]

    def weighed(
        self,
        space: HypothesisSpace,
        weights: Mapping[str, Tensor],
        basis: Basis,
        evidence: Evidence,
    ) -> HypothesisSpace:
        assert isinstance(space, SegmentLattice)
        split = split_by(space, self._remembered(basis, evidence))
        return super().weighed(split, weights, basis, evidence)
