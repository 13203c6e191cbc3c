"""How long a word lasts, given the utterance's speaking rate and the pauses beside the word."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.kernels.transfers import moved
from asrstruct.scorespace.base import Basis, Feature, Prior, by_unit, pick
from asrstruct.scorespace.evidence import Evidence
from asrstruct.search.decision_rule import apply_rule

_PAUSE_SECONDS, _TYPICAL_SECONDS = 0.12, 0.3
_RATE_DEVIATION = 0.1  # of the logarithm of an utterance's speaking rate
_FARTHEST = 4.0  # deviations


class Timing(NamedTuple):
    """Each broadcasts to the segments.

    ``stretch`` is the log-duration less what the word is expected to take at the utterance's
    speaking rate, in deviations. ``before`` and ``after`` are the shares of pause in the moments
    beside the segment. ``length`` is the log-ratio of the word's expected duration to a typical
    word's.
    """

    stretch: Tensor
    before: Tensor
    after: Tensor
    length: Tensor


def _heard(basis: Basis, evidence: Evidence) -> Tensor:
    """(batch, 1 + frames), from the base HMM's best path: the logarithm of how much longer than
    expected its words are, and then a 1 for each frame of a word."""
    likelihoods, (means, deviations) = evidence.likelihoods(basis.base), basis.durations.log_moments
    paths = apply_rule(evidence.space, likelihoods.detach(), basis.rules[basis.base]).best_path()
    found = np.zeros((len(paths), 1 + evidence.features[basis.base].shape[1]))
    for row, path in zip(found, paths, strict=True):
        units, starts, ends = np.array(path or [], np.int64).reshape(-1, 3).T
        precisions = deviations[units] ** -2
        excess = precisions @ (np.log(ends - starts) - means[units])
        row[0] = excess / (precisions.sum() + _RATE_DEVIATION**-2)
        for start, end in zip(starts, ends, strict=True):
            row[1 + start : 1 + end] = 1.0
    return torch.from_numpy(found).to(likelihoods)


def timing(basis: Basis, evidence: Evidence) -> Timing:
    """Time outside the utterance counts as pause."""
    heard = evidence.remember(basis.base, "timing", lambda: _heard(basis, evidence))
    utterance, start, extent, unit = evidence.space.segments
    rate = basis.models[basis.base].front_end.frame_rate
    window, frames = max(round(_PAUSE_SECONDS * rate), 1), heard.shape[1] - 1
    spoken = pad(heard[:, 1:].cumsum(1), (1, 0))

    def pause(first: Tensor) -> Tensor:
        low, high = (spoken[utterance, (first + n).clamp(0, frames)] for n in (0, window))
        return 1 - (high - low) / window

    moments = moved((*map(torch.from_numpy, basis.durations.log_moments),), heard.device)
    mean, deviation = (x.to(heard)[unit] for x in moments)
    stretch = ((extent + 1).to(heard).log() - heard[utterance, 0] - mean) / deviation
    return Timing(
        stretch.clamp(-_FARTHEST, _FARTHEST),
        pause(start - window),
        pause(start + extent + 1),
        mean - math.log(_TYPICAL_SECONDS * rate),
    )


@dataclass(frozen=True)
class DurationInContext(Feature):
    """A function of a word's ``stretch``: a constant, a slope on either side of zero, and a
    square. One such function holds for all words, and one is multiplied by each of the other
    values of its ``Timing``. Each word also has a weight on the pause before it, and after it."""

    spread: float
    unit_spread: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        return {
            "shared": Prior((4, 4), self.spread),
            "words": Prior((2, basis.word_weights), self.unit_spread),
        }

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        stretch, before, after, length = timing(basis, evidence)
        (on_before, on_after), _, columns = by_unit(weights["words"], basis, evidence)
        total = pick(on_before, columns) * before + pick(on_after, columns) * after
        shapes = (1.0, stretch.clamp(max=0), stretch.clamp(min=0), stretch.square() / 4)
        for shape, own in zip(shapes, weights["shared"], strict=True):
            total = total + shape * (own[0] + own[1] * before + own[2] * after + own[3] * length)
        return total * (evidence.space.segments.unit != basis.num_units - 1)
