"""Recognising the test sets with every system."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypedDict

from asrstruct.cluster.cache import digest
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import json_tensor, json_value
from asrstruct.kernels.halving import in_pieces, interleaved
from asrstruct.system.calibration import FEATURES
from asrstruct.system.searchers import search_statuses
from asrstruct.system.word_features import word_features


class Decoded(TypedDict):
    """Each utterance's words, and the ids of those with each status of the first pass.

    One system's words also have their ``features``, from which confidences come.
    """

    words: list[Sequence[RecognisedWord]]
    statuses: dict[str, list[str]]
    features: list[Sequence[Sequence[float]]]


def _searches(systems: Sequence[TrainedSystem]) -> tuple[list[ModelSet], dict[str, list[int]]]:
    """The fewest sets of models whose lattices serve all the systems, and each one's members'."""
    searches = list[ModelSet]()
    wanted = (member.models for system in systems for member in system.members)
    for models in sorted(wanted, key=lambda models: -len(models.trained)):
        if not any(known.serves(models) for known in searches):
            searches.append(models)
    return searches, {
        system.name: [[s.serves(m.models) for s in searches].index(True) for m in system.members]
        for system in systems
    }


def _decode(
    test: EvidenceSet,
    searches: Sequence[ModelSet],
    needs: Mapping[str, Sequence[int]],
    systems: Sequence[TrainedSystem],
    described: str,
    folder: Path,
) -> None:
    decoders = {system.name: system.decoder(test.work) for system in systems}
    sets = {n: replace(test, models=searches[n]) for name in decoders for n in needs[name]}
    for batches in sets.values():
        batches.get_ready()

    def decode_piece(batch: int, piece: slice) -> dict[str, tuple[list, list, list]]:
        found = {number: batches.evidence(batch, piece) for number, batches in sets.items()}
        rows, results = range(len(test.rows(batch)))[piece], {}
        for name, decoder in decoders.items():
            evidence = [found[number] for number in needs[name]]
            statuses = [(rows[row], status) for row, status in search_statuses(evidence[0])]
            words, features = decoder.decode(*evidence), []
            if name == described:
                features = word_features(decoder, evidence, decoder.lattices(*evidence), words)
            results[name] = words, statuses, [table.tolist() for table in features]
        return results

    def decode(batch: int) -> Tensors:
        pieces, shard = in_pieces(partial(decode_piece, batch), len(test.rows(batch))), {}
        for name in decoders:
            words, statuses, features = zip(*(piece[name] for piece in pieces), strict=True)
            in_order = sorted(chain(*statuses), key=lambda status: status[0])
            shard[name] = json_tensor([interleaved(words), in_order, interleaved(features)])
        return shard

    models = dict.fromkeys(name for batches in sets.values() for name in batches.models.trained)
    test.fill(f"{'+'.join(models)} on the test sets", decode, folder)


def _gathered(test: EvidenceSet, folder: Path, name: str) -> Decoded:
    test.work.stages.times.count(folder, "decoding")  # A cached run asks only for this stage.
    count = len(test.work.sets[test.name])
    found = Decoded(words=[()] * count, statuses=defaultdict(list), features=[()] * count)
    for batch in range(len(test)):
        hypotheses, statuses, *features = json_value(test.batches.load(folder, batch)[name])
        for row, words in zip(test.rows(batch), hypotheses, strict=True):
            found["words"][row] = words
        for row, table in zip(test.rows(batch), chain(*features), strict=False):
            found["features"][row] = table
        for index, status in statuses:
            found["statuses"][status].append(test.utterances(batch)[index].id)
    return found


def decode_tests(
    work: Workspace, systems: Sequence[TrainedSystem], described: str
) -> dict[str, Decoded]:
    """What each system makes of ``work.sets["test"]``, with features for the one ``described``.

    Systems that share a search are decoded together, so that it is made once.
    """
    stages = {}
    for system in systems:
        keys = [EvidenceSet.of(work, "test", member.models).key for member in system.members]
        plain, full = (digest(system.key, *keys, *more) for more in ([], [FEATURES]))
        name = f"{system.name}-test"
        is_full = system.name == described or work.stages.is_done(name, full)
        stages[system.name] = name, full if is_full else plain

    def together(group: Sequence[TrainedSystem]) -> str:
        return digest([stages[system.name] for system in group], test.key)

    (searches, needs), decoded = _searches(systems), dict[str, Decoded]()
    while left := [system for system in systems if system.name not in decoded]:
        shared = max(({*needs[system.name]} for system in left), key=len)
        group = [system for system in left if {*needs[system.name]} <= shared]
        test = max((EvidenceSet.of(work, "test", searches[n]) for n in sorted(shared)), key=len)
        new, folder = [s for s in group if not work.stages.is_done(*stages[s.name])], Path()
        if new:
            if work.stages.is_done("decoding", together(group)):
                new = group
            build = partial(_decode, test, searches, needs, new, described)
            folder = work.stages.run("decoding", together(new), build)
        for name in (system.name for system in group):
            decoded[name] = work.stages.value(*stages[name], partial(_gathered, test, folder, name))
            words = decoded[name]["words"]
            decoded[name]["words"] = [[RecognisedWord(*w) for w in said] for said in words]
    return {system.name: decoded[system.name] for system in systems}
