"""The segments of a user's lattices, and lists of segments as spaces that features can score."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.structures import Dag, Segments
from asrstruct.lattice.batch import LatticeBatch
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.lattice.lattice import Lattice
from asrstruct.nn.head_units import Frames, HeadUnits
from asrstruct.nn.lattices import Lattices, checked_lattices, node_frames
from asrstruct.segmental.best_path import Path
from asrstruct.spaces.segment_lattice import Graph, Pairs, SegmentLattice

_OVERHANG = 2  # frames, by which two front ends may differ on an utterance's length


def _spans(entry: int, lattice: Lattice, length: int, frame_rate: float) -> NDArray:
    """(2, arcs): each arc's start and end in frames."""
    nodes = node_frames(entry, lattice, frame_rate)
    if nodes[-1] > length + _OVERHANG:
        raise ValueError(
            f"lattices[{entry}] ends at frame {nodes[-1]} with frame_rate={frame_rate}, "
            f"but lengths[{entry}] is {length}"
        )
    return nodes.clip(max=length)[np.stack([lattice.sources, lattice.targets])]


class ArcSegments:
    """Each arc of some lattices as a sum of distinct ``segments``: a word is one segment, and an
    arc with no word is one for each frame of silence. ``words`` name the user's units."""

    def __init__(
        self, lattices: Lattices, words: Sequence[str], units: HeadUnits, lengths: Tensor
    ) -> None:
        self._lattices = checked_lattices(lattices)
        if len(self._lattices) != len(lengths):
            raise ValueError(
                f"lattices must have one for each of {len(lengths)} utterances, "
                f"not {len(self._lattices)}"
            )
        if isinstance(words, str) or not len(words) == len(set(words)) == units.count:
            raise ValueError(f"words must be a different name for each of the {units.count} units")
        self._silence = silence = len(units.words)
        places = dict(zip(words, units.places.tolist(), strict=True)) | {"": silence}
        parts = []
        for entry, (lattice, length) in enumerate(
            zip(self._lattices, lengths.tolist(), strict=True)
        ):
            start, end = _spans(entry, lattice, length, units.frame_rate)
            unit = np.array([places.get(word, -1) for word in lattice.symbols])[lattice.labels]
            if (unit < 0).any():
                word = lattice.symbols[lattice.labels[unit.argmin()]]
                raise ValueError(f"lattices[{entry}] has the word {word!r}, which words lacks")
            if units.silence is None and ((unit == silence) & (end > start)).any():
                raise ValueError(
                    f"lattices[{entry}] has frames with no word, so the head needs a silence unit"
                )
            parts.append(np.stack([np.full_like(unit, entry), unit, start, end]))
        self._parts = parts
        utterance, unit, start, end = np.concatenate(parts, 1)
        is_word = unit != silence
        sizes = np.where(is_word, end > start, end - start)
        arcs = np.repeat(np.arange(len(sizes)), sizes)
        steps = np.arange(len(arcs)) - (sizes.cumsum() - sizes)[arcs]
        extent = (end - start - 1) * is_word
        columns = (utterance[arcs], start[arcs] + steps, extent[arcs], unit[arcs])
        distinct, ranks = distinct_rows(*columns)

        def tensor(array: NDArray) -> Tensor:
            return torch.from_numpy(array).to(lengths.device)

        self.segments = Segments(*(tensor(column[distinct]) for column in columns))
        self._arcs, self._ranks = tensor(arcs), tensor(ranks)
        self._start = tensor(np.where(is_word & (end == start), -np.inf, 0.0))

    def on_arcs(self, scores: Tensor) -> Tensor:
        """(arcs,) from (segments,). A word with no frame has -inf."""
        return self._start.to(scores).index_add(0, self._arcs, scores.index_select(0, self._ranks))

    def best_path(self, scores: Tensor) -> list[Path | None]:
        found = LatticeBatch(self._lattices).best_path(self.on_arcs(scores.detach()).cpu())
        return [
            None
            if path is None
            else [(u, s, e) for u, s, e in part[1:, path.arcs].T.tolist() if u != self._silence]
            for path, part in zip(found, self._parts, strict=True)
        ]


@dataclass(frozen=True)
class ListedSegments(SegmentLattice):
    """Segments with no graph of their own. They form paths only if they come from ``arcs``."""

    arcs: ArcSegments | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls, segments: Segments, frames: Frames, num_units: int, arcs: ArcSegments | None = None
    ) -> ListedSegments:
        real, none = frames.emissions.new_zeros, frames.lengths.new_zeros(0)
        graph = Graph(Dag(none, none, none, none, none, 0), none)
        weights = (real(len(segments.unit)), real(()), real(0))
        pairs = Pairs(none, none, none)
        return cls(segments, frames.lengths, num_units, *weights, pairs, graph, arcs=arcs)

    def best_path(self) -> list[Path | None]:
        if self.arcs is None:
            raise ValueError("a feature needs the best path, which a list of segments lacks")
        return self.arcs.best_path(self.scores)
