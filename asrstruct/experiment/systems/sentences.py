"""The systems that add whole-sentence features to a run's best head."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.audio.reader import AudioReader
from asrstruct.cluster.cache import digest
from asrstruct.data.splits import deal_folds
from asrstruct.errors import InputError
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.experiment.run.tuning import NEIGHBOURS, dev_summary
from asrstruct.experiment.run.workspace import FIXED_SEED, Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.frontend.emission_files import WithEmissions
from asrstruct.frontend.hugging_face import model_source
from asrstruct.heads.head import Head
from asrstruct.heads.log_linear import LogLinear
from asrstruct.heads.sentence_rescorer import SentenceRescorer
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import json_tensor, json_value
from asrstruct.kernels.halving import in_pieces, interleaved
from asrstruct.learning.sentence_weights import SentenceLists, fitted_weights
from asrstruct.scorespace.sentences.features import SentenceFeature
from asrstruct.scorespace.sentences.networks import SentenceNetwork

_FOLDS = 4
_CORRECTION_SPREADS = (0.3, 1.0)
_SCORE, _ERRORS, _LM, _WORDS, _VALUES = range(5)  # the entries of a hypothesis


def sentence_networks(plan: Plan, work: Workspace) -> dict[str, SentenceNetwork]:
    """By feature. One that cannot serve is refused here, before any training."""
    networks = {name: f.network(model_source(f.model)) for name, f in plan.sentences.items()}
    for name, network in networks.items():
        audio = work.sets["train"][0].audio
        if network.hears and (
            isinstance(audio, WithEmissions) or AudioReader().read(audio)[0].ndim > 1
        ):
            raise InputError(
                f"scorespace {name} needs audio, and this run's model takes emissions or feature "
                "files in its place; leave it out"
            )
        network.use(work.device)
        network.digest()  # which loads the weights
    return networks


def _listed(head: SentenceRescorer, dev: EvidenceSet, batch: int) -> Tensors:
    """A table of hypotheses for each utterance, and the scores that the networks had to compute."""
    networks, score = head.basis.sentence_networks, dev.work.corpus.scoring.utterance
    earlier = {name: {*network.known} for name, network in networks.items()}
    rate = dev.models.base.model.front_end.frame_rate

    def tables(piece: slice) -> list[list[list[float]]]:
        (lattice, lists), found = head.lists(dev.evidence(batch, piece)), []
        for utterance, listed in zip(dev.utterances(batch)[piece], lists, strict=True):
            table = []
            for path, words, values in zip(*listed, strict=True):
                timed = zip(words, path.steps, strict=False)
                said = [RecognisedWord(word, x.start / rate, x.end / rate) for word, x in timed]
                lm = float(lattice.lm_weight) * sum(step.lm for step in path.steps)
                errors = score(utterance, said).counts.errors
                table.append([path.weight, errors, lm, len(words), *values])
            silence: list[float] = [
                0,
                score(utterance, ()).counts.errors,
                0,
                0,
                *[0] * len(head.columns),
            ]
            found.append(table or [silence])
        return found

    found = interleaved(in_pieces(tables, len(dev.rows(batch))))
    new = {
        name: {key: network.known[key] for key in network.known.keys() - earlier[name]}
        for name, network in networks.items()
    }
    return {"lists": json_tensor([found, new])}


def _padded(tables: Sequence[Sequence[Sequence[float]]]) -> NDArray:
    """(lists, size, entries)."""
    padded = np.zeros((len(tables), max(map(len, tables)), len(tables[0][0])))
    padded[..., _SCORE] = -np.inf
    for row, table in zip(padded, tables, strict=True):
        row[: len(table)] = table
    return padded


def _errors(table: NDArray, weights: NDArray) -> NDArray:
    """(neighbours, lists), as ``dev_errors`` counts them, under each list's own ``weights``."""
    scores = table[..., _SCORE] + (table[..., _VALUES:] * weights[:, None]).sum(2)
    changes = ((f - 1) * table[..., _LM] - p * table[..., _WORDS] for f, p, _ in NEIGHBOURS)
    best = np.stack([(scores + change).argmax(1) for change in changes])
    return table[np.arange(len(table)), best, _ERRORS].astype(int)


def _folds(work: Workspace, rows: Sequence[int]) -> NDArray:
    """By group; a single group is split by utterance."""
    utterances = [work.sets["dev"][row] for row in rows]
    folds = work.validation_folds or deal_folds(utterances, _FOLDS, FIXED_SEED)
    if len(folds) == 1 and work.validation_folds is None:
        return np.arange(len(rows)) % _FOLDS
    return np.array([folds[utterance.group] for utterance in utterances])


def _sentence_system(
    work: Workspace,
    first: TrainedSystem,
    features: Mapping[str, SentenceFeature],
    networks: Mapping[str, SentenceNetwork],
) -> TrainedSystem:
    name, dev = "+".join([first.name, *features]), EvidenceSet.of(work, "dev", first.models)
    key = digest(first.key, dev.key, features, [networks[f].digest() for f in features])

    def rescorer(fold: int | None, weights: Sequence[float] | None = None) -> SentenceRescorer:
        head: Head = first.head
        if fold is not None and first.without_fold is not None:
            head = first.without_fold(fold)
        return SentenceRescorer.of(head, features, networks, work.vocabulary.words, weights)

    def fit() -> dict[str, Any]:
        lattices, tables = stored(dev, first.head), dict[int, list]()
        known: dict[str, dict[str, float]] = {feature: {} for feature in features}
        held_out: list[int | None] = [*sorted({*(work.validation_folds or {}).values()})]
        for fold in held_out or [None]:
            part = lattices if fold is None else lattices.fold(fold, True)
            label = f"{name} N-best lists" + ("" if fold is None else f", fold {fold + 1}")
            for batch, shard in enumerate(part.map(label, partial(_listed, rescorer(fold), part))):
                found, new = json_value(shard["lists"])
                tables |= zip(part.rows(batch), found, strict=True)
                for feature, scores in new.items():
                    known[feature] |= scores
        table, folds = _padded([*tables.values()]), _folds(work, [*tables])
        lists = SentenceLists(table[..., _SCORE], table[..., _VALUES:], table[..., _ERRORS])
        spreads = np.array([*(f.spread for f in features.values()), *_CORRECTION_SPREADS])
        without = np.stack(
            [fitted_weights(lists.select(folds != f), spreads) for f in range(folds.max() + 1)]
        )
        utterances, shares = [work.sets["dev"][row] for row in tables], [x[2] for x in NEIGHBOURS]
        errors = dev_summary(work, utterances, _errors(table, without[folds]), shares)
        fewest = np.where(lists.scores > -np.inf, lists.errors, np.inf).min(1).sum()
        return {
            "dev": errors,
            "oracle": 100 * fewest / max(errors["words"], 1),
            "weights": fitted_weights(lists, spreads).tolist(),
            "without": without.tolist(),
            "known": known,
        }

    found = work.stages.value(name, key, fit)
    for feature, scores in found["known"].items():
        networks[feature].known |= scores
    head = rescorer(None, found["weights"])
    details = {"dev": found["dev"], "dev_oracle_wer": found["oracle"], "rescores": first.name}
    details["sentence_weights"] = dict(zip(head.columns, found["weights"], strict=True))

    def without_fold(fold: int) -> Head:
        return rescorer(fold, found["without"][fold])

    base = first.base or first.name
    return TrainedSystem(name, base, key, first.models, head, details, without_fold)


def sentence_systems(
    plan: Plan,
    work: Workspace,
    systems: Sequence[TrainedSystem],
    networks: Mapping[str, SentenceNetwork],
) -> Iterator[TrainedSystem]:
    """The best single head with each feature, and then with all of them.

    Their weights are fitted to its lists on development data. On the speech that it was trained
    on, its own score would seem better than it is.
    """
    if not plan.sentences:
        return
    held_out = work.validation_folds is None or not plan.training.through_network
    heads = [
        system
        for system in systems
        if isinstance(system.head, LogLinear) and system.models.source is None
        if not system.made_of and (system.is_hmm or (held_out and system.without_fold))
    ]
    first = min(heads, key=lambda system: system.merit)
    alone = [{name: feature} for name, feature in plan.sentences.items()]
    for features in [*alone, *[plan.sentences] * (len(alone) > 1)]:
        yield _sentence_system(work, first, features, networks)
