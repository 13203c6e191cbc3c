"""A trained system, and the one way from its evidence to words."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asrstruct.acoustic.model import AcousticModel
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.frontend.base import FrontEnd
from asrstruct.heads.head import Head
from asrstruct.heads.pair_rescorer import PairRescorer, slot_decisions
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.lattice.combination import combine_networks, network_lattice
from asrstruct.lattice.confusion import ConfusionNetwork, confusion_network
from asrstruct.lattice.lattice import Lattice
from asrstruct.scorespace.evidence import Evidence
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.export import empty_lattice, path_lattice, word_lattice
from asrstruct.spaces.pruning import as_lattice
from asrstruct.spaces.second_order import SecondOrderSpace
from asrstruct.system.calibration import Calibration
from asrstruct.system.searcher import Searcher, Transcripts

Words = list[RecognisedWord]


def best_words(space: HypothesisSpace, vocabulary: Sequence[str], rate: float) -> list[Words]:
    """Those of each utterance, at ``rate`` frames a second."""
    vocabulary = space.named(vocabulary)
    return [
        [RecognisedWord(vocabulary[word], a / rate, b / rate) for word, a, b in path or ()]
        for path in space.best_words()
    ]


def consensus(network: ConfusionNetwork, word_factor: float = 1.0) -> Words:
    """Each slot's likeliest word, with the posteriors of words times ``word_factor``."""
    words = []
    for slot in network.slots:
        weights = {w: p * (word_factor if w else 1) for w, p in slot.posteriors.items()}
        if word := max(weights, key=weights.__getitem__):
            words.append(RecognisedWord(word, *(slot.times or {}).get(word, (0.0, 0.0))))
    return words


@dataclass(frozen=True)
class System(ABC):
    """It decodes a batch from the evidence of each of its ``members``, in their order.

    ``bandwidth`` is that of the training speech in Hz, where it is known. Without a
    ``calibration``, the confidences of words are their posteriors.
    """

    bandwidth: float | None = field(default=None, kw_only=True)
    calibration: Calibration | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def members(self) -> Sequence[HeadSystem]: ...

    @abstractmethod
    def decode(self, *evidence: Evidence) -> list[Words]:
        """Each utterance's words."""

    def lattices(self, *evidence: Evidence) -> list[Lattice]:
        """Each utterance's likely hypotheses, of which ``decode`` gives the best."""
        return [*map(path_lattice, self.decode(*evidence))]


@dataclass(frozen=True)
class HeadSystem(System):
    """The best path under one head."""

    head: Head
    searcher: Searcher

    @property
    def members(self) -> Sequence[HeadSystem]:
        return [self]

    @property
    def base(self) -> AcousticModel:
        return self.head.basis.models[self.head.basis.base]

    @property
    def vocabulary(self) -> Sequence[str]:
        return self.searcher.vocabulary(self.head.basis)

    def front_ends(self, speech: Sequence[NDArray] | None, rate: int) -> dict[str, FrontEnd]:
        """By model. They adapt to the speaker of ``speech``, or else to each utterance alone."""
        return {
            name: model.front_end if speech is None else model.front_end.for_speaker(speech, rate)
            for name, model in self.head.basis.models.items()
        }

    def search(
        self, utterances: Sequence[Mapping[str, Tensor]], transcripts: Transcripts | None = None
    ) -> Evidence:
        """From each utterance's frames, by model."""
        basis, device = self.head.basis, self.base.centre.device
        features = {
            n: pad_sequence([frames[n] for frames in utterances], True) for n in basis.models
        }
        lengths = torch.tensor([len(frames[basis.base]) for frames in utterances])
        features, lengths = moved((features, lengths), device)
        return self.searcher.search(basis, features, lengths, transcripts)

    def decode(self, *evidence: Evidence) -> list[Words]:
        return best_words(self.head(*evidence), self.vocabulary, self.base.front_end.frame_rate)

    def lattices(self, *evidence: Evidence) -> list[Lattice]:
        space, words, rate = self.head(*evidence), self.vocabulary, self.base.front_end.frame_rate
        if isinstance(space, SecondOrderSpace):
            return [*map(path_lattice, best_words(space, words, rate))]
        lattice, rows = as_lattice(space).to(CPU), range(len(space.lengths))
        return [word_lattice(lattice, row, words, rate) or empty_lattice() for row in rows]


@dataclass(frozen=True)
class Voting(System):
    """The consensus of the ``voters``' confusion networks."""

    voters: Sequence[HeadSystem]

    @property
    def members(self) -> Sequence[HeadSystem]:
        return self.voters

    def _networks(self, evidence: Sequence[Evidence]) -> list[ConfusionNetwork]:
        lattices = (voter.lattices(one) for voter, one in zip(self.voters, evidence, strict=True))
        return [
            combine_networks([confusion_network(lattice, 1.0) for lattice in utterance])
            for utterance in zip(*lattices, strict=True)
        ]

    def decode(self, *evidence: Evidence) -> list[Words]:
        return [*map(consensus, self._networks(evidence))]

    def lattices(self, *evidence: Evidence) -> list[Lattice]:
        return [*map(network_lattice, self._networks(evidence))]


@dataclass(frozen=True)
class PairRescored(System):
    """The best words of ``first``, of which ``pairs`` decides some again."""

    first: HeadSystem
    pairs: PairRescorer

    @property
    def members(self) -> Sequence[HeadSystem]:
        return [self.first]

    def decode(self, *evidence: Evidence) -> list[Words]:
        rate, lengths = self.first.base.front_end.frame_rate, evidence[0].space.lengths.tolist()
        frames = evidence[0].features[self.first.head.basis.base].cpu()
        return [
            self.pairs(slot_decisions(lattice), frames[row, : lengths[row]], rate)
            for row, lattice in enumerate(self.first.lattices(*evidence))
        ]
