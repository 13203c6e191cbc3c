"""The searchers of ``conf/space``, and the second-order one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.acoustic.model import AcousticModel
from asrstruct.errors import InputError
from asrstruct.io.schema import checked, fits
from asrstruct.io.tensor_file import under
from asrstruct.kernels.transfers import CPU, moved, resident, start_download
from asrstruct.lattice.lattice import Lattice
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.evidence import SEARCH, Evidence, HeldOutModels, relative_emissions
from asrstruct.scorespace.features.lattice_posteriors import segment_posteriors
from asrstruct.search.decision_rule import apply_rule
from asrstruct.search.first_pass import WORST_LIKELIHOOD, FirstPass, Grammar, SearchStatus
from asrstruct.search.open_vocabulary import NewWordCosts
from asrstruct.search.settings import FirstPassSettings, Pruning
from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.phone_graph import PhoneGraph, PhoneLexicon
from asrstruct.spaces.pruning import as_lattice, prune
from asrstruct.spaces.second_order import SecondOrderSpace
from asrstruct.system.new_words import hotword_list, with_new_words
from asrstruct.system.searcher import Searcher, Transcripts, across_words
from asrstruct.system.validation import check_first_pass, checked_automaton
from asrstruct.text.hotwords import Hotword

_MOST_SEGMENTS = 1 << 29
_QUEUED_PARTS = 4


def most_frames(longest: int, units: int) -> int:
    """How many can be searched whole, for so many units that last up to ``longest`` frames."""
    return _MOST_SEGMENTS // (longest * units)


def _queued_emissions(
    models: Sequence[AcousticModel], features: Tensor, lengths: Tensor
) -> tuple[Tensor, Iterator[Tensor]]:
    """A batch's ``relative_emissions``, and each utterance's on the CPU as they arrive there.

    A GPU is given the batch in parts, so that it works on the later while the first is searched.
    """
    size = -(-len(lengths) // _QUEUED_PARTS) if features.is_cuda else len(lengths)
    parts, arrivals = [], []
    for rows in (slice(first, first + size) for first in range(0, len(lengths), size)):
        own = models[rows] if len(models) > 1 else models
        parts.append(relative_emissions(own, features[rows], lengths[rows]))
        arrivals.append(start_download(parts[-1].detach()))
    whole = torch.cat(parts) if len(parts) > 1 else parts[0]
    return whole, (row for arrived in arrivals for row in arrived())


@dataclass(frozen=True)
class AllSegmentations(Searcher):
    """Every segmentation or, with ``pruning``, those that the base HMM finds likely.

    ``lm`` is one bigram matrix, or one for each utterance. ``pronunciations`` are to align phones.
    """

    lm: Tensor
    pruning: Pruning | None
    pronunciations: WordPronunciations | None = field(default=None, kw_only=True)

    @property
    def is_dense(self) -> bool:  # type: ignore[override]
        return self.pruning is None

    def word_pronunciations(self) -> WordPronunciations | None:
        return self.pronunciations

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        pruning = self.pruning and asdict(self.pruning)
        return {"pruning": pruning, "spellings": self.pronunciations}, {"lm": self.lm}

    def search(
        self,
        basis: Basis,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        transcripts: Transcripts | None = None,
        held_out_models: HeldOutModels | None = None,
    ) -> Evidence:
        frames, longest = features[basis.base].shape[1], basis.durations.longest
        if frames > (most := most_frames(longest, basis.num_units)):
            raise InputError(
                f"{frames} frames are too many to search at once; this model takes up to "
                f"{most}. Cut the recording into utterances"
            )
        lm = resident(self.lm, lengths.device)
        dense = DenseSpace.over(lengths, frames, longest, lm, transcripts)
        evidence = Evidence(dense, features, basis.models, held_out_models or {})
        if self.pruning is None:
            return evidence
        with torch.no_grad():
            likelihoods = evidence.likelihoods(basis.base)
        weighted = apply_rule(dense, likelihoods, basis.rules[basis.base])
        lattice = prune(weighted, **vars(self.pruning))
        evidence = replace(evidence, space=lattice, known={})
        evidence.remember(basis.base, "likelihoods", lambda: likelihoods[tuple(lattice.segments)])
        return across_words(evidence, basis, self.pruning)


@dataclass(frozen=True)
class AllPhoneSegmentations(AllSegmentations):
    """The second-order space: the units are the phones in which ``lexicon`` spells ``words``."""

    lexicon: PhoneLexicon
    words: Sequence[str]

    @cached_property
    def _loop(self) -> PhoneGraph:
        return PhoneGraph.of(self.lexicon)

    def vocabulary(self, basis: Basis) -> Sequence[str]:
        return self.words

    def why_not_adaptable(self) -> str | None:
        return "a second-order search cannot be adapted"

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        entries, tensors = super().describe()
        return entries | {"phones": {"lexicon": self.lexicon, "words": self.words}}, tensors

    def search(
        self,
        basis: Basis,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        transcripts: Transcripts | None = None,
        held_out_models: HeldOutModels | None = None,
    ) -> Evidence:
        lm, means = resident(self.lm, lengths.device), basis.durations.moments[0]
        phones = AllSegmentations(lm.new_zeros(basis.num_units, basis.num_units), None)
        evidence = phones.search(basis, features, lengths, transcripts, held_out_models)
        assert isinstance(evidence.space, DenseSpace)
        evidence.space = SecondOrderSpace.of(evidence.space, lm, self.lexicon, self._loop, means)
        return evidence


@dataclass(frozen=True)
class FirstPassLattices(Searcher):
    """The lattices of a first pass, with a grammar for each utterance or one for all, and maybe
    another recogniser's lattice for each."""

    first_pass: FirstPass
    grammars: Sequence[Grammar]
    given: Sequence[Lattice] | None = field(default=None, kw_only=True)

    def vocabulary(self, basis: Basis) -> Sequence[str]:
        return self.first_pass.inventory.words

    def word_pronunciations(self) -> WordPronunciations | None:
        return self.first_pass.pronunciations

    def inventory(self, model: AcousticModel) -> Inventory:
        has_phone_arcs = self.first_pass.settings.arcs == "phones"
        return self.first_pass.inventory if has_phone_arcs else model.inventory

    def spells(self, word: str) -> bool:
        return bool(self.first_pass.costs and self.first_pass.spell(word))

    def with_lattice(self, given: Lattice | None) -> Searcher:
        if given is None and self.grammars[0].graph is None and self.first_pass.costs is None:
            raise InputError("this model was trained on imported lattices, and needs one for it")
        return replace(self, given=None if given is None else [given])

    def with_hotwords(self, basis: Basis, hotwords: Sequence[Hotword]) -> Searcher:
        listed = hotword_list(self.first_pass, basis.models, hotwords)
        return replace(self, first_pass=self.first_pass.changed(hotwords=listed))

    def why_not_adaptable(self) -> str | None:
        has_graph = self.grammars[0].graph is not None
        return None if has_graph else "has no first pass of its own, so it cannot be adapted"

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        first_pass, ((lm, graph, _),) = self.first_pass, self.grammars
        entry = {
            "settings": asdict(first_pass.settings),
            "words": asdict(first_pass.inventory) if first_pass.settings.arcs == "phones" else None,
            "spellings": first_pass.pronunciations,
            "longest": first_pass.longest,
            "has_graph": graph is not None,
        }
        if first_pass.costs is not None:
            entry["new_word_costs"] = asdict(first_pass.costs)
        tensors = {f"ngram.{name}": torch.tensor(array) for name, array in lm._asdict().items()}
        return {"pruning": asdict(first_pass.pruning), "first_pass": entry}, tensors

    def save(self, folder: Path) -> None:
        if (graph := self.grammars[0].graph) is not None:
            graph.save(folder)

    def search(
        self,
        basis: Basis,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        transcripts: Transcripts | None = None,
        held_out_models: HeldOutModels | None = None,
    ) -> Evidence:
        base, held_out_models = basis.base, held_out_models or {}
        models = held_out_models.get(base, [basis.models[base]])
        counts = moved(lengths, CPU)
        emissions, arriving = _queued_emissions(models, features[base], lengths)
        grammars = [*self.grammars] * (len(lengths) if len(self.grammars) == 1 else 1)
        lattice, statuses = self.first_pass.lattices(
            grammars, arriving, counts, basis.rules[base], transcripts, self.given
        )
        if lengths.is_cuda and lattice.method == "auto":  # The choice rests on a CPU's costs.
            lattice = replace(lattice, method="recursion")
        lattice, troubles = (
            lattice.to(lengths.device),
            moved(torch.tensor(statuses), lengths.device),
        )
        evidence = Evidence(lattice, features, basis.models, held_out_models, {}, {base: emissions})
        evidence = with_new_words(evidence, self.first_pass)
        evidence = across_words(evidence, basis, self.first_pass.pruning)
        if self.given is None and grammars[0].graph is None:  # Greedy words must all stay.
            likelihoods = evidence.likelihoods(base).clamp(min=WORST_LIKELIHOOD)
            evidence.known[f"{base}/likelihoods"] = likelihoods
        evidence.remember(SEARCH, "troubles", lambda: troubles)
        if self.given is not None and not lattice.phone_arcs:
            posteriors = segment_posteriors(as_lattice(evidence.space), self.given, self.first_pass)
            evidence.remember(SEARCH, "posteriors", lambda: posteriors)
        return evidence


def restore_searcher(
    folder: Path, saved: Mapping[str, Any], tensors: Mapping[str, Tensor], basis: Basis
) -> Searcher:
    """The one of ours that gave this description."""
    pruning = None if saved["pruning"] is None else checked(Pruning, saved["pruning"])
    if (entry := saved.get("phones")) is not None:
        size, phones = len(entry["words"]) + 1, {*range(len(basis.words))}
        # Compiled code follows these indices unchecked.
        if (
            len(lexicon := entry["lexicon"]) != size - 1
            or not fits(lexicon, list[list[list[int]]])
            or not all(v and {*v} <= phones for variants in lexicon for v in variants)
            or len(basis.durations.moments[0]) != basis.num_units
        ):
            raise ValueError("the lexicon does not fit the phones")
        return AllPhoneSegmentations(tensors["lm"].view(size, size), None, **entry)
    if (entry := saved.get("first_pass")) is None:
        lm = tensors["lm"].view(basis.num_units, basis.num_units)
        return AllSegmentations(lm, pruning, pronunciations=saved.get("spellings"))
    if pruning is None:
        raise ValueError("a first pass needs its pruning")
    base, graph = basis.models[basis.base], None
    words = checked(type(base.inventory), entry["words"]) if entry["words"] else base.inventory
    settings, rate = checked(FirstPassSettings, entry["settings"]), base.front_end.frame_rate
    settings = replace(settings, add_references=True)  # so that any criterion can adapt it
    costs = entry.get("new_word_costs") and checked(NewWordCosts, entry["new_word_costs"])
    rest = (entry["spellings"], entry["longest"], rate, base.front_end.tokens, costs or None)
    first_pass = FirstPass(settings, pruning, words, *rest)
    if entry["has_graph"]:
        from asrstruct.search.graph import DecodingGraph

        graph = DecodingGraph.load(folder)
    ngrams = checked_automaton(under("ngram.", tensors), len(words.words))
    check_first_pass(first_pass, graph, base.inventory)
    return FirstPassLattices(first_pass, [Grammar(ngrams, graph)])


def search_statuses(evidence: Evidence) -> list[tuple[int, str]]:
    """(utterance, the lower-case name of a ``SearchStatus``) for each that the first pass had."""
    flags = evidence.known.get(f"{SEARCH}/troubles")
    return [
        (utterance, name.lower())
        for utterance, bits in enumerate([] if flags is None else flags.tolist())
        for name, status in SearchStatus.__members__.items()
        if bits & status
    ]
