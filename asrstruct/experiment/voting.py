"""Systems that combine the confusion networks of several HMMs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from asrstruct.data.sharding import Tensors
from asrstruct.evaluation.scoring import Heard
from asrstruct.experiment.evidence_set import EvidenceSet
from asrstruct.experiment.stages import digest
from asrstruct.experiment.systems import System
from asrstruct.experiment.tuning import dev_summary
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.tensor_file import json_tensor, json_value
from asrstruct.formats.word_lattice import Lattice
from asrstruct.heads.head import Head
from asrstruct.lattice.combination import combine_networks
from asrstruct.lattice.confusion import ConfusionNetwork, Slot, confusion_network
from asrstruct.lattice.export import empty_lattice, word_lattice
from asrstruct.lattice.pruning import as_lattice

# (penalty for a word, weight in the mean), as in the smoothed error rate of other systems
_NEIGHBOURS = ((0.0, 4), (-1.0, 1), (1.0, 1))


def _of_lattices(
    batches: EvidenceSet, head: Head, read: Callable[[Lattice], Any], batch: int
) -> Tensors:
    words, rate = batches.work.vocabulary.words, batches.search.base.model.features.frame_rate
    space, count = as_lattice(head(batches[batch])), len(batches.rows(batch))
    lattices = (word_lattice(space, n, words, rate) or empty_lattice() for n in range(count))
    return {"values": json_tensor([*map(read, lattices)])}


def per_utterance(
    work: Workspace, name: str, system: System, what: str, read: Callable[[Lattice], Any]
) -> list[Any]:
    """The JSON value that ``read`` makes of each word lattice of a set, as the stage ``what``."""
    batches = replace(EvidenceSet.of(work, name, system.search), with_references=name != "train")

    def compute() -> list[Any]:
        found: list[Any] = [()] * len(work.sets[name])
        stored = batches.stored(system.head) if name == "dev" else batches
        draw = partial(_of_lattices, stored, system.head, read)
        for batch, shard in enumerate(stored.map(f"{system.name} {what} of {name}", draw)):
            for row, value in zip(stored.rows(batch), json_value(shard["values"]), strict=True):
                found[row] = value
        return found

    return work.stages.value(f"{system.name}-{what}", digest(system.key, batches.key), compute)


def _networks(work: Workspace, name: str, system: System) -> list[ConfusionNetwork]:
    found = per_utterance(work, name, system, "networks", lambda x: confusion_network(x, 1.0).slots)
    return [ConfusionNetwork(tuple(Slot(*slot) for slot in slots)) for slots in found]


def combined(work: Workspace, name: str, members: Sequence[System]) -> list[ConfusionNetwork]:
    """The network of each utterance of a set."""
    networks = (_networks(work, name, member) for member in members)
    return [combine_networks(own) for own in zip(*networks, strict=True)]


def consensus(network: ConfusionNetwork, penalty: float = 0.0) -> list[Heard]:
    factor = math.exp(-penalty)

    def winner(slot: Slot) -> str:
        return max(
            slot.posteriors, key=lambda word: slot.posteriors[word] * (factor if word else 1)
        )

    winners = ((winner(slot), slot.times or {}) for slot in network.slots)
    return [Heard(word, *times.get(word, (0.0, 0.0))) for word, times in winners if word]


def voting_system(work: Workspace, hmms: Sequence[System]) -> System:
    members, utterances = tuple(sorted(hmms, key=lambda system: system.merit)), work.sets["dev"]
    pairs = [*zip(utterances, combined(work, "dev", members), strict=True)]
    score = work.corpus.scoring.utterance
    errors = [
        [score(u, consensus(network, penalty)).counts.errors for u, network in pairs]
        for penalty, _ in _NEIGHBOURS
    ]
    dev = dev_summary(work, utterances, np.array(errors), [weight for _, weight in _NEIGHBOURS])
    return replace(
        members[0],
        name="+".join([*(system.name for system in hmms), "cnc"]),
        base=members[0].name,
        key=digest([member.key for member in members]),
        details={"dev": dev},
        members=members,
    )
