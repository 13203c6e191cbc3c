"""From emissions to lattices, for vocabularies too large to score on every segment.

A beam search, or another recogniser's lattice, only proposes word segments. Their likelihoods are
then summed over all state paths, and they are joined under the exact n-gram model. Words that a
model spells, and hotwords, are further proposals, so neither needs a place in the graph.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntFlag
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.kernels.cpu.ngram import NgramAutomaton
from asrstruct.kernels.structures import Segments, Topology
from asrstruct.kernels.transfers import CPU
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.posteriors import required_times
from asrstruct.search.decision_rule import apply_rule
from asrstruct.search.further_words import Entry, FurtherWords, HotwordList, with_numbers
from asrstruct.search.letter_search import LetterSearch
from asrstruct.search.open_vocabulary import NewWordCosts, SpelledWord, spelled_words
from asrstruct.search.settings import DecisionRule, FirstPassSettings, Pruning
from asrstruct.search.spelling import Speller
from asrstruct.search.spotting import spot
from asrstruct.segmental.sparse import sparse_scores
from asrstruct.spaces.assembly import Arcs, assemble
from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.expansion import Limits, ScoredSegments, expand, expand_reference, unigrams
from asrstruct.spaces.new_words import NewWord, merged, renumbered
from asrstruct.spaces.phone_arcs import cut_into_phones
from asrstruct.spaces.pruning import reference_segments
from asrstruct.spaces.segment_lattice import SegmentLattice
from asrstruct.text.case import caseless
from asrstruct.text.ctc_tokens import CtcTokens

if TYPE_CHECKING:
    from asrstruct.search.graph import DecodingGraph

WORST_LIKELIHOOD = -1e3
"""That of a greedy word that its HMM does not fit, as when the frames end before its delimiter."""


class SearchStatus(IntFlag):
    """What went less than well with an utterance."""

    NONE = 0
    WIDENED = 1
    FAILED = 2
    NARROWED = 4


class Grammar(NamedTuple):
    """The model that scores lattices, and the graph that proposes words, unless lattices do.

    It is to be searched as if the vocabulary lacked the words ``unknown``.
    """

    lm: NgramAutomaton
    graph: DecodingGraph | None
    unknown: frozenset[int] = frozenset()


@dataclass(frozen=True)
class FirstPass:
    """``inventory`` has words as its units. ``longest`` bounds the frames of a reference's word.

    With ``costs``, the vocabulary is open to any word that the CTC model's ``tokens`` spell or,
    without those, the letters of its ``pronunciations``. With neither a graph nor a lattice, a CTC
    model's only hypothesis is then the greedy one.
    """

    settings: FirstPassSettings
    pruning: Pruning
    inventory: Inventory
    pronunciations: WordPronunciations
    longest: int
    frame_rate: float
    tokens: CtcTokens | None = None
    costs: NewWordCosts | None = None
    hotwords: HotwordList | None = None
    other_spellers: dict[str, Speller] = field(default_factory=dict, compare=False)

    def changed(self, **changes: Any) -> FirstPass:
        """With other ``costs`` or ``hotwords``, and all that it has worked out about its words."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    @cached_property
    def phones(self) -> tuple[Inventory, list[list[list[int]]]]:
        return self.inventory.phones(self.pronunciations)

    @property
    def units(self) -> Inventory:
        """What the lattices' segments are of."""
        return self.phones[0] if self.settings.arcs == "phones" else self.inventory

    @cached_property
    def word_numbers(self) -> dict[str, int]:
        """By the words' folded forms."""
        return {caseless(word): number for number, word in enumerate(self.inventory.words)}

    @cached_property
    def phone_numbers(self) -> dict[str, int]:
        """As ``Ties`` has them."""
        names = {phone for variants in self.pronunciations.values() for phone in variants[0]}
        return {name: number for number, name in enumerate(sorted(names))}

    @cached_property
    def speller(self) -> Speller:
        return Speller(self.inventory, self.pronunciations, self.tokens)

    @cached_property
    def _case(self) -> Callable[[str], str]:
        text = "".join(word for word in self.inventory.words if word[0] not in "<[!+{")
        return next((case for case in (str.lower, str.upper) if case(text) == text), str)

    def in_its_case(self, word: str) -> str:
        """That of the vocabulary, if all its words have the same."""
        return self._case(word)

    def spell(self, word: str) -> Sequence[Sequence[str]]:
        """The ways to say a word of an open vocabulary, maybe none."""
        return self.tokens.spell(word) if self.tokens else self.speller.pronounce([word])[0]

    def _letter_search(self, unknown: frozenset[int]) -> LetterSearch:
        searches = self._letter_searches
        if unknown not in searches:
            searches[unknown] = LetterSearch(self.speller, unknown)
        return searches[unknown]

    @cached_property
    def _letter_searches(self) -> dict[frozenset[int], LetterSearch]:
        return {}

    def plus(self, new: Sequence[NewWord]) -> Inventory:
        """The inventory with these words after its own."""
        words, variants = [x.word for x in new], [x.variants for x in new]
        return self.speller.extended(words, variants) if new else self.inventory

    @cached_property
    def _phone_units(self) -> dict[tuple[str, tuple[int, ...]], int]:
        units = zip(self.phones[0].words, self.phones[0].chains, strict=True)
        return {(name, tuple(chains[0])): unit for unit, (name, chains) in enumerate(units)}

    def in_phones(self, new: Sequence[NewWord]) -> list[list[list[int]]]:
        """Each word's pronunciations in the units of ``phones``, where there are such units."""
        if not new:
            return []
        own, lexicon = self.plus(new).parts[1].phones({x.word: x.variants for x in new})
        keys = zip(own.words, own.chains, strict=True)
        units = [self._phone_units.get((name, tuple(chains[0])), -1) for name, chains in keys]
        ways = ([[units[phone] for phone in way] for way in entry] for entry in lexicon)
        return [[way for way in entry if min(way) >= 0] for entry in ways]

    def numbers(self, lattice: Lattice) -> NDArray:
        """The word of each of a lattice's symbols; -1 for those outside the vocabulary."""
        return np.array([self.word_numbers.get(caseless(word), -1) for word in lattice.symbols])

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

    def _spelled(
        self,
        further: FurtherWords,
        grammar: Grammar,
        emissions: Tensor,
        rule: DecisionRule,
        transcript: Sequence[int | str],
        greedy: bool,
    ) -> tuple[NDArray, list[int]]:
        """The proposals of an open vocabulary, and the transcript with its new words numbered."""
        assert self.costs is not None
        unknown, search = grammar.unknown, None
        ways, numbers = dict[str, list[Sequence[str]]](), dict[str, int]()
        said = [w if isinstance(w, str) else self.inventory.words[w] for w in transcript]
        if self.tokens is None:
            search, frames = self._letter_search(unknown), emissions.float().numpy()
            found = search(frames, grammar.lm.log_probs, rule, self.costs, self.frame_rate)
        else:
            found = spelled_words(emissions.float().numpy(), self.tokens, greedy)
        keys = [caseless(word) for word in (*said, *(x.word for x in found))]
        names: dict[str, str] = {}
        every: list[str | SpelledWord] = [*said, *found]
        for key, word in zip(keys, every, strict=True):
            if (number := self.word_numbers.get(key, -1)) >= 0 and number not in unknown:
                numbers[key] = number
            elif isinstance(word, str):
                names[key], own = word, self.pronunciations.get(word)
                ways.setdefault(key, []).extend(own or self.spell(word))
            else:
                names.setdefault(key, word.word.lower() if self._shouts else word.word)
                ways.setdefault(key, []).append(word.tokens)
        for key, name in names.items():
            surprisal = search.model.surprisal(ways[key][0]) if search else 0.0
            new = NewWord.of(self.in_its_case(name), ways[key], surprisal=surprisal)
            numbers[key] = further.add([Entry(new, self.costs.log_prob(new))])
        rows = [(numbers[caseless(x.word)], x.start, x.end) for x in found]
        return np.array(rows, np.int64).reshape(-1, 3).T, [numbers[k] for k in keys[: len(said)]]

    @cached_property
    def _shouts(self) -> bool:
        return self.tokens is not None and "".join(self.tokens.outputs).isupper()

    def _spotted(
        self,
        further: FurtherWords,
        lm: NgramAutomaton,
        others: ScoredSegments,
        emissions: Tensor,
        rule: DecisionRule,
    ) -> NDArray:
        """The proposals of the hotwords that fit somewhere among the ``others``."""
        listed = self.hotwords
        assert listed is not None
        weights = others.scores + rule.lm_weight * unigrams(lm, further.extra(), others.words)
        own = rule.lm_weight * listed.log_probs(lm) - rule.penalty * np.diff(listed.phrases)
        around = (rule.scale, others._replace(scores=weights), self.pruning.beam)
        found = spot(listed.hmms, listed.phrases, own, emissions.double().numpy(), *around)
        phrases, shifts = listed.phrases.searchsorted(found[0], "right") - 1, {}
        for phrase in np.unique(phrases).tolist():
            first, end = listed.phrases[phrase : phrase + 2]
            shifts[phrase] = further.add(listed.entries[first:end]) - first
        found[0] += np.array([shifts[phrase] for phrase in phrases.tolist()], np.int64)
        return found

    def _hmms(self, further: FurtherWords, words: NDArray) -> tuple[Topology, Tensor]:
        """Those of these known or further words and, last, of silence; and each word's."""
        entries = np.unique(words[words >= further.known]) - further.known
        new, numbers = further.units(entries)
        units = np.append(renumbered(words, further.known, numbers), numbers[-1])
        distinct, ranks = torch.from_numpy(units).unique(return_inverse=True)
        return self.plus(new).selected(distinct), ranks[:-1]

    def _aligned(
        self, further: FurtherWords, emissions: Tensor, rule: DecisionRule, transcript: NDArray
    ) -> NDArray:
        """The likely segments of the reference, out of all that it could have."""
        (hmms, ranks), frames = self._hmms(further, transcript), len(emissions)
        words = torch.full((len(hmms.offsets) - 1,), further.known + len(further.entries))
        words[ranks] = torch.from_numpy(transcript)
        lm = emissions.new_zeros(len(words), len(words))
        space = DenseSpace.over(torch.tensor([frames]), frames, self.longest, lm, [ranks.tolist()])
        space = apply_rule(space, space.likelihoods(emissions[None], hmms), rule)
        _, start, extent, unit = reference_segments(space, **vars(self.pruning))
        return torch.stack([words[unit], start, start + extent + 1]).numpy()

    def _scored(
        self,
        further: FurtherWords,
        proposed: NDArray,
        emissions: Tensor,
        rule: DecisionRule,
        greedy: NDArray | None = None,
    ) -> ScoredSegments:
        """The frames ``greedy`` start words that must stay."""
        frames, moves = len(emissions), np.arange(-self.settings.shift, self.settings.shift + 1)
        for axis in (1, 2):
            proposed = proposed[:, distinct_rows(*proposed)[0]].repeat(len(moves), 1)
            proposed[axis] += np.resize(moves, proposed.shape[1])
        proposed = proposed[:, distinct_rows(*proposed[[1, 0, 2]])[0]]
        words, starts, ends = proposed
        proposed = proposed[:, (starts >= 0) & (starts < ends) & (ends <= frames)]
        hmms, units = self.inventory.topology(CPU), proposed[0]
        if further.entries:
            hmms, ranks = self._hmms(further, units)
            units = ranks.numpy()
        silence, times = len(hmms.offsets) - 2, np.arange(frames)
        pauses = np.stack([np.full(frames, silence), times, times + 1])
        unit, start, end = torch.from_numpy(np.hstack([np.vstack([units, proposed[1:]]), pauses]))
        segments = Segments(torch.zeros_like(unit), start, end - start - 1, unit)
        lengths = torch.tensor([frames])
        likelihoods = sparse_scores(emissions[None], hmms, lengths, segments, self.settings.method)
        scores, gaps = np.split(rule.scale * likelihoods.double().numpy(), [proposed.shape[1]])
        if greedy is not None:
            scores, gaps[greedy] = scores.clip(min=rule.scale * WORST_LIKELIHOOD), -np.inf
        scores += rule.lm_weight * further.bonuses(proposed[0])
        words, starts, ends = (column[scores > -np.inf] for column in proposed)
        return ScoredSegments(words, starts, ends, scores[scores > -np.inf] - rule.penalty, gaps)

    def _arcs(
        self,
        grammar: Grammar,
        emissions: Tensor,
        rule: DecisionRule,
        transcript: Sequence[int | str] | None,
        given: Lattice | None,
    ) -> tuple[list[Arcs], list[NewWord], SearchStatus]:
        """The graph and, with a transcript, the reference's graph; and their new words."""
        further, status = FurtherWords(len(self.inventory.words)), SearchStatus.NONE
        proposed, said, greedy = np.zeros((3, 0), np.int64), transcript or (), None
        if given is not None:
            proposed = self._given(given, len(emissions))
        elif grammar.graph is not None:
            proposed, status = self._searched(grammar.graph, emissions, rule)
        if self.costs is not None:
            is_greedy = given is None and grammar.graph is None
            spelled, said = self._spelled(further, grammar, emissions, rule, said, is_greedy)
            proposed, greedy = np.hstack([proposed, spelled]), spelled[1] if is_greedy else None
        scored = self._scored(further, proposed, emissions, rule, greedy)
        if self.hotwords is not None and transcript is None:
            spotted = self._spotted(further, grammar.lm, scored, emissions, rule)
            if spotted.size:
                scored = self._scored(
                    further, np.hstack([proposed, spotted]), emissions, rule, greedy
                )
        search = (grammar.lm, rule.lm_weight, Limits(**vars(self.pruning)), further.extra())
        graphs = [expand(scored, *search)]
        if transcript is not None:
            words = np.array(said, np.int64)
            spoken = proposed[:, np.isin(proposed[0], words)]
            if len(words) and len(emissions) and self.settings.align_references:
                spoken = np.hstack([spoken, self._aligned(further, emissions, rule, words)])
            scored = self._scored(further, spoken, emissions, rule)
            reference, within = expand_reference(scored, *search, words)
            added = [within] if self.settings.add_references else []
            graphs = [Arcs.join([*graphs, *added]), reference]
        graphs, new = further.finished(graphs)
        if self.settings.arcs == "phones":
            phones, lexicon = self.phones
            lexicon = lexicon + self.in_phones(new) if new else lexicon
            cutting = (emissions.double().numpy(), phones.topology(CPU), lexicon)
            graphs = [cut_into_phones(arcs, *cutting, self.settings.shift) for arcs in graphs]
        return graphs, new, status

    @torch.no_grad()
    def lattices(
        self,
        grammars: Sequence[Grammar],
        emissions: Iterable[Tensor],
        lengths: Tensor,
        rule: DecisionRule,
        transcripts: Sequence[Sequence[int | str]] | None = None,
        given: Sequence[Lattice] | None = None,
    ) -> tuple[SegmentLattice, list[SearchStatus]]:
        """A batch's lattices, on the CPU. Each utterance has its own entry of ``grammars``.

        An utterance's ``emissions`` (frames or more, pdfs) are not asked for until its turn.
        With ``transcripts``, each holds its reference too, wherever the frames can fit it. Under
        an open vocabulary, a transcript may give a new word by its spelling.
        """
        absent, found = [None] * len(lengths), []
        rows = (grammars, emissions, lengths, transcripts or absent, given or absent)
        for grammar, frames, length, transcript, lattice in zip(*rows, strict=True):
            found.append(self._arcs(grammar, frames[:length].detach(), rule, transcript, lattice))
        known, in_phones = len(self.inventory.words), self.settings.arcs == "phones"
        parts, lists, statuses = zip(*found, strict=True)
        new, tables = merged(lists, known)
        if new:
            pairs = zip(parts, tables, strict=True)
            parts = tuple(
                [with_numbers(x, known, own, in_phones) for x in part] for part, own in pairs
            )
        graphs, *references = zip(*parts, strict=True)
        num_units = len(self.units.words) + 1 + len(new) * (not in_phones)
        drawn = assemble(
            graphs, references[0] if references else None, lengths, num_units, in_phones
        )
        drawn = replace(drawn, lm=drawn.lm.to(frames), method=self.settings.method)
        return replace(drawn, new_words=new, known_words=known), [*statuses]
