"""The settings of the hybrid's stage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from asrstruct.acoustic.neural.augmentation import Augmentation
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.acoustic.neural.user_network import network_class
from asrstruct.corpora.simulation.perturbation import Perturbation, noise_files
from asrstruct.data.feature_store import Change
from asrstruct.errors import InputError, require_positive
from asrstruct.experiment.acoustic.base import AcousticStage, FollowingStage
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.io.registry import trusting
from asrstruct.io.user_code import code_digests
from asrstruct.training.loop import PRECISIONS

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
class HybridSettings(FollowingStage):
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

    def audio_features(
        self, work: Workspace, stages: Mapping[str, AcousticStage]
    ) -> list[tuple[FrontEnd, Change | None]]:
        front_end = self.features.at(work.corpus.sample_rate)
        return [(front_end, change) for change in self.copies.changes(work.seed)]

    def network_code(self) -> list[str]:
        """The digest of a user's own network, if this is one. Asking early fixes it for the run."""
        if self.network in ("tdnn", "feed_forward", "moments"):
            return []
        with trusting(self.network):
            return code_digests(network_class(self.network))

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
        self.network_code()
