"""The limit on what marking one lattice may take."""

from __future__ import annotations

DEFAULT_BUDGET = 4_000_000_000


class MarkingBudgetExceeded(RuntimeError):
    """Marking a lattice exactly would take more than its budget."""


class Budget:
    """Units of about one byte kept or 20 ns of work, counted the same on any machine."""

    def __init__(self, limit: int) -> None:
        self.left = int(min(limit, 1 << 62))

    def spend(self, units: int) -> None:
        self.left -= int(units)
        if self.left < 0:
            raise self.exceeded()

    def exceeded(self) -> MarkingBudgetExceeded:
        return MarkingBudgetExceeded("exact error marking needs more than its budget")
