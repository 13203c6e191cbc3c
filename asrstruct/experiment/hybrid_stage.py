"""The stage that trains the hybrid's networks on an earlier model's alignments."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from safetensors.torch import load_file
from torch import Tensor

from asrstruct.acoustic.augmentation import Augmentation
from asrstruct.acoustic.baum_welch import feature_moments
from asrstruct.acoustic.hybrid import Hybrid
from asrstruct.acoustic.own_network import own_class
from asrstruct.corpora.perturbation import Perturbation, noise_files
from asrstruct.data.derived import side_by_side
from asrstruct.data.front_end import FrontEnd
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import (
    AcousticStage,
    FollowingStage,
    TrainedModel,
    require_positive,
)
from asrstruct.experiment.fitting import PRECISIONS
from asrstruct.experiment.network_training import FrameClassifier, log_priors
from asrstruct.experiment.stages import digest
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.class_names import trusting
from asrstruct.formats.tensor_file import write_tensors

_SHAPE = ("network", "dilation", "context", "bottleneck", "network_options")


@dataclass(frozen=True)
class Copies:
    """The keys of ``copies`` in ``conf/acoustic/hybrid.yaml``, which explains them."""

    speeds: list[float]
    noise: str | Path | None
    snrs: list[float]

    def __post_init__(self) -> None:
        if not all(0.5 <= speed <= 2 for speed in self.speeds):
            raise InputError(f"copies.speeds must lie between 0.5 and 2, not {self.speeds}")
        if len(self.snrs) != 2 or self.snrs[0] > self.snrs[1]:
            raise InputError(f"copies.snrs must be [lowest, highest], not {self.snrs}")
        if self.noise is not None:
            noise_files(self.noise)

    def changes(self, seed: int) -> list[Perturbation | None]:
        """None, which is the audio itself, and each of the others."""
        found: list[Perturbation | None] = [None, *map(Perturbation, self.speeds)]
        if self.noise is not None:
            noises, (low, high) = noise_files(self.noise), self.snrs
            for number, speed in enumerate([1.0, *self.speeds]):
                found.append(Perturbation(speed, noises, (low, high), 100 * seed + number))
        return found


@dataclass(frozen=True)
class HybridStage(FollowingStage):
    """The keys of ``conf/acoustic/hybrid.yaml``, which explains them."""

    has_network: ClassVar[bool] = True
    kind: ClassVar[type[Hybrid]] = Hybrid
    append: str | None
    network: str
    network_options: dict[str, Any]
    width: int
    layers: int
    dilation: int
    context: int
    bottleneck: int | None
    dropout: float
    epochs: int
    realignments: int
    batch_frames: int
    learning_rate: float
    weight_decay: float
    precision: str
    parent_share: float
    augmentation: Augmentation
    copies: Copies

    @property
    def needs(self) -> dict[str, str]:
        return super().needs | ({"append": self.append} if self.append else {})

    @property
    def model_options(self) -> dict[str, Any]:
        return {setting: getattr(self, setting) for setting in _SHAPE}

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        key = f"acoustic.{name}"
        sizes = ("width", "layers", "dilation", "epochs", "batch_frames", "learning_rate")
        require_positive(key, self, *sizes, *["bottleneck"] * (self.bottleneck is not None))
        for setting in ("dropout", "parent_share", "weight_decay"):
            if not 0 <= getattr(self, setting) < 1:
                raise InputError(f"{key}.{setting} must be at least 0 and below 1")
        if min(self.context, self.realignments) < 0:
            raise InputError(f"{key}: context and realignments cannot be negative")
        if self.precision not in PRECISIONS:
            raise InputError(f"{key}.precision must be one of {', '.join(PRECISIONS)}")
        self.augmentation.check(key, self.features.kind)
        if not self.parent_share and self.is_cross_word(stages):
            raise InputError(f"{key}.parent_share cannot be 0 on triphones")
        if self.network not in ("tdnn", "feed_forward", "moments"):
            with trusting(self.network):
                own_class(self.network)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        start, utterances = earlier[self.alignments], work.sets["train"]
        features: FrontEnd = self.features.at(work.corpus.sample_rate)
        if self.append:
            features = side_by_side(features, earlier[self.append].model.features)
        targets, folds = start.pdfs(utterances), work.folds(self.folds)
        if len({folds[utterances[i].group] for i in targets}) == 1:
            folds = dict.fromkeys(folds, 0)
        count, changes = max(folds.values()) + 1, self.copies.changes(work.seed)
        key = digest(start.key, work.key("train", features), self.recipe, folds, changes, work.seed)

        torch.manual_seed(work.seed)
        size = (self.width, self.layers, self.dropout, count)
        with trusting(self.network):
            model = self.kind(start.model.inventory, features, *size, **self.model_options)
        model.centre, model.deviation = feature_moments(work.features("train", features))

        def fit(fold: int, folder: Path) -> None:
            copies = [work.features("train", features, change) for change in changes]
            seen = {
                i: t for i, t in targets.items() if count == 1 or folds[utterances[i].group] != fold
            }
            module = FrameClassifier(model.to(work.device).alone(fold), self, work, copies, seen)
            label = f"{name} network {fold + 1} of {count}"
            checkpoint = work.stages.scratch("checkpoint")
            module.train().run(label, work.device, checkpoint, self.precision)
            (folder / "losses.json").write_text(json.dumps([t["loss"] for t in module.totals]))
            tensors = {**module.network.state_dict(), "counts": module.counts}
            write_tensors(folder / "network.safetensors", tensors)

        counts: list[Tensor] = []
        for fold, network in enumerate(model.networks):
            folder = work.stages.run(f"{name}{fold + 1}", key, partial(fit, fold))
            tensors = load_file(folder / "network.safetensors")
            counts.append(tensors.pop("counts"))
            network.load_state_dict(tensors)
        total = torch.stack(counts).sum(0) / max(count - 1, 1)
        model.log_priors = log_priors(total, model.inventory.parents, self.parent_share)
        model.to(work.device).eval().requires_grad_(False)
        held_out = [model.alone(fold).eval() for fold in range(count)]
        return replace(
            start, key=key, model=model, held_out=[*held_out], folds=folds, scale=self.scale
        )
