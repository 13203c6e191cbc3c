"""Training a head under a criterion, keeping the weights that do best on development data."""

from __future__ import annotations

import copy
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from asrstruct.criteria.criterion import Criterion
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import require_positive
from asrstruct.experiment.evidence_set import EvidenceSet
from asrstruct.experiment.fitting import Epochs, fit, with_decay
from asrstruct.experiment.tuning import dev_errors
from asrstruct.heads.head import Head


@dataclass(frozen=True)
class HeadTraining:
    """The keys of ``training`` in ``conf/config.yaml``, which explains them."""

    epochs: int
    batch_frames: int
    learning_rate: float
    l2: float
    min_gain: float
    through_network: bool
    network_learning_rate: float

    def __post_init__(self) -> None:
        positive = ("epochs", "batch_frames", "learning_rate", "network_learning_rate")
        require_positive("training", self, *positive)
        for name in ("l2", "min_gain"):
            if not (value := getattr(self, name)) >= 0:
                raise InputError(f"training.{name} cannot be negative, as {value} is")


class HeadModule(LightningModule):
    """Minimises the criterion's sum over the training set plus ``l2`` times the head's penalty.

    ``networks`` are the acoustic models that learn along with the head. ``history`` holds the
    development errors at the start and after each epoch.
    """

    def __init__(
        self,
        head: Head,
        networks: nn.ModuleDict,
        criterion: Criterion,
        settings: HeadTraining,
        train: EvidenceSet,
        dev: EvidenceSet,
    ) -> None:
        super().__init__()
        self.head, self.networks = head, networks
        self._criterion, self._settings, self._train, self._dev = criterion, settings, train, dev
        self.history: list[dict[str, float]] = []
        self.chosen = 0
        self._best: dict[str, Tensor] = {}

    def training_step(self, batch: int) -> Tensor:
        losses = self._criterion(self.head(self._train[batch]))
        return losses.sum() + self._settings.l2 * self.head.penalty() / len(self._train)

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": self.head.parameters(), "lr": self._settings.learning_rate},
            {"params": self.networks.parameters(), "lr": self._settings.network_learning_rate},
        ]
        return with_decay(torch.optim.Adam(groups), self._settings.epochs * len(self._train))

    def _evaluate(self) -> None:
        self.history.append(dev_errors(self._dev, self.head))
        rates = [entry["smoothed_wer"] for entry in self.history]
        beats_start = rates[-1] < (1 - self._settings.min_gain) * rates[0]
        # Of trained weights that tie, the later win.
        if len(rates) == 1 or (beats_start and rates[-1] <= rates[self.chosen]):
            self.chosen, self._best = len(rates) - 1, copy.deepcopy(self.state_dict())

    on_train_start = on_train_epoch_end = _evaluate

    def run(self, label: str) -> None:
        """Train, and leave the best weights in place."""
        work, steps = self._train.work, len(self._train)

        def epoch(number: int) -> Iterator[int]:
            return iter(random.Random(work.seed + number).sample(range(steps), steps))

        fit(label, self, Epochs(epoch, steps), self._settings.epochs, work.device)
        self.load_state_dict(self._best)
