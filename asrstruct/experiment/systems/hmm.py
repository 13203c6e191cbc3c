"""The system that is one HMM under its tuned rule."""

from __future__ import annotations

from dataclasses import asdict

from asrstruct.cluster.cache import digest
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.tuning import dev_errors, oracle_wer, tuned_models
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.heads.log_linear import LogLinear


def hmm_system(
    work: Workspace, name: str, trained: TrainedModel, variant: str | None = None
) -> TrainedSystem:
    """A ``variant`` of the model has that name, and has the model's own system as its base."""
    models = tuned_models(work, name, trained)
    head = LogLinear(models.basis, {}).to(work.device)
    dev = EvidenceSet.of(work, "dev", models)
    errors = work.stages.value(
        f"{name}-dev", dev.key, lambda: dev_errors(name, stored(dev, head), head)
    )
    details = {"dev": errors, "rule": asdict(models.rules[name])}
    if models.costs is not None:
        details["new_word_costs"] = asdict(models.costs)
    if (first_pass := models.base.first_pass) and first_pass.settings.arcs == "words":
        details["dev_oracle_wer"] = work.stages.value(
            f"{name}-oracle", dev.key, lambda: oracle_wer(name, stored(dev, head))
        )
    key, base = digest(models.key, work.source.key), name if variant else None
    return TrainedSystem(variant or name, base, key, models, head, details)
