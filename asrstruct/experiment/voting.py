"""Systems that combine the confusion networks of several HMMs."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from asrstruct.evaluation.word_errors import count_errors
from asrstruct.experiment.evidence_set import EvidenceSet
from asrstruct.experiment.progress import progress
from asrstruct.experiment.stages import digest
from asrstruct.experiment.systems import System
from asrstruct.experiment.workspace import Workspace
from asrstruct.lattice.combination import combine_networks
from asrstruct.lattice.confusion import ConfusionNetwork, Slot, confusion_network
from asrstruct.lattice.export import empty_lattice, word_lattice
from asrstruct.lattice.pruning import as_lattice

# (penalty for a word, weight in the mean), as in the smoothed error rate of other systems
_NEIGHBOURS = ((0.0, 4), (-1.0, 1), (1.0, 1))


def _networks(work: Workspace, name: str, system: System) -> list[ConfusionNetwork]:
    evidence_set = EvidenceSet.of(work, name, system.search)
    words, rate = work.vocabulary.words, system.search.base.model.features.frame_rate

    @torch.no_grad()
    def compute() -> list[Any]:
        found: list[Any] = [()] * len(work.sets[name])
        stored = evidence_set.stored(system.head) if name == "dev" else evidence_set
        with progress(f"{system.name} confusion networks of {name}", len(stored)) as advance:
            for batch, evidence in enumerate(stored):
                space = as_lattice(system.head(evidence))
                for index, row in enumerate(stored.rows(batch)):
                    lattice = word_lattice(space, index, words, rate) or empty_lattice()
                    found[row] = confusion_network(lattice, 1.0).slots
                advance()
        return found

    stored = work.stages.value(
        f"{system.name}-networks", digest(system.key, evidence_set.key), compute
    )
    return [ConfusionNetwork(tuple(Slot(*slot) for slot in slots)) for slots in stored]


def combined(work: Workspace, name: str, members: Sequence[System]) -> list[ConfusionNetwork]:
    """The network of each utterance of a set."""
    networks = (_networks(work, name, member) for member in members)
    return [combine_networks(own) for own in zip(*networks, strict=True)]


def _consensus(network: ConfusionNetwork, penalty: float) -> list[str]:
    factor = math.exp(-penalty)
    winners = (
        max(slot.posteriors.items(), key=lambda entry: entry[1] * (factor if entry[0] else 1))[0]
        for slot in network.slots
    )
    return [word for word in winners if word]


def voting_system(work: Workspace, hmms: Sequence[System]) -> System:
    members = tuple(sorted(hmms, key=lambda system: system.merit))
    pairs = list(zip(work.sets["dev"], combined(work, "dev", members), strict=True))
    words, errors = sum(len(u.words) for u, _ in pairs), []
    for penalty, _ in _NEIGHBOURS:
        errors.append(Counter[str]())
        for utterance, network in pairs:
            found = count_errors(utterance.words, _consensus(network, penalty))
            errors[-1][utterance.group] += found.errors
    rates = [100 * own.total() / max(words, 1) for own in errors]
    weights = [weight for _, weight in _NEIGHBOURS]
    smoothed = sum(rate * weight for rate, weight in zip(rates, weights, strict=True)) / sum(
        weights
    )
    dev = {"words": words, "wer": rates[0], "smoothed_wer": smoothed, "by_group": errors[0]}
    return replace(
        members[0],
        name="+".join([*(system.name for system in hmms), "cnc"]),
        base=members[0].name,
        key=digest([member.key for member in members]),
        details={"dev": dev},
        members=members,
    )
