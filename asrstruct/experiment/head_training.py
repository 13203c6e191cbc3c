"""Training a head under a criterion, keeping the weights that do best on development data."""

from __future__ import annotations

import copy
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import require_positive
from asrstruct.experiment.evidence_set import EvidenceSet
from asrstruct.experiment.fitting import Epochs, fit, with_decay
from asrstruct.experiment.tuning import dev_errors
from asrstruct.learning.adam import CumulativeL1
from asrstruct.learning.objective import Objective, Record, Solver

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class HeadTraining:
    """The keys of ``training`` in ``conf/config.yaml``, which explains them."""

    epochs: int
    batch_frames: int
    learning_rate: float
    l2: float
    l1: float
    min_gain: float
    through_network: bool
    network_learning_rate: float

    def __post_init__(self) -> None:
        positive = ("epochs", "batch_frames", "learning_rate", "network_learning_rate")
        require_positive("training", self, *positive)
        for name in ("l2", "l1", "min_gain"):
            if not (value := getattr(self, name)) >= 0:
                raise InputError(f"training.{name} cannot be negative, as {value} is")


@dataclass(frozen=True)
class CrossValidation:
    """The keys of ``cross_validation`` in ``conf/config.yaml``, which explains them."""

    below_words: int
    folds: int

    def __post_init__(self) -> None:
        if self.folds < 2 or self.below_words < 0:
            raise InputError(
                "cross_validation: folds must be at least 2, and below_words at least 0"
            )


History = list[dict[str, Any]]
"""The development errors at the start and after each epoch."""


def best_epoch(history: History, min_gain: float) -> int:
    """Zero unless an epoch removes ``min_gain`` of the errors. Of those that tie, the later."""
    rates = [entry["smoothed_wer"] for entry in history]
    better = [epoch for epoch, rate in enumerate(rates) if rate < (1 - min_gain) * rates[0]]
    return min(reversed(better), key=rates.__getitem__, default=0)


def pooled(histories: Sequence[History]) -> History:
    """The errors of several sets together."""
    words = sum(history[0]["words"] for history in histories)
    return [
        {
            "words": words,
            "by_group": dict(x for e in entries for x in e.get("by_group", {}).items()),
        }
        | {
            rate: sum(entry[rate] * entry["words"] for entry in entries) / max(words, 1)
            for rate in ("wer", "smoothed_wer")
        }
        for entries in zip(*histories, strict=True)
    ]


class HeadModule(LightningModule):
    """Minimises an objective. ``networks`` are the acoustic models that learn along with the head.

    ``dev`` is the set that chooses the epoch to keep, or that epoch itself. ``records`` are what a
    solver has to say of each epoch.
    """

    def __init__(
        self,
        objective: Objective,
        networks: nn.ModuleDict,
        settings: HeadTraining,
        dev: EvidenceSet | int,
    ) -> None:
        super().__init__()
        self.head, self.networks = objective.head, networks
        self._objective, self._settings, self._dev = objective, settings, dev
        self.history: History = []
        self.records: list[Record] = []
        self._epochs_done = 0
        self._best: dict[str, Tensor] = {}

    @property
    def details(self) -> dict[str, Any]:
        """For ``results.json``."""
        details: dict[str, Any] = {**self._objective.counts}
        if self.records:
            details["solver"] = self.records
        if self._settings.l1:
            offsets = self._objective.offsets
            details["weights"] = {"all": len(offsets), "nonzero": int((offsets != 0).sum())}
        return details

    def _evaluate(self) -> None:
        if isinstance(chosen := self._dev, EvidenceSet):
            self.history.append(dev_errors(chosen, self.head))
            chosen = best_epoch(self.history, self._settings.min_gain)
        if chosen == self._epochs_done:
            self._best = copy.deepcopy(self.state_dict())
        self._epochs_done += 1

    on_train_start = on_train_epoch_end = _evaluate

    def _steps(self, epoch: int) -> list[int]:
        raise NotImplementedError

    def run(self, label: str, device: torch.device) -> None:
        """Train, and leave the best weights in place."""
        epochs = Epochs(lambda number: iter(self._steps(number)), len(self._steps(0)))
        fit(label, self, epochs, self._settings.epochs, device)
        self.load_state_dict(self._best)


class _ByAdam(HeadModule):
    def _steps(self, epoch: int) -> list[int]:
        return self._objective.order(epoch)

    def training_step(self, batch: int) -> Tensor:
        objective = self._objective
        return objective.losses(batch).sum() + objective.penalty() / len(objective.batches)

    def configure_optimizers(self) -> Any:
        settings, steps = self._settings, len(self._objective.batches)
        groups = [
            {"params": self.head.parameters(), "lr": settings.learning_rate},
            {"params": self.networks.parameters(), "lr": settings.network_learning_rate},
        ]
        optimizer = torch.optim.Adam(groups)
        if settings.l1:
            CumulativeL1(optimizer, self._objective.centres, settings.l1 / steps)
        return with_decay(optimizer, settings.epochs * steps)


class _BySolver(HeadModule):
    def __init__(self, solver: Solver, objective: Objective, *arguments: Any) -> None:
        super().__init__(objective, *arguments)
        self.automatic_optimization, self._epochs = False, solver.epochs(objective)

    def _steps(self, epoch: int) -> list[int]:
        return [epoch]

    def training_step(self, epoch: int) -> None:
        self.records.append(record := next(self._epochs))
        _logger.info("epoch %d: %s", epoch, ", ".join(f"{k} {v:.5g}" for k, v in record.items()))

    def configure_optimizers(self) -> None:
        return None


def head_module(
    solver: Solver | None,
    objective: Objective,
    networks: nn.ModuleDict,
    settings: HeadTraining,
    dev: EvidenceSet | int,
) -> HeadModule:
    """With no solver, Adam trains the head."""
    arguments = (objective, networks, settings, dev)
    return _ByAdam(*arguments) if solver is None else _BySolver(solver, *arguments)
