"""Calibrating the best system's confidences on development data, and judging them on the tests."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.cluster.cache import digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.evaluation.confidence import confidence_quality
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import json_tensor, json_value
from asrstruct.kernels.halving import in_pieces, interleaved
from asrstruct.system.calibration import FEATURES, Calibration, logistic
from asrstruct.system.system import System
from asrstruct.system.word_features import word_features

Rows = Sequence[Sequence[float]]
"""The ``FEATURES`` of each word of an utterance."""

_ENOUGH_WORDS = 2000  # each fold of cross-validation costs the training of a head


def _table(utterances: Sequence[Rows], right: Sequence[bool | None]) -> tuple[NDArray, NDArray]:
    """The features of the words that are scored, and which of those are right."""
    rows = np.array([row for rows in utterances for row in rows]).reshape(-1, len(FEATURES))
    scored = np.array([mark is not None for mark in right], bool)
    return rows[scored], np.array([bool(mark) for mark in right], bool)[scored]


def _held_out(
    work: Workspace, best: TrainedSystem, systems: Sequence[TrainedSystem], through_network: bool
) -> TrainedSystem:
    """The system, or the nearest to it that can decode development data which it has not seen."""
    if work.validation_folds is None or best.base is None or len(best.members) > 1:
        return best
    if best.is_hmm:
        return best  # whose acoustic model is cross-fitted
    by_name = {system.name: system for system in systems}
    single = by_name[best.details.get("expert", best.name)]
    return single if single.without_fold and not through_network else by_name[best.base]


def _decoders(work: Workspace, system: TrainedSystem) -> Iterator[tuple[System, list[EvidenceSet]]]:
    """Each with its members' batches of the development data that it has not been trained on."""
    sets = [EvidenceSet.of(work, "dev", member.models) for member in system.members]
    if len(sets) > 1:
        yield system.decoder(work), [replace(max(sets, key=len), models=s.models) for s in sets]
        return
    dev = stored(sets[0], system.head)
    if work.validation_folds is None or system.without_fold is None:
        yield system.decoder(work), [dev]
        return
    for fold in sorted({*work.validation_folds.values()}):
        yield replace(system, head=system.without_fold(fold)).decoder(work), [dev.fold(fold, True)]


def _decode(decoder: System, sets: Sequence[EvidenceSet], batch: int) -> Tensors:
    def described(piece: slice) -> list[tuple]:
        evidence = [batches.evidence(batch, piece) for batches in sets]
        words = decoder.decode(*evidence)
        features = word_features(decoder, evidence, decoder.lattices(*evidence), words)
        return [(said, rows.tolist()) for said, rows in zip(words, features, strict=True)]

    return {"words": json_tensor(interleaved(in_pieces(described, len(sets[0].rows(batch)))))}


def _development_words(work: Workspace, system: TrainedSystem) -> tuple[list[Rows], list]:
    found: dict[int, Any] = {}
    for number, (decoder, sets) in enumerate(_decoders(work, system)):
        for batches in sets:
            batches.get_ready()
        label = f"{system.name} confidences on development data" + f", {number + 1}" * bool(number)
        for batch, shard in enumerate(sets[0].map(label, partial(_decode, decoder, sets))):
            found |= zip(sets[0].rows(batch), json_value(shard["words"]), strict=True)
        if sum(len(words) for words, _ in found.values()) >= _ENOUGH_WORDS:
            break
    rows = sorted(found)
    words = [[RecognisedWord(*word) for word in found[row][0]] for row in rows]
    right = work.corpus.scoring.right_words([work.sets["dev"][row] for row in rows], words)
    return [found[row][1] for row in rows], right


def calibrate(
    work: Workspace, best: TrainedSystem, systems: Sequence[TrainedSystem], through_network: bool
) -> tuple[Calibration | None, dict[str, Any]]:
    """None if no development word was recognised; and what it was fitted on, for the results."""
    system = _held_out(work, best, systems, through_network)
    keys = [EvidenceSet.of(work, "dev", member.models).key for member in system.members]
    key, decode = digest(system.key, keys, FEATURES), partial(_development_words, work, system)
    features, right = _table(*work.stages.value("confidences", key, decode))
    calibration = Calibration.fit(features, right) if len(right) else None
    return calibration, {
        "system": system.name,
        "words": len(right),
        "wrong": int((~right).sum()),
        "features": [*calibration.weights] if calibration else [],
    }


def _quality(calibration: Calibration | None, features: NDArray, right: NDArray) -> dict[str, Any]:
    posteriors = confidence_quality(logistic(features[:, 0]), right)
    own = confidence_quality(calibration(features), right) if calibration else posteriors
    return {"words": len(right), "wrong": int((~right).sum()), **own, "posteriors": posteriors}


def confidence_results(
    corpus: Corpus,
    calibration: Calibration | None,
    recognised: Mapping[str, Sequence[Sequence[RecognisedWord]]],
    features: Sequence[Rows],
) -> dict[str, Any]:
    """For each of the test ``sets`` and for ``all``, from the utterances of all in their order."""
    tables, rows = {}, iter(features)
    for name, part in corpus.test.items():
        right = corpus.scoring.right_words(part, recognised[name], name)
        tables[name] = _table([next(rows) for _ in part], right)
    pooled = map(np.concatenate, zip(*tables.values(), strict=True))
    sets = {name: _quality(calibration, *table) for name, table in tables.items()}
    return {"all": _quality(calibration, *pooled), "sets": sets}
