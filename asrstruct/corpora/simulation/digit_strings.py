"""Strings of digits, joined from recordings of single digits."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from asrstruct.corpora.simulation.mixing import (
    SAMPLE_RATE,
    Samples,
    active_power,
    fade,
    power_ratio,
)

T = TypeVar("T")

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
MAX_DIGITS = 7

_LEVEL_DB = (-29.0, -23.0)
_FLOOR_DB = -45.0
_EDGE_SECONDS = (0.1, 0.3)
_PAUSE_SECONDS = ((0.0, 0.0), (0.01, 0.06), (0.06, 0.25))
_PAUSE_CHANCES = (0.5, 0.3, 0.2)


@dataclass(frozen=True, eq=False)
class Take:
    """One spoken digit at 8 kHz. A string joins takes of one ``speaker`` and one ``group``."""

    name: str
    word: str
    speaker: str
    group: str
    samples: Samples


@dataclass(frozen=True, eq=False)
class DigitString:
    """Clean speech, and the takes that it is made of."""

    id: str
    takes: tuple[Take, ...]
    samples: Samples


def deal(items: Sequence[T], rng: np.random.Generator) -> Iterator[T]:
    """The items for ever, shuffled anew for each round, so that all are used equally often."""
    while True:
        for index in rng.permutation(len(items)):
            yield items[index]


def build_strings(takes: Sequence[Take], count: int, rng: np.random.Generator) -> list[DigitString]:
    """``count`` strings of one to seven digits, which use all takes about equally often."""
    pools = defaultdict(list)
    for take in takes:
        pools[take.speaker, take.group].append(take)
    decks = {key: deal(pool, rng) for key, pool in pools.items()}
    least_used = sorted((0.0, rng.random(), key) for key in pools)
    lengths = deal(range(1, MAX_DIGITS + 1), rng)
    strings = []
    for number in range(count):
        rounds, rank, key = least_used[0]
        chosen = tuple(next(decks[key]) for _ in range(next(lengths)))
        heapq.heapreplace(least_used, (rounds + len(chosen) / len(pools[key]), rank, key))
        strings.append(DigitString(f"{chosen[0].speaker}-{number:04d}", chosen, _join(chosen, rng)))
    return strings


def _join(takes: Sequence[Take], rng: np.random.Generator) -> Samples:
    """The takes with random pauses, at a random level, over a faint floor of white noise."""

    def pause(seconds: tuple[float, float]) -> Samples:
        return np.zeros(round(rng.uniform(*seconds) * SAMPLE_RATE), np.float32)

    pieces = [pause(_EDGE_SECONDS)]
    for take in takes:
        kind = rng.choice(len(_PAUSE_CHANCES), p=_PAUSE_CHANCES)
        pieces += [fade(take.samples), pause(_PAUSE_SECONDS[kind])]
    pieces[-1] = pause(_EDGE_SECONDS)
    speech = np.concatenate(pieces)
    floor = rng.standard_normal(len(speech)) * np.sqrt(power_ratio(_FLOOR_DB))
    gain = np.sqrt(power_ratio(rng.uniform(*_LEVEL_DB)))
    return (gain * (speech / np.sqrt(active_power(speech)) + floor)).astype(np.float32)
