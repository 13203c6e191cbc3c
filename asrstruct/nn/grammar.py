"""A caller's units and options, as the hypothesis spaces that the criteria and decoders read."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.memory import require_memory
from asrstruct.kernels.structures import Chain, Topology
from asrstruct.kernels.transfers import moved, resident
from asrstruct.nn.targets import Lexicon, UnitGraphs, unit_loops
from asrstruct.semiring import LogSemiring
from asrstruct.spaces.dense import DenseSpace

# Utterances are scored in groups of about this many segments, so that memory stays bounded.
_GROUP_SEGMENTS = {"cpu": 1 << 20, "cuda": 1 << 26}
# With a bigram over more units than this, the chain kernel's matrix products beat the fused kernel.
_FUSED_BIGRAM_UNITS = 128


@dataclass(frozen=True)
class _GraphSpace(DenseSpace):
    """A dense space whose references are graphs: ``units`` (batch, columns + 1) ends in the
    boundary, and ``allowed`` (batch, columns + 1, columns + 1) says which may follow which."""

    units: list[list[int]] = field(kw_only=True)
    allowed: Tensor = field(kw_only=True)

    def reference(self) -> DenseSpace:
        return replace(self, restricted=True)

    def _columns(self) -> list[list[int]]:
        return self.units if self.restricted else super()._columns()

    def chain(self) -> Chain:
        if not self.restricted:
            return super().chain()
        columns = self.columns()
        rows = torch.arange(len(columns), device=columns.device)[:, None, None]
        lm = self.lm_weight * self.lm[rows, columns[:, :, None], columns[:, None, :]]
        transitions = lm.masked_fill(~self.allowed, -torch.inf)
        return Chain(*self._select(self.scores), transitions, self.lengths)


class Grammar(NamedTuple):
    """Which segments there are. ``hmms`` is on the CPU.

    In its methods, ``weights`` are emissions (batch, frames, pdfs) or segment scores (batch,
    frames, durations, units), which ``space`` needs with no NaN. ``bigram`` is (batch, units + 1,
    units + 1).
    """

    hmms: Topology
    max_duration: int
    silence: int | None
    lexicon: Lexicon | None

    @property
    def num_units(self) -> int:
        return len(self.hmms.offsets) - 1

    def groups(self, weights: Tensor, columns: int = 0) -> Iterator[slice]:
        """Runs of utterances whose segment scores may be held at once."""
        width = max(self.num_units, columns) + 1
        entries = (weights.shape[1] * self.max_duration + width) * width
        size = _GROUP_SEGMENTS.get(weights.device.type, 1 << 26) // entries
        size = max(size, torch.get_num_threads() if weights.is_cpu else 1)
        require_memory(
            6 * min(size, len(weights)) * entries * weights.element_size(),
            weights.device,
            f"scoring all segments of {weights.shape[1]} frames",
            "lower max_duration, or cut the utterances shorter",
        )
        return (slice(first, first + size) for first in range(0, len(weights), size))

    def space(
        self, weights: Tensor, lengths: Tensor, bigram: Tensor | None, graphs: UnitGraphs | None
    ) -> DenseSpace:
        """All labelled segmentations. Silence, if there is one, moves to a unit after the rest."""
        device, size, scores = weights.device, self.num_units + 1, weights
        if weights.ndim == 3:
            hmms = resident(self.hmms, device)
            scores = body("segments", weights).all_scores(weights, hmms, lengths, self.max_duration)
        lm = weights.new_zeros(size, size) if bigram is None else bigram
        if self.silence is None:
            pauses = scores.new_full((), -torch.inf).expand(*scores.shape[:3], 1)
        else:
            pauses = scores[..., self.silence, None]
            lm = lm.masked_fill(torch.arange(size, device=device) == self.silence, -torch.inf)
        space = DenseSpace.over(lengths, weights.shape[1], self.max_duration, lm)
        space = space.weighted(torch.cat([scores, pauses], 3), space.lm_weight)
        if graphs is None:
            return space
        # The chain kernel has the boundary last, where a graph has its start first.
        columns, finals, arcs = (torch.from_numpy(part) for part in graphs)
        allowed = torch.zeros(*columns.shape, columns.shape[1], dtype=torch.bool, device="cpu")
        allowed[tuple(arcs)], allowed[..., 0] = True, finals
        return _GraphSpace(
            space.segments, lengths, size, space.scores, space.lm_weight, space.lm, [],
            units=columns.roll(-1, 1).tolist(),
            allowed=moved(allowed.roll((-1, -1), (1, 2)), device),
        )  # fmt: skip

    def can_fuse(self, weights: Tensor, bigram: Tensor | None) -> bool:
        return weights.ndim == 3 and (bigram is None or self.num_units <= _FUSED_BIGRAM_UNITS)

    def fused_total(
        self, emissions: Tensor, lengths: Tensor, bigram: Tensor | None, graphs: UnitGraphs | None
    ) -> Tensor:
        """The ``total`` of ``space``, or with ``graphs`` of its reference, on the CPU."""
        from asrstruct.kernels.cpu.fused import log_totals

        pooled = graphs is None and bigram is None
        graphs = graphs or unit_loops(len(emissions), self.num_units, self.silence, not pooled)
        columns, finals, (utterance, source, target) = (torch.from_numpy(part) for part in graphs)
        if bigram is None:
            ends, links = emissions.new_zeros(columns.shape), emissions.new_zeros(len(source))
        else:
            ends = bigram[..., -1].gather(1, columns)
            links = bigram[utterance, columns[utterance, source], columns[utterance, target]]
        return log_totals(
            emissions, self._pauses(emissions), self.hmms, lengths, self.max_duration, columns,
            ends.masked_fill(~finals, -torch.inf),
            None if pooled else (utterance, source, target, links),
        )  # fmt: skip

    def _pauses(self, emissions: Tensor) -> Tensor:
        """(batch, frames) scores of silence's one-frame segments."""
        if self.silence is None:
            return emissions.new_full(emissions.shape[:2], -torch.inf)
        states = slice(*self.hmms.offsets[self.silence : self.silence + 2].tolist())
        passing = (self.hmms.initial[states] + self.hmms.final[states]).to(emissions)
        emitted = emissions.index_select(2, self.hmms.pdfs[states])
        return LogSemiring().sum(emitted.where(emitted < torch.inf, 0.0) + passing, 2)


def regular(weights: Tensor, lengths: NDArray) -> tuple[Tensor, Tensor]:
    """``weights`` with zeros in the padding and in place of NaN and +inf, and which utterances
    (batch,) had one of those within their length."""
    last = torch.arange(weights.shape[1], device=weights.device)
    if weights.ndim == 4:
        last = last[:, None] + torch.arange(weights.shape[2], device=weights.device)
    padding = last >= torch.from_numpy(lengths).to(weights.device).view(-1, *[1] * last.ndim)
    undefined = ~(weights.detach().amax(-1) < torch.inf)
    cleared = weights.masked_fill((padding | undefined)[..., None], 0.0)
    return cleared, (undefined & ~padding).flatten(1).any(1)
