"""Recognising the test sets with every system."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TypedDict

from safetensors.torch import load_file

from asrstruct.data.sharding import Tensors
from asrstruct.evaluation.scoring import Heard
from asrstruct.experiment.evidence_set import EvidenceSet
from asrstruct.experiment.pair_rescoring import rescored
from asrstruct.experiment.stages import digest
from asrstruct.experiment.systems import System
from asrstruct.experiment.voting import combined, consensus
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.tensor_file import json_tensor, json_value
from asrstruct.heads.head import Head
from asrstruct.scorespace.gathering import troubles_of

_TROUBLES = "troubles"


class Decoded(TypedDict):
    """Each utterance's words, and the ids of those with each kind of first-pass trouble."""

    words: list[Sequence[Heard]]
    troubles: dict[str, list[str]]


def _decode(test: EvidenceSet, heads: dict[str, Head], batch: int) -> Tensors:
    evidence = test[batch]
    found = {name: json_tensor(test.heard(head(evidence))) for name, head in heads.items()}
    return found | {_TROUBLES: json_tensor(troubles_of(evidence))}


def _gathered(test: EvidenceSet, folder: Path, name: str) -> Decoded:
    test.work.stages.times.count(folder, "decoding")  # A cached run asks only for this stage.
    found = Decoded(words=[()] * len(test.work.sets[test.name]), troubles=defaultdict(list))
    for batch in range(len(test)):
        shard = load_file(folder / test.file(batch))
        for row, words in zip(test.rows(batch), json_value(shard[name]), strict=True):
            found["words"][row] = words
        for index, trouble in json_value(shard[_TROUBLES]):
            found["troubles"][trouble].append(test.utterances(batch)[index].id)
    return found


def decode_tests(work: Workspace, systems: Sequence[System]) -> dict[str, Decoded]:
    """What each system makes of ``work.sets["test"]``.

    A search's lattices also serve the systems that use only its first models, if they are the same.
    """
    stages = {
        s.name: (f"{s.name}-test", digest(s.key, EvidenceSet.of(work, "test", s.search).key))
        for s in systems
    }

    def together(group: Sequence[System]) -> str:
        return digest([stages[system.name] for system in group])

    decoded: dict[str, Decoded] = {}
    for system in filter(lambda system: system.members, systems):
        words = [consensus(network) for network in combined(work, "test", system.members)]
        decoded[system.name] = Decoded(words=[*words], troubles={})
    for system in filter(lambda system: system.pairs is not None, systems):
        decoded[system.name] = Decoded(words=[*rescored(work, "test", system)], troubles={})
    while left := [system for system in systems if system.name not in decoded]:
        search = max((system.search for system in left), key=lambda s: len(s.trained))
        group = [s for s in left if search.serves(s.search)]
        test = EvidenceSet.of(work, "test", search)
        new, folder = [s for s in group if not work.stages.is_done(*stages[s.name])], Path()
        if new:
            if work.stages.is_done("decoding", together(group)):
                new = group
            heads = {system.name: system.head for system in new}
            label = f"{'+'.join(search.trained)} on the test sets"
            build = partial(test.fill, label, partial(_decode, test, heads))
            folder = work.stages.run("decoding", together(new), build)
        for name in (system.name for system in group):
            decoded[name] = work.stages.value(*stages[name], partial(_gathered, test, folder, name))
            decoded[name]["words"] = [[Heard(*w) for w in own] for own in decoded[name]["words"]]
    return {system.name: decoded[system.name] for system in systems}
