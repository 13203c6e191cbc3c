"""A count of word errors that is a sum over segments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from asrstruct.kernels.structures import Segments
from asrstruct.segmental.best_path import Path


def anchor_costs(
    segments: Segments, references: Sequence[Path | None], frames: int, num_units: int
) -> Tensor:
    """The errors that each segment makes, with every reference word anchored at its middle frame.

    A word that covers no anchor is an insertion. Otherwise each anchor that a word or silence
    covers is an error, except for one anchor of that same word. A path's sum is the cost of one
    alignment with the reference, so it is never below the edit distance; and it ignores where
    boundaries fall between anchors.
    """
    marks = np.zeros((len(references), frames + 1, num_units), np.int32)
    for utterance, path in enumerate(references):
        for word, begins, ends in path or ():
            marks[utterance, (begins + ends - 1) // 2 + 1, word] = 1
    by_unit = torch.from_numpy(marks).to(segments.unit.device).cumsum(1, dtype=torch.int32)
    by_time = by_unit.sum(2, dtype=torch.int32)
    first = segments.utterance * (frames + 1)
    start = first + segments.start.clamp(max=frames)
    end = first + (segments.start + segments.extent + 1).clamp(max=frames)
    covered = by_time.take(end) - by_time.take(start)
    matched = by_unit.take(end * num_units + segments.unit) > by_unit.take(
        start * num_units + segments.unit
    )
    inserted = (covered == 0) & (segments.unit != num_units - 1)
    return covered - matched.float() + inserted.float()
