"""From the holder of each frame to timed words, their confidences, and the stretches between."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np
import scipy
from numpy.typing import NDArray

from asrstruct.system.alignment.between_anchors import FILLER, FramePath
from asrstruct.system.alignment.frames import ScoredFrames
from asrstruct.system.alignment.result import AlignedWord, Stretch
from asrstruct.system.alignment.spoken_text import SpokenText
from asrstruct.text.normalisation import is_marker

_SHORTEST_SPEECH = 0.15  # seconds without text that are reported
_FEW_WORDS, _WORD_SECONDS, _CHARACTER_SECONDS = 3, 1.0, 0.5
_SLOPE, _OFFSET, _WILDCARD_CONFIDENCE = 0.2, 2.0, 0.5


def unit_frames(holders: NDArray, count: int) -> NDArray:
    """(units, 2): each unit's first frame and its end, which are equal if it was passed over."""
    held = np.flatnonzero(holders >= 0)
    units, first, lengths = np.unique(holders[held], return_index=True, return_counts=True)
    spans = np.zeros((count, 2), np.int64)
    spans[units] = np.stack([held[first], held[first] + lengths], 1)
    return spans


def _with_chance_matches(is_lost: NDArray) -> NDArray:
    """A few units that are found amid many that are not count as lost too."""
    is_lost, edges = is_lost.copy(), [0, *(np.flatnonzero(np.diff(is_lost)) + 1), len(is_lost)]
    for before, first, last, after in zip(edges, edges[1:], edges[2:], edges[3:], strict=False):
        if last - first <= _FEW_WORDS < min(first - before, after - last):
            is_lost[first:last] = True
    return is_lost


def _shared(start: float, end: float, sizes: Sequence[int]) -> list[tuple[float, float]]:
    total = sum(sizes) or 1
    return [*pairwise(start + (end - start) * at / total for at in accumulate(sizes, initial=0))]


class Reading:
    """``words`` and ``stretches`` of a path. ``spans`` are the ``unit_frames`` of the words found.

    A written word is found if all its units are. ``found_speech`` is the share of speech in those.
    """

    def __init__(self, text: SpokenText, frames: ScoredFrames, path: FramePath) -> None:
        self._text, self._starts, self._step = text, frames.starts(), 1 / frames.rate
        holders, self.spans = path.holders, unit_frames(path.holders, len(text.units))
        is_lost = _with_chance_matches(self.spans[:, 0] == self.spans[:, 1])
        self._missing = {*text.owners[is_lost].tolist()}
        is_lost = np.isin(text.owners, [*self._missing])
        self.spans[is_lost] = 0
        is_spare = (holders == FILLER) | np.isin(holders, np.flatnonzero(is_lost))
        is_speech = frames.is_speech()
        self._spare = np.flatnonzero(is_spare & is_speech)
        self.found_speech = 1 - len(self._spare) / max(is_speech.sum(), 1)
        self._gains = np.append(0.0, np.cumsum(path.gains - frames.filler()))
        self._times: dict[int, list[float]] = defaultdict(list)
        self._confidences: dict[int, list[float]] = defaultdict(list)
        self.stretches: list[Stretch] = []
        found = np.flatnonzero(~is_lost).tolist()
        for before, unit in pairwise([-1, *found, len(text.units)]):
            self._read_gap(before, unit)
            if unit < len(text.units):
                self._read_unit(unit)
        self.words = self._written_words()

    def _seconds(self, first: int, last: int) -> tuple[float, float]:
        return float(self._starts[first]), float(self._starts[last - 1] + self._step)

    def _read_unit(self, unit: int) -> None:
        (first, last), owner = self.spans[unit], int(self._text.owners[unit])
        gain = (self._gains[last] - self._gains[first]) / np.sqrt((last - first) * self._step)
        self._times[owner] += self._seconds(first, last)
        self._confidences[owner].append(float(scipy.special.expit(_SLOPE * gain + _OFFSET)))

    def _read_gap(self, before: int, after: int) -> None:
        """What lies between two units that were found."""
        text, has_after = self._text, after < len(self._text.units)
        opens = self.spans[before, 1] if before >= 0 else 0
        closes = self.spans[after, 0] if has_after else len(self._starts)
        low, high = np.searchsorted(self._spare, [opens, closes])
        if high > low:
            start, end = self._seconds(self._spare[low], self._spare[high - 1] + 1)
        elif before >= 0:
            start = end = self._seconds(opens - 1, opens)[1]
        else:
            start = end = float(self._starts[closes if has_after else 0])
        wild = [x for gap in range(before + 1, after + 1) for x in text.wildcards.get(gap, ())]
        if after == before + 1 and wild and self._read_wildcards(wild, start, end):
            return
        first = int(text.owners[before]) + 1 if before >= 0 else 0
        last = int(text.owners[after]) if has_after else len(text.written)
        said = [w for w in range(first, last) if text.spoken[w]]
        has_speech = end - start >= _SHORTEST_SPEECH
        if not said:
            if has_speech and first <= last:
                self.stretches.append(Stretch("no_text", start, end, last, last))
            return
        end, first, last = end if has_speech else start, said[0], said[-1] + 1
        self._missing.update(range(first, last))
        self.stretches.append(
            Stretch("wrong_text" if has_speech else "not_said", start, end, first, last)
        )
        sizes = [len("".join(text.spoken[w])) for w in said]
        is_brief = len(said) <= _FEW_WORDS and end - start <= _WORD_SECONDS * (len(said) + 0.5)
        for w, times in zip(said, _shared(start, end if is_brief else start, sizes), strict=True):
            self._times[w] += times

    def _read_wildcards(self, wild: Sequence[tuple[int, str]], start: float, end: float) -> bool:
        """Share the speech among them, if it fits them. A marker or a symbol needs none."""
        sizes = [0 if is_marker(word) else sum(map(str.isalnum, word)) for _, word in wild]
        longest = _WORD_SECONDS * len(wild) + _CHARACTER_SECONDS * sum(sizes)
        if any(sizes) and not 0 < end - start <= longest:
            return False
        shares = _shared(start, end, sizes if any(sizes) else [1] * len(wild))
        for (owner, _), times in zip(wild, shares, strict=True):
            self._times[owner] += times
            self._confidences[owner].append(_WILDCARD_CONFIDENCE)
        if end - start > 2 * longest:  # what a marker stands for may well be speech
            place = wild[-1][0] + 1
            self.stretches.append(Stretch("no_text", start, end, place, place))
        return True

    def _written_words(self) -> list[AlignedWord]:
        """Punctuation that stands alone takes no time, at the end of the word before it."""
        words, reached = [], min((times[0] for times in self._times.values()), default=0.0)
        for w, (word, spoken) in enumerate(zip(self._text.written, self._text.spoken, strict=True)):
            times, is_found = self._times.get(w, [reached]), w not in self._missing
            start, reached = max(times[0], reached), max(times[-1], reached)
            confidence = min(self._confidences.get(w, [1.0])) if is_found else 0.0
            times = [round(start, 6), round(reached, 6)]
            words.append(AlignedWord(word, times[0], times[1], confidence, is_found, spoken))
        return words
