"""What another recogniser's lattice says of a segment."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from asrstruct.lattice.lattice import Lattice
from asrstruct.lattice.posteriors import frame_posteriors
from asrstruct.scorespace.base import Basis, Feature, Prior
from asrstruct.scorespace.evidence import SEARCH, Evidence
from asrstruct.search.first_pass import FirstPass
from asrstruct.spaces.segment_lattice import SegmentLattice

_FLOOR = 0.01
_TYPICAL_SECONDS = 0.3


def segment_posteriors(
    space: SegmentLattice, given: Sequence[Lattice], first_pass: FirstPass
) -> Tensor:
    """Each segment's mean, over its frames, of its word's posterior in the given lattice.

    Silence has what the words leave. The lattice's own scores and scales set the posteriors.
    """
    utterances, starts, extents, units = (axis.cpu().numpy() for axis in space.segments)
    means = np.zeros(len(units), np.float32)
    for utterance, (lattice, length) in enumerate(zip(given, space.lengths.tolist(), strict=True)):
        labels, frames, posteriors = frame_posteriors(lattice, first_pass.frame_rate)
        inside = (frames >= 0) & (frames < length)
        labels, frames, posteriors = labels[inside], frames[inside], posteriors[inside]
        pauses = (1 - np.bincount(frames, posteriors, length)).clip(0, 1)
        words = np.append(first_pass.numbers(lattice)[labels], np.full(length, space.num_units - 1))
        keys = words * length + np.append(frames, np.arange(length))
        order, own = np.argsort(keys), utterances == utterance
        sums = np.append(0.0, np.append(posteriors, pauses)[order].cumsum())
        first = units[own] * length + starts[own]
        low, high = np.searchsorted(keys[order], [first, first + extents[own] + 1])
        means[own] = ((sums[high] - sums[low]) / (extents[own] + 1)).clip(0, 1)
    return torch.from_numpy(means).to(space.lm)


@dataclass(frozen=True)
class LatticePosteriors(Feature):
    """A word's mean posterior in the given lattice, its logarithm, and its sum over the frames.

    Unlike the lattice's own scores, these exist for any segment, so also for moved boundaries and
    for a reference that had to be added.
    """

    spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {"shared": Prior((3,), self.spread)}

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        means, segments = evidence.known[f"{SEARCH}/posteriors"], evidence.space.segments
        typical = _TYPICAL_SECONDS * basis.models[basis.base].front_end.frame_rate
        on_mean, on_logarithm, on_sum = weights["shared"]
        of_words = on_mean * (means - 0.5) + on_logarithm * (means + _FLOOR).log()
        of_frames = on_sum * means * (segments.extent + 1) / typical
        return of_frames + of_words * (segments.unit != basis.num_units - 1)
