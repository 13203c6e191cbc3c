"""What the trainers that step after each wrongly recognised batch have in common."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from asrstruct.criteria.criterion import Criterion
from asrstruct.criteria.margin import Margin
from asrstruct.learning.objective import Objective, Penalties, Solver


class MistakeDriven(Solver):
    is_sequential: ClassVar[bool] = True
    needs_linear: ClassVar[bool] = True

    def objection(self, criterion: Criterion, penalties: Penalties, dense: bool) -> str | None:
        if not isinstance(criterion, Margin):
            return "criterion=margin"
        return "training.l1=0" if penalties.l1 else None

    @staticmethod
    def iterates(objective: Objective) -> tuple[NDArray, NDArray]:
        """The latest offsets and the sum of all so far. Checkpoints keep them, changed in place."""
        offsets = objective.memory.setdefault("offsets", objective.offsets)
        return offsets, objective.memory.setdefault("total", np.zeros_like(offsets))
