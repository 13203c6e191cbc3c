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

from asrstruct.audio.reader import AudioReader
from asrstruct.corpora.custom import read_utterances
from asrstruct.data.batching import length_batches
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.checks.sound import check_sound
from asrstruct.experiment.config.head_plan import (
    check_features,
    check_solver,
    chosen,
    chosen_solver,
)
from asrstruct.experiment.config.instantiate import bound, checked
from asrstruct.experiment.config.unused_keys import warn_of_unused_in_adaptation
from asrstruct.frontend.audio_input import read_input
from asrstruct.heads.mixture import Mixture
from asrstruct.io.model_folder import require_replaceable
from asrstruct.io.progress import progress
from asrstruct.io.registry import trusting
from asrstruct.learning.objective import Objective
from asrstruct.scorespace.evidence import Evidence
from asrstruct.system.storage import load_system, model_folder, save_system
from asrstruct.system.system import HeadSystem
from asrstruct.text.case import caseless
from asrstruct.training.head import HeadTraining, head_module

_logger = logging.getLogger(__name__)


def _transcripts(utterances: Sequence[Utterance], system: HeadSystem) -> list[list[int | str]]:
    numbers = {caseless(word): number for number, word in enumerate(system.vocabulary)}
    unknown = {
        w: u.origin
        for u in utterances[::-1]
        for w in u.words
        if caseless(w) not in numbers and not system.searcher.spells(w)
    }
    if unknown:
        raise InputError(
            [
                f"{place}: '{word}' is not in the model's vocabulary"
                for word, place in unknown.items()
            ]
        )
    return [[numbers.get(caseless(word), word) for word in u.words] for u in utterances]


def _features(system: HeadSystem, utterances: Sequence[Utterance]) -> list[dict[str, torch.Tensor]]:
    """By model. Speaker-adaptive front ends adapt to each speaker, as in ``transcribe``."""
    reader, rate = AudioReader(), system.base.front_end.sample_rate
    speakers, features = defaultdict(list), [dict[str, torch.Tensor]() for _ in utterances]
    for row, utterance in enumerate(utterances):
        speakers[utterance.speaker].append(row)
    with progress("features", len(utterances)) as advance:
        for rows in speakers.values():
            speech = [read_input(reader, utterances[row].audio, rate) for row in rows]
            front_ends = system.front_ends(speech, rate)
            for row, samples in zip(rows, speech, strict=True):
                features[row] = {n: f.compute_at(samples, rate) for n, f in front_ends.items()}
                advance()
    return features


class _Batches:
    """Lattices are kept in memory. Dense spaces are too large, and are scored at each use."""

    def __init__(self, system: HeadSystem, utterances: Sequence[Utterance], frames: int) -> None:
        self._system, self._kept = system, dict[int, Evidence]()
        self._transcripts = _transcripts(utterances, system)
        self._features = _features(system, utterances)
        lengths = [len(features[system.head.basis.base]) for features in self._features]
        if 0 in lengths:
            short = utterances[lengths.index(0)]
            raise InputError(f"{short.audio_origin}: '{short.id}' is shorter than one frame")
        self._rows = length_batches(lengths, frames, 0)

    def __len__(self) -> int:
        return len(self._rows)

    @torch.no_grad()
    def __getitem__(self, batch: int) -> Evidence:
        if batch in self._kept:
            return self._kept[batch]
        features = [self._features[row] for row in self._rows[batch]]
        evidence = self._system.search(features, [self._transcripts[r] for r in self._rows[batch]])
        if not self._system.searcher.is_dense:
            self._kept[batch] = evidence
        return evidence


def _opened(model: Path, config: Mapping[str, Any], overrides: Sequence[str]) -> HeadSystem:
    """An HMM that was saved without a head gets the configuration's."""
    system = load_system(model)
    if len(system.members) > 1:
        raise InputError(f"{model}: combines confusion networks, so it has no one head to adapt")
    if not isinstance(system, HeadSystem):
        raise InputError(f"{model}: pairwise rescoring cannot be adapted")
    if cause := system.searcher.why_not_adaptable():
        raise InputError(f"{model}: {cause}")
    warn_of_unused_in_adaptation(overrides, config, bool(system.head.features))
    if system.head.features:
        return system
    features = chosen(config, "scorespace")
    check_features(features, system.searcher.is_dense, False)
    return replace(system, head=bound("head", config["head"])(system.head.basis, features))


def adapt_model(
    model: Path,
    data: Path,
    out: Path,
    config: Mapping[str, Any],
    trust: Sequence[str] = (),
    options: ReadingOptions | None = None,
    overrides: Sequence[str] = (),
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
        system = _opened(model, config, overrides)
    saved = system.head
    check_solver(solver, saved.features)
    if solver:
        solver.check(criterion, settings, system.searcher.is_dense)
    head = saved.expert if isinstance(saved, Mixture) else saved
    utterances = read_utterances(data, options)
    check_sound(utterances)
    batches = _Batches(system, utterances, settings.batch_frames)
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
