"""Keeping a set's lattices, and what a head reads from them, in the cache."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from torch import Tensor

from asrstruct.cluster.cache import digest
from asrstruct.criteria.criterion import Criterion
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.heads.head import Head
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import under
from asrstruct.scorespace.evidence import Evidence, HeldOutModels
from asrstruct.spaces.exact_costs import error_marks
from asrstruct.spaces.pruning import as_lattice
from asrstruct.spaces.segment_lattice import SegmentLattice

_KNOWN = "known/"


@dataclass(frozen=True)
class StoredSet(EvidenceSet):
    """Its batches are read from ``folders``, if it has any. Nothing stored is used for the
    ``changing`` models, whose networks are being trained."""

    folders: Sequence[Path] = ()
    changing: Sequence[str] = ()

    def _search(
        self, batch: int, features: Mapping[str, Tensor], lengths: Tensor, held_out: HeldOutModels
    ) -> Evidence:
        if not self.folders:
            return super()._search(batch, features, lengths, held_out)
        tensors, basis = Tensors(), self.models.basis
        for folder in self.folders:
            tensors |= self.batches.load(folder, batch)
        tensors = {name: tensor.to(self.work.device) for name, tensor in tensors.items()}
        known = under(_KNOWN, tensors)
        known = {k: v for k, v in known.items() if k.partition("/")[0] not in self.changing}
        lattice = SegmentLattice.from_tensors(tensors, basis.num_units)
        return Evidence(lattice, features, basis.models, held_out, known)

    def get_ready(self, searches: bool = True) -> None:
        super().get_ready(not self.folders)

    def with_stage(self, name: str, key: str, keep: Callable[[Evidence], Tensors]) -> StoredSet:
        """With a further folder, of what ``keep`` gives and what it has the evidence remember."""
        label = f"{'+'.join(self.models.trained)} {name} of {self.name}"

        def compute(batch: int) -> Tensors:
            evidence = self[batch]
            earlier = set(evidence.known) if self.folders else set()
            tensors = keep(evidence)
            return tensors | {_KNOWN + k: v for k, v in evidence.known.items() if k not in earlier}

        build = partial(self.fill, label, compute)
        folder = self.work.stages.run(label.replace(" ", "-"), key, build)
        return replace(self, folders=(*self.folders, folder))


def stored(batches: EvidenceSet, head: Head, criterion: Criterion | None = None) -> StoredSet:
    """The same batches, with the lattices and what ``head`` reads from them computed once.

    So are their error marks, if ``criterion`` needs them. Dense spaces are too large to store,
    so each of their batches is computed when it is needed.
    """
    whole, first = StoredSet(**vars(batches)), batches.models.first(1)
    if whole.source.is_dense:
        return whole

    def lattices(evidence: Evidence) -> Tensors:
        evidence.likelihoods(first.basis.base)  # while the emissions are at hand
        return as_lattice(evidence.space).to_tensors()

    base = replace(whole, models=first) if whole.models.serves(first) else whole
    base = base.with_stage("lattices", base.key, lattices)

    def scores(evidence: Evidence) -> Tensors:
        head(evidence)
        return {}

    # A prior's spread matters to what is stored only if it is zero.
    settings = {
        name: {k: bool(v) if k.endswith("spread") else v for k, v in vars(feature).items()}
        for name, feature in head.features.items()
    }
    if head.history > 1 or head.stored_settings is not None:
        settings["head"] = {"history": head.history, "own": head.stored_settings}
    scored = replace(whole, folders=base.folders)
    scored = scored.with_stage("scores", digest(whole.key, settings), scores)
    if criterion is None or (level := criterion.exact_level) is None or head.splits_lattice:
        return scored

    def marks(evidence: Evidence) -> Tensors:
        error_marks(lattice := as_lattice(evidence.space), level, criterion.marking_budget)
        return lattice.marks

    key = digest(base.key, level, criterion.marking_budget, whole.work.vocabulary.pronunciations)
    marked = base.with_stage("error marks", key, marks)
    return replace(scored, folders=(*scored.folders, marked.folders[-1]))
