"""Where the phones of a word begin and end, once the word's own times are known."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.segmental.best_path import Path
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.segmental.scores import segment_scores


def best_phones(emissions: Tensor, hmms: HmmSet, ways: Sequence[Sequence[int]]) -> Path | None:
    """The (phone, start, end) of the likeliest of a word's ``ways`` and of its segmentations.

    The phones are units of ``hmms``, and cover all of ``emissions`` (frames, pdfs). None is
    returned if no way fits.
    """
    frames = len(emissions)
    scores = segment_scores(emissions[None], hmms, max_duration=frames)[0].cpu()
    edges = torch.arange(frames + 1)
    extents = edges - edges[:-1, None] - 1  # (start, end)
    best, path = -math.inf, None
    for way in ways:
        reached, starts = torch.where(edges == 0, 0.0, -math.inf), []
        for phone in way:
            spans = scores[..., phone].gather(1, extents.clamp(min=0))
            reached, start = (reached[:-1, None] + spans.masked_fill(extents < 0, -math.inf)).max(0)
            starts.append(start)
        if reached[frames] > best:
            best, cuts = reached[frames].item(), [frames]
            for start in reversed(starts):
                cuts.insert(0, int(start[cuts[0]]))
            path = [*zip(way, cuts, cuts[1:], strict=False)]
    return path
