"""What the training alignments say about how long words last."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from asrstruct.acoustic.inventory import Inventory

_PRIOR_WORDS, _TYPICAL = 3, 0.4
_COVERED, _MARGIN = 0.998, 1.1


@dataclass(frozen=True)
class Durations:
    """The bound on a word's frames, and each unit's mean log-duration, with silence last.

    ``log_deviations`` are those of the log-durations, where they were estimated.
    """

    longest: int
    log_means: list[float]
    log_deviations: list[float] | None = None

    @property
    def moments(self) -> tuple[list[float], list[float]]:
        """Each unit's mean frames and their deviation, as those of its log-normal distribution."""
        variances = np.square(self.log_deviations or [_TYPICAL] * len(self.log_means))
        means = np.exp(self.log_means + variances / 2)
        return means.tolist(), (means * np.sqrt(np.expm1(variances))).tolist()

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
        deviations = [
            math.sqrt(
                (np.square(own - mean).sum() + _PRIOR_WORDS * _TYPICAL**2)
                / (len(own) + _PRIOR_WORDS)
            )
            for own, mean in zip(logs, means, strict=True)
        ]
        return cls(math.ceil(longest), [*means, 0.0], [*deviations, _TYPICAL])
