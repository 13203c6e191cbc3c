"""Batches of utterances of similar length."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

_JITTER = 0.1


def length_batches(
    lengths: Sequence[int], max_frames: int, seed: int | None = None
) -> list[list[int]]:
    """Split the indices of ``lengths`` into batches whose padded size is at most ``max_frames``.

    The padded size is the number of utterances times the longest. An utterance longer than
    ``max_frames`` is alone. Without a seed, batches run from short to long. With one, lengths are
    perturbed by up to 10% before sorting, which varies the members, and batches are shuffled.
    """
    keys = np.asarray(lengths, dtype=np.float64)
    random = None if seed is None else np.random.default_rng(seed)
    if random is not None:
        keys = keys * random.uniform(1 - _JITTER, 1 + _JITTER, len(keys))
    batches: list[list[int]] = []
    longest = 0
    for index in np.argsort(keys, kind="stable").tolist():
        length = max(lengths[index], 1)  # an empty utterance is padded to one frame
        longest = max(longest, length)
        if batches and longest * (len(batches[-1]) + 1) <= max_frames:
            batches[-1].append(index)
        else:
            batches.append([index])
            longest = length
    if random is not None:
        random.shuffle(batches)
    return batches
