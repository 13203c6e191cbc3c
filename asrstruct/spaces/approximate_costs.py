"""Approximate counts of errors that are sums over segments, given a segmented reference."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.structures import Segments
from asrstruct.kernels.transfers import moved
from asrstruct.segmental.best_path import Path

References = Sequence[Path | None]


class _Counter:
    """Counts marked frames within segments, keeping a column only for the references' units.

    Column 0 is silence, and the last is every unit that the utterance's reference lacks.
    """

    def __init__(self, references: References, frames: int, num_units: int) -> None:
        spoken = [dict.fromkeys(unit for unit, _, _ in path or ()) for path in references]
        width = max(map(len, spoken), default=0) + 2
        self.columns = np.full((len(references), num_units), width - 1)
        for row, units in zip(self.columns, spoken, strict=True):
            row[[num_units - 1, *units]] = range(len(units) + 1)
        self.marks: NDArray = np.zeros((len(references), frames, width), np.int32)

    def count(self, segments: Segments) -> tuple[Tensor, Tensor]:
        """Each segment's marks of any unit, and of its own."""
        _, frames, width = self.marks.shape
        device = segments.unit.device
        marks = moved(torch.from_numpy(np.pad(self.marks, ((0, 0), (1, 0), (0, 0)))), device)
        by_unit = marks.cumsum(1, dtype=torch.int32)
        by_time = by_unit.sum(2, dtype=torch.int32)
        column = moved(torch.from_numpy(self.columns), device)[segments.utterance, segments.unit]
        first = segments.utterance * (frames + 1)
        start = first + segments.start.clamp(max=frames)
        end = first + (segments.start + segments.extent + 1).clamp(max=frames)
        matched = by_unit.take(end * width + column) - by_unit.take(start * width + column)
        return by_time.take(end) - by_time.take(start), matched


def anchor_costs(segments: Segments, references: References, frames: int, num_units: int) -> Tensor:
    """The errors that each segment makes, with every reference word anchored at its middle frame.

    A word that covers no anchor is an insertion. Otherwise each anchor that a word or silence
    covers is an error, except for one anchor of that same word. A path's sum is the cost of one
    alignment with the reference, so it is never below the edit distance; and it ignores where
    boundaries fall between anchors.
    """
    counter = _Counter(references, frames, num_units)
    for utterance, path in enumerate(references):
        for word, begins, ends in path or ():
            counter.marks[utterance, (begins + ends - 1) // 2, counter.columns[utterance, word]] = 1
    covered, matched = counter.count(segments)
    inserted = (covered == 0) & (segments.unit != num_units - 1)
    return covered - (matched > 0).float() + inserted.float()


def frame_costs(segments: Segments, references: References, frames: int, num_units: int) -> Tensor:
    """Each segment's frames that the reference gives to another unit.

    They are divided by the mean duration of the reference's words, to be on the scale of errors.
    """
    counter, durations = _Counter(references, frames, num_units), []
    counter.marks[..., 0] = 1
    for utterance, path in enumerate(references):
        for word, begins, ends in path or ():
            column = counter.columns[utterance, word]
            counter.marks[utterance, begins:ends, [0, column]] = [[0], [1]]
        durations.append(np.mean([ends - begins for _, begins, ends in path]) if path else frames)
    covered, matched = counter.count(segments)
    scales = moved(torch.tensor(durations, dtype=torch.float32), matched.device).clamp(min=1)
    return (covered - matched) / scales[segments.utterance]


def overlap_costs(
    segments: Segments, references: References, frames: int, num_units: int
) -> Tensor:
    """The time-overlap approximation of minimum word and phone error training (Povey 2003).

    A word that covers a share e of a reference word has the accuracy 2e - 1 if it is the same
    word and e - 1 if not, and takes the best of these. A path's cost is the reference's length
    less its accuracies. Each segment carries the shares that it covers of that length.
    """
    longest = max((len(path or ()) for path in references), default=0)
    rows = [[*(path or ()), *[(-1, frames, frames + 1)] * longest][:longest] for path in references]
    table = torch.tensor(rows, dtype=torch.long).view(len(references), longest, 3)
    table = moved(table, segments.unit.device)
    start, end = segments.start, (segments.start + segments.extent + 1).clamp(max=frames)
    shape = torch.broadcast_shapes(*(x.shape for x in segments))
    covered = best = torch.zeros(shape, device=start.device)
    for position in range(longest):
        word, begins, ends = table[:, position][segments.utterance].unbind(-1)
        share = (end.minimum(ends) - start.maximum(begins)).clamp(min=0) / (ends - begins)
        covered, best = covered + share, best.maximum(share * (1 + (segments.unit == word)))
    return covered - (best - 1) * (segments.unit != num_units - 1)


APPROXIMATIONS: dict[str, Callable[[Segments, References, int, int], Tensor]] = {
    "anchor": anchor_costs,
    "overlap": overlap_costs,
    "frame": frame_costs,
}
