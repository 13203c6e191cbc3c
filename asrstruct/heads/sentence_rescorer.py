"""A head that rescores another's N-best lists with features of whole sentences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.heads.head import Head
from asrstruct.io.registry import class_name, find_class
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.scorespace.base import Basis, Feature
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.sentences.features import apart
from asrstruct.scorespace.sentences.networks import SentenceNetwork, Speech
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.nbest import ListedPath, best_paths, lattice_of_slots
from asrstruct.spaces.pruning import as_lattice
from asrstruct.spaces.segment_lattice import SegmentLattice

CORRECTIONS = ("language model", "words")
"""The columns after the networks': the n-gram model's log-probability, and the count of words."""


class Scored(NamedTuple):
    """An utterance's best paths, their words, and their ``values`` (paths, columns).

    The values are zero where a network could not score the list, which then keeps its order.
    """

    paths: list[ListedPath]
    sentences: list[list[str]]
    values: NDArray


class SentenceRescorer(Head):
    """To the score that the ``first`` head gives a sentence, it adds ``weights`` . phi(sentence).

    phi holds the log-probability under each of ``basis.sentence_networks``, then the
    ``CORRECTIONS``. ``words`` name those of a lattice whose units are phones. Evidence with a
    transcript is for aligning or adapting, and goes to the first head alone.
    """

    weights: Tensor

    def __init__(
        self,
        basis: Basis,
        features: Mapping[str, Feature],
        first: Mapping[str, Any],
        words: Sequence[str] | None = None,
    ) -> None:
        super().__init__(basis, features, first=first, words=words)
        of_segments, self.sentence_features = apart(features)
        self.first = find_class(first["class"], Head)(basis, of_segments, **first["options"])
        self.columns = [*self.sentence_features, *CORRECTIONS]
        self.register_buffer("weights", torch.zeros(len(self.columns)))

    @classmethod
    def of(
        cls,
        first: Head,
        features: Mapping[str, Feature],
        networks: Mapping[str, SentenceNetwork],
        words: Sequence[str],
        weights: Sequence[float] | None = None,
    ) -> SentenceRescorer:
        """``features`` are those of sentences, and ``words`` the vocabulary."""
        basis = replace(first.basis, sentence_networks={name: networks[name] for name in features})
        described = {"class": class_name(first), "options": first.options}
        named = None if [*words] == basis.words else [*words]
        head = cls(basis, {**first.features, **features}, described, named)
        head.first.load_state_dict(first.state_dict())
        if weights is not None:
            head.weights = torch.tensor(weights, dtype=torch.float32)
        return head.to(next(first.parameters()).device)

    def penalty(self) -> Tensor:
        return self.first.penalty()

    def _log_probs(
        self, name: str, sentences: Sequence[Sequence[str]], evidence: Evidence, row: int
    ) -> list[float] | None:
        network, speech = self.basis.sentence_networks[name], None
        if network.hears:
            if not evidence.speech:
                raise InputError(f"scorespace {name} needs the audio of each utterance")
            rate = self.basis.models[self.basis.base].front_end.sample_rate
            speech = Speech(evidence.speech[row](), rate)
        network.use(self.weights.device)
        return network.log_probs([*map(self.sentence_features[name].text, sentences)], speech)

    @torch.no_grad()
    def lists(self, evidence: Evidence) -> tuple[SegmentLattice, list[Scored]]:
        """The first head's lattice, and each utterance's list."""
        lattice, features = as_lattice(self.first(evidence)), self.sentence_features
        size = max(feature.size for feature in features.values())
        beam = max(feature.beam for feature in features.values())
        words, found = lattice.named(self.options["words"] or self.basis.words), []
        for row, paths in enumerate(best_paths(lattice, size, beam)):
            sentences = [[words[word] for word in path.words] for path in paths]
            values = np.zeros((len(paths), len(self.columns)))
            if len(paths) > 1:
                columns = [self._log_probs(name, sentences, evidence, row) for name in features]
                lm = [sum(step.lm for step in path.steps) for path in paths]
                if None not in columns:
                    values = np.array([*columns, lm, [*map(len, sentences)]]).T
            found.append(Scored(paths, sentences, values))
        return lattice, found

    def forward(self, evidence: Evidence) -> HypothesisSpace:
        """A word lattice with a path for each listed sentence. It has no gradient."""
        if getattr(evidence.space, "reference_graph", None) is not None:
            return self.first(evidence)
        (lattice, lists), weights = self.lists(evidence), moved(self.weights, CPU).numpy()
        slots = []
        for paths, _, values in lists:
            added = zip(paths, (values @ weights).tolist(), strict=True)
            slots.append([[(x.steps, x.weight + more) for x, more in added]] if paths else [])
        listed = lattice_of_slots(lattice, slots)
        return replace(listed, new_words=lattice.new_words, known_words=lattice.known_words)
