"""Lattices of segments: pruned sets of segmentations."""

from importlib import import_module
from typing import Any

# Names load at first use, so that a command pays only for the libraries that it needs.
_MODULES = {
    "AutomatonSemiring": "asrstruct.lattice.marking",
    "ErrorMarks": "asrstruct.lattice.marking",
    "MarkingBudgetExceeded": "asrstruct.lattice.marking",
    "mark_errors": "asrstruct.lattice.marking",
    "rescore": "asrstruct.lattice.rescoring",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)
