"""The best segmentation of each utterance, and the weights of given ones."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.plain.chain import totals
from asrstruct.kernels.structures import Chain, Tables

Path = list[tuple[int, int, int]]


def marked_paths(marks: Tensor) -> list[Path]:
    """The paths in ``marks`` (paths, frames, 2): (unit, end) at each start, and -1 elsewhere."""
    marks = marks.cpu()
    used = marks[..., 0] >= 0
    units, ends = marks[used].T.tolist()
    segments = list(zip(units, used.nonzero()[:, 1].tolist(), ends, strict=True))
    lasts = used.sum(1).cumsum(0).tolist()
    return [segments[first:last] for first, last in zip([0, *lasts], lasts, strict=False)]


@torch.no_grad()
def best_paths(chain: Chain, tables: Tables | None = None) -> list[Path | None]:
    """For each utterance, its (unit, start, end) segments without the gaps; None if it has none.

    ``tables`` are the forward tables of maxima, if the caller has them already.
    """
    kernel = body("chain", chain.scores)
    tables = tables or kernel.forward_tables(chain, True)
    paths, found = marked_paths(kernel.backtrace(chain, tables)), totals(chain, tables).isfinite()
    return [path if exists else None for path, exists in zip(paths, found.tolist(), strict=True)]


def path_weights(chain: Chain, paths: Sequence[Path | None], count: int = 1) -> Tensor:
    """Add up each path's weights in float64, so that the gradient reaches exactly those.

    ``paths`` holds ``count`` for each utterance in turn. None weighs -inf.
    """
    _, frames, _, boundary = chain.scores.shape
    device = chain.scores.device
    rows = [(index, *segment) for index, path in enumerate(paths) for segment in path or ()]
    index, unit, start, end = torch.tensor(rows, dtype=torch.long, device=device).view(-1, 4).T
    opens = index.diff(prepend=index[:1] - 1) != 0
    previous = unit.roll(1).masked_fill(opens, boundary)
    terms = chain.scores[index // count, start, end - start - 1, unit].double()
    terms = terms + chain.transitions[index // count, previous, unit]

    owners = torch.arange(len(paths), device=device) // count
    last = owners.new_tensor([path[-1][0] if path else boundary for path in paths])
    edges = torch.zeros(len(paths), frames + 1, dtype=torch.int8, device=device)
    edges[index, start] += 1
    edges[index, end] -= 1
    covered = edges[:, :-1].cumsum(1, dtype=torch.int8) > 0
    padding = torch.arange(frames, device=device) >= chain.lengths[owners, None]
    skipped = chain.gaps[owners].masked_fill(covered | padding, 0.0).sum(1, dtype=torch.float64)

    weights = (skipped + chain.transitions[owners, last, boundary]).index_add(0, index, terms)
    missing = owners.new_tensor([path is None for path in paths]).bool()
    return weights.masked_fill(missing, -torch.inf)
