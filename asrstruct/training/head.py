"""Training a head under a criterion, keeping the weights that do best on development data."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from asrstruct.cluster.cache import Stages
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.team import current_team
from asrstruct.errors import InputError, require_positive
from asrstruct.heads.head import Head
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import under
from asrstruct.learning.adam import CumulativeL1
from asrstruct.learning.objective import Objective, Solver
from asrstruct.training.gradient_descent import Counts, Descent
from asrstruct.training.loop import Steps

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
Validate = Callable[[str, Head], dict[str, Any]]
"""A head's development errors. The first argument names its weights."""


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


class HeadModule(Steps):
    """Minimises an objective. ``networks`` are the acoustic models that learn along with the head.

    ``dev`` gives the errors that choose the epoch to keep, or is that epoch itself.
    """

    def __init__(
        self,
        label: str,
        objective: Objective,
        networks: nn.ModuleDict,
        settings: HeadTraining,
        dev: Validate | int,
        *steps: int,
    ) -> None:
        super().__init__(settings.epochs, *steps)
        self.head, self.networks = objective.head, networks
        self._label, self._objective, self._settings, self._dev = label, objective, settings, dev
        self.notes["history"] = []
        self._best: Tensors = {}

    @property
    def history(self) -> History:
        return self.notes["history"]

    @property
    def details(self) -> dict[str, Any]:
        """For ``results.json``."""
        if not self._settings.l1:
            return {}
        offsets = self._objective.offsets
        return {"weights": {"all": len(offsets), "nonzero": int((offsets != 0).sum())}}

    def after_epoch(self, epoch: int) -> None:
        if callable(chosen := self._dev):
            self.history.append(chosen(f"{self._label}, epoch {epoch}", self.head))
            chosen = best_epoch(self.history, self._settings.min_gain)
        if chosen == epoch:
            self._best = {name: value.clone() for name, value in self.state_dict().items()}

    def epoch_metrics(self, epoch: int) -> dict[str, float]:
        errors = {"dev_wer": self.history[epoch]["wer"]} if self.history else {}
        return super().epoch_metrics(epoch) | errors

    def checkpoint_state(self) -> Tensors:
        return super().checkpoint_state() | {f"best/{name}": x for name, x in self._best.items()}

    def load_checkpoint_state(self, kept: Tensors) -> None:
        super().load_checkpoint_state(kept)
        self._best = under("best/", kept)

    def fit(self, device: torch.device, stages: Stages | None = None) -> None:
        """Train, and leave the best weights in place."""
        self.run(self._label, device, self._checkpoint(stages))
        self.load_state_dict(self._best)

    def _checkpoint(self, stages: Stages | None) -> Path | None:
        return None if stages is None else stages.scratch(f"{self._label}.checkpoint")


class _ByAdam(HeadModule, Descent):
    def __init__(self, label: str, objective: Objective, *arguments: Any) -> None:
        batches = objective.batches
        self._parts = getattr(batches, "steps", None) or [[b] for b in range(len(batches))]
        super().__init__(label, objective, *arguments, len(self._parts), objective.seed)

    @property
    def details(self) -> dict[str, Any]:
        counts = {name: count for name, count in self.totals[-1].items() if name != "loss"}
        return counts | {"loss_by_epoch": [t["loss"] for t in self.totals]} | super().details

    def _own_part(self, batch: int) -> list[int]:
        return self._parts[batch][current_team().rank_info.rank :][:1]

    def batch_size(self, batch: int) -> int:
        return sum(map(self._objective.batch_size, self._parts[batch]))

    def read(self, epoch: int, batch: int, generator: torch.Generator) -> dict[int, Tensors | None]:
        return {part: self._objective.read(part) for part in self._own_part(batch)}

    def loss(self, epoch: int, batch: int, rank_info: RankInfo) -> tuple[Tensor, Counts]:
        loss, counts = self._objective.penalty() / (self.steps * rank_info.size), Counts()
        for part, read in self.inputs.items():
            evidence = self._objective.evidence(part, self.piece(rank_info), read)
            losses, counts = self._objective.assess(evidence)
            loss = losses.sum() + loss
        return loss, counts

    def optimizer(self) -> torch.optim.Optimizer:
        settings = self._settings
        groups = [
            {"params": self.head.parameters(), "lr": settings.learning_rate},
            {"params": self.networks.parameters(), "lr": settings.network_learning_rate},
        ]
        optimizer = torch.optim.Adam(groups)
        if settings.l1:
            CumulativeL1(optimizer, self._objective.centres, settings.l1 / self.steps)
        return optimizer


class _BySolver(HeadModule):
    """A sequential solver has a checkpoint between epochs; others replay their passes."""

    def __init__(self, solver: Solver, label: str, objective: Objective, *arguments: Any) -> None:
        super().__init__(label, objective, *arguments, 1)
        self._solver, self._records = solver, solver.epochs(objective)
        self.notes |= {"solver": [], "counts": {}}

    @property
    def details(self) -> dict[str, Any]:
        return self.notes["counts"] | {"solver": self.notes["solver"]} | super().details

    def training_step(self, step: int) -> None:
        self.notes["solver"].append(record := next(self._records))
        self.notes["counts"] = self._objective.counts
        self.step_metrics = {"loss": next(iter(record.values())), **record}
        if rate := getattr(self._solver, "rate", None):
            self.step_metrics["learning_rate"] = rate
        _logger.info("epoch %d: %s", step + 1, ", ".join(f"{k} {v:.5g}" for k, v in record.items()))

    def checkpoint_state(self) -> Tensors:
        memory = {f"memory/{k}": torch.from_numpy(v) for k, v in self._objective.memory.items()}
        return super().checkpoint_state() | memory

    def load_checkpoint_state(self, kept: Tensors) -> None:
        super().load_checkpoint_state(kept)
        self._objective.memory |= {k: v.numpy().copy() for k, v in under("memory/", kept).items()}

    def _checkpoint(self, stages: Stages | None) -> Path | None:
        if self._solver.is_sequential:
            return super()._checkpoint(stages)
        if stages is not None:
            self._objective.total = stages.sums(self._label)
        return None


def head_module(
    label: str,
    solver: Solver | None,
    objective: Objective,
    networks: nn.ModuleDict,
    settings: HeadTraining,
    dev: Validate | int,
) -> HeadModule:
    """With no solver, Adam trains the head."""
    arguments = (label, objective, networks, settings, dev)
    return _ByAdam(*arguments) if solver is None else _BySolver(solver, *arguments)
