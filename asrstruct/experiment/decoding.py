"""Recognising the test sets with every system."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import TypedDict

import torch

from asrstruct.experiment.evidence_set import EvidenceSet
from asrstruct.experiment.progress import progress
from asrstruct.experiment.stages import digest
from asrstruct.experiment.systems import System
from asrstruct.experiment.tuning import best_words
from asrstruct.experiment.voting import combined
from asrstruct.experiment.workspace import Workspace
from asrstruct.scorespace.gathering import troubles_of


class Decoded(TypedDict):
    """Each utterance's words, and the ids of those with each kind of first-pass trouble."""

    words: list[Sequence[str]]
    troubles: dict[str, list[str]]


@torch.no_grad()
def _decode(test: EvidenceSet, systems: Sequence[System]) -> dict[str, Decoded]:
    size = len(test.work.sets[test.name])
    troubles: dict[str, list[str]] = defaultdict(list)
    found = {system.name: Decoded(words=[()] * size, troubles=troubles) for system in systems}
    with progress(f"{'+'.join(test.search.trained)} on the test sets", len(test)) as advance:
        for batch, evidence in enumerate(test):
            for index, trouble in troubles_of(evidence):
                troubles[trouble].append(test.utterances(batch)[index].id)
            for system in systems:
                paths = best_words(system.head(evidence), test.work.vocabulary.words)
                for row, words in zip(test.rows(batch), paths, strict=True):
                    found[system.name]["words"][row] = words
            advance()
    return found


def decode_tests(work: Workspace, systems: Sequence[System]) -> dict[str, Decoded]:
    """What each system makes of ``work.sets["test"]``.

    A search's lattices also serve the systems that use only its first models, if they are the same.
    """
    stages = {
        s.name: (f"{s.name}-test", digest(s.key, EvidenceSet.of(work, "test", s.search).key))
        for s in systems
    }
    done = [name for name, stage in stages.items() if work.stages.is_done(*stage)]
    decoded = {name: work.stages.value(*stages[name], dict) for name in done}
    for system in filter(lambda system: system.members, systems):
        words = [network.decode() for network in combined(work, "test", system.members)]
        decoded[system.name] = Decoded(words=[*words], troubles={})
    while needed := [system for system in systems if system.name not in decoded]:
        search = max((system.search for system in needed), key=lambda s: len(s.trained))
        group = [s for s in needed if search.serves(s.search)]
        found = _decode(EvidenceSet.of(work, "test", search), group)
        for name in found:
            decoded[name] = work.stages.value(*stages[name], partial(found.get, name))
    return {system.name: decoded[system.name] for system in systems}
