"""The recursions in eager torch, batched over everything but their one sequential axis."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

SELF_LOOP = 0.6
# torch.logaddexp has NaN gradients at -inf, and masking would slow it down.
LOG_ZERO = -1e30


def eager_scores(emissions: Tensor, units: int, states: int, durations: int) -> Tensor:
    """``segment_scores`` for left-to-right units, with one step for each duration.

    States are the outermost axis, so a shift by a state or a frame keeps long runs of memory.
    """
    batch, frames, _ = emissions.shape
    stay, leave = math.log(SELF_LOOP), math.log1p(-SELF_LOOP)
    emitted = emissions.view(batch, frames, units, states).permute(3, 1, 0, 2)
    emitted = pad(emitted, (0, 0, 0, 0, 0, durations), value=LOG_ZERO).contiguous()
    nothing = torch.full_like(emitted[:1, :frames], LOG_ZERO)
    forward = torch.cat([emitted[:1, :frames], *[nothing] * (states - 1)])
    emitted = emitted + stay
    scores = []
    for extent in range(1, durations):
        moving, last = forward.split([states - 1, 1])
        scores.append(last)
        moved = torch.cat([nothing, moving + (leave - stay)])
        forward = torch.logaddexp(forward, moved) + emitted[:, extent : extent + frames]
    return torch.cat([*scores, forward[-1:]]).permute(2, 1, 0, 3) + leave


def eager_total(
    scores: Tensor, transitions: Tensor, add: Callable[[Tensor, int], Tensor] = torch.logsumexp
) -> Tensor:
    """``log_partition``, with one step for each frame.

    It runs from the last frame to the first, so a step reads one start's scores with no gathering.
    """
    batch, _, durations, units = scores.shape
    suffixes = scores.new_zeros(batch, 1, units)
    for row in reversed(scores.unbind(1)):
        known = suffixes.shape[1]
        starting = add((row if known == durations else row[:, :known]) + suffixes, 1)
        following = add(transitions + starting[:, None], 2)
        suffixes = torch.cat([following[:, None], suffixes[:, : durations - 1]], 1)
    return add(starting, 1)
