"""Anchors: places where recognised words agree with the text, at which both can be cut."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_SHORTEST_RUN, _EDGE_WORDS = 5, 2
_MOST_PLACES = 24
_CHANCE_MARGIN = 4.0


class Run(NamedTuple):
    """So many recognised words from number ``heard`` on are the text's from number ``place`` on."""

    heard: int
    place: int
    length: int


class Cut(NamedTuple):
    """The text's units before number ``unit`` are said before ``frame``, and the rest after it."""

    frame: int
    unit: int


class TextIndex:
    """Where each n-gram of a text stands. The smaller its vocabulary, the longer the n-grams."""

    def __init__(self, units: NDArray) -> None:
        shares = np.unique(units, return_counts=True)[1] / len(units)
        surprise = max(-math.log(np.square(shares).sum()), 0.5)  # that two words are the same
        self.order = max(math.ceil(math.log(len(units)) / surprise), 3)
        self.shortest = max(
            math.ceil((math.log(len(units)) + _CHANCE_MARGIN) / surprise), _SHORTEST_RUN
        )
        self._places: dict[tuple[int, ...], list[int]] = defaultdict(list)
        text = units.tolist()
        for place in range(len(text) - self.order + 1):
            self._places[tuple(text[place : place + self.order])].append(place)

    def runs(self, heard: Sequence[int], expected: Callable[[int], float]) -> list[Run]:
        """The runs in the longest chain of matching n-grams that goes forward in both.

        A common n-gram is tried only near the place that is ``expected`` for its recognised word.
        Runs that are short enough to be chance are left out.
        """
        matches: list[tuple[int, int, int]] = []  # with the match before it in its chain
        ends, last_places = list[int](), list[int]()  # of the best chain of each length
        for number in range(len(heard) - self.order + 1):
            places = self._places.get(tuple(heard[number : number + self.order]), [])
            if len(places) > _MOST_PLACES:
                first = max(bisect_left(places, expected(number)) - _MOST_PLACES // 2, 0)
                places = places[first : first + _MOST_PLACES]
            for place in reversed(places):
                length = bisect_left(last_places, place)
                matches.append((number, place, ends[length - 1] if length else -1))
                ends[length : length + 1] = [len(matches) - 1]
                last_places[length : length + 1] = [place]
        runs, at = list[Run](), ends[-1] if ends else -1
        while at >= 0:
            number, place, at = matches[at]
            if runs and runs[-1][:2] == (number + 1, place + 1):
                runs[-1] = Run(number, place, runs[-1].length + 1)
            else:
                runs.append(Run(number, place, self.order))
        return [run for run in reversed(runs) if run.length >= self.shortest]


def cuts_in(
    runs: Sequence[Run], heard: NDArray, spacing: int, avoided: Container[int]
) -> list[Cut]:
    """About one cut in ``spacing`` frames, well inside a run, and at a pause where there is one.

    ``heard`` is as ``BiasedSearch`` gives it. No cut is before one of the ``avoided`` units.
    """
    best: dict[int, tuple[tuple[int, int], Cut]] = {}
    for run in runs:
        for step in range(_EDGE_WORDS, run.length - _EDGE_WORDS + 1):
            end, start = int(heard[run.heard + step - 1, 2]), int(heard[run.heard + step, 1])
            depth = min(step, run.length - step)
            merit = (min(depth, 2 * _EDGE_WORDS) + (start > end), start - end)
            found = (merit, Cut((end + start) // 2, run.place + step))
            if run.place + step not in avoided:
                best[end // spacing] = max(found, best.get(end // spacing, found))
    cuts = [Cut(0, 0)]
    for _, cut in best.values():
        cuts += [cut] * (cut.frame > cuts[-1].frame and cut.unit > cuts[-1].unit)
    return cuts[1:]


def with_rough_cuts(cuts: Sequence[Cut], frames: NDArray, longest: int) -> list[Cut]:
    """Between cuts over ``longest`` frames apart, add some from the units' rough ``frames``."""
    found = [cuts[0]]
    for first, last in pairwise(cuts):
        for unit in range(first.unit + 1, last.unit) if last.frame - first.frame > longest else ():
            is_cue_start = frames[unit] > frames[unit - 1]
            if (
                is_cue_start
                and found[-1].frame + longest / 2 < frames[unit] < last.frame - longest / 4
            ):
                found.append(Cut(int(frames[unit]), unit))
        found.append(last)
    return found
