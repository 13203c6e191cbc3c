"""Which hypotheses a system considers, and the HMM's rule for ranking them."""

from __future__ import annotations

from dataclasses import dataclass

from asrstruct.errors import InputError


@dataclass(frozen=True)
class DecisionRule:
    """An HMM's path weight: ``scale`` * acoustics + ``lm_weight`` * LM - ``penalty`` * words."""

    scale: float
    lm_weight: float = 1.0
    penalty: float = 0.0


@dataclass(frozen=True)
class Pruning:
    """The arguments of ``asrstruct.lattice.pruning.prune``, in units of the decision rule."""

    beam: float
    slack: float
    starts_per_frame: float

    def __post_init__(self) -> None:
        if min(self.beam, self.slack, self.starts_per_frame) < 0:
            raise InputError("space.pruning: beam, slack and starts_per_frame cannot be negative")
