"""Utterances from the rough times of subtitles, which are good enough for a flat start."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy
from numpy.typing import NDArray

from asrstruct.data.manifest import Utterance
from asrstruct.text.timed.passages import Passage

_OFF_SECONDS = 2.0  # that a passage's times may be
_SHORTEST, _LONGEST = 10.0, 25.0
_PAUSE_SECONDS, _DB_PER_SECOND, _QUIETEST = 0.4, 3.0, 0.02


class _Pauses:
    def __init__(self, powers: NDArray, seconds: float) -> None:
        self._rate, self._seconds = len(powers) / seconds, seconds
        power = scipy.ndimage.uniform_filter1d(powers.sum(1), round(_PAUSE_SECONDS * self._rate))
        self._levels = 10 * np.log10(power.clip(max(np.quantile(power, _QUIETEST), 1e-12)))

    def near(self, time: float) -> tuple[float, float]:
        """The cost and the time of the best place to cut, which is quiet and not far away."""
        time = min(time, self._seconds)
        first = min(max(round((time - _OFF_SECONDS) * self._rate), 0), len(self._levels) - 1)
        levels = self._levels[first : first + round(2 * _OFF_SECONDS * self._rate) + 1]
        times = (first + np.arange(len(levels))) / self._rate
        costs = levels + _DB_PER_SECOND * np.abs(times - time)
        return float(costs.min()), float(times[costs.argmin()])


def _unbroken(passages: Sequence[Passage]) -> Iterator[list[Passage]]:
    """Runs with no gap that an error in the times could not explain."""
    run, reached = list[Passage](), 0.0
    for passage in passages:
        if run and (passage.is_ignored or passage.start - reached > 2 * _OFF_SECONDS):
            yield run
            run = []
        run += [passage] * bool(passage.words)
        reached = max(reached, passage.end)
    yield from [run] * bool(run)


def rough_utterances(whole: Utterance, powers: NDArray, seconds: float) -> Iterator[Utterance]:
    """Several passages each, so that few of their words lie beyond their ends.

    ``powers`` are the ``band_powers`` of the recording, which lasts so many ``seconds``. An
    utterance ends between those two of its passages that have the clearest pause nearby.
    """
    pauses = _Pauses(powers, seconds)
    for run in _unbroken(whole.passages):
        cuts = [pauses.near((a.end + b.start) / 2) for a, b in pairwise(run)]
        cuts.append((-np.inf, pauses.near(max(passage.end for passage in run))[1]))
        first, start = 0, pauses.near(run[0].start)[1]
        while first < len(run):
            reach = first + 1
            while reach < len(run) and cuts[reach][1] - start <= _LONGEST:
                reach += 1
            usable = [n for n in range(first, reach) if cuts[n][1] - start >= _SHORTEST]
            last = min(usable or [reach - 1], key=cuts.__getitem__)
            words, end = [w for p in run[first : last + 1] for w in p.words], cuts[last][1]
            if end > start:
                audio = replace(whole.audio, start=start, end=end)
                key = f"{whole.id}-{round(100 * start):07d}"
                yield Utterance(
                    key, audio, (*words,), whole.speaker, whole.group, run[first].origin
                )
            first, start = last + 1, max(start, end)
