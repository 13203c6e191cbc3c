"""Recognising the test sets with every system."""

from __future__ import annotations

from collections import defaultdict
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
    """Each system's words for ``work.sets["test"]``. Systems with one search share its lattices."""
    sharing = defaultdict(list)
    for system in systems:
        sharing[system.search.key].append(system)
    hypotheses = {}
    for group in sharing.values():
        test = EvidenceSet.of(work, "test", group[0].search)
        stages = {s.name: (f"{s.name}-test", digest(s.key, test.key)) for s in group}
        needed = [system for system in group if not work.stages.is_done(*stages[system.name])]
        found = _decode(test, needed) if needed else {}
        for name, stage in stages.items():
            hypotheses[name] = work.stages.value(*stage, partial(found.get, name))
    return hypotheses
