"""Classification: lattices in which any word may fill each of the corpus's labelled segments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from asrstruct.cluster.cache import digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import InputError
from asrstruct.evaluation.phone_scoring import Classification, PhoneScoring
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.frontend.spectral import FRAME_RATE
from asrstruct.lattice.lattice import Lattice

# Frame t is centred 12.5 ms after t / 100 s, and the last one ends 15 ms before the audio does.
_LAG, _TAIL = 0.0075, 0.015


@dataclass(frozen=True)
class SegmentSettings:
    """The keys of ``space.segments`` in ``conf/space/segments.yaml``, which explains them."""

    min_frames: int

    def __post_init__(self) -> None:
        if self.min_frames < 1:
            raise InputError(f"space.segments.min_frames must be positive, not {self.min_frames}")


def widened(segments: Sequence[RecognisedWord], least: int) -> list[RecognisedWord]:
    """On the frames' grid, with short segments widened at their neighbours' expense."""
    edges = np.rint((np.array([one.start for one in segments]) - _LAG) * FRAME_RATE).clip(min=0)
    slack = np.append(edges, int((segments[-1].end - _TAIL) * FRAME_RATE))
    slack -= (needed := least * np.arange(len(slack)))
    later, earlier = np.maximum.accumulate(slack), np.minimum.accumulate(slack[::-1])[::-1]
    times = (((later + earlier) // 2).clip(0, max(slack[-1], 0)) + needed) / FRAME_RATE
    return [RecognisedWord(one.word, *times[n : n + 2].tolist()) for n, one in enumerate(segments)]


class GivenSegments:
    """``corpus`` is scored by classification. A segment that no word fills is a pause."""

    def __init__(self, settings: SegmentSettings, corpus: Corpus) -> None:
        if not isinstance(scoring := corpus.scoring, PhoneScoring):
            raise InputError("space=segments needs a corpus with labelled segments, such as timit")
        self._segments = {k: widened(v, settings.min_frames) for k, v in scoring.segments.items()}
        self.corpus = replace(
            corpus, scoring=Classification(segments=self._segments, classes=scoring.classes)
        )
        self.words = sorted({word for utterance in corpus.train for word in utterance.words})
        self.key = digest(self._segments, self.words)
        self.note = "The segments' boundaries are given, and each is classified."

    def __getitem__(self, name: str) -> Lattice:
        segments, count = self._segments[name], len(self.words)
        sources = np.arange(len(segments)).repeat(count)
        labels, zeros = np.resize(np.arange(count) + 1, len(sources)), np.zeros(len(sources))
        times = np.array([segments[0].start, *(one.end for one in segments)])
        return Lattice(sources, sources + 1, labels, ("", *self.words), zeros, zeros, times, name)
