"""The words of a system, and the HMM states of their pronunciations."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.structures import Topology
from asrstruct.kernels.transfers import resident
from asrstruct.segmental.hmm_set import Hmm, HmmSet, pack
from asrstruct.segmental.sparse import joined_units, select_units

WordPronunciations = Mapping[str, Sequence[Sequence[str]]]
OtherWords = Sequence[Sequence[Sequence[str]]]
_START_SELF_LOOP = 0.6
_SAMPLE_WORDS = 1000


def phone_names(pronunciations: WordPronunciations) -> list[str]:
    return sorted({phone for variants in pronunciations.values() for v in variants for phone in v})


@dataclass(frozen=True)
class Inventory:
    """Units are the ``words``, then silence.

    Each word has one or more ``chains`` of pdfs, left to right. Silence is one frame from any of
    the first ``silence_pdfs`` pdfs; a pause is a run of such frames, so it has no bound and only
    one segmentation. ``parents`` names for each pdf a shared one that also learns from its
    frames, or the pdf itself. ``way_weights`` are those of entering each chain, in ``topology``.
    """

    _BY_WORD: ClassVar[tuple[str, ...]] = ("words", "chains", "way_weights")
    words: list[str]
    chains: list[list[list[int]]]
    silence_pdfs: int
    parents: list[int]
    self_loops: list[float]
    way_weights: list[list[float]] | None = field(default=None, kw_only=True)

    @classmethod
    def spell(
        cls, pronunciations: WordPronunciations, states_per_phone: int, silence_pdfs: int
    ) -> Inventory:
        """Words as strings of phones, with each phone's states shared by all words."""
        phones = phone_names(pronunciations)
        first = {phone: silence_pdfs + i * states_per_phone for i, phone in enumerate(phones)}
        chains = [
            [[first[phone] + s for phone in v for s in range(states_per_phone)] for v in variants]
            for variants in pronunciations.values()
        ]
        pdfs = list(range(silence_pdfs + len(phones) * states_per_phone))
        return cls(list(pronunciations), chains, silence_pdfs, pdfs, [_START_SELF_LOOP] * len(pdfs))

    def with_word_states(self, states: Mapping[int, int | None]) -> tuple[Inventory, list[int]]:
        """Give some words pdfs of their own; also return the present pdf that each new one copies.

        A count stretches the word's first chain to that many states. None copies all its chains,
        which go on sharing the states that they have in common.
        """
        others = (variants for word, variants in enumerate(self.chains) if word not in states)
        shared = {pdf for variants in others for chain in variants for pdf in chain}
        origins = sorted(shared | set(range(self.silence_pdfs)))
        kept = {pdf: index for index, pdf in enumerate(origins)}
        chains = []
        for word, variants in enumerate(self.chains):
            if word not in states:
                chains.append([[kept[pdf] for pdf in chain] for chain in variants])
                continue
            if count := states[word]:
                first = variants[0]
                variants = [[first[state * len(first) // count] for state in range(count)]]
            keyed = [[(pdf, v[:i].count(pdf)) for i, pdf in enumerate(v)] for v in variants]
            distinct = dict.fromkeys(key for chain in keyed for key in chain)
            private = {key: index for index, key in enumerate(distinct, len(origins))}
            origins += [pdf for pdf, _ in private]
            chains.append([[private[key] for key in chain] for chain in keyed])
        parents = [kept.get(origin, pdf) for pdf, origin in enumerate(origins)]
        self_loops = [self.self_loops[origin] for origin in origins]
        return Inventory(self.words, chains, self.silence_pdfs, parents, self_loops), origins

    def with_transitions(self, stays: Tensor, visits: Tensor) -> Inventory:
        """Self-loops from how often each pdf's states were stayed in, and occupied."""
        return replace(self, self_loops=((stays + 3) / (visits + 5)).clamp(0.05, 0.95).tolist())

    def phone_states(self, pronunciations: WordPronunciations) -> dict[str, list[int]]:
        """Each phone's pdfs, for ``of_other_words``: the shared ones, where there are any."""
        found: dict[str, list[int]] = {}
        stride = len(self.words) // _SAMPLE_WORDS + 1
        for number, (word, chains) in enumerate(zip(self.words, self.chains, strict=True)):
            for chain, phones in zip(chains, pronunciations.get(word, ()), strict=False):
                if number % stride == 0 or not all(map(found.__contains__, phones)):
                    for name, pdfs in self._cut([self.parents[pdf] for pdf in chain], phones):
                        found[name] = min(pdfs, found.get(name, pdfs))
        return found

    def _chain(self, phones: Sequence[str], states: Mapping[str, list[int]]) -> list[int]:
        return [pdf for phone in phones for pdf in states[phone]]

    def of_other_words(
        self, words: Sequence[str], variants: OtherWords, states: Mapping[str, list[int]]
    ) -> Inventory:
        """The same pdfs in other words, whose phones are all among ``phone_states``."""
        chains = [[self._chain(phones, states) for phones in own] for own in variants]
        weights = self.way_weights and [[0.0] * len(own) for own in variants]
        return replace(self, words=[*words], chains=chains, way_weights=weights)

    def only(self, words: Sequence[int]) -> Inventory:
        """With these of its words, in this order."""
        lists = ((name, getattr(self, name)) for name in self._BY_WORD)
        kept: dict[str, Any] = {name: own and [own[w] for w in words] for name, own in lists}
        return replace(self, **kept)

    def plus(self, added: Inventory) -> Inventory:
        """With ``of_other_words`` after its own. No HMM of either is built a second time."""
        lists = ((name, getattr(self, name)) for name in self._BY_WORD)
        whole = replace(self, **{name: own and own + getattr(added, name) for name, own in lists})
        vars(whole)["_parts"] = (self, added)
        return whole

    @property
    def parts(self) -> tuple[Any, ...]:
        """The two inventories that ``plus`` made it of, or none."""
        return vars(self).get("_parts", ())

    def selected(self, units: Tensor) -> Topology:
        """The HMMs of some sorted units, on the CPU, at a cost that the others do not add to."""
        if not self.parts:
            return select_units(self._topology, units)[0]
        known = len(self.parts[0].words)
        own, added = units[units < known], units[units >= known] - known
        return joined_units(self.parts[0].selected(own), self.parts[1].selected(added))

    def described(self) -> dict[str, Any]:
        """Its fields. ``asdict`` would copy a large lexicon's lists, which takes seconds."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @property
    def num_pdfs(self) -> int:
        return len(self.parents)

    def shortest(self, word: int) -> int:
        """The fewest frames that a word can take."""
        return min(map(len, self.chains[word]))

    def _add_word(self, hmm: Hmm, word: int) -> list[tuple[int, int, float]]:
        chains = self.chains[word]
        return [hmm.add_chain(chain, [self.self_loops[pdf] for pdf in chain]) for chain in chains]

    def _add_silence(self, hmm: Hmm) -> list[tuple[int, int, float]]:
        states = [hmm.add_chain([pdf], [0.0])[0] for pdf in range(self.silence_pdfs)]
        return [(state, state, -math.log(self.silence_pdfs)) for state in states]

    def _unit_hmms(self) -> list[Hmm]:
        hmms = [Hmm() for _ in range(len(self.words) + 1)]
        for unit, hmm in enumerate(hmms):
            ends = self._add_word(hmm, unit) if unit < len(self.words) else self._add_silence(hmm)
            for first, last, leave in ends:
                hmm.initial[first], hmm.final[last] = 0.0, leave
            if self.way_weights and unit < len(self.words):
                hmm.initial = dict(zip(hmm.initial, self.way_weights[unit], strict=True))
        return hmms

    @cached_property
    def hmms(self) -> HmmSet:
        """One HMM for each unit."""
        return HmmSet(self._unit_hmms())

    def _packed_chains(self) -> Topology:
        """``pack`` of ``_unit_hmms``, in bulk, since every utterance may bring many new words."""
        chains = [chain for variants in self.chains for chain in variants]
        chains += [[pdf] for pdf in range(self.silence_pdfs)]
        pdfs, ends = np.fromiter(itertools.chain(*chains), np.int64), np.cumsum([*map(len, chains)])
        firsts, quiet = np.append(0, ends[:-1]), slice(len(pdfs) - self.silence_pdfs, None)
        stay = np.array([math.log(x) if x > 0 else -math.inf for x in self.self_loops])[pdfs]
        leave = np.array([math.log1p(-x) for x in self.self_loops])[pdfs]
        stay[quiet], leave[quiet] = -math.inf, -math.log(self.silence_pdfs)
        initial, final = np.full((2, len(pdfs)), -math.inf)
        initial[firsts], final[ends - 1] = 0.0, leave[ends - 1]
        if self.way_weights:
            initial[firsts[: -self.silence_pdfs]] = [*itertools.chain(*self.way_weights)]
        weights = np.stack([np.roll(leave, 1), stay], 1)  # into each state, from before and itself
        weights[firsts, 0] = -math.inf
        targets, is_loop = np.nonzero(weights > -math.inf)
        offsets = np.append(firsts[np.cumsum([0, *map(len, self.chains)])], len(pdfs))
        arcs = (targets - 1 + is_loop, targets.copy(), weights[targets, is_loop])
        return Topology(*map(torch.tensor, (offsets, pdfs, initial, final, *arcs)))

    @cached_property
    def _topology(self) -> Topology:
        if not self.parts:
            is_plain = type(self)._add_word is Inventory._add_word and self.words
            return self._packed_chains() if is_plain else pack(self._unit_hmms())
        own, added = self.parts
        return joined_units(own._topology, added._topology, len(own.words))

    def topology(self, device: torch.device) -> Topology:
        """The flat form of ``hmms``, without the checks, which are slow for many words."""
        return resident(self._topology, device)

    def _cut(self, chain: list[int], phones: Sequence[str]) -> list[tuple[str, list[int]]]:
        """A chain in equal parts, one for each phone; whole, if it has too few states."""
        states, count = len(chain), len(phones)
        if states < count:
            return [(" ".join(phones), chain)]
        edges = [states * i // count for i in range(count + 1)]
        return [(name, chain[edges[i] : edges[i + 1]]) for i, name in enumerate(phones)]

    def phones(self, pronunciations: WordPronunciations) -> tuple[Inventory, list[list[list[int]]]]:
        """The same states with phones as the units, and each word's pronunciations in those.

        A word with states of its own has phones of its own, which repeat the shared ones' names.
        """
        numbers: dict[tuple[str, tuple[int, ...]], int] = {}
        lexicon = []
        for word, variants in zip(self.words, self.chains, strict=True):
            cuts = map(self._cut, variants, pronunciations[word])
            keys = [[(name, tuple(pdfs)) for name, pdfs in cut] for cut in cuts]
            lexicon.append([[numbers.setdefault(key, len(numbers)) for key in row] for row in keys])
        names, chains = [name for name, _ in numbers], [[list(pdfs)] for _, pdfs in numbers]
        return replace(self, words=names, chains=chains, way_weights=None), lexicon

    def _versions(self, words: Sequence[int], position: int) -> list[int]:
        """The states of a word of ``transcript_hmm``, as places in its chains laid end to end."""
        return [*range(sum(map(len, self.chains[words[position]])))]

    def chain_places(self, words: Sequence[int]) -> NDArray:
        """Each state of ``transcript_hmm``, as a place in a row of: one for a pause, the states of
        the first word's chains, one for the next pause, and so on."""
        places, first = [0] * self.silence_pdfs, 1
        for position, word in enumerate(words):
            places += [first + state for state in self._versions(words, position)]
            first += sum(map(len, self.chains[word])) + 1
            places += [first - 1] * self.silence_pdfs
        return np.array(places)

    def transcript_hmm(self, words: Sequence[int]) -> tuple[Hmm, list[int]]:
        """The words in order, with optional pauses around each.

        Also returns each state's position in ``words``, or ``len(words)`` for silence.
        """
        hmm = Hmm()
        positions: list[int] = []
        exits: list[tuple[int, float]] = []

        def enter(ends: list[tuple[int, int, float]], position: int, opening: bool) -> None:
            positions.extend([position] * (len(hmm.pdfs) - len(positions)))
            for first in dict.fromkeys(first for first, _, _ in ends):
                hmm.arcs += [(last, first, leave) for last, leave in exits]
                if opening:
                    hmm.initial[first] = 0.0

        for position in range(len(words) + 1):
            pause = self._add_silence(hmm)
            exits += [end[1:] for end in pause]
            enter(pause, len(words), position == 0)
            if position < len(words):
                ends = self._add_word(hmm, words[position])
                enter(ends, position, position == 0)
                exits[:] = [end[1:] for end in ends]
        hmm.final = dict(exits)
        return hmm, positions
