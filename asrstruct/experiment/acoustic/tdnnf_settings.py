"""The settings of the factorised TDNN's stage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from asrstruct.acoustic.neural.augmentation import Augmentation
from asrstruct.errors import InputError, require_positive
from asrstruct.experiment.acoustic.base import AcousticStage, FollowingStage
from asrstruct.experiment.acoustic.hybrid_settings import Copies
from asrstruct.experiment.acoustic.sat_vts import PlainGmm, SatStage
from asrstruct.training.loop import PRECISIONS

STEP = 3
"""The frames of features in a frame of the network."""


@dataclass(frozen=True)
class TdnnfSettings(FollowingStage):
    """The keys of ``conf/acoustic/tdnnf.yaml``, which explains them."""

    has_network: ClassVar[bool] = True
    aligns: ClassVar[bool] = False
    frame_step: ClassVar[int] = STEP
    append: str | None
    tied_phones: int
    min_phone_count: int
    networks: int
    held_out_share: float
    width: int
    rank: int
    layers: int
    output_rank: int
    dropout: float
    epochs: int
    chunk_frames: int
    batch_chunks: int
    learning_rate: float
    weight_decay: float
    precision: str
    tolerance: float
    cross_entropy: float
    trigram_states: int
    leak: float
    append_dropout: float
    append_mixing: float
    augmentation: Augmentation
    copies: Copies

    @property
    def needs(self) -> dict[str, str]:
        return super().needs | ({"append": self.append} if self.append else {})

    def is_cross_word(self, stages: Mapping[str, AcousticStage]) -> bool:
        return False

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        key, sizes = f"acoustic.{name}", ("width", "rank", "layers", "output_rank", "networks")
        require_positive(key, self, *sizes, "tied_phones", "min_phone_count", "held_out_share")
        require_positive(key, self, "epochs", "chunk_frames", "batch_chunks", "learning_rate")
        require_positive(key, self, "tolerance", "leak")
        shares = ("dropout", "weight_decay", "cross_entropy", "append_dropout", "append_mixing")
        for setting in (*shares, "held_out_share"):
            if not 0 <= getattr(self, setting) <= 1:
                raise InputError(f"{key}.{setting} must lie between 0 and 1")
        if self.networks > self.folds or self.trigram_states < 0:
            raise InputError(f"{key}: networks cannot exceed folds, nor trigram_states be negative")
        if self.precision not in ("auto", *PRECISIONS):
            raise InputError(f"{key}.precision must be one of auto, {', '.join(PRECISIONS)}")
        for setting, other in self.needs.items():
            if not isinstance(stages[other], PlainGmm | SatStage):
                raise InputError(f"{key}.{setting}: {other} is neither a plain GMM nor sat")
        self.augmentation.check(key, self.features.kind)
