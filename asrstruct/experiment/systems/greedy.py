"""A CTC model's own output, which a run's chosen system must not fall behind."""

from __future__ import annotations

from collections.abc import Sequence

from asrstruct.cluster.cache import digest
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.sources.greedy import GreedySource
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.tuning import dev_errors
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.heads.log_linear import LogLinear
from asrstruct.search.settings import DecisionRule

GREEDY = "greedy"


def greedy_systems(
    work: Workspace, model: str, trained: TrainedModel, earlier: Sequence[TrainedSystem]
) -> list[TrainedSystem]:
    """One, if the model writes words; a second such model's is named after it."""
    if (tokens := trained.model.front_end.tokens) is None or tokens.units == "phones":
        return []
    name = f"{model}+{GREEDY}" if any(system.name == GREEDY for system in earlier) else GREEDY
    source = GreedySource(work.vocabulary.words)
    models = ModelSet(
        {model: source.adapted(trained)}, {model: DecisionRule(1.0)}, work.text, source
    )
    head, dev = LogLinear(models.basis, {}).to(work.device), EvidenceSet.of(work, "dev", models)
    errors = work.stages.value(f"{name}-dev", dev.key, lambda: dev_errors(name, dev, head))
    return [TrainedSystem(name, None, digest(models.key), models, head, {"dev": errors})]


def best_system(systems: Sequence[TrainedSystem]) -> TrainedSystem:
    """That of the best merit, among those with no more development errors than greedy output.

    Greedy output has no alternatives to offer, so it is chosen only if there are none of those.
    """
    greedy = [system for system in systems if isinstance(system.models.source, GreedySource)]
    most = min((system.details["dev"]["wer"] for system in greedy), default=float("inf"))
    others = (system for system in systems if not any(system is one for one in greedy))
    allowed = [system for system in others if system.details["dev"]["wer"] <= most]
    return min(allowed or greedy, key=lambda system: system.merit)
