"""What the training alignments say about how long words last."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from asrstruct.acoustic.inventory import Inventory

_PRIOR_WORDS = 3
_COVERED, _MARGIN = 0.998, 1.1


@dataclass(frozen=True)
class Durations:
    """The bound on a word's frames, and each unit's mean log-duration, with silence last."""

    longest: int
    log_means: list[float]

    @classmethod
    def estimate(cls, inventory: Inventory, seen: Mapping[int, Sequence[float]]) -> Durations:
        """A word with few examples is expected to spend as long in a state as other words do."""
        words = range(len(inventory.words))
        logs = [np.log(np.maximum(seen.get(word, []), 1.0)) for word in words]
        states = np.log([inventory.shortest(word) for word in words])
        every = np.concatenate([np.zeros(1), *logs])
        per_state = sum((logs[word] - states[word]).sum() for word in words) / len(every)
        means = [
            float(logs[word].sum() + _PRIOR_WORDS * (states[word] + per_state))
            / (len(logs[word]) + _PRIOR_WORDS)
            for word in words
        ]
        longest = _MARGIN * math.exp(max(np.quantile(every, _COVERED), states.max()))
        return cls(math.ceil(longest), [*means, 0.0])
