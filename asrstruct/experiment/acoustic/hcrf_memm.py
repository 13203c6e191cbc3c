"""The stages of the frame-level discriminative models: the HCRF and the MEMM."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import nn

from asrstruct.acoustic.gmm.hcrf import HcrfOffsets, hcrf_of
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.gmm.offsets import Change
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.acoustic.neural.memm import Memm
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.acoustic.hybrid import HybridStage
from asrstruct.experiment.acoustic.sequence import GmmSequenceStage
from asrstruct.experiment.run.trained import TrainedModel


@dataclass(frozen=True)
class HcrfStage(GmmSequenceStage):
    """The keys of ``conf/acoustic/hcrf.yaml``, which explains them."""

    changed: ClassVar[Change] = staticmethod(hcrf_of)
    bias_spread: float

    def members(self, start: TrainedModel) -> nn.ModuleList:
        assert isinstance(start.model, Gmm)
        spreads = (self.bias_spread, self.means_spread, self.variances_spread)
        count = min(self.folds, len(start.held_out))
        return nn.ModuleList(HcrfOffsets(start.model, spreads) for _ in range(count))


@dataclass(frozen=True)
class MemmStage(HybridStage):
    """The keys of ``conf/acoustic/memm.yaml``, which explains them."""

    kind: ClassVar[type[Hybrid]] = Memm
    leak: float

    @property
    def model_options(self) -> dict[str, Any]:
        return super().model_options | {"leak": self.leak}

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        if not 0 <= self.leak <= 1:
            raise InputError(f"acoustic.{name}.leak must lie between 0 and 1, not {self.leak}")
        if self.is_cross_word(stages):
            raise InputError(f"acoustic.{name}.alignments: a MEMM cannot have cross-word states")
