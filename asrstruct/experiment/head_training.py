"""Training a head under a criterion, keeping the weights that do best on development data."""

from __future__ import annotations

import copy
import random
from collections.abc import Iterator, Sequence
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
    """Minimises the criterion's sum over the training set plus ``l2`` times the head's penalty.

    ``networks`` are the acoustic models that learn along with the head. ``dev`` is the set that
    chooses the epoch to keep, or that epoch itself.
    """

    def __init__(
        self,
        head: Head,
        networks: nn.ModuleDict,
        criterion: Criterion,
        settings: HeadTraining,
        train: EvidenceSet,
        dev: EvidenceSet | int,
    ) -> None:
        super().__init__()
        self.head, self.networks = head, networks
        self._criterion, self._settings, self._train, self._dev = criterion, settings, train, dev
        self.history: History = []
        self._epochs_done = 0
        self._best: dict[str, Tensor] = {}
        self._counts: dict[int, dict[str, int]] = {}

    @property
    def counts(self) -> dict[str, int]:
        """The training utterances that the last epoch skipped, and that it marked inexactly."""
        return {name: sum(own[name] for own in self._counts.values()) for name in self._counts[0]}

    def training_step(self, batch: int) -> Tensor:
        flags = self._criterion.assess(self.head(self._train[batch]))._asdict()
        losses = flags.pop("losses")
        self._counts[batch] = {name: int(own.sum()) for name, own in flags.items()}
        return losses.sum() + self._settings.l2 * self.head.penalty() / len(self._train)

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": self.head.parameters(), "lr": self._settings.learning_rate},
            {"params": self.networks.parameters(), "lr": self._settings.network_learning_rate},
        ]
        return with_decay(torch.optim.Adam(groups), self._settings.epochs * len(self._train))

    def _evaluate(self) -> None:
        if isinstance(chosen := self._dev, EvidenceSet):
            self.history.append(dev_errors(chosen, self.head))
            chosen = best_epoch(self.history, self._settings.min_gain)
        if chosen == self._epochs_done:
            self._best = copy.deepcopy(self.state_dict())
        self._epochs_done += 1

    on_train_start = on_train_epoch_end = _evaluate

    def run(self, label: str) -> None:
        """Train, and leave the best weights in place."""
        work, steps = self._train.work, len(self._train)

        def epoch(number: int) -> Iterator[int]:
            return iter(random.Random(work.seed + number).sample(range(steps), steps))

        fit(label, self, Epochs(epoch, steps), self._settings.epochs, work.device)
        self.load_state_dict(self._best)
