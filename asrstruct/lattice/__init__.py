"""Word lattices, their files and operations on them; and pruned sets of segmentations."""

from importlib import import_module
from typing import Any

# Names load at first use, so that a command pays only for the libraries that it needs.
_MODULES = {
    "Lattice": "asrstruct.lattice.lattice",
    "read_lattices": "asrstruct.lattice.io.files",
    "write_kaldi_lattices": "asrstruct.lattice.io.writers",
    "write_slf": "asrstruct.lattice.io.writers",
    "MatrixArchive": "asrstruct.lattice.io.kaldi_matrices",
    "write_matrices": "asrstruct.lattice.io.kaldi_matrices",
    "LatticeBatch": "asrstruct.lattice.batch",
    "arc_posteriors": "asrstruct.lattice.posteriors",
    "frame_posteriors": "asrstruct.lattice.posteriors",
    "prune_lattice": "asrstruct.lattice.posteriors",
    "LatticePath": "asrstruct.lattice.paths",
    "best_path": "asrstruct.lattice.paths",
    "nbest": "asrstruct.lattice.paths",
    "oracle_error": "asrstruct.lattice.paths",
    "ConfusionNetwork": "asrstruct.lattice.confusion",
    "TimedWord": "asrstruct.lattice.confusion",
    "confusion_network": "asrstruct.lattice.confusion",
    "combine_networks": "asrstruct.lattice.combination",
    "timed_words": "asrstruct.lattice.confusion",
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
