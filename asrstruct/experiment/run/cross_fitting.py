"""Scoring speech that a run trains on as if it were new: by models and text that lack it."""

from __future__ import annotations

from collections.abc import Sequence

from asrstruct.data.manifest import Utterance
from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.scorespace.evidence import Evidence, HeldOutModels


def usable_rows(work: Workspace, name: str, models: ModelSet) -> list[list[int]]:
    """By fold of cross-validation, the rows of a set that some held-out model has not seen."""
    folds = work.validation_folds if work.is_trained_on(name) else None
    rows: dict[int, list[int]] = {}
    for row, utterance in enumerate(work.sets[name]):
        if name != "train" or models.is_unseen(utterance.group):
            rows.setdefault(folds[utterance.group] if folds else 0, []).append(row)
    return [*rows.values()]


def held_out_models(models: ModelSet, utterances: Sequence[Utterance]) -> HeldOutModels:
    return {
        name: [trained.held_out[trained.folds[u.group]] for u in utterances]
        for name, trained in models.trained.items()
    }


def hold_out_text(work: Workspace, evidence: Evidence, utterances: Sequence[Utterance]) -> None:
    """Have features score each utterance without its group's transcripts."""
    evidence.unseen_text = [work.text_by_group[u.group] for u in utterances]
    evidence.groups = [u.group for u in utterances]
