"""Passes of pruned forward-backward over a training set, in shards whose statistics are summed.

They run on the CPU, whatever the device: the live states of a frame are too few for a GPU.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.transcript_graphs import Skeleton, TranscriptGraphs, lexicon_name
from asrstruct.errors import InputError
from asrstruct.io.sharding import SumShards, Tensors, cut
from asrstruct.kernels.cpu.beam_alignment import Occupancies, align

_SHARD_FRAMES, _MOST_SHARDS = 150_000, 256
_MOST_FAILURES, _TOLERATED_FAILURES = 0.1, 2


class Frames(Protocol):
    """What is read of a ``FeatureStore``."""

    lengths: list[int]

    def __getitem__(self, index: int) -> Tensor: ...


class Aligned(NamedTuple):
    """One utterance: the model's ``statistics`` of its frames, and its states' ``pdfs``."""

    row: int
    words: Sequence[int]
    frames: NDArray
    skeleton: Skeleton
    pdfs: NDArray
    found: Occupancies


Collect = Callable[[Iterator[Aligned]], Tensors]
"""What a shard adds to the total, from all its utterances that could be aligned."""


@dataclass(frozen=True)
class _Pass:
    model: Gmm
    frames: Frames
    transcripts: Sequence[Sequence[int]]
    shards: list[list[int]]
    lexicon: str
    widths: Sequence[tuple[float, float]]
    collect: Collect

    def __call__(self, shard: int) -> Tensors:
        graphs, mixtures = TranscriptGraphs(self.model.inventory, self.lexicon), self.model.ragged()
        fit = np.zeros(4)

        def utterances() -> Iterator[Aligned]:
            for row in self.shards[shard]:
                frames = self.model.statistics(self.frames[row]).numpy()
                words = self.transcripts[row]
                if len(frames) < max(sum(map(self.model.inventory.shortest, words)), 1):
                    fit[2] += 1
                    continue
                skeleton, graph = graphs(words)
                for beam, band in self.widths:
                    found = align(*mixtures, frames, graph, beam, band)
                    if found.total > -math.inf:
                        fit[:2] += found.total, len(frames)
                        yield Aligned(row, words, frames, skeleton, graph.pdfs, found)
                        break
                else:
                    fit[3] += 1

        return self.collect(utterances()) | {"fit": torch.from_numpy(fit)}


@dataclass(frozen=True)
class _FixedPass:
    model: Gmm
    frames: Frames
    shards: list[list[int]]
    alignments: Mapping[int, NDArray]
    collect: Callable[[Iterator[tuple[NDArray, NDArray]]], Tensors]

    def __call__(self, shard: int) -> Tensors:
        return self.collect(
            (self.model.statistics(self.frames[row]).numpy(), self.alignments[row].astype(np.int64))
            for row in self.shards[shard]
        )


def check_failures(count: int, short: int, lost: int) -> None:
    """Refuse ``count`` utterances if too many are too ``short``, or ``lost`` by the beam."""
    if short + lost < count and short + lost <= max(_MOST_FAILURES * count, _TOLERATED_FAILURES):
        return
    cause = (
        "most of those are too short for their transcripts. Check that the segments' times are "
        "in seconds, that each transcript is its own recording's, and the sample rate"
        if short >= lost
        else "no path within model.retry_beam reaches their ends. Their transcripts may be those "
        "of other recordings, or the lexicon that of another language"
    )
    raise InputError(f"{short + lost} of {count} training utterances cannot be aligned: {cause}")


class AlignmentPasses:
    """A shard holds as few of the utterances' ``folds`` as it can."""

    def __init__(
        self, transcripts: Sequence[Sequence[int]], folds: Sequence[int], total: SumShards
    ) -> None:
        self._transcripts, self._folds, self._total = transcripts, folds, total
        self._chains: object = None
        self._lexicon = ""

    def _shards(self, frames: Frames, rows: Sequence[int]) -> list[list[int]]:
        rows = sorted(rows, key=lambda row: (self._folds[row], row))
        return cut(rows, [frames.lengths[row] for row in rows], _SHARD_FRAMES, _MOST_SHARDS)

    def __call__(
        self,
        model: Gmm,
        frames: Frames,
        rows: Sequence[int],
        widths: Sequence[tuple[float, float]],
        collect: Collect,
    ) -> tuple[Tensors, float]:
        """The sum of what is collected, and the log-likelihood of a frame.

        Each (beam, band) of ``widths`` is tried in turn. A pass over all the utterances stops the
        run if too many of them fail.
        """
        chains = (type(model.inventory), model.inventory.chains)
        if self._chains != chains:
            self._chains, self._lexicon = chains, lexicon_name(model.inventory)
        shards = self._shards(frames, rows)
        one = _Pass(model, frames, self._transcripts, shards, self._lexicon, widths, collect)
        found = self._total(len(shards), one)
        likelihood, count, short, lost = found.pop("fit").tolist()
        if len(rows) == len(self._transcripts) or not count:
            check_failures(len(rows), int(short), int(lost))
        return found, likelihood / count

    def fixed(
        self,
        model: Gmm,
        frames: Frames,
        alignments: Mapping[int, NDArray],
        collect: Callable[[Iterator[tuple[NDArray, NDArray]]], Tensors],
    ) -> Tensors:
        """A pass that hands ``collect`` each utterance's statistics and known pdfs."""
        shards = self._shards(frames, [*alignments])
        return self._total(len(shards), _FixedPass(model, frames, shards, alignments, collect))
