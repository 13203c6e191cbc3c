"""Units for a low frame rate: phones that can be passed in one frame, tied by their neighbours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.decision_tree import (
    PAUSE,
    ContextStatistics,
    ContextTree,
    find_questions,
    grow_tree,
    symbol,
)
from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations, phone_names
from asrstruct.segmental.hmm_set import Hmm


def _in_context(phones: Sequence[int]) -> list[tuple[int, int, int]]:
    around = [PAUSE, *(int(symbol(phone, False)) for phone in phones), PAUSE]
    return [(phone, around[at], around[at + 2]) for at, phone in enumerate(phones)]


def phone_contexts(pronunciations: WordPronunciations) -> list[list[list[tuple[int, int, int]]]]:
    """The (phone, left, right) of each phone, by word and variant. A word's edge is ``PAUSE``."""
    numbers = {name: number for number, name in enumerate(phone_names(pronunciations))}
    return [[_in_context([numbers[p] for p in v]) for v in vs] for vs in pronunciations.values()]


@dataclass(frozen=True)
class TiedPhones(Inventory):
    """A phone's first frame has a pdf, and its later frames the next; ``chains`` list the first.

    The ``tree`` ties the phones of ``names`` by their neighbours within the word, so a word has one
    HMM wherever it stands. Pdf 0 is silence. No transition costs anything.
    """

    names: list[str]
    tree: dict[str, Any]

    @classmethod
    def grow(
        cls,
        pronunciations: WordPronunciations,
        seen: ContextStatistics,
        leaves: int,
        min_count: int,
    ) -> TiedPhones:
        """From the statistics of the ``phone_contexts`` that were spoken."""
        names, contexts = phone_names(pronunciations), phone_contexts(pronunciations)
        by_phone = np.zeros((len(names), seen.statistics.shape[1]))
        np.add.at(by_phone, seen.contexts[:, 0], seen.statistics)
        counts, moments = by_phone[:, None, :1], by_phone[:, 1:].reshape(len(names), 2, 3, -1)
        thirds = moments.transpose(0, 2, 1, 3).reshape(len(names), 3, -1)
        questions = find_questions(np.concatenate([counts.repeat(3, 1), thirds], 2))
        tree, _ = grow_tree(seen, questions, len(names), leaves, min_count)
        every = np.array([phone for variants in contexts for v in variants for phone in v])
        used, tied = np.unique(tree.pdfs(every), return_inverse=True)
        tree = _renumbered(tree, used)
        pdfs = iter((1 + 2 * tied).tolist())
        chains = [[[next(pdfs) for _ in v] for v in variants] for variants in contexts]
        parents = [*range(1 + 2 * len(used))]
        return cls([*pronunciations], chains, 1, parents, [], names, asdict(tree))

    @cached_property
    def _tree(self) -> ContextTree:
        return ContextTree(**self.tree)

    def phone_states(self, pronunciations: WordPronunciations) -> dict[str, list[int]]:
        """Each phone's root in the tree, since its pdf depends on its neighbours."""
        return {name: [root] for root, name in enumerate(self.names)}

    def _chain(self, phones: Sequence[str], states: Mapping[str, list[int]]) -> list[int]:
        return self.first_pdfs(np.array(_in_context(super()._chain(phones, states)))).tolist()

    def first_pdfs(self, contexts: NDArray) -> NDArray:
        """Those of the first frames of (n, 3) of phone, left and right."""
        return 1 + 2 * self._tree.pdfs(contexts)

    def _add_word(self, hmm: Hmm, word: int) -> list[tuple[int, int, float]]:
        ends = []
        for chain in self.chains[word]:
            first, before = len(hmm.pdfs), list[int]()
            for pdf in chain:
                state = len(hmm.pdfs)
                hmm.pdfs += [pdf, pdf + 1]
                hmm.arcs += [(source, state, 0.0) for source in before]
                before = [state, state + 1]
                hmm.arcs += [(source, state + 1, 0.0) for source in before]
            ends += [(first, last, 0.0) for last in before]
        return ends


def _renumbered(tree: ContextTree, leaves: NDArray) -> ContextTree:
    """The tree whose leaves are their places among these."""
    places = {~leaf: ~place for place, leaf in enumerate(leaves.tolist())}
    nodes = [[*node[:2], *(places.get(x, x) for x in node[2:])] for node in tree.nodes]
    return ContextTree([places.get(x, x) for x in tree.entries], nodes, tree.questions)
