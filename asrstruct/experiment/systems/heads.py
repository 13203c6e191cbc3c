"""The systems that train a head on the scores of one or more HMMs."""

from __future__ import annotations

import copy
import json
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from safetensors.torch import load_file
from torch import nn

from asrstruct.cluster.cache import digest
from asrstruct.cluster.team import current_team
from asrstruct.experiment.config.head_plan import HeadPlan
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.stored_set import StoredSet, stored
from asrstruct.experiment.run.tuning import dev_errors
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.experiment.systems.lstm import trained_lstm
from asrstruct.heads.head import Head
from asrstruct.io.tensor_file import write_tensors
from asrstruct.learning.objective import Objective
from asrstruct.training.head import HeadModule, best_epoch, head_module, pooled

_logger = logging.getLogger(__name__)
_Set = TypeVar("_Set", bound=EvidenceSet)


def _with_copies(models: ModelSet, names: Sequence[str], key: str) -> ModelSet:
    """The set with the named models copied, free to be trained."""
    trained = dict(models.trained)
    for name in names:
        model, held_out = copy.deepcopy((trained[name].model, trained[name].held_out))
        model.requires_grad_(True)
        if not {*model.parameters()} >= {*held_out[0].parameters()}:
            held_out = [model] * len(held_out)  # whose gradients would never reach the model
        trained[name] = replace(trained[name], key=key, model=model, held_out=held_out)
    return replace(models, trained=trained)


def head_system(
    work: Workspace, name: str, models: ModelSet, plan: HeadPlan, learning: Sequence[str] = ()
) -> TrainedSystem:
    """The networks of the ``learning`` models are trained along with the head."""
    train = EvidenceSet.of(work, "train", models, plan.training.batch_frames)
    dev = EvidenceSet.of(work, "dev", models)
    settings = replace(plan.training, through_network=bool(learning))
    loss = plan.criterion
    inputs = (plan.scorespace, plan.head, loss, settings, plan.solver, work.seed)
    lstm = trained_lstm(work, plan.scorespace, models)
    key = digest(train.key, dev.key, *inputs, *[lstm.key] if lstm else [])

    def untrained() -> tuple[ModelSet, Head, nn.ModuleDict]:
        copies = _with_copies(models, learning, key)
        networks = nn.ModuleDict({model: copies.trained[model].model for model in learning})
        basis = replace(copies.basis, neural_lm=lstm)
        return copies, plan.head(basis, plan.scorespace).to(work.device), networks

    def part(batches: _Set, fold: int | None) -> _Set:
        return batches if fold is None else batches.fold(fold, False)

    def fit(fold: int | None, choose: StoredSet | int) -> HeadModule:
        """Without a fold of cross-validation, or on all the training data."""
        copies, head, networks = untrained()
        ranks = current_team().rank_info.size if plan.solver is None else 1
        learn = part(stored(train.split(ranks), head, loss), fold)
        learn = replace(learn, models=copies, changing=learning)
        head.prepare(learn if ranks == 1 else replace(part(train, fold), models=copies), work.seed)
        objective = Objective(head, loss, learn, settings, work.seed)
        label = name if fold is None else f"{name}, fold {fold + 1}"

        def validate(weights: str, head: Head) -> dict[str, Any]:
            assert isinstance(choose, StoredSet)
            return dev_errors(weights, replace(choose, models=copies, changing=learning), head)

        epoch = choose if isinstance(choose, int) else validate
        module = head_module(label, plan.solver, objective, networks, settings, epoch)
        module.fit(work.device, work.stages)
        return module

    copies, head, networks = untrained()

    def build(folder: Path) -> None:
        choose = stored(dev, head)
        if work.validation_folds is None:
            module = fit(None, choose)
            history = module.history
        else:
            folds = sorted(set(work.validation_folds.values()))
            history = pooled([fit(fold, choose.fold(fold, True)).history for fold in folds])
            module = fit(None, best_epoch(history, settings.min_gain))
        epoch = best_epoch(history, settings.min_gain)
        rates = [entry["wer"] for entry in history]
        details = {"dev": history[epoch], "epoch": epoch, "dev_wer_by_epoch": rates}
        (folder / "details.json").write_text(json.dumps(details | module.details))
        write_tensors(folder / "weights.safetensors", module.state_dict())

    folder = work.stages.run(name, key, build)
    weights = load_file(folder / "weights.safetensors")
    nn.ModuleDict({"head": head, "networks": networks}).load_state_dict(weights)
    details = json.loads((folder / "details.json").read_text())

    @cache
    def without_fold(fold: int) -> Head:
        return fit(fold, details["epoch"]).head

    base = models.basis.base
    return TrainedSystem(name, base, key, copies, head, details, without_fold=without_fold)


def head_systems(
    plan: Plan, work: Workspace, hmms: Mapping[str, TrainedSystem]
) -> Iterator[TrainedSystem]:
    """A head for each criterion on the scores of all these HMMs, starting from the best of them.

    Where their frame rates differ, that is the best of those with the lowest rate.
    """
    ranked = sorted(
        hmms, key=lambda m: (hmms[m].models.base.model.front_end.frame_rate, hmms[m].merit)
    )
    models = ModelSet(
        {model: hmms[model].models.trained[model] for model in ranked},
        {model: hmms[model].models.rules[model] for model in ranked},
        work.text,
    )
    learning = [
        m for m in models.trained if plan.training.through_network and plan.acoustic[m].has_network
    ]
    for number, criterion in enumerate(plan.criteria if len(hmms) > 1 else plan.heads_on(*hmms)):
        name = "+".join([*hmms, criterion])
        system = head_system(work, name, models, plan.head_plan(criterion), learning)
        features = system.head.features.items() if number == 0 else ()
        if idle := [key for key, feature in features if not feature.priors(system.head.basis)]:
            _logger.info("scorespace %s has no effect on %s", ", ".join(idle), "+".join(hmms))
        yield system
