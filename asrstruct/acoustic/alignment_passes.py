"""Passes of forward-backward over a training set, in shards whose statistics are summed."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from asrstruct.acoustic.forced_alignment import Aligned, TranscriptBatch
from asrstruct.acoustic.gmm import Gmm
from asrstruct.data.batching import length_batches
from asrstruct.data.sharding import SumShards, Tensors, cut
from asrstruct.errors import InputError

_BATCH_FRAMES = 2000
_SHARD_FRAMES, _MOST_SHARDS = 30_000, 64
_MOST_KEPT_FRAMES = 2_000_000  # whose HMMs a process keeps between passes, in about 100 MB


class Frames(Protocol):
    """What is read of a ``FeatureStore``."""

    lengths: list[int]

    def batch(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]: ...


class AlignedBatch(NamedTuple):
    rows: list[int]
    hmms: TranscriptBatch
    features: Tensor
    lengths: Tensor
    aligned: Aligned


Collect = Callable[[Iterator[AlignedBatch]], Tensors]
"""What a shard adds to the total, from all its batches."""
_kept: dict[str, dict[int, TranscriptBatch]] = {}


@dataclass(frozen=True)
class _Pass:
    """``hmms`` names these transcripts under this model's chains."""

    model: Gmm
    frames: Frames
    transcripts: Sequence[Sequence[int]]
    shards: list[list[list[int]]]
    hmms: str
    collect: Collect

    def _hmms_of(self, rows: list[int]) -> TranscriptBatch:
        if self.hmms not in _kept:
            _kept.clear()
        kept = _kept.setdefault(self.hmms, {})
        if (found := kept.get(rows[0])) is None:
            words = [self.transcripts[row] for row in rows]
            found = TranscriptBatch(self.model.inventory, words, self.model.centre.device)
            if len(kept) * _BATCH_FRAMES < _MOST_KEPT_FRAMES:
                kept[rows[0]] = found
        return found

    def __call__(self, shard: int) -> Tensors:
        coefficients, fit = self.model.coefficients(), torch.zeros(2, dtype=torch.float64)

        def batches() -> Iterator[AlignedBatch]:
            for rows in self.shards[shard]:
                features, lengths = (x.to(coefficients.device) for x in self.frames.batch(rows))
                hmms = self._hmms_of(rows)
                aligned = hmms.align(self.model, coefficients, features, lengths)
                fits = aligned.totals.isfinite()
                fit.add_(torch.stack([aligned.totals[fits].sum(), lengths[fits].sum()]).cpu())
                yield AlignedBatch(rows, hmms, features, lengths, aligned)

        return self.collect(batches()) | {"fit": fit}


class AlignmentPasses:
    """A shard holds as few of the utterances' ``folds`` as it can."""

    def __init__(
        self,
        lengths: Sequence[int],
        transcripts: Sequence[Sequence[int]],
        folds: Sequence[int],
        total: SumShards,
    ) -> None:
        self._transcripts, self._total = transcripts, total
        rows = sorted(range(len(lengths)), key=folds.__getitem__)
        self._shards = [
            [
                [own[i] for i in batch]
                for batch in length_batches([lengths[r] for r in own], _BATCH_FRAMES)
            ]
            for own in cut(rows, [lengths[row] for row in rows], _SHARD_FRAMES, _MOST_SHARDS)
        ]
        self._chains: object = None
        self._hmms = ""

    def __call__(self, model: Gmm, frames: Frames, collect: Collect) -> tuple[Tensors, float]:
        """The sum of what is collected, and the log-likelihood of a frame."""
        if self._chains is not model.inventory.chains:
            self._chains, self._hmms = model.inventory.chains, uuid.uuid4().hex
        one = _Pass(model, frames, self._transcripts, self._shards, self._hmms, collect)
        found = self._total(len(self._shards), one)
        likelihood, count = found.pop("fit").tolist()
        if not count:
            raise InputError("every training utterance is too short for its transcript")
        return found, likelihood / count
