"""Tracing the best segmentation back through the forward tables."""

from __future__ import annotations

import numpy as np
import torch

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Chain

Path = list[tuple[int, int, int]]


@torch.no_grad()
def best_paths(chain: Chain) -> list[Path | None]:
    """For each utterance, its (unit, start, end) segments without the gaps; None if it has none."""
    tables = body("chain", chain.scores).forward_tables(chain, True)
    contexts, entries, gaps, pairs = (
        tensor.detach().cpu().numpy() for tensor in (*tables, chain.gaps, chain.transitions)
    )
    all_scores = chain.scores.detach().cpu().numpy()
    durations, boundary = all_scores.shape[2:]
    paths: list[Path | None] = []
    for index, time in enumerate(chain.lengths.tolist()):
        context, entry, scores = contexts[index], entries[index], all_scores[index]
        if not entry[time, boundary] > -np.inf:
            paths.append(None)
            continue
        path: Path = []
        unit = int(np.argmax(context[time] + pairs[index, :, boundary]))
        while unit != boundary and time > 0:
            extents = np.arange(min(time, durations))
            starts = time - 1 - extents
            ways = entry[starts, unit] + scores[starts, extents, unit]
            if context[time - 1, unit] + gaps[index, time - 1] > ways.max():
                time -= 1
                continue
            start = int(starts[np.argmax(ways)])
            path.append((unit, start, time))
            time, unit = start, int(np.argmax(context[start] + pairs[index, :, unit]))
        paths.append(path[::-1])
    return paths
