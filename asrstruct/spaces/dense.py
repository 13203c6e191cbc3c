"""The hypothesis space of all segmentations under a word loop or a bigram."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Chain, Segments, Topology
from asrstruct.kernels.transfers import moved
from asrstruct.segmental.best_path import Path, best_paths, path_weights
from asrstruct.spaces.base import HypothesisSpace


@dataclass(frozen=True)
class DenseSpace(HypothesisSpace):
    """Every (utterance, start, extent, unit), as the four axes of ``scores``.

    ``lm`` (batch, units, units) holds finite bigram log-probabilities, with the sentence boundary
    in silence's row and column. ``transcripts`` holds each utterance's reference units.
    """

    lm: Tensor
    transcripts: Sequence[Sequence[int]] | None = None
    restricted: bool = False

    @classmethod
    def over(
        cls,
        lengths: Tensor,
        frames: int,
        max_duration: int,
        lm: Tensor,
        transcripts: Sequence[Sequence[int]] | None = None,
    ) -> DenseSpace:
        """The space with all scores zero, for a batch padded to ``frames``."""
        shape = (len(lengths), frames, max_duration, lm.shape[-1])
        axes = (
            torch.arange(size, device=lm.device).view(-1, *[1] * (3 - axis))
            for axis, size in enumerate(shape)
        )
        scores, lm = lm.new_zeros(()).expand(shape), lm.expand(len(lengths), -1, -1)
        return cls(Segments(*axes), lengths, shape[3], scores, lm.new_ones(()), lm, transcripts)

    def reference(self) -> DenseSpace:
        if self.transcripts is None:
            raise ValueError("this hypothesis space was built without reference transcripts")
        return replace(self, restricted=True)

    def _columns(self) -> list[list[int]]:
        silence = self.num_units - 1
        if self.restricted and self.transcripts is not None:
            width = max(1, *map(len, self.transcripts)) + 1
            return [[*units, *[silence] * (width - len(units))] for units in self.transcripts]
        return [[*range(self.num_units), silence]] * len(self.lengths)

    def columns(self) -> Tensor:
        """The unit of each of the chain's columns (batch, columns + 1), ending in the boundary.

        Restricted to the reference, a column is a position in the transcript.
        """
        return moved(torch.tensor(self._columns()), self.lm.device)

    def _select(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Split values for all segments into those for the chain's segments and for its gaps."""
        values = values.expand_as(self.scores)
        gaps = values[:, :, 0, -1]
        if self.restricted:
            columns = self.columns()[:, None, None, :-1]
            values = values.gather(3, columns.expand(*values.shape[:3], -1))
        return values, gaps

    def chain(self) -> Chain:
        """The weights in the form that the kernels read."""
        columns = self.columns()
        utterances = torch.arange(len(columns), device=columns.device)[:, None, None]
        lm = self.lm[utterances, columns[:, :, None], columns[:, None, :]]
        usable = columns != self.num_units - 1
        words = usable.sum(1)[:, None, None]
        usable[:, -1].fill_(True)
        allowed = usable[:, :, None] & usable[:, None, :]
        if self.restricted:
            position = torch.arange(columns.shape[1], device=columns.device)
            follows = (position + 1) % len(position)
            allowed &= follows[:, None] == torch.minimum(position, words)
        transitions = (self.lm_weight * lm).masked_fill(~allowed, -torch.inf)
        return Chain(*self._select(self.scores), transitions.to(self.scores.dtype), self.lengths)

    def total(self, maximum: bool = False) -> Tensor:
        chain = self.chain()
        if not maximum:
            return body("chain", chain.scores).log_partition(chain)
        return path_weights(chain, best_paths(chain))

    def expectation(self, values: Tensor) -> Tensor:
        segments, gaps = body("chain", self.scores).marginals(self.chain())
        on_segments, on_gaps = self._select(values)
        return (segments * on_segments).sum((1, 2, 3)).double() + (gaps * on_gaps).sum(1)

    def best_path(self) -> list[Path | None]:
        return [
            path and [(units[column], start, end) for column, start, end in path]
            for path, units in zip(best_paths(self.chain()), self._columns(), strict=True)
        ]

    def likelihoods(self, emissions: Tensor, hmms: Topology) -> Tensor:
        max_duration = self.scores.shape[2]
        return body("segments", emissions).all_scores(emissions, hmms, self.lengths, max_duration)

    def state_sums(
        self, values: Tensor, columns: Tensor, emissions: Tensor, hmms: Topology
    ) -> Tensor:
        kernel, max_duration = body("segments", emissions), self.scores.shape[2]
        return kernel.state_sums(values, columns, emissions, hmms, self.lengths, max_duration)

    def span_likelihoods(self, emissions: Tensor, hmms: Topology) -> tuple[Tensor, Tensor]:
        return self.likelihoods(emissions, hmms), self.segments.extent + 1

    def from_spans(self, values: Tensor, columns: Tensor) -> Tensor:
        return values
