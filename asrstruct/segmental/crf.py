"""The semi-Markov conditional random field."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Chain
from asrstruct.segmental.arguments import checked_floats, checked_lengths
from asrstruct.segmental.best_path import best_paths


class SegmentCRF:
    """A distribution over the ways to cut each utterance into labelled segments.

    A segmentation's weight is the sum of its segments' scores and of the transitions between
    successive units. Any unit may come first or last.

    Args:
        scores: (batch, frames, durations, units); ``[b, t, d, v]`` is for frames ``t .. t + d``.
            Entries may be -inf. Those that run past ``lengths`` are ignored.
        transitions: (units, units) or (batch, units, units); ``[u, v]`` is for ``u``, then ``v``.
            By default zero.
        lengths: (batch,) frame counts, in any order; by default all frames.

    Each quantity is computed when asked for, in O(batch * frames * units * (durations + units)),
    with totals summed in float64.
    """

    def __init__(
        self,
        scores: Tensor,
        transitions: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> None:
        scores = checked_floats("scores", scores, ("batch", "frames", "durations", "units"))
        batch, frames, durations, units = scores.shape
        if not durations or not units:
            raise ValueError(f"scores needs a duration and a unit, not {tuple(scores.shape)}")
        if transitions is None:
            transitions = scores.new_zeros(units, units)
        if transitions.shape not in ((units, units), (batch, units, units)):
            raise ValueError(
                f"transitions must be ({units}, {units}) or ({batch}, {units}, {units}), "
                f"not {tuple(transitions.shape)}"
            )
        if transitions.device != scores.device:
            raise ValueError(f"transitions is on {transitions.device}; scores on {scores.device}")
        self._chain = Chain(
            scores,
            scores.new_full((batch, frames), -torch.inf),
            pad(transitions.to(scores.dtype), (0, 1, 0, 1)).expand(batch, -1, -1),
            checked_lengths(lengths, scores),
        )
        self._body = body("chain", scores)

    @property
    def log_partition(self) -> Tensor:
        """(batch,) log-sums over all segmentations; -inf, with no gradient, where there is none."""
        return self._body.log_partition(self._chain).to(self._chain.scores.dtype)

    @property
    def marginals(self) -> Tensor:
        """Each segment's posterior probability, shaped like ``scores``. Differentiable."""
        return self._body.marginals(self._chain)[0]

    def best_path(self) -> list[list[tuple[int, int, int]]]:
        """For each utterance, its best (unit, start, end) list, end exclusive; empty if none."""
        return [path or [] for path in best_paths(self._chain)]
