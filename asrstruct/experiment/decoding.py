"""Recognising the test sets with every system."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import torch

from asrstruct.experiment.evidence_set import EvidenceSet
from asrstruct.experiment.progress import progress
from asrstruct.experiment.stages import digest
from asrstruct.experiment.systems import System
from asrstruct.experiment.tuning import best_words
from asrstruct.experiment.workspace import Workspace

Hypotheses = list[Sequence[str]]


@torch.no_grad()
def _decode(test: EvidenceSet, systems: Sequence[System]) -> dict[str, Hypotheses]:
    found: dict[str, Hypotheses] = {s.name: [()] * len(test.work.sets[test.name]) for s in systems}
    with progress(f"{'+'.join(test.search.trained)} on the test sets", len(test)) as advance:
        for rows, evidence in zip(test.batches, test, strict=True):
            for system in systems:
                paths = best_words(system.head(evidence), test.work.vocabulary.words)
                for row, words in zip(rows, paths, strict=True):
                    found[system.name][row] = words
            advance()
    return found


def decode_tests(work: Workspace, systems: Sequence[System]) -> dict[str, Hypotheses]:
    """Each system's words for ``work.sets["test"]``.

    A search's lattices also serve the systems that use only its first models.
    """
    stages = {
        s.name: (f"{s.name}-test", digest(s.key, EvidenceSet.of(work, "test", s.search).key))
        for s in systems
    }
    done = [name for name, stage in stages.items() if work.stages.is_done(*stage)]
    hypotheses = {name: work.stages.value(*stages[name], list) for name in done}
    while needed := [system for system in systems if system.name not in hypotheses]:
        search = max((system.search for system in needed), key=lambda s: len(s.trained))
        group = [s for s in needed if s.search.key == search.first(len(s.search.trained)).key]
        found = _decode(EvidenceSet.of(work, "test", search), group)
        for name in found:
            hypotheses[name] = work.stages.value(*stages[name], partial(found.get, name))
    return {system.name: hypotheses[system.name] for system in systems}
