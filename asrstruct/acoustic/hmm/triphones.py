"""Words whose states depend on the phones around them, within the word and across its edges."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import islice, pairwise, product
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.acoustic.hmm.decision_tree import PAUSE, UNKNOWN, ContextTree, symbol
from asrstruct.acoustic.hmm.inventory import Inventory, OtherWords, WordPronunciations, phone_names
from asrstruct.kernels.structures import Topology
from asrstruct.segmental.hmm_set import Hmm
from asrstruct.segmental.sparse import select_units


class _End(NamedTuple):
    """One version of a phone in a transcript's HMM."""

    first: int
    last: int
    leave: float
    left: int
    right: int


@dataclass(frozen=True)
class TriphoneInventory(Inventory):
    """``spelled`` gives each word's variants as numbers into ``names``, each of ``states`` states.

    ``chains`` know no neighbours: where the ``tree`` asks about one, they hold the monophone
    state, which is the parent of the tied ones. A word's neighbours see the edge phones of its
    first variant. All the states of one root share a self-loop probability. ``pause_weights`` holds
    each word's for no pause and for a pause before it, then after it; ``between`` adds them.
    """

    _BY_WORD: ClassVar[tuple[str, ...]] = (*Inventory._BY_WORD, "spelled", "pause_weights")
    names: list[str]
    spelled: list[list[list[int]]]
    states: int
    tree: dict[str, Any]
    pause_weights: list[list[float]] | None = field(default=None, kw_only=True)

    @classmethod
    def untied(
        cls, monophones: Inventory, pronunciations: WordPronunciations, states: int
    ) -> TriphoneInventory:
        """The same model as the ``monophones`` that ``Inventory.spell`` made of these."""
        names = phone_names(pronunciations)
        numbers = {name: number for number, name in enumerate(names)}
        spelled = [[[numbers[p] for p in v] for v in entry] for entry in pronunciations.values()]
        tree = asdict(ContextTree.untied(monophones.num_pdfs))
        return cls(**monophones.described(), names=names, spelled=spelled, states=states, tree=tree)

    def _tied_chains(self, tree: ContextTree) -> list[list[list[int]]]:
        pdfs = iter(tree.pdfs(self._contexts).tolist())
        return [[[*islice(pdfs, len(chain))] for chain in variants] for variants in self.chains]

    def tied(self, tree: ContextTree, parents: list[int]) -> TriphoneInventory:
        chains, loops = self._tied_chains(tree), [self.self_loops[parent] for parent in parents]
        return replace(self, chains=chains, parents=parents, self_loops=loops, tree=asdict(tree))

    def phone_states(self, pronunciations: WordPronunciations) -> dict[str, list[int]]:
        return {name: [*self._roots(phone)] for phone, name in enumerate(self.names)}

    def of_other_words(
        self, words: Sequence[str], variants: OtherWords, states: Mapping[str, list[int]]
    ) -> Inventory:
        numbers = {name: number for number, name in enumerate(self.names)}
        untied = super().of_other_words(words, variants, states)
        assert isinstance(untied, TriphoneInventory)
        spelled = [[[numbers[phone] for phone in v] for v in own] for own in variants]
        pauses = self.pause_weights and [self._usual_pauses] * len(words)
        other = replace(untied, spelled=spelled, pause_weights=pauses)
        return replace(other, chains=other._tied_chains(self.context_tree))

    def plus(self, added: Inventory) -> Inventory:
        whole = super().plus(added)
        assert isinstance(added, TriphoneInventory)
        vars(whole).update(
            context_tree=self.context_tree,
            edges=np.concatenate([self.edges[:, :-1], added.edges], 1),
            _pause_table=np.concatenate([self._pause_table[:-1], added._pause_table]),
        )
        return whole

    @property
    def num_roots(self) -> int:
        return self.silence_pdfs + self.states * len(self.names)

    @cached_property
    def context_tree(self) -> ContextTree:
        return ContextTree(**self.tree)

    def with_transitions(self, stays: Tensor, visits: Tensor) -> Inventory:
        parents = torch.tensor(self.parents, device=stays.device)
        stays, visits = (torch.zeros_like(x).index_add(0, parents, x) for x in (stays, visits))
        return super().with_transitions(stays[parents], visits[parents])

    def _roots(self, phone: int) -> range:
        first = self.silence_pdfs + phone * self.states
        return range(first, first + self.states)

    @cached_property
    def _contexts(self) -> NDArray:
        """(states, 3): the root, left and right of each state of ``topology``."""
        if self.parts:
            own, added = self.parts
            return np.concatenate([own._contexts[: -self.silence_pdfs], added._contexts])
        ways = (phones for variants in self.spelled for phones in variants)
        row = np.array([-1, *(phone for phones in ways for phone in (*phones, -1))])
        around, at = np.where(row < 0, UNKNOWN, symbol(row, False)), np.flatnonzero(row >= 0)
        roots = self.silence_pdfs + row[at, None] * self.states + np.arange(self.states)
        sides = (around[at + step].repeat(self.states) for step in (-1, 1))
        silence = [(pdf, PAUSE, PAUSE) for pdf in range(self.silence_pdfs)]
        return np.concatenate([np.stack([roots.ravel(), *sides], 1), silence])

    @cached_property
    def edges(self) -> NDArray:
        """(2, units): the symbols of each unit's first and last phone, as its neighbours see it."""
        ends = np.array([(variants[0][0], variants[0][-1]) for variants in self.spelled])
        return np.append(np.asarray(symbol(ends, True)), [[PAUSE, PAUSE]], 0).T

    def between(self, units: NDArray, left: NDArray, right: NDArray) -> tuple[Topology, Tensor]:
        """The units' HMMs between these symbols, and where in ``topology`` each state is from."""
        hmms, states = select_units(self._topology, torch.from_numpy(units))
        contexts = self._contexts[states.numpy()]
        around = np.stack([left, right], 1).repeat(hmms.offsets.diff().numpy(), 0)
        contexts[:, 1:] = np.where(contexts[:, 1:] == UNKNOWN, around, contexts[:, 1:])
        if self.pause_weights:
            pauses = self._pause_table[units.repeat(hmms.offsets.diff().numpy())]
            added = torch.from_numpy(np.where(around == PAUSE, pauses[:, 1::2], pauses[:, ::2]))
            hmms = hmms._replace(initial=hmms.initial + added[:, 0], final=hmms.final + added[:, 1])
        return hmms._replace(pdfs=torch.from_numpy(self.context_tree.pdfs(contexts))), states

    @cached_property
    def _pause_table(self) -> NDArray:
        return np.array([*(self.pause_weights or ()), [0.0] * 4])

    @cached_property
    def _usual_pauses(self) -> list[float]:
        return np.median(self._pause_table[:-1], 0).tolist()

    def phones(self, pronunciations: WordPronunciations) -> tuple[Inventory, list[list[list[int]]]]:
        alone = [[[phone]] for phone in range(len(self.names))]
        chains = [[list(self._roots(phone))] for phone in range(len(self.names))]
        plain = replace(self, way_weights=None, pause_weights=None)
        return replace(plain, words=self.names, chains=chains, spelled=alone), self.spelled

    def windows(self, units: NDArray, opens_word: NDArray) -> tuple[Topology, NDArray]:
        """For the inventory of ``phones``: distinct HMMs, and that of each (n, 3) window's middle.

        ``opens_word`` marks the phones that are first in their words. Silence is last, as ever.
        """
        silence = len(self.words)
        symbols = np.where(units == silence, PAUSE, symbol(units, opens_word[:, [1, 1, 2]]))
        hmms, _ = self.between(units[:, 1], symbols[:, 0], symbols[:, 2])
        pdfs = hmms.pdfs.numpy()
        states = (hmms.offsets[:-1, None].numpy() + np.arange(self.states)).clip(max=len(pdfs) - 1)
        keys = np.where(units[:, 1:2] == silence, self.num_pdfs, pdfs[states])
        _, chosen, distinct = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        return select_units(hmms, torch.from_numpy(chosen))[0], distinct.ravel()

    def transcript_contexts(self, words: Sequence[int]) -> tuple[Hmm, list[int], NDArray]:
        """``transcript_hmm``, and its states' (root, left, right).

        A word's edge phone comes twice: beside a pause, and beside the neighbouring word.
        """
        hmm, positions, contexts = Hmm(), list[int](), list[tuple[int, int, int]]()

        def add(phone: int, left: int, right: int, position: int) -> _End:
            roots = self._roots(phone)
            contexts.extend((root, left, right) for root in roots)
            positions.extend([position] * len(roots))
            return _End(*hmm.add_chain(roots, [self.self_loops[r] for r in roots]), left, right)

        def join(earlier: Sequence[_End], later: Sequence[_End]) -> None:
            hmm.arcs += [(a.last, b.first, a.leave) for a in earlier for b in later]

        tails: list[_End] = []
        for position in range(len(words) + 1):
            pause = [_End(*end, PAUSE, PAUSE) for end in self._add_silence(hmm)]
            contexts += [(pdf, PAUSE, PAUSE) for pdf in range(self.silence_pdfs)]
            positions += [len(words)] * self.silence_pdfs
            paused = [*pause, *(tail for tail in tails if tail.right == PAUSE)]
            join(paused, pause)
            if position == 0:
                hmm.initial = {state.first: 0.0 for state in pause}
            if position == len(words):
                hmm.final = {state.last: state.leave for state in paused}
                break
            before = [PAUSE, *self.edges[1, list(words[max(position - 1, 0) : position])].tolist()]
            after = [PAUSE, *self.edges[0, list(words[position + 1 : position + 2])].tolist()]
            direct, tails = [tail for tail in tails if tail.right != PAUSE], []
            for phones in self.spelled[words[position]]:
                around = [before, *([int(symbol(phone, False))] for phone in phones), after]
                layers = [
                    [add(phone, *sides, position) for sides in product(around[at], around[at + 2])]
                    for at, phone in enumerate(phones)
                ]
                for earlier, later in pairwise(layers):
                    join(earlier, later)
                join(pause, [head for head in layers[0] if head.left == PAUSE])
                join(direct, [head for head in layers[0] if head.left != PAUSE])
                if position == 0:
                    hmm.initial |= {head.first: 0.0 for head in layers[0]}
                tails += layers[-1]
        hmm.pdfs = self.context_tree.pdfs(np.array(contexts)).tolist()
        return hmm, positions, np.array(contexts)

    def _versions(self, words: Sequence[int], position: int) -> list[int]:
        places, first = list[int](), 0
        for phones in self.spelled[words[position]]:
            for at in range(len(phones)):
                before = 1 + (at == 0 and position > 0)
                after = 1 + (at == len(phones) - 1 and position < len(words) - 1)
                places += [*range(first, first + self.states)] * before * after
                first += self.states
        return places

    def transcript_hmm(self, words: Sequence[int]) -> tuple[Hmm, list[int]]:
        return self.transcript_contexts(words)[:2]
