"""Keeping a set's lattices, and what a head reads from them, in the cache."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from asrstruct.cluster.cache import digest
from asrstruct.criteria.criterion import Criterion
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.heads.head import Head
from asrstruct.heads.sentence_rescorer import SentenceRescorer
from asrstruct.io.registry import stored_name
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import under
from asrstruct.io.user_code import code_digests
from asrstruct.kernels.halving import interleaved
from asrstruct.kernels.transfers import CPU, moved, pinned
from asrstruct.scorespace.evidence import Evidence, HeldOutModels
from asrstruct.scorespace.pieces import OF_SEGMENTS, OF_UTTERANCES, known_of_piece
from asrstruct.spaces.exact_costs import error_marks
from asrstruct.spaces.pieces import piece_of, whole_of
from asrstruct.spaces.pruning import as_lattice
from asrstruct.spaces.segment_lattice import NEW_WORDS, SegmentLattice
from asrstruct.system.new_words import with_new_words

_KNOWN, _STORED = "known/", "stored/"


def _piece(tensors: Tensors, rows: slice, num_units: int) -> Tensors:
    """What is stored of a batch, for some of its utterances."""
    lattice, origins = piece_of(SegmentLattice.from_tensors(tensors, num_units), rows)
    return lattice.to_tensors() | known_of_piece(tensors, origins, rows)


def _whole(pieces: Sequence[Tensors], num_units: int) -> Tensors:
    """What is stored of a batch, from that of its pieces: nothing, unless they are lattices."""
    if "segments" not in pieces[0]:
        return {}
    lattice, origins = whole_of([SegmentLattice.from_tensors(x, num_units) for x in pieces])
    tensors = lattice.to_tensors()
    for name in pieces[0]:
        if name.endswith(OF_SEGMENTS):
            tensors[name] = torch.cat([piece[name] for piece in pieces])[origins]
        elif name.endswith(OF_UTTERANCES):
            tensors[name] = torch.tensor(interleaved([piece[name].tolist() for piece in pieces]))
    return tensors


@dataclass(frozen=True)
class StoredSet(EvidenceSet):
    """Its batches are read from ``folders``, if it has any. Nothing stored is used for the
    ``changing`` models, whose networks are being trained."""

    folders: Sequence[Path] = ()
    changing: Sequence[str] = ()

    def read(self, batch: int) -> Tensors:
        read = super().read(batch)
        unused = tuple(f"{_KNOWN}{name}/" for name in self.changing)
        for folder in self.folders:
            tensors = self.batches.load(folder, batch).items()
            used = {_STORED + name: x for name, x in tensors if not name.startswith(unused)}
            read |= pinned(used, self.work.device)
        return read

    def _search(
        self,
        batch: int,
        piece: slice,
        read: Tensors,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        held_out: HeldOutModels,
    ) -> Evidence:
        if not self.folders:
            return super()._search(batch, piece, read, features, lengths, held_out)
        tensors, basis = under(_STORED, read), self.models.basis
        if len(lengths) < len(self.rows(batch)):
            tensors = _piece(tensors, piece, basis.num_units)
        # A lone number is read by the host, which would have to wait for it.
        large = {name: x for name, x in tensors.items() if x.ndim and name != NEW_WORDS}
        tensors |= moved(large, self.work.device)
        lattice = SegmentLattice.from_tensors(tensors, basis.num_units)
        evidence = Evidence(lattice, features, basis.models, held_out, under(_KNOWN, tensors))
        first_pass = self.models.base.first_pass
        return with_new_words(evidence, first_pass) if first_pass else evidence

    def get_ready(self, searches: bool = True) -> None:
        super().get_ready(not self.folders)

    def with_stage(self, name: str, key: str, keep: Callable[[Evidence], Tensors]) -> StoredSet:
        """With a further folder, of what ``keep`` gives and what it has the evidence remember."""
        label = f"{'+'.join(self.models.trained)} {name} of {self.name}"

        def kept(evidence: Evidence) -> Tensors:
            earlier = set(evidence.known) if self.folders else set()
            tensors = keep(evidence)
            known = {_KNOWN + k: v for k, v in evidence.known.items() if k not in earlier}
            return moved(tensors | known, CPU)

        def compute(batch: int) -> Tensors:
            pieces = self.in_pieces(batch, kept)
            return pieces[0] if len(pieces) == 1 else _whole(pieces, self.models.basis.num_units)

        build = partial(self.fill, label, compute)
        folder = self.work.stages.run(label.replace(" ", "-"), key, build)
        return replace(self, folders=(*self.folders, folder))


def stored(batches: EvidenceSet, head: Head, criterion: Criterion | None = None) -> StoredSet:
    """The same batches, with the lattices and what ``head`` reads from them computed once.

    So are their error marks, if ``criterion`` needs them. Dense spaces are too large to store,
    so each of their batches is computed when it is needed.
    """
    head = head.first if isinstance(head, SentenceRescorer) else head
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
    kinds = [*map(type, head.features.values())]
    code = [*map(stored_name, kinds), *code_digests(type(head), *kinds)]
    scored = scored.with_stage("scores", digest(whole.key, settings, code), scores)
    if criterion is None or (level := criterion.exact_level) is None or head.splits_lattice:
        return scored

    def marks(evidence: Evidence) -> Tensors:
        error_marks(lattice := as_lattice(evidence.space), level, criterion.marking_budget)
        return lattice.marks

    key = digest(base.key, level, criterion.marking_budget, whole.work.vocabulary.pronunciations)
    marked = base.with_stage("error marks", key, marks)
    return replace(scored, folders=(*scored.folders, marked.folders[-1]))
