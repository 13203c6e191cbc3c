"""The criteria on a user's own lattices."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.criteria.criterion import Criterion
from asrstruct.kernels.eager import eager
from asrstruct.kernels.structures import Segments
from asrstruct.lattice.batch import LatticeBatch, joined_dag
from asrstruct.lattice.lattice import Lattice
from asrstruct.nn.head_arguments import floats
from asrstruct.spaces.segment_lattice import BOUNDARY, Graph, Pairs, SegmentLattice

Lattices = LatticeBatch | Iterable[Lattice]
_COST_RATE = 100.0  # frames in a second, for the costs that go by time
_NO_WORD = -2


def checked_lattices(lattices: Lattices) -> tuple[Lattice, ...]:
    if isinstance(lattices, LatticeBatch):
        return lattices.lattices
    if not isinstance(lattices, Iterable) or not (found := tuple(lattices)):
        raise ValueError("lattices must be a LatticeBatch, or a list of one or more Lattice")
    for entry, lattice in enumerate(found):
        if not isinstance(lattice, Lattice):
            raise ValueError(f"lattices[{entry}] must be a Lattice, not {type(lattice).__name__}")
    return found


def node_frames(entry: int, lattice: Lattice, frame_rate: float) -> NDArray:
    """The frame boundary that is nearest to each node."""
    if (times := lattice.times) is None:
        raise ValueError(f"lattices[{entry}] has no times")
    in_order = (times[lattice.sources] <= times[lattice.targets]).all()
    if not (in_order and times[0] >= 0 and np.isfinite(times).all()):
        raise ValueError(f"lattices[{entry}] has times that are negative, not finite or fall")
    return np.rint(times[: lattice.num_nodes] * frame_rate).astype(np.int64)


@dataclass(frozen=True)
class _WordLattices(SegmentLattice):
    """Segment i is arc i of the user's. ``untimed`` says why its times cannot be used, if so."""

    untimed: str = field(default="", kw_only=True)

    def costs(self) -> Tensor:
        if self.untimed:
            raise ValueError(
                f'{self.untimed}. Only cost="exact", for errors that can be marked, needs no times'
            )
        return super().costs()


class _Steps(NamedTuple):
    """One utterance's arcs, each of which carries an item and may say a word."""

    sources: NDArray
    targets: NDArray
    num_nodes: int
    items: NDArray
    words: NDArray


def _steps(lattice: Lattice, units: NDArray, first_arc: int, first_pair: int) -> _Steps:
    """The lattice with a pair before each word, and one at the end. ``units`` are its arcs'."""
    spoken, nodes, arcs = np.flatnonzero(lattice.labels), lattice.num_nodes, len(units)
    inner, sources = nodes + np.arange(len(spoken) + 1), lattice.sources.copy()
    sources[spoken] = inner[:-1]
    places = np.append(spoken, arcs)
    return _Steps(
        np.insert(sources, places, np.append(lattice.sources[spoken], nodes - 1)),
        np.insert(lattice.targets, places, inner),
        int(inner[-1]) + 1,
        np.insert(first_arc + np.arange(arcs), places, first_pair + np.arange(len(places))),
        np.insert(np.full(arcs, _NO_WORD), places, np.append(units[spoken], BOUNDARY)),
    )


def _spelling(steps: _Steps, reference: Sequence[int]) -> _Steps:
    """The paths that say ``reference``, over nodes that also count the words said.

    A set of such counts is held in the bits of an integer.
    """
    said, places = [*reference, BOUNDARY], dict[int, int]()
    for place, word in enumerate(said):
        places[word] = places.get(word, 0) | 1 << place
    arcs = [*zip(*(x.tolist() for x in (steps.sources, steps.targets, steps.words)), strict=True)]
    before, after = [0] * steps.num_nodes, [0] * steps.num_nodes
    before[0], after[-1] = 1, 1 << len(said)
    for source, target, word in arcs:
        counts = before[source]
        before[target] |= counts if word == _NO_WORD else (counts & places.get(word, 0)) << 1
    kept = []
    for arc, (source, target, word) in reversed([*enumerate(arcs)]):
        counts = after[target] if word == _NO_WORD else after[target] >> 1 & places.get(word, 0)
        counts &= before[source]
        after[source] |= counts
        while counts:
            kept.append((arc, count := counts.bit_length() - 1))
            counts ^= 1 << count
    rows, count = np.array(kept[::-1], np.int64).reshape(-1, 2).T
    width, words = len(said) + 1, steps.words[rows]
    sources = steps.sources[rows] * width + count
    targets = steps.targets[rows] * width + count + (words != _NO_WORD)
    nodes = np.unique(np.concatenate([[0, steps.num_nodes * width - 1], sources, targets]))
    ends = np.searchsorted(nodes, sources), np.searchsorted(nodes, targets)
    return _Steps(*ends, len(nodes), steps.items[rows], words)


def _graph(parts: Sequence[_Steps], device: torch.device) -> Graph:
    dag, order = joined_dag([part[:3] for part in parts], device)
    items = np.concatenate([part.items for part in parts])[order]
    return Graph(dag, torch.from_numpy(items).to(device))


def _space(
    lattices: Sequence[Lattice], scores: Tensor, references: Sequence[Sequence[str]]
) -> SegmentLattice:
    names = dict.fromkeys(word for lattice in lattices for word in lattice.symbols[1:])
    numbers = {word: number for number, word in enumerate(names)}
    silence, untimed, first_arc, first_pair = len(numbers), "", 0, len(scores)
    graphs, spelt, segments, pairs, lengths = [], [], [], [], []
    for entry, (lattice, reference) in enumerate(zip(lattices, references, strict=True)):
        units = np.array([silence, *map(numbers.get, lattice.symbols[1:])])[lattice.labels]
        try:
            frames = node_frames(entry, lattice, _COST_RATE)
        except ValueError as error:
            frames, untimed = np.zeros(lattice.num_nodes, np.int64), untimed or str(error)
        start, extent = frames[lattice.sources], frames[lattice.targets] - frames[lattice.sources]
        if not untimed and ((extent == 0) & (units != silence)).any():
            untimed = f"lattices[{entry}] has a word that takes no time"
        graphs.append(steps := _steps(lattice, units, first_arc, first_pair))
        spelt.append(_spelling(steps, [numbers.get(word, silence) for word in reference]))
        words = steps.words[steps.words != _NO_WORD]
        segments.append([np.full_like(units, entry), start, extent - 1, units])
        pairs.append([np.full_like(words, entry), np.full_like(words, BOUNDARY), words])
        lengths.append(frames[-1:])
        first_arc, first_pair = first_arc + len(units), first_pair + len(words)

    def joined(parts: Sequence) -> Tensor:
        return torch.from_numpy(np.concatenate(parts, -1)).to(scores.device)

    return _WordLattices(
        Segments(*joined(segments)),
        joined(lengths),
        silence + 1,
        scores,
        scores.new_ones(()),
        scores.new_zeros(first_pair - len(scores)),
        Pairs(*joined(pairs)),
        _graph(graphs, scores.device),
        _graph(spelt, scores.device),
        untimed=untimed,
    )


def _checked_references(
    references: Sequence[str | Sequence[str]], batch: int
) -> list[Sequence[str]]:
    if isinstance(references, str) or not isinstance(references, Sequence):
        raise ValueError(f"references must be a list, not {type(references).__name__}")
    if len(references) != batch:
        raise ValueError(
            f"references must have one for each of {batch} lattices, not {len(references)}"
        )
    found = [words.split() if isinstance(words, str) else words for words in references]
    for entry, words in enumerate(found):
        if not isinstance(words, Sequence) or not all(isinstance(word, str) for word in words):
            raise ValueError(f"references[{entry}] must be a string or a list of strings")
    return found


@eager
def lattice_losses(
    criterion: Criterion,
    scores: Tensor,
    lattices: Lattices,
    references: Sequence[str | Sequence[str]],
    zero_infinity: bool = False,
) -> Tensor:
    """(batch,) losses over the paths of each lattice, differentiable in ``scores``.

    Args:
        scores: (arcs,) each arc's whole log weight, for one lattice after another, as
            ``LatticeBatch`` lists them. The lattices' own scores and scales are not read.
        references: each utterance's words, as a list or in one string. Case counts.
        zero_infinity: what a lattice gets if no path of a score above -inf spells its reference:
            a zero loss and gradient if true, and else a ``ValueError``.
    """
    lattices = checked_lattices(lattices)
    scores = floats("scores", scores, None, arcs=sum(len(x.labels) for x in lattices))
    words = _checked_references(references, len(lattices))
    losses, without_reference, _ = criterion.assess(_space(lattices, scores, words))
    if not zero_infinity and without_reference.any():
        entry = int(without_reference.nonzero()[0])
        raise ValueError(
            f"references[{entry}], {' '.join(words[entry])!r}, is not a path of lattices[{entry}] "
            "with a score above -inf. Add it to the lattice, give the words of oracle_error in its "
            "place, or skip it with zero_infinity=True"
        )
    return losses.to(scores.dtype)
