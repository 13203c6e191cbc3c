"""What the training alignments say about how long words last."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import Inventory

_PRIOR_WORDS, _TYPICAL = 3, 0.4
_COVERED, _MARGIN = 0.998, 1.1
_MANY_WORDS = 1000  # different ones in the alignments, from which each pdf's frames are estimated
_PRIOR_USES, _NARROWEST = 5.0, 0.1
_SAMPLE_WORDS = 200


def _from_phones(inventory: Inventory, logs: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    """The mean and the variance of each word's log-duration, as its states predict them.

    A word takes the sum of its pdfs' frames, which a ridge regression finds. The variance about
    that falls with the duration.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import lsqr

    entries = [
        (word, inventory.parents[pdf], 1 / len(chains))
        for word, chains in enumerate(inventory.chains)
        for chain in chains
        for pdf in chain
    ]
    words, pdfs, shares = zip(*entries, strict=True)
    uses = csr_array((shares, (words, pdfs)), (len(logs), inventory.num_pdfs))
    counts = np.array([len(row) for row in logs])
    frames = np.exp([row.mean() if len(row) else 0.0 for row in logs])
    # A frequent word has a mean of its own, and says little about the others.
    weights, states = counts / (counts + _PRIOR_WORDS), uses.sum(1)
    even = states * np.exp(np.average(np.log(frames / states), weights=weights))
    scales = np.sqrt(weights) / even
    damping = np.sqrt(_PRIOR_USES / (1 + _PRIOR_WORDS)) * np.average(1 / even, weights=weights)
    changes = lsqr(uses.multiply(scales[:, None]), scales * (frames - even), damping)[0]
    means = np.log(np.maximum(even + uses @ changes, even / 2))
    means += np.average(np.log(frames) - means, weights=weights)

    seen, inverse = counts > 0, np.exp(-means)
    squares = [np.square(row - m).mean() for row, m in zip(logs, means, strict=True) if len(row)]
    design = np.stack([np.ones_like(inverse), inverse], 1)
    roots = np.sqrt(weights[seen])
    line = np.linalg.lstsq(design[seen] * roots[:, None], squares * roots, rcond=None)[0]
    return means, (design @ line).clip(_NARROWEST**2, 1.0)


@dataclass(frozen=True)
class Durations:
    """The bound on a word's frames, and each unit's mean log-duration, with silence last.

    ``log_deviations`` are those of the log-durations, where they were estimated.
    """

    longest: int
    log_means: list[float]
    log_deviations: list[float] | None = None

    @cached_property
    def log_moments(self) -> tuple[NDArray, NDArray]:
        """``log_means`` and their deviations, as arrays."""
        deviations = self.log_deviations or [_TYPICAL] * len(self.log_means)
        return np.array(self.log_means), np.array(deviations)

    @cached_property
    def moments(self) -> tuple[list[float], list[float]]:
        """Each unit's mean frames and their deviation, as those of its log-normal distribution."""
        variances = np.square(self.log_moments[1])
        means = np.exp(self.log_means + variances / 2)
        return means.tolist(), (means * np.sqrt(np.expm1(variances))).tolist()

    def plus(self, inventory: Inventory) -> Durations:
        """For an inventory with further words, which spend as long in a state as the others do."""
        known, deviations = len(self.log_means) - 1, self.log_deviations
        sample, added = (
            range(0, known, known // _SAMPLE_WORDS + 1),
            range(known, len(inventory.words)),
        )
        per_state = np.mean([self.log_means[w] - math.log(inventory.shortest(w)) for w in sample])
        means = [math.log(inventory.shortest(word)) + float(per_state) for word in added]
        return Durations(
            self.longest,
            [*self.log_means[:-1], *means, self.log_means[-1]],
            deviations and [*deviations[:-1], *[_TYPICAL] * len(added), deviations[-1]],
        )

    @classmethod
    def estimate(cls, inventory: Inventory, seen: Mapping[int, Sequence[float]]) -> Durations:
        """A word with few examples is expected to spend as long in a state as other words do.

        Where many words were seen, that is the time in those very states.
        """
        words = range(len(inventory.words))
        logs = [np.log(np.maximum(seen.get(word, []), 1.0)) for word in words]
        states = np.log([inventory.shortest(word) for word in words])
        every = np.concatenate([np.zeros(1), *logs])
        per_state = sum((logs[word] - states[word]).sum() for word in words) / len(every)
        expected, variances = states + per_state, np.full(len(logs), _TYPICAL**2)
        if sum(len(row) > 0 for row in logs) >= _MANY_WORDS:
            expected, variances = _from_phones(inventory, logs)
        counts = [len(row) + _PRIOR_WORDS for row in logs]
        means = [float(logs[w].sum() + _PRIOR_WORDS * expected[w]) / counts[w] for w in words]
        longest = _MARGIN * math.exp(max(np.quantile(every, _COVERED), states.max()))
        squares = [np.square(logs[w] - means[w]).sum() + _PRIOR_WORDS * variances[w] for w in words]
        deviations = [math.sqrt(squares[w] / counts[w]) for w in words]
        return cls(math.ceil(longest), [*means, 0.0], [*deviations, _TYPICAL])
