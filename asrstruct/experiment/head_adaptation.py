"""Adapting a saved head to a speaker or a condition, by MAP (Gales et al. 2012, section III-D)."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence

from asrstruct.corpora.custom import read_utterances
from asrstruct.data.batching import length_batches
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.head_plan import check_features, check_solver, chosen, chosen_solver
from asrstruct.experiment.head_training import HeadTraining, head_module
from asrstruct.experiment.progress import progress
from asrstruct.experiment.typed_settings import bound, checked
from asrstruct.formats.audio import AudioReader
from asrstruct.formats.class_names import trusting
from asrstruct.formats.model_folder import require_replaceable
from asrstruct.heads.mixture import Mixture
from asrstruct.learning.objective import Objective
from asrstruct.saved_system import SavedSystem, load_system, model_folder, save_system
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis
from asrstruct.scorespace.gathering import (
    AllPhoneSegmentations,
    AllSegmentations,
    FirstPassLattices,
    Hypotheses,
    recognised_words,
)

_logger = logging.getLogger(__name__)


def _transcripts(utterances: Sequence[Utterance], words: Sequence[str]) -> list[list[int]]:
    numbers = {word.casefold(): number for number, word in enumerate(words)}
    unknown = {
        w: u.origin for u in utterances[::-1] for w in u.words if w.casefold() not in numbers
    }
    if unknown:
        raise InputError(
            [
                f"{place}: '{word}' is not in the model's vocabulary"
                for word, place in unknown.items()
            ]
        )
    return [[numbers[word.casefold()] for word in u.words] for u in utterances]


def _features(basis: Basis, utterances: Sequence[Utterance]) -> list[dict[str, torch.Tensor]]:
    """By model. Speaker-adaptive front ends adapt to each speaker, as in ``transcribe``."""
    reader, rate = AudioReader(), basis.models[basis.base].features.sample_rate
    speakers, features = defaultdict(list), [dict[str, torch.Tensor]() for _ in utterances]
    for row, utterance in enumerate(utterances):
        speakers[utterance.speaker].append(row)
    with progress("features", len(utterances)) as advance:
        for rows in speakers.values():
            heard = [reader.read(utterances[row].audio, rate)[0] for row in rows]
            ends = {name: m.features.for_speaker(heard, rate) for name, m in basis.models.items()}
            for row, samples in zip(rows, heard, strict=True):
                features[row] = {name: end.compute_at(samples, rate) for name, end in ends.items()}
                advance()
    return features


class _Batches:
    """Lattices are kept in memory. Dense spaces are too large, and are scored at each use."""

    def __init__(
        self, basis: Basis, hypotheses: Hypotheses, utterances: Sequence[Utterance], frames: int
    ) -> None:
        self._basis, self._hypotheses, self._kept = basis, hypotheses, dict[int, Evidence]()
        self._transcripts = _transcripts(utterances, recognised_words(hypotheses, basis))
        self._features = _features(basis, utterances)
        self._lengths = [len(own[basis.base]) for own in self._features]
        if 0 in self._lengths:
            short = utterances[self._lengths.index(0)]
            raise InputError(f"{short.audio_origin}: '{short.id}' is shorter than one frame")
        self._rows = length_batches(self._lengths, frames, 0)

    def __len__(self) -> int:
        return len(self._rows)

    @torch.no_grad()
    def __getitem__(self, batch: int) -> Evidence:
        if batch in self._kept:
            return self._kept[batch]
        rows, hypotheses = self._rows[batch], self._hypotheses
        features = {
            name: pad_sequence([self._features[row][name] for row in rows], batch_first=True)
            for name in self._basis.models
        }
        if isinstance(hypotheses, FirstPassLattices):
            hypotheses = replace(hypotheses, grammars=[*hypotheses.grammars] * len(rows))
        lengths = torch.tensor([self._lengths[row] for row in rows])
        transcripts = [self._transcripts[row] for row in rows]
        evidence = hypotheses.gather(self._basis, features, lengths, transcripts)
        if not _is_dense(hypotheses):
            self._kept[batch] = evidence
        return evidence


def _is_dense(hypotheses: Hypotheses) -> bool:
    return isinstance(hypotheses, AllSegmentations) and hypotheses.pruning is None


def _opened(model: Path, config: Mapping[str, Any]) -> SavedSystem:
    """An HMM that was saved without a head gets the configuration's."""
    system = load_system(model)
    head, hypotheses = system.head, system.hypotheses
    if system.voters:
        raise InputError(f"{model}: combines confusion networks, so it has no one head to adapt")
    if isinstance(hypotheses, AllPhoneSegmentations) or system.pairs:
        raise InputError(f"{model}: a second-order search or pairwise rescoring cannot be adapted")
    if isinstance(hypotheses, FirstPassLattices) and hypotheses.grammars[0].graph is None:
        raise InputError(f"{model}: has no first pass of its own, so it cannot be adapted")
    if head.features:
        return system
    features = chosen(config, "scorespace")
    check_features(features, _is_dense(hypotheses), False)
    return system._replace(head=bound("head", config["head"])(head.basis, features))


def adapt_model(
    model: Path, data: Path, out: Path, config: Mapping[str, Any], trust: Sequence[str] = ()
) -> tuple[float, float]:
    """Write the adapted model. Returns an utterance's mean loss before and after."""
    settings, solver = checked("training", HeadTraining, config["training"]), chosen_solver(config)
    criteria, seed = chosen(config, "criterion"), checked("seed", int, config["seed"])
    if len(criteria) != 1 or settings.through_network:
        raise InputError("adapt takes one criterion, and cannot train through the network")
    (criterion,), model = criteria.values(), model_folder(model)
    if criterion.exact_level == "phones":
        raise InputError("adapt cannot count phone errors; choose another cost")
    if out.resolve() == model.resolve():
        raise InputError(f"{out}: is the model that is being adapted; name another folder")
    require_replaceable(out)
    with trusting(trust):
        system = _opened(model, config)
    saved, hypotheses = system.head, system.hypotheses
    check_solver(solver, saved.features)
    if solver:
        solver.check(criterion, settings, _is_dense(hypotheses))
    head = saved.expert if isinstance(saved, Mixture) else saved
    utterances = read_utterances(data)
    batches = _Batches(head.basis, hypotheses, utterances, settings.batch_frames)
    if not any(parameter.any() for parameter in head.parameters()):
        head.prepare(batches, seed)
    objective = Objective(head, criterion, batches, settings, seed, recentre=True)

    @torch.no_grad()
    def mean_loss() -> float:
        return sum(objective.losses(b).sum().item() for b in range(len(batches))) / len(utterances)

    before = mean_loss()
    if (skipped := objective.counts["without_reference"]) == len(utterances):
        raise InputError(f"{data}: every utterance is too short for its transcript")
    if skipped:
        _logger.warning("%s: %d utterances are skipped, as no path spells them", data, skipped)
    module = head_module(
        "adaptation", solver, objective, nn.ModuleDict(), settings, settings.epochs
    )
    module.fit(torch.device("cpu"))
    save_system(out, system)
    return before, mean_loss()
