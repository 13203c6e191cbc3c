"""Cross-validating one pair's classifiers, and judging whether to keep one."""

from __future__ import annotations

import random
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.heads.pair_rescorer import BLOCKS, Features, Pair, SlotDecision, Svm, score_space
from asrstruct.rational.gaussian_hmm import GaussianHmm

_Classifier = tuple[Sequence[GaussianHmm], Svm]


@dataclass(frozen=True)
class PairSettings:
    """The keys of ``classifiers`` in ``conf/system/pairs.yaml``, which explains them."""

    states: int
    gaussians: list[int]
    spaces: list[str]
    cost: float
    most_examples: int
    min_corrections: int

    def __post_init__(self) -> None:
        if not self.spaces or not {*"".join(self.spaces)} <= {*BLOCKS}:
            raise InputError(f"classifiers.spaces must be words of the letters {''.join(BLOCKS)}")
        if not min(self.states, *(self.gaussians or [0]), self.cost, self.most_examples - 1) > 0:
            raise InputError(
                "classifiers: states, gaussians, cost and most_examples must be positive"
            )


class Example(NamedTuple):
    """``position`` is its utterance's row, and its word's number there."""

    frames: Tensor
    decision: SlotDecision
    truth: str
    fold: int
    position: tuple[int, int]


def _features(pair: Pair, models: Sequence[GaussianHmm], examples: Sequence[Example]) -> Features:
    ratios = [x.decision.ratio(pair) for x in examples]
    return score_space(models, [x.frames for x in examples], ratios)


def _fitted(
    pair: Pair,
    examples: Sequence[Example],
    settings: PairSettings,
    size: int,
    spaces: Sequence[str],
) -> tuple[Sequence[GaussianHmm], dict[str, Svm]]:
    by_word = ([x.frames for x in examples if x.truth == word] for word in pair)
    models = [GaussianHmm.fit(frames, settings.states, size) for frames in by_word]
    features = _features(pair, models, examples)
    is_first = torch.tensor([x.truth == pair[0] for x in examples])
    return models, {space: Svm.fit(features, is_first, space, settings.cost) for space in spaces}


def _splits(
    learn: Sequence[Example], test: Sequence[Example]
) -> list[tuple[list[Example], list[Example]]]:
    folds = sorted({x.fold for x in test})
    return [([x for x in learn if x.fold != n], [x for x in test if x.fold == n]) for n in folds]


def _table(
    pair: Pair, examples: Sequence[Example], settings: PairSettings
) -> dict[int, Counter[str]]:
    errors: dict[int, Counter[str]] = defaultdict(Counter)
    for learn, test in _splits(examples, examples):
        is_first = torch.tensor([x.truth == pair[0] for x in test])
        for size in settings.gaussians:
            models, svms = _fitted(pair, learn, settings, size, settings.spaces)
            features = _features(pair, models, test)
            said = {"CN": features["posteriors"][:, 0] > 0, "ML": features["ratio"][:, 0] > 0}
            said |= {space: svm.says_first(features) for space, svm in svms.items()}
            errors[size].update({kind: int((x != is_first).sum()) for kind, x in said.items()})
    return errors


def try_pair(
    pair: Pair, train: Sequence[Example], dev: Sequence[Example] | None, settings: PairSettings
) -> tuple[dict[str, Any], _Classifier] | None:
    """A report, and the classifier of the last size and the last score-space.

    With no ``dev``, it is judged by cross-validation. None if a word lies in one fold alone.
    """
    draw, sides = random.Random(0), [[x for x in train if x.truth == word] for word in pair]
    sides = [draw.sample(side, min(len(side), settings.most_examples)) for side in sides]
    equal = [side[: min(map(len, sides))] for side in sides]
    if any(len({x.fold for x in side}) < 2 for side in equal):
        return None

    def classifier(examples: Sequence[Example]) -> _Classifier:
        space = settings.spaces[-1]
        models, svms = _fitted(pair, examples, settings, settings.gaussians[-1], [space])
        return models, svms[space]

    learn, changes, gain = [*sides[0], *sides[1]], [], 0
    final = classifier(learn)
    contested = [x for x in (train if dev is None else dev) if x.decision.pair == pair]
    for rest, test in _splits(learn, contested):
        models, svm = classifier(rest) if dev is None else final
        for x, is_first in zip(test, svm.says_first(_features(pair, models, test)), strict=True):
            if (word := pair[0] if is_first else pair[1]) != x.decision.word:
                changes.append((*x.position, word))
                gain += (word == x.truth) - (x.decision.word == x.truth)
    report = {
        "examples": 2 * len(equal[0]),
        "errors": _table(pair, [*equal[0], *equal[1]], settings),
        "contested": len(contested),
        "corrections": gain,
        "kept": gain >= settings.min_corrections,
        "changes": changes,
    }
    return report, final
