"""Systems that combine the confusion networks of several HMMs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from asrstruct.cluster.cache import digest
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.experiment.run.tuning import dev_summary
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import json_tensor, json_value
from asrstruct.lattice.combination import combine_networks
from asrstruct.lattice.confusion import ConfusionNetwork, Slot, confusion_network
from asrstruct.lattice.lattice import Lattice
from asrstruct.system.system import Voting, consensus

# (penalty for a word, weight in the mean), as in the smoothed error rate of other systems
_NEIGHBOURS = ((0.0, 4), (-1.0, 1), (1.0, 1))


def per_utterance(
    work: Workspace, name: str, system: TrainedSystem, what: str, read: Callable[[Lattice], Any]
) -> list[Any]:
    """The JSON value that ``read`` makes of each word lattice of a set, as the stage ``what``."""
    batches = replace(EvidenceSet.of(work, name, system.models), with_references=name != "train")

    def compute() -> list[Any]:
        found: list[Any] = [()] * len(work.sets[name])
        searched = stored(batches, system.head) if name == "dev" else batches
        decoder = system.decoder(work)

        def draw(batch: int) -> Tensors:
            lattices = searched.by_utterance(batch, decoder.lattices)
            return {"values": json_tensor([*map(read, lattices)])}

        for batch, shard in enumerate(searched.map(f"{system.name} {what} of {name}", draw)):
            for row, value in zip(batches.rows(batch), json_value(shard["values"]), strict=True):
                found[row] = value
        return found

    return work.stages.value(f"{system.name}-{what}", digest(system.key, batches.key), compute)


def _networks(work: Workspace, name: str, system: TrainedSystem) -> list[ConfusionNetwork]:
    found = per_utterance(work, name, system, "networks", lambda x: confusion_network(x, 1.0).slots)
    return [ConfusionNetwork(tuple(Slot(*slot) for slot in slots)) for slots in found]


def voting_system(work: Workspace, hmms: Sequence[TrainedSystem]) -> TrainedSystem:
    members, utterances = tuple(sorted(hmms, key=lambda system: system.merit)), work.sets["dev"]
    networks = zip(*(_networks(work, "dev", member) for member in members), strict=True)
    pairs = [*zip(utterances, map(combine_networks, networks), strict=True)]
    score = work.corpus.scoring.utterance
    errors = [
        [score(u, consensus(network, math.exp(-penalty))).counts.errors for u, network in pairs]
        for penalty, _ in _NEIGHBOURS
    ]
    dev = dev_summary(work, utterances, np.array(errors), [weight for _, weight in _NEIGHBOURS])
    return replace(
        members[0],
        name="+".join([*(system.name for system in hmms), "cnc"]),
        base=members[0].name,
        key=digest([member.key for member in members]),
        details={"dev": dev},
        made_of=members,
        combine=Voting,
    )
