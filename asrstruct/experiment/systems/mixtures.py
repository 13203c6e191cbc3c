"""The systems that mix experts around a trained head."""

from __future__ import annotations

import glob
import itertools
import json
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load_file

from asrstruct.cluster.cache import Stages, digest
from asrstruct.criteria.criterion import Criterion
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.experiment.run.tuning import dev_errors_of_each
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.experiment.systems.mixture_data import gate_data, stored_lists
from asrstruct.heads.gates import projected
from asrstruct.heads.head import Head
from asrstruct.heads.mixture import Mixture
from asrstruct.io.sharding import SumShards, summed
from asrstruct.io.tensor_file import write_tensors
from asrstruct.learning.gibbs import Sampler
from asrstruct.learning.mixture_settings import ExpertMixtureSettings
from asrstruct.training.gibbs_loop import Chain
from asrstruct.training.head import pooled


def _takings(assignments: NDArray, labels: Sequence[str]) -> list[dict[str, int]]:
    """How many lists with each label each expert took, the largest expert first."""
    taken = [Counter[str]() for _ in range(assignments.max() + 1)]
    for expert, label in zip(assignments, labels, strict=True):
        taken[expert][label] += 1
    return [dict(x.most_common()) for x in sorted(taken, key=Counter.total, reverse=True) if x]


def _described(assignments: NDArray, utterances: Sequence[Utterance]) -> dict[str, Any]:
    """For ``results.json``: what the experts took, by speaker and by any known condition."""
    labels = {"speaker": [u.speaker for u in utterances]}
    if any(u.condition for u in utterances):
        labels["condition"] = [u.condition or "unknown" for u in utterances]
    return {
        "experts": _takings(assignments, [u.condition or u.speaker for u in utterances]),
        "experts_by": {name: _takings(assignments, own) for name, own in labels.items()},
    }


def _shared_out(stages: Stages, label: str, sweep: int) -> SumShards:
    """Only the last sweeps' shards are kept, since the chain has checkpoints."""
    for folder in stages.scratch(label).parent.glob(f"{glob.escape(label)}, sweep {sweep - 2}, *"):
        shutil.rmtree(folder, ignore_errors=True)
    names = (f"{label}, sweep {sweep}, pass {number}" for number in itertools.count(1))
    return lambda count, compute: summed(stages.map(next(names), count, compute))


def _mixture_system(
    work: Workspace,
    name: str,
    single: TrainedSystem,
    settings: ExpertMixtureSettings,
    criterion: Criterion,
    batch_frames: int,
) -> TrainedSystem:
    gate = settings.gate.suited_to(single.models.base.model.front_end.tokens is not None)
    key = digest(single.key, replace(settings, models=None, gate=gate), work.seed)

    def fit(
        label: str, expert: Head, learn: EvidenceSet, fold: int | None
    ) -> tuple[list[Mixture], dict]:
        keyed = digest(single.key, fold)
        lists = stored_lists(single.name, keyed, expert, learn, settings.lists, criterion.per_error)
        if not len(lists):
            raise InputError(f"{name}: no training utterance has a word and a path that spells it")
        inputs, values, groups = gate_data(label, work, expert.basis, gate, lists)
        projection = gate.projection(values, inputs.sizes)
        sampler = Sampler(lists, projected(values, projection), gate, criterion, settings, groups)
        chain = Chain(sampler, settings, work.seed, partial(_shared_out, work.stages, label))
        chain.run(label, torch.device("cpu"), work.stages.scratch(f"{label}.checkpoint"))
        utterances = [work.sets["train"][row] for row in lists.owners]
        details = {"sweeps": chain.trace, "heterogeneity": sampler.p_value}
        details |= _described(chain.state.assignments[groups], utterances)

        def made(scale: float, is_recentred: bool) -> Mixture:
            samples = [(s.recentred() if is_recentred else s).scaled(scale) for s in chain.samples]
            parts = (projection, samples, inputs, settings.average)
            return Mixture.of(expert, settings.lists, gate, *parts)

        return [made(*candidate) for candidate in settings.candidates], details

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
        candidates = [
            {"scale": scale, "recentred": move, "wer": x["wer"], "smoothed_wer": x["smoothed_wer"]}
            for (scale, move), x in zip(settings.candidates, errors, strict=True)
        ]
        best = int(np.argmin([entry["smoothed_wer"] for entry in errors]))
        head, (scale, move) = heads[best], settings.candidates[best]
        chosen = {"dev": errors[best], "scale": scale, "recentred": move, "candidates": candidates}
        details = {**chosen, "expert": single.name, **details}
        (folder / "mixture.json").write_text(json.dumps([head.options, details]))
        write_tensors(folder / "weights.safetensors", head.state_dict())

    folder = work.stages.run(name, key, build)
    options, details = json.loads((folder / "mixture.json").read_text())
    head = Mixture(single.head.basis, single.head.features, **options)
    head.load_state_dict(load_file(folder / "weights.safetensors"))
    return TrainedSystem(name, single.base, key, single.models, head.to(work.device), details)


def mixture_notes(plan: Plan, systems: Sequence[TrainedSystem]) -> Iterator[str]:
    """A sentence for each mixture that found no head or no use, and for each stuck chain."""
    for option, settings in plan.mixtures.items():
        trained = [system for system in systems if system.name.endswith(f"+{option}")]
        if not trained:
            yield (
                f"Mixture {option} was not trained: none of its models has a "
                f"{settings.criterion} head."
            )
        for system in trained if settings.infinite else ():
            counts = {sweep["experts"] for sweep in system.details["sweeps"][settings.burn_in :]}
            if (p := system.details["heterogeneity"] or 0.0) > settings.significance:
                yield (
                    f"{system.name}: speech that the gate can tell apart shows no sign of wanting "
                    f"different weights (p = {p:.2f}), so there is one expert."
                )
            elif counts == {1}:
                yield (
                    f"{system.name}: the chain never left one expert after its burn-in. Give the "
                    "gate more to see, or raise the concentration."
                )
            elif settings.max_experts in counts:
                yield f"{system.name}: the chain reached max_experts, and was held there."
        for system in trained:
            if len(system.details["experts"]) > 1 and not system.details["scale"]:
                yield (
                    f"{system.name}: the experts did not help on development data, so it decides "
                    f"as {system.details['expert']} does."
                )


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
