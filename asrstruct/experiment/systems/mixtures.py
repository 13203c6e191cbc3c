"""The systems that mix experts around a trained head."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load_file

from asrstruct.cluster.cache import digest
from asrstruct.criteria.criterion import Criterion
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.experiment.run.tuning import dev_errors_of_each
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.heads.gate_inputs import input_sizes
from asrstruct.heads.head import Head
from asrstruct.heads.lists import Lists, ListSettings, draw_lists
from asrstruct.heads.mixture import Mixture
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import write_tensors
from asrstruct.kernels.halving import in_pieces
from asrstruct.learning.gibbs import Sampler
from asrstruct.learning.mixture_settings import ExpertMixtureSettings
from asrstruct.training.gibbs_loop import Chain
from asrstruct.training.head import pooled


def stored_lists(
    name: str,
    key: str,
    expert: Head,
    batches: EvidenceSet,
    settings: ListSettings,
    boost: float | None,
) -> Lists:
    """The lists of all the batches, whose owners are rows of their set."""

    def draw_piece(batch: int, piece: slice) -> Lists:
        drawn = draw_lists(expert, batches.evidence(batch, piece), settings, boost).lists
        return replace(drawn, owners=np.array(batches.rows(batch)[piece])[drawn.owners])

    def draw(batch: int) -> Tensors:
        pieces = in_pieces(partial(draw_piece, batch), len(batches.rows(batch)))
        return Lists.join(pieces).to_tensors()

    def build(folder: Path) -> None:
        parts = [*map(Lists.from_tensors, batches.map(f"{name} N-best lists", draw))]
        write_tensors(folder / "lists.safetensors", Lists.join(parts).to_tensors())

    folder = batches.work.stages.run(f"{name}-lists", digest(key, settings, boost), build)
    return Lists.from_tensors(load_file(folder / "lists.safetensors"))


def _takings(assignments: NDArray, utterances: Sequence[Utterance]) -> list[dict[str, int]]:
    """What each expert took, the largest first: by condition where known, or else by speaker."""
    taken = [Counter[str]() for _ in range(assignments.max() + 1)]
    for expert, utterance in zip(assignments, utterances, strict=True):
        taken[expert][utterance.condition or utterance.speaker] += 1
    return [dict(x.most_common()) for x in sorted(taken, key=Counter.total, reverse=True) if x]


def _mixture_system(
    work: Workspace,
    name: str,
    single: TrainedSystem,
    settings: ExpertMixtureSettings,
    criterion: Criterion,
    batch_frames: int,
) -> TrainedSystem:
    key = digest(single.key, replace(settings, models=None), work.seed)
    recentrings = [False, True] if settings.recentre is None else [settings.recentre]

    def fit(
        label: str, expert: Head, learn: EvidenceSet, fold: int | None
    ) -> tuple[list[Mixture], dict]:
        keyed = digest(single.key, fold)
        lists = stored_lists(single.name, keyed, expert, learn, settings.lists, criterion.per_error)
        if not len(lists):
            raise InputError(f"{name}: no training utterance has a word and a path that spells it")
        projection = settings.gate.projection(lists.inputs, input_sizes(expert.basis))
        points = lists.inputs @ projection[:-1] + projection[-1]
        sampler = Sampler(lists, points, settings.gate, criterion, settings)
        chain = Chain(sampler, settings, work.seed)
        chain.run(label, torch.device("cpu"), work.stages.scratch(f"{label}.checkpoint"))
        utterances = [work.sets["train"][row] for row in lists.owners]
        details = {"sweeps": chain.trace, "experts": _takings(chain.state.assignments, utterances)}
        make = partial(Mixture.of, expert, settings.lists, settings.gate, projection)
        samples = ([s.recentred() if move else s for s in chain.samples] for move in recentrings)
        return [*map(make, samples)], details

    def build(folder: Path) -> None:
        train = stored(EvidenceSet.of(work, "train", single.models, batch_frames), single.head)
        dev = stored(EvidenceSet.of(work, "dev", single.models), single.head)
        heads, details = fit(name, single.head, train, None)
        if work.validation_folds is None:
            errors = dev_errors_of_each(name, dev, heads)
        else:
            assert single.without_fold is not None
            histories = []
            for fold in sorted(set(work.validation_folds.values())):
                label, expert = f"{name}, fold {fold + 1}", single.without_fold(fold)
                mixtures, _ = fit(label, expert, train.fold(fold, False), fold)
                histories.append(dev_errors_of_each(label, dev.fold(fold, True), mixtures))
            errors = pooled(histories)
        best = int(np.argmin([entry["smoothed_wer"] for entry in errors]))
        head, chosen = heads[best], {"dev": errors[best], "recentred": recentrings[best]}
        details = {**chosen, "expert": single.name, **details}
        (folder / "mixture.json").write_text(json.dumps([head.options, details]))
        write_tensors(folder / "weights.safetensors", head.state_dict())

    folder = work.stages.run(name, key, build)
    options, details = json.loads((folder / "mixture.json").read_text())
    head = Mixture(single.head.basis, single.head.features, **options)
    head.load_state_dict(load_file(folder / "weights.safetensors"))
    return TrainedSystem(name, single.base, key, single.models, head.to(work.device), details)


def mixture_notes(plan: Plan, systems: Sequence[TrainedSystem]) -> Iterator[str]:
    """A sentence for each mixture that found no head, and for each chain that could not move."""
    for option, settings in plan.mixtures.items():
        trained = [system for system in systems if system.name.endswith(f"+{option}")]
        if not trained:
            yield (
                f"Mixture {option} was not trained: none of its models has a "
                f"{settings.criterion} head."
            )
        for system in trained if settings.infinite else ():
            counts = {sweep["experts"] for sweep in system.details["sweeps"][settings.burn_in :]}
            if counts == {1}:
                yield (
                    f"{system.name}: the chain never left one expert after its burn-in. Give the "
                    "gate more to see, or raise the concentration."
                )
            elif settings.max_experts in counts:
                yield f"{system.name}: the chain reached max_experts, and was held there."


def mixture_systems(
    plan: Plan, work: Workspace, heads: Sequence[TrainedSystem]
) -> Iterator[TrainedSystem]:
    """Each mixture around each of these heads that it is meant for."""
    for option, settings in plan.mixtures.items():
        for single in heads:
            model, _, criterion = single.name.rpartition("+")
            if settings.builds_on(model, criterion):
                inputs = (settings, plan.criteria[criterion], plan.training.batch_frames)
                yield _mixture_system(work, f"{model}+{option}", single, *inputs)
