"""Batched decoding and forced alignment, with times and posteriors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.eager import eager
from asrstruct.nn.arguments import (
    Counts,
    Pronunciations,
    check_bigram,
    checked_indices,
    checked_silence,
    checked_targets,
    checked_weights,
    misfit,
    packed_pronunciations,
    within,
)
from asrstruct.nn.grammar import Grammar, regular
from asrstruct.nn.ops import grammar_of
from asrstruct.nn.targets import label_positions, target_graphs
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.semiring.base import checked_count
from asrstruct.spaces.dense import DenseSpace


class Segment(NamedTuple):
    """A unit on the frames from ``start`` up to, but not including, ``end``.

    ``posterior`` is the mean over those frames of the probability, among all labelled
    segmentations, that the frame belongs to this unit. ``position`` is the index of its label in
    the target or, in decoding, its own index in the result.
    """

    unit: int
    start: int
    end: int
    posterior: float
    position: int


class SegmentalModule(nn.Module):
    """What the losses and the decoder share: the units, the options, and the search over them."""

    bigram: Tensor | None

    def __init__(
        self,
        hmms: HmmSet,
        max_duration: int,
        *,
        silence: int | None = None,
        bigram: Tensor | None = None,
        pronunciations: Pronunciations | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(hmms, HmmSet):
            raise TypeError(f"hmms must be an HmmSet, not {type(hmms).__name__}")
        self.hmms, self.max_duration = hmms, checked_count("max_duration", max_duration)
        self.silence = checked_silence(silence, hmms)
        # These are not buffers: they stay on the CPU and in float64, whatever the module does.
        self._tables = list(hmms.topology(torch.device("cpu")))
        if pronunciations is not None:
            self._tables += packed_pronunciations(pronunciations, hmms, self.silence)
        if bigram is not None:
            check_bigram(bigram, hmms)
        if isinstance(bigram, nn.Parameter):
            self.bigram = bigram
        else:
            self.register_buffer("bigram", None if bigram is None else bigram.detach().clone())

    def extra_repr(self) -> str:
        silence = "" if self.silence is None else f", silence={self.silence}"
        return f"{self.hmms.num_units} units, max_duration={self.max_duration}{silence}"

    def _weights(self, emissions: Tensor) -> tuple[Tensor, Tensor | None]:
        weights = checked_weights(emissions, self.hmms, self.max_duration)
        return weights, None if self.bigram is None else self.bigram.to(weights)

    @eager
    def decode(self, emissions: Tensor, lengths: Counts | None = None) -> list[list[Segment]]:
        """Each utterance's best segmentation into units, without silence; empty if it has none."""
        return self._search(emissions, lengths)

    @eager
    def align(
        self, emissions: Tensor, targets: Tensor, lengths: Counts, target_lengths: Counts
    ) -> list[list[Segment]]:
        """Each utterance's best segmentation among those that say its target, without silence."""
        return self._search(emissions, lengths, (targets, target_lengths))

    @torch.no_grad()
    def _search(
        self,
        emissions: Tensor,
        lengths: Counts | None,
        transcripts: tuple[Tensor, Counts] | None = None,
    ) -> list[list[Segment]]:
        weights, bigram = self._weights(emissions)
        batch, frames = weights.shape[:2]
        grammar = grammar_of(self._tables, self.max_duration, self.silence)
        given = checked_indices(
            "lengths", [frames] * batch if lengths is None else lengths, batch, 1
        )
        sizes = within("lengths", given, frames, "frames in emissions")
        if transcripts is not None:
            labels, counts = checked_targets(
                checked_indices("targets", transcripts[0], batch, 2),
                checked_indices("target_lengths", transcripts[1], batch, 1),
                grammar,
            )
        results: list[list[Segment]] = []
        for rows in grammar.groups(weights, 0 if transcripts is None else labels.shape[1]):
            some, undefined = regular(weights[rows], sizes[rows])
            for entry in undefined.nonzero()[:, 0].tolist():
                raise ValueError(f"emissions has NaN or +inf in batch entry {rows.start + entry}")
            graphs = transcripts and target_graphs(
                labels[rows], counts[rows], grammar.num_units, grammar.lexicon
            )
            space = grammar.space(some, given[rows].to(some.device), bigram, graphs)
            paths = (space.reference() if graphs else space).best_path()
            for entry, (path, sums) in enumerate(zip(paths, _sums(space), strict=True), rows.start):
                if graphs and path is None:
                    raise ValueError(misfit(entry, sizes[entry], counts[entry], grammar))
                said = labels[entry, : counts[entry]] if graphs else None
                results.append(_segments(path or [], sums, said, grammar))
        return results


def _sums(space: DenseSpace) -> NDArray:
    """(batch, frames + 1, units): the expected number of each unit's frames before each time."""
    marginals = body("chain", space.scores).marginals(space.chain())[0]
    batch, frames, durations, units = marginals.shape
    reaching = marginals.flip(2).cumsum(2).flip(2).flatten(1, 2)
    times = (space.segments.start + space.segments.extent + 1).flatten()
    by_frame = marginals.new_zeros(batch, frames + durations, units).index_add_(1, times, reaching)
    return by_frame[:, : frames + 1].cumsum(1, dtype=torch.float64).numpy(force=True)


def _segments(
    path: list[tuple[int, int, int]], sums: NDArray, labels: NDArray | None, grammar: Grammar
) -> list[Segment]:
    positions: Sequence[int] = range(len(path))
    if labels is not None and grammar.lexicon is not None:
        ways = [grammar.lexicon.pronunciations(label) for label in labels]
        positions = label_positions([unit for unit, _, _ in path], ways)
    means = ((sums[end, unit] - sums[start, unit]) / (end - start) for unit, start, end in path)
    return [
        Segment(*segment, min(float(mean), 1.0), position)
        for segment, mean, position in zip(path, means, positions, strict=True)
    ]


class Decoder(SegmentalModule):
    """Decoding and forced alignment with no loss. Its arguments are those of ``CmlLoss``."""

    def forward(self, emissions: Tensor, lengths: Counts | None = None) -> list[list[Segment]]:
        return self.decode(emissions, lengths)
