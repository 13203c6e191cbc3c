"""Dividing training data: a held-out development set, and the groups for cross-fitting."""

from __future__ import annotations

import itertools
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from asrstruct.data.manifest import Utterance

MIN_SPEAKERS = 3
"""With fewer, holding one out would leave no two speakers to cross-fit between."""
_SPEAKER_SECONDS = 60  # a subset keeps about this much or more of each speaker, to adapt on


def choose_by_count(names: Iterable[str], count: int, seed: int) -> set[str]:
    """A seeded choice of ``count`` distinct names, whatever their order."""
    return set(_shuffled(names, seed)[:count])


def choose_by_share(sizes: Mapping[str, float], share: float, seed: int, keep: int = 1) -> set[str]:
    """A seeded choice of names whose sizes sum to about ``share`` of the total.

    At least one name is chosen, and otherwise at least ``keep`` are left.
    """
    missing = share * sum(sizes.values())
    chosen: set[str] = set()
    for name in _shuffled(sizes, seed):
        if len(chosen) < len(sizes) - keep and sizes[name] < 2 * missing:
            chosen.add(name)
            missing -= sizes[name]
    return chosen or {min(sorted(sizes), key=sizes.__getitem__)}


def hold_out(
    utterances: Sequence[Utterance], seconds: Mapping[str, float], share: float, seed: int
) -> tuple[list[Utterance], list[Utterance]]:
    """Training and development sets, the second of whole groups with about ``share`` of the speech.

    ``seconds`` gives the length of each utterance by id.
    """
    sizes: dict[str, float] = defaultdict(float)
    for utterance in utterances:
        sizes[utterance.group] += seconds[utterance.id]
    return split_groups(utterances, choose_by_share(sizes, share, seed, keep=MIN_SPEAKERS - 1))


def subset(
    utterances: Sequence[Utterance],
    seconds: Callable[[Utterance], float],
    hours: float | None,
    seed: int,
) -> list[Utterance]:
    """A seeded choice of about so many ``hours``, in the order given. None is all of them.

    Speakers give an utterance each in turn, as many of them at a time as can have a minute.
    ``seconds`` is asked only of the utterances that are chosen.
    """
    if hours is None:
        return [*utterances]
    ids = defaultdict(list)
    for utterance in utterances:
        ids[utterance.speaker].append(utterance.id)
    speakers, by_id = _shuffled(ids, seed), {u.id: u for u in utterances}
    left, chosen = 3600 * hours, set[str]()
    count = max(round(left / _SPEAKER_SECONDS), MIN_SPEAKERS)
    for first in range(0, len(speakers), count):
        queues = [_shuffled(ids[speaker], seed) for speaker in speakers[first : first + count]]
        for key in filter(None, itertools.chain.from_iterable(itertools.zip_longest(*queues))):
            if left > 0 or len(chosen) < MIN_SPEAKERS:
                chosen.add(key)
                left -= seconds(by_id[key])
    return [utterance for utterance in utterances if utterance.id in chosen]


def split_groups(
    utterances: Sequence[Utterance], held_out: set[str]
) -> tuple[list[Utterance], list[Utterance]]:
    """The utterances outside the ``held_out`` groups, and those inside."""
    kept = [u for u in utterances if u.group not in held_out]
    return kept, [u for u in utterances if u.group in held_out]


def deal_folds(utterances: Iterable[Utterance], count: int, seed: int) -> dict[str, int]:
    """Deal the groups into at most ``count`` folds of about equal size."""
    sizes, filled, folds = Counter(u.group for u in utterances), [0] * count, {}
    for group in sorted(_shuffled(sizes, seed), key=lambda group: -sizes[group]):
        folds[group] = filled.index(min(filled))
        filled[folds[group]] += sizes[group]
    return folds


def group_by_utterance(utterances: Iterable[Utterance]) -> list[Utterance]:
    """The same utterances, each in a group of its own."""
    return [replace(utterance, group=utterance.id) for utterance in utterances]


def _shuffled(names: Iterable[str], seed: int) -> list[str]:
    order = sorted(set(names))
    random.Random(seed).shuffle(order)
    return order
