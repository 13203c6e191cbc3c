"""Which hypotheses a system considers, and the HMM's rule for ranking them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from asrstruct.errors import InputError, require_positive


@dataclass(frozen=True)
class DecisionRule:
    """An HMM's path weight: ``scale`` * acoustics + ``lm_weight`` * LM - ``penalty`` * words."""

    scale: float
    lm_weight: float = 1.0
    penalty: float = 0.0


@dataclass(frozen=True)
class Pruning:
    """The arguments of ``asrstruct.spaces.pruning.prune``, in units of the decision rule."""

    beam: float
    slack: float
    starts_per_frame: float

    def __post_init__(self) -> None:
        if min(self.beam, self.slack, self.starts_per_frame) < 0:
            raise InputError("space.pruning: beam, slack and starts_per_frame cannot be negative")


@dataclass(frozen=True)
class FirstPassSettings:
    """The keys of ``space.first_pass`` in ``conf/space/lattice.yaml``, which explains them."""

    beam: float
    lattice_beam: float
    shift: int
    method: Literal["auto", "recursion", "products"]
    arcs: Literal["words", "phones"]
    min_count: int
    align_references: bool = True
    max_active: int = 7000
    add_references: bool = True

    def __post_init__(self) -> None:
        require_positive("space.first_pass", self, "max_active")
        choices = {"method": ("auto", "recursion", "products"), "arcs": ("words", "phones")}
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in allowed:
                raise InputError(
                    f"space.first_pass.{name} must be one of {', '.join(allowed)}, not {value}"
                )
        if min(self.beam, self.lattice_beam, self.min_count) <= 0 or not 0 <= self.shift <= 20:
            raise InputError(
                "space.first_pass: beam, lattice_beam and min_count must be positive, and shift "
                "must lie between 0 and 20"
            )
