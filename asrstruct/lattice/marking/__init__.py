"""The exact word or phone error of every path of a lattice."""

from asrstruct.lattice.marking.automata import AutomatonSemiring
from asrstruct.lattice.marking.budget import DEFAULT_BUDGET, MarkingBudgetExceeded
from asrstruct.lattice.marking.marks import ErrorMarks
from asrstruct.lattice.marking.methods import mark_errors, mark_graph

__all__ = [
    "DEFAULT_BUDGET",
    "AutomatonSemiring",
    "ErrorMarks",
    "MarkingBudgetExceeded",
    "mark_errors",
    "mark_graph",
]
