"""The HMMs of transcripts, in a form that outlasts changes of the tree and of the self-loops."""

from __future__ import annotations

import hashlib
import math
import pickle
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.kernels.cpu.beam_alignment import StateGraph

_MOST_KEPT_STATES = 4_000_000  # which a process keeps between passes, in about 250 MB


class Skeleton(NamedTuple):
    """A transcript's states and arcs. ``contexts`` holds (root, left, right), or just a pdf."""

    contexts: NDArray
    positions: NDArray
    starts: NDArray
    ends: NDArray
    arcs: NDArray
    sources: NDArray
    targets: NDArray

    @classmethod
    def of(cls, inventory: Inventory, words: Sequence[int]) -> Skeleton:
        if isinstance(inventory, TriphoneInventory):
            hmm, positions, contexts = inventory.transcript_contexts(words)
        else:
            hmm, positions = inventory.transcript_hmm(words)
            contexts = np.array(hmm.pdfs)[:, None]
        ends = np.array(sorted(arc[:2] for arc in hmm.arcs)).reshape(-1, 2)
        arcs = np.searchsorted(ends[:, 0], np.arange(len(positions) + 1))
        parts = (contexts, positions, [*hmm.initial], [*hmm.final], arcs, *ends.T)
        return cls(*(np.array(part, np.int32) for part in parts))


class _Kept:
    def __init__(self, lexicon: str) -> None:
        self.lexicon, self.states = lexicon, 0
        self.skeletons: dict[tuple[int, ...], Skeleton] = {}


_kept = [_Kept("")]


def lexicon_name(inventory: Inventory) -> str:
    """Equal for inventories whose transcripts have the same skeletons."""
    tied = isinstance(inventory, TriphoneInventory)
    lexicon = (inventory.spelled, inventory.states) if tied else inventory.chains  # type: ignore[attr-defined]
    return hashlib.sha256(pickle.dumps((lexicon, inventory.silence_pdfs))).hexdigest()


class TranscriptGraphs:
    """Transcripts' HMMs under one inventory, whose ``lexicon_name`` is ``lexicon``."""

    def __init__(self, inventory: Inventory, lexicon: str) -> None:
        if _kept[0].lexicon != lexicon:
            _kept[0] = _Kept(lexicon)
        self._inventory, self._kept = inventory, _kept[0]
        loops = np.array(inventory.self_loops)
        self._stay, self._leave = np.log(loops.clip(min=1e-300)), np.log1p(-loops)
        silent = slice(inventory.silence_pdfs)
        self._stay[silent] = self._leave[silent] = -math.log(inventory.silence_pdfs)

    def __call__(self, words: Sequence[int]) -> tuple[Skeleton, StateGraph]:
        inventory, kept = self._inventory, self._kept
        if (skeleton := kept.skeletons.get(tuple(words))) is None:
            skeleton = Skeleton.of(inventory, words)
            if kept.states < _MOST_KEPT_STATES:
                kept.skeletons[tuple(words)] = skeleton
                kept.states += len(skeleton.positions)
        if isinstance(inventory, TriphoneInventory):
            pdfs = inventory.context_tree.pdfs(skeleton.contexts)
        else:
            pdfs = skeleton.contexts[:, 0].astype(np.int64)
        initial, final = np.full((2, len(pdfs)), -np.inf)
        initial[skeleton.starts], final[skeleton.ends] = 0.0, self._leave[pdfs[skeleton.ends]]
        left = pdfs[skeleton.sources]
        is_loop = skeleton.sources == skeleton.targets
        weights = np.where(is_loop, self._stay[left], self._leave[left])
        return skeleton, StateGraph(pdfs, initial, final, skeleton.arcs, skeleton.targets, weights)
