"""The interface of segment features."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.acoustic.model import AcousticModel
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.lm.lstm import LstmLm
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.sentences.networks import SentenceNetwork
from asrstruct.scorespace.ties import Ties
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.search.settings import DecisionRule
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.second_order import SecondOrderSpace
from asrstruct.spaces.segment_lattice import SegmentLattice


@dataclass(frozen=True)
class Basis:
    """What a score-space is built on: acoustic models by name, with the tuned rule of each.

    The first model is the base, whose decision rule a head starts from. With ``ties``, words
    share weights; without, each has its own. ``text`` counts the training transcripts, and
    ``neural_lm`` is there for the score-space of that name, and ``sentence_networks`` for
    those of whole sentences, by their names.
    """

    models: Mapping[str, AcousticModel]
    rules: Mapping[str, DecisionRule]
    durations: Durations
    ties: Ties | None = None
    text: WordCounts | None = None
    neural_lm: LstmLm | None = None
    sentence_networks: Mapping[str, SentenceNetwork] = field(default_factory=dict)

    @property
    def base(self) -> str:
        return next(iter(self.models))

    @property
    def words(self) -> list[str]:
        return self.models[self.base].inventory.words

    @property
    def num_units(self) -> int:
        return len(self.words) + 1

    def on(self, evidence: Evidence) -> Basis:
        """This basis with the batch's new words, if any. They have only their phones' weights."""
        if not evidence.new_phones or self.num_units == evidence.space.num_units:
            return self
        if (key := ("basis", id(self))) not in evidence.shared:
            assert self.ties is not None
            models = {
                name: model.with_inventory(evidence.models[name].inventory)
                for name, model in self.models.items()
            }
            durations = self.durations.plus(models[self.base].inventory)
            ties = self.ties.plus(evidence.new_phones)
            evidence.shared[key] = (
                self,
                replace(self, models=models, durations=durations, ties=ties),
            )
        return evidence.shared[key][1]

    @cached_property
    def edges(self) -> NDArray | None:
        """For ``with_contexts``: what the cross-word models, if any, can tell of a neighbour."""
        inventories = (model.inventory for model in self.models.values())
        edges = [x.edges for x in inventories if isinstance(x, TriphoneInventory)]
        if not edges:
            return None
        sides = (distinct_rows(*side) for side in zip(*edges, strict=True))
        return np.stack([chosen[ranks] for chosen, ranks in sides])

    @property
    def word_weights(self) -> int:
        """The size of a last axis that ``by_unit`` turns into a weight for each word."""
        return len(self.words) if self.ties is None else self.ties.size


class Prior(NamedTuple):
    """The shape of a block of weights, and how far they may stray. Zero spread holds them."""

    shape: tuple[int, ...]
    spread: float


class Feature(ABC):
    """A part of the score-space, phi(segment). Subclasses are dataclasses of plain settings.

    A feature holds no weights and need not build phi: it gives the product alpha . phi. One that
    ``is_second_order`` ties neighbouring segments. One that ``splits_lattice`` gives it new pairs,
    so it comes last. One that is not ``is_linear`` is a network, with no phi of its own.
    """

    is_second_order: ClassVar[bool] = False
    splits_lattice: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True

    @property
    def history(self) -> int:
        """How many of the words before each word it looks at."""
        return 0

    @abstractmethod
    def priors(self, basis: Basis) -> dict[str, Prior]:
        """This feature's blocks of weights, by name. They add to the base's rule."""

    @abstractmethod
    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        """Finite scores that broadcast to ``evidence.space.segments``, linear in ``weights``."""

    def added(self, space: HypothesisSpace, scores: Tensor) -> HypothesisSpace:
        return space.plus(scores)

    def weighed(
        self,
        space: HypothesisSpace,
        weights: Mapping[str, Tensor],
        basis: Basis,
        evidence: Evidence,
    ) -> HypothesisSpace:
        """``space``, which holds the evidence's hypotheses, with this feature's scores added."""
        return self.added(space, self.scores(weights, basis, evidence))


class PairFeature(Feature):
    """A language feature. Its ``scores`` are for the ``pairs`` of words of a lattice."""

    def added(self, space: HypothesisSpace, scores: Tensor) -> HypothesisSpace:
        assert isinstance(space, SegmentLattice | SecondOrderSpace)
        return space.plus_pairs(scores)


def by_unit(weights: Tensor, basis: Basis, evidence: Evidence) -> tuple[Tensor, Tensor, Tensor]:
    """A table (..., some units) of weights, those units, and each segment's column in the table.

    The last axis of ``weights`` has ``basis.word_weights`` entries, and one more if silence is to
    have a weight. Of a tied vocabulary, the table holds only the units that the batch uses.
    """
    basis = basis.on(evidence)
    weights = pad(weights, (0, basis.word_weights + 1 - weights.shape[-1]))
    if basis.ties is None:
        units = torch.arange(basis.num_units, device=weights.device)
        return weights, units, evidence.space.segments.unit
    units, columns = evidence.used_units
    return basis.ties.expand(weights, units), units, columns


def by_word(
    shared: Tensor, specific: Tensor, basis: Basis, evidence: Evidence
) -> tuple[Tensor, Tensor, Tensor]:
    """``by_unit`` of ``specific``, with ``shared`` added for all words, and not for silence."""
    table, units, columns = by_unit(specific, basis, evidence)
    return table + shared * (units != evidence.space.num_units - 1), units, columns


def pick(table: Tensor, columns: Tensor) -> Tensor:
    """``table[columns]``, with a backward pass that is faster than indexing's."""
    return table.index_select(0, columns.flatten()).view(columns.shape + table.shape[1:])


def per_word(weights: Tensor, basis: Basis, evidence: Evidence) -> Tensor:
    """Each segment's entry of ``weights`` (words, ...), as (*segments, ...).

    The words' axis has ``basis.word_weights`` entries, and one more if silence is to have a
    weight. It may come last instead, where the first axis has neither size.
    """
    sizes = (basis.word_weights, basis.word_weights + 1)
    if weights.ndim > 1 and len(weights) in sizes:
        weights = weights.movedim(0, -1)
    elif weights.ndim != 1 and not (weights.ndim and weights.shape[-1] in sizes):
        raise ValueError(
            f"weights must have a first axis of basis.word_weights = {sizes[0]} entries, or one "
            f"more for silence, not the shape {tuple(weights.shape)}"
        )
    table, _, columns = by_unit(weights, basis, evidence)
    return pick(table.movedim(-1, 0), columns)


def per_duration(scores: Tensor, evidence: Evidence, power: float) -> Tensor:
    """Each segment's score over its number of frames to the given power."""
    extents = evidence.space.segments.extent
    return scores / (extents + 1).to(scores.dtype) ** power if power else scores
