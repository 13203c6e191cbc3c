"""The shared N-best lists that all the experts of a mixture score at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.heads.gate_inputs import input_sizes, utterance_inputs
from asrstruct.heads.head import Head
from asrstruct.heads.linearising import linearised
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.evidence import Evidence
from asrstruct.spaces.nbest import ListedPath, best_paths, weight_differences
from asrstruct.spaces.pruning import as_lattice
from asrstruct.spaces.segment_lattice import SegmentLattice

_LEAST_ENTRY = 1e-3  # in a score, for a weight that has strayed by its whole spread
_DRAWN_PER_PLACE = 4


@dataclass(frozen=True)
class ListSettings:
    """The keys of ``lists`` in ``conf/mixture/shared/settings.yaml``, which explains them."""

    unit: str
    size: int
    beam: float

    def __post_init__(self) -> None:
        if self.unit not in ("utterance", "segment") or self.size < 2 or not self.beam > 0:
            raise InputError(
                "a mixture's lists need a unit of utterance or segment, a size of at least 2, "
                "and a positive beam"
            )


@dataclass(frozen=True)
class Lists:
    """Classification problems. In training, the first candidate of each is the right one.

    ``scores`` and ``errors`` are (lists, size), and scores are -inf where a list has ended.
    ``rows`` (candidates, weights) holds each one's feature vector less that of its list's first.
    ``inputs`` (lists, any) are for the gate, and ``owners`` (lists,) name the utterances.
    """

    scores: NDArray
    errors: NDArray
    rows: csr_array
    inputs: NDArray
    owners: NDArray

    def __len__(self) -> int:
        return len(self.scores)

    @cached_property
    def filled(self) -> NDArray:
        return self.scores > -np.inf

    def under(self, offsets: NDArray) -> NDArray:
        """The scores (experts, lists, size) of experts that add ``offsets`` (weights, experts)."""
        scores = np.repeat(self.scores[None], offsets.shape[1], 0)
        scores[:, self.filled] += (self.rows @ offsets.astype(self.rows.dtype, copy=False)).T
        return scores

    def shifted(self, offsets: NDArray) -> Lists:
        """Under an expert that adds ``offsets`` (weights,)."""
        scores = self.under(offsets[:, None])[0]
        return Lists(scores, self.errors, self.rows, self.inputs, self.owners)

    def select(self, chosen: NDArray) -> Lists:
        """Those of a mask."""
        rows = self.rows[np.flatnonzero(chosen.repeat(self.filled.sum(1)))]
        scores, errors = self.scores[chosen], self.errors[chosen]
        return Lists(scores, errors, rows, self.inputs[chosen], self.owners[chosen])

    @classmethod
    def join(cls, parts: Sequence[Lists]) -> Lists:
        scores, errors, inputs, owners = (
            np.concatenate([getattr(part, name) for part in parts]) for name in _DENSE
        )
        return cls(scores, errors, vstack([part.rows for part in parts], "csr"), inputs, owners)

    def to_tensors(self) -> dict[str, Tensor]:
        arrays = {name: getattr(self, name) for name in _DENSE}
        arrays |= {name: getattr(self.rows, name) for name in (*_SPARSE, "shape")}
        return {name: torch.as_tensor(array) for name, array in arrays.items()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> Lists:
        rows = csr_array(tuple(tensors[n].numpy() for n in _SPARSE), (*tensors["shape"].tolist(),))
        return cls(rows=rows, **{name: tensors[name].numpy() for name in _DENSE})


_DENSE, _SPARSE = ("scores", "errors", "inputs", "owners"), ("data", "indices", "indptr")


class Problem(NamedTuple):
    """``position`` is that of the word in which the ``paths`` differ; None if they may in any."""

    utterance: int
    position: int | None
    paths: list[ListedPath]


class Drawn(NamedTuple):
    lattice: SegmentLattice
    problems: list[Problem]
    lists: Lists


def _errors(first: ListedPath, other: ListedPath) -> int:
    return count_errors([*map(str, first.words)], [*map(str, other.words)]).errors


def _against_references(
    lattice: SegmentLattice, size: int, beam: float, boost: float
) -> list[list[ListedPath]]:
    """The reference, then the rivals that come nearest when each error raises them by ``boost``."""
    references = best_paths(lattice.reference(), 1, 0.0)
    lead = (lattice.total(True) - lattice.reference().total(True)).nan_to_num(0.0, 0.0)
    drawn = best_paths(lattice, size * _DRAWN_PER_PLACE, lead.cpu().numpy() + beam + 2 * boost)
    lists = []
    for best, paths in zip(references, drawn, strict=True):
        raised = [
            (path.weight + boost * errors - best[0].weight, path)
            for path in paths
            if best and (errors := _errors(best[0], path))
        ]
        raised.sort(key=lambda entry: -entry[0])
        lists.append([*best, *(path for gap, path in raised if gap >= -beam)])
    return lists


def _by_segment(utterance: int, paths: Sequence[ListedPath]) -> list[Problem]:
    """For each word of the first path: that path, and those that replace this word alone."""
    first = paths[0]
    problems = [Problem(utterance, position, [first]) for position in range(len(first.words))]
    for path in (path for path in paths if len(path.words) == len(first.words)):
        if len(places := np.flatnonzero(np.not_equal(path.words, first.words))) == 1:
            problems[places[0]].paths.append(path)
    return problems


def _gate_inputs(
    basis: Basis, evidence: Evidence, lattice: SegmentLattice, problems: Sequence[Problem]
) -> NDArray:
    """Those of each problem's utterance, with the mean frame of its segment, if it has one."""
    frames, sizes = evidence.features[basis.base].cpu().numpy(), input_sizes(basis)
    inputs = utterance_inputs(basis, evidence, lattice)[[p.utterance for p in problems]]
    of_segments = inputs[:, sizes["noise"] + sizes["scores"] :][:, : sizes["segment"]]
    for row, (utterance, position, paths) in enumerate(problems):
        if position is not None:
            _, start, end, _ = paths[0].steps[position]
            of_segments[row] = frames[utterance, start:end].mean(0)
    return inputs


def draw_lists(
    expert: Head,
    evidence: Evidence,
    settings: ListSettings,
    boost: float | None = None,
    gate_inputs: NDArray | None = None,
) -> Drawn:
    """A batch's lists under the expert's weights; with ``boost``, around the references.

    ``gate_inputs`` (batch, any) take the place of those that the evidence gives.
    """
    size, by_segment = settings.size, settings.unit == "segment"
    with linearised(expert, evidence) as linear:
        lattice = as_lattice(linear.space)
        with torch.no_grad():
            if boost is None:
                found = best_paths(lattice, size * _DRAWN_PER_PLACE**by_segment, settings.beam)
            else:
                found = _against_references(lattice, size, settings.beam, boost)
        problems = [
            problem._replace(paths=problem.paths[:size])
            for number, paths in enumerate(found)
            if paths
            for problem in (
                _by_segment(number, paths) if by_segment else [Problem(number, None, paths)]
            )
        ]
        rivals = [(path, p.paths[0]) for p in problems for path in p.paths[1:]]
        owners = [p.utterance for p in problems for _ in p.paths[1:]]
        rows = linear.rows(weight_differences(lattice, rivals), owners, _LEAST_ENTRY)

    scores, errors = np.full((len(problems), size), -np.inf), np.zeros((len(problems), size))
    for row, (_, _, paths) in enumerate(problems):
        scores[row, : len(paths)] = [path.weight - paths[0].weight for path in paths]
        errors[row, : len(paths)] = [_errors(paths[0], path) for path in paths]
    is_rival = (scores > -np.inf).nonzero()[1] > 0
    offsets = rows.indptr[np.append(0, is_rival.cumsum())]
    rows = csr_array((rows.data, rows.indices, offsets), (len(is_rival), rows.shape[1]))
    numbers = np.array([problem.utterance for problem in problems], np.int64)
    if gate_inputs is None:
        inputs = _gate_inputs(expert.basis, evidence, lattice, problems)
    else:
        inputs = gate_inputs[numbers]
    return Drawn(lattice, problems, Lists(scores, errors, rows, inputs, numbers))
