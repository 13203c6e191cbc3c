"""From emissions to lattices, for vocabularies too large to score on every segment.

A beam search, or another recogniser's lattice, only proposes word segments. Their likelihoods are
then summed over all state paths, and they are joined under the exact n-gram model.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntFlag
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.kernels.cpu.ngram import NgramAutomaton
from asrstruct.kernels.structures import Segments
from asrstruct.kernels.transfers import CPU
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.posteriors import required_times
from asrstruct.search.decision_rule import apply_rule
from asrstruct.search.settings import DecisionRule, FirstPassSettings, Pruning
from asrstruct.segmental.sparse import select_units, sparse_scores
from asrstruct.spaces.assembly import Arcs, assemble
from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.expansion import Limits, ScoredSegments, expand, expand_reference
from asrstruct.spaces.phone_arcs import cut_into_phones
from asrstruct.spaces.pruning import reference_segments
from asrstruct.spaces.segment_lattice import SegmentLattice

if TYPE_CHECKING:
    from asrstruct.search.graph import DecodingGraph


class SearchStatus(IntFlag):
    """What went less than well with an utterance."""

    NONE = 0
    WIDENED = 1
    FAILED = 2
    NARROWED = 4


class Grammar(NamedTuple):
    """The model that scores lattices, and the graph that proposes words, unless lattices do."""

    lm: NgramAutomaton
    graph: DecodingGraph | None


@dataclass(frozen=True)
class FirstPass:
    """``inventory`` has words as its units. ``longest`` bounds the frames of a reference's word."""

    settings: FirstPassSettings
    pruning: Pruning
    inventory: Inventory
    pronunciations: WordPronunciations
    longest: int
    frame_rate: float

    @cached_property
    def phones(self) -> tuple[Inventory, list[list[list[int]]]]:
        return self.inventory.phones(self.pronunciations)

    @property
    def units(self) -> Inventory:
        """What the lattices' segments are of."""
        return self.phones[0] if self.settings.arcs == "phones" else self.inventory

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {word.casefold(): number for number, word in enumerate(self.inventory.words)}

    def numbers(self, lattice: Lattice) -> NDArray:
        """The word of each of a lattice's symbols; -1 for those outside the vocabulary."""
        return np.array([self._numbers.get(word.casefold(), -1) for word in lattice.symbols])

    def _given(self, lattice: Lattice, frames: int) -> NDArray:
        times = np.rint(required_times(lattice) * self.frame_rate).astype(np.int64)
        starts = times[lattice.sources].clip(0, max(frames - 1, 0))
        ends = np.maximum(times[lattice.targets], starts + 1).clip(max=frames)
        words = self.numbers(lattice)[lattice.labels]
        return np.stack([words, starts, ends])[:, words >= 0]

    def _searched(
        self, graph: DecodingGraph, emissions: Tensor, rule: DecisionRule
    ) -> tuple[NDArray, SearchStatus]:
        from asrstruct.search.beam_search import search

        # Beams are in the language model's units, but a low weight on it must not narrow them.
        widening = max(1 / rule.lm_weight, 1.0)
        found = search(
            graph,
            emissions.float().numpy(),
            scale=rule.scale / rule.lm_weight,
            penalty=rule.penalty / rule.lm_weight,
            beam=self.settings.beam * widening,
            lattice_beam=self.settings.lattice_beam * widening,
            max_active=self.settings.max_active,
        )
        status = SearchStatus.WIDENED * bool(found.widened) | SearchStatus.NARROWED * found.narrowed
        status |= SearchStatus.FAILED * (not found.reached_final)
        return np.stack([found.words, found.starts, found.ends]), SearchStatus(status)

    def _aligned(self, emissions: Tensor, rule: DecisionRule, transcript: NDArray) -> NDArray:
        """The likely segments of the reference, out of all that it could have."""
        words, ranks = np.unique(transcript, return_inverse=True)
        units = torch.tensor([*words, len(self.inventory.words)])
        hmms, frames = select_units(self.inventory.topology(CPU), units)[0], len(emissions)
        lm = emissions.new_zeros(len(units), len(units))
        space = DenseSpace.over(torch.tensor([frames]), frames, self.longest, lm, [ranks.tolist()])
        space = apply_rule(space, space.likelihoods(emissions[None], hmms), rule)
        _, start, extent, unit = reference_segments(space, **vars(self.pruning))
        return torch.stack([units[unit], start, start + extent + 1]).numpy()

    def _scored(self, proposed: NDArray, emissions: Tensor, rule: DecisionRule) -> ScoredSegments:
        frames, silence = len(emissions), len(self.inventory.words)
        moves = np.arange(-self.settings.shift, self.settings.shift + 1)
        for axis in (1, 2):
            proposed = proposed[:, distinct_rows(*proposed)[0]].repeat(len(moves), 1)
            proposed[axis] += np.resize(moves, proposed.shape[1])
        proposed = proposed[:, distinct_rows(*proposed[[1, 0, 2]])[0]]
        words, starts, ends = proposed
        proposed = proposed[:, (starts >= 0) & (starts < ends) & (ends <= frames)]
        pauses = np.stack([np.full(frames, silence), np.arange(frames), np.arange(frames) + 1])
        unit, start, end = torch.from_numpy(np.concatenate([proposed, pauses], 1))
        segments = Segments(torch.zeros_like(unit), start, end - start - 1, unit)
        hmms, lengths = self.inventory.topology(CPU), torch.tensor([frames])
        likelihoods = sparse_scores(emissions[None], hmms, lengths, segments, self.settings.method)
        scores, gaps = np.split(rule.scale * likelihoods.double().numpy(), [proposed.shape[1]])
        words, starts, ends = (column[scores > -np.inf] for column in proposed)
        return ScoredSegments(words, starts, ends, scores[scores > -np.inf] - rule.penalty, gaps)

    def _arcs(
        self,
        grammar: Grammar,
        emissions: Tensor,
        rule: DecisionRule,
        transcript: Sequence[int] | None,
        given: Lattice | None,
    ) -> tuple[list[Arcs], SearchStatus]:
        """The graph and, with a transcript, the reference's graph."""
        if given is not None:
            proposed, status = self._given(given, len(emissions)), SearchStatus.NONE
        else:
            assert grammar.graph is not None
            proposed, status = self._searched(grammar.graph, emissions, rule)
        search = (grammar.lm, rule.lm_weight, Limits(**vars(self.pruning)))
        graphs = [expand(self._scored(proposed, emissions, rule), *search)]
        if transcript is not None:
            words = np.array(transcript, np.int64)
            spoken = proposed[:, np.isin(proposed[0], words)]
            if len(words) and len(emissions) and self.settings.align_references:
                spoken = np.concatenate([spoken, self._aligned(emissions, rule, words)], 1)
            reference, merged = expand_reference(
                self._scored(spoken, emissions, rule), *search, words
            )
            graphs = [Arcs.join([graphs[0], merged]), reference]
        if self.settings.arcs == "phones":
            phones, lexicon = self.phones
            cutting = (emissions.double().numpy(), phones.topology(CPU), lexicon)
            graphs = [cut_into_phones(arcs, *cutting, self.settings.shift) for arcs in graphs]
        return graphs, status

    @torch.no_grad()
    def lattices(
        self,
        grammars: Sequence[Grammar],
        emissions: Iterable[Tensor],
        lengths: Tensor,
        rule: DecisionRule,
        transcripts: Sequence[Sequence[int]] | None = None,
        given: Sequence[Lattice] | None = None,
    ) -> tuple[SegmentLattice, list[SearchStatus]]:
        """A batch's lattices, on the CPU. Each utterance has its own entry of ``grammars``.

        An utterance's ``emissions`` (frames or more, pdfs) are not asked for until its turn.
        With ``transcripts``, each holds its reference too, wherever the frames can fit it.
        """
        absent, found = [None] * len(lengths), []
        rows = (grammars, emissions, lengths, transcripts or absent, given or absent)
        for grammar, frames, length, transcript, lattice in zip(*rows, strict=True):
            found.append(self._arcs(grammar, frames[:length].detach(), rule, transcript, lattice))
        graphs, *references = zip(*(arcs for arcs, _ in found), strict=True)
        reference, num_units = references[0] if references else None, len(self.units.words) + 1
        drawn = assemble(graphs, reference, lengths, num_units, self.settings.arcs == "phones")
        drawn = replace(drawn, lm=drawn.lm.to(frames), method=self.settings.method)
        return drawn, [status for _, status in found]
