"""From features to the hypotheses that a head chooses among."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from asrstruct.acoustic.inventory import Spellings
from asrstruct.acoustic.triphones import TriphoneInventory
from asrstruct.errors import InputError
from asrstruct.formats.word_lattice import Lattice
from asrstruct.lattice.contexts import with_contexts
from asrstruct.lattice.phone_graph import PhoneGraph, PhoneLexicon
from asrstruct.lattice.pruning import as_lattice, prune
from asrstruct.lattice.second_order_space import SecondOrderSpace
from asrstruct.scorespace.evidence import SEARCH, Evidence, StandIns, relative_emissions
from asrstruct.scorespace.feature import Basis
from asrstruct.scorespace.lattice_posteriors import segment_posteriors
from asrstruct.search.first_pass import FirstPass, Grammar, Trouble
from asrstruct.search.rule_scores import apply_rule
from asrstruct.search.settings import Pruning
from asrstruct.segmental.dense_space import DenseSpace

_MOST_SEGMENTS = 1 << 29
Transcripts = Sequence[Sequence[int]]


def _across_words(evidence: Evidence, basis: Basis, pruning: Pruning) -> Evidence:
    """The evidence with each segment split by its neighbours, if any model cares for those."""
    if basis.edges is None:
        return evidence
    with torch.no_grad():
        likelihoods = evidence.likelihoods(basis.base)
    weighted = apply_rule(evidence.space, likelihoods, basis.rules[basis.base])
    lattice, origins = with_contexts(as_lattice(weighted), basis.edges, pruning.beam)
    evidence = replace(evidence, space=replace(lattice, pair_scores=0.0), known={})
    if not isinstance(basis.models[basis.base].inventory, TriphoneInventory):
        evidence.remember(basis.base, "likelihoods", lambda: likelihoods[origins])
    return evidence


@dataclass(frozen=True)
class AllSegmentations:
    """Every segmentation or, with ``pruning``, those that the base HMM finds likely.

    ``lm`` is one bigram matrix, or one for each utterance. ``spellings`` are to align phones.
    """

    lm: Tensor
    pruning: Pruning | None
    spellings: Spellings | None = field(default=None, kw_only=True)

    def gather(
        self,
        basis: Basis,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        transcripts: Transcripts | None = None,
        stand_ins: StandIns | None = None,
    ) -> Evidence:
        frames, longest = features[basis.base].shape[1], basis.durations.longest
        if frames > (most := _MOST_SEGMENTS // (longest * basis.num_units)):
            raise InputError(
                f"{frames} frames are too many to search at once; this model takes up to "
                f"{most}. Cut the recording into utterances"
            )
        dense = DenseSpace.over(lengths, frames, longest, self.lm.to(lengths.device), transcripts)
        evidence = Evidence(dense, features, basis.models, stand_ins or {})
        if self.pruning is None:
            return evidence
        with torch.no_grad():
            likelihoods = evidence.likelihoods(basis.base)
        weighted = apply_rule(dense, likelihoods, basis.rules[basis.base])
        lattice = prune(weighted, **vars(self.pruning))
        evidence = replace(evidence, space=lattice, known={})
        evidence.remember(basis.base, "likelihoods", lambda: likelihoods[tuple(lattice.segments)])
        return _across_words(evidence, basis, self.pruning)


@dataclass(frozen=True)
class AllPhoneSegmentations(AllSegmentations):
    """The second-order space: the units are the phones in which ``lexicon`` spells ``words``."""

    lexicon: PhoneLexicon
    words: Sequence[str]

    @cached_property
    def _loop(self) -> PhoneGraph:
        return PhoneGraph.of(self.lexicon)

    def gather(
        self,
        basis: Basis,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        transcripts: Transcripts | None = None,
        stand_ins: StandIns | None = None,
    ) -> Evidence:
        lm, means = self.lm.to(lengths.device), basis.durations.moments[0]
        phones = AllSegmentations(lm.new_zeros(basis.num_units, basis.num_units), None)
        evidence = phones.gather(basis, features, lengths, transcripts, stand_ins)
        assert isinstance(evidence.space, DenseSpace)
        evidence.space = SecondOrderSpace.of(evidence.space, lm, self.lexicon, self._loop, means)
        return evidence


@dataclass(frozen=True)
class FirstPassLattices:
    """The lattices of a first pass, with a grammar, and maybe a lattice, for each utterance."""

    first_pass: FirstPass
    grammars: Sequence[Grammar]
    given: Sequence[Lattice] | None = None

    def gather(
        self,
        basis: Basis,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        transcripts: Transcripts | None = None,
        stand_ins: StandIns | None = None,
    ) -> Evidence:
        base, stand_ins = basis.base, stand_ins or {}
        models = stand_ins.get(base, [basis.models[base]])
        emissions = relative_emissions(models, features[base], lengths)
        lattice, troubles = self.first_pass.lattices(
            self.grammars, emissions, lengths, basis.rules[base], transcripts, self.given
        )
        evidence = Evidence(lattice, features, basis.models, stand_ins, {}, {base: emissions})
        evidence = _across_words(evidence, basis, self.first_pass.pruning)
        evidence.remember(SEARCH, "troubles", lambda: lengths.new_tensor(troubles))
        if self.given is not None and not lattice.phone_arcs:
            posteriors = segment_posteriors(as_lattice(evidence.space), self.given, self.first_pass)
            evidence.remember(SEARCH, "posteriors", lambda: posteriors)
        return evidence


Hypotheses = AllSegmentations | FirstPassLattices


def recognised_words(hypotheses: Hypotheses, basis: Basis) -> Sequence[str]:
    """What the hypotheses are made of. They are ``basis.words``, unless those are phones."""
    if isinstance(hypotheses, FirstPassLattices):
        return hypotheses.first_pass.inventory.words
    return hypotheses.words if isinstance(hypotheses, AllPhoneSegmentations) else basis.words


def troubles_of(evidence: Evidence) -> list[tuple[int, str]]:
    """(utterance, the lower-case name of a ``Trouble``) for each that the first pass had."""
    flags = evidence.known.get(f"{SEARCH}/troubles")
    return [
        (utterance, name.lower())
        for utterance, own in enumerate([] if flags is None else flags.tolist())
        for name, trouble in Trouble.__members__.items()
        if own & trouble
    ]
