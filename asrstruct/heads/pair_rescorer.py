"""SVMs that rescore pairs of words in confusion networks (Layton and Gales 2007, section 5)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.io.tensor_file import under
from asrstruct.lattice.confusion import words_in_slots
from asrstruct.lattice.lattice import Lattice
from asrstruct.rational.counting import require_gram
from asrstruct.rational.gaussian_hmm import GaussianHmm
from asrstruct.rational.generative import GenerativeKernel

Pair = tuple[str, str]
Features = Mapping[str, Tensor]
BLOCKS = {"p": "posteriors", "w": "weights", "m": "means", "c": "variances", "t": "transitions"}
"""The letters that name a score-space. All have the log-likelihood ratio."""
_LEAST_POSTERIOR, _KEPT_RIVALS = 1e-5, 8


class SlotDecision(NamedTuple):
    """A word of the best path, with the posteriors of the likeliest words of its slot."""

    word: str
    start: float
    end: float
    posteriors: dict[str, float]

    @property
    def pair(self) -> Pair | None:
        """The word and its best rival, in order of name; None if that is no word."""
        rival = next((word for word in self.posteriors if word != self.word), "")
        return (min(self.word, rival), max(self.word, rival)) if rival else None

    def ratio(self, pair: Pair) -> float:
        first, second = (self.posteriors.get(word, 0.0) + _LEAST_POSTERIOR for word in pair)
        return math.log(first / second)

    def frames(self, utterance: Tensor, rate: float) -> Tensor:
        first = min(round(self.start * rate), len(utterance) - 1)
        return utterance[first : max(round(self.end * rate), first + 1)].clone()


def slot_decisions(lattice: Lattice) -> list[SlotDecision]:
    return [
        SlotDecision(*word[:3], dict([*slot.posteriors.items()][:_KEPT_RIVALS]))
        for word, slot in words_in_slots(lattice, scale=1.0)
    ]


def score_space(
    models: Sequence[GaussianHmm], segments: Sequence[Tensor], ratios: Sequence[float]
) -> dict[str, Tensor]:
    """Every block, with the ``ratios`` of the words' posteriors."""
    found = GenerativeKernel(models, GaussianHmm._fields).features(segments)
    return found | {"posteriors": torch.tensor(ratios, dtype=torch.float64)[:, None]}


class Svm(NamedTuple):
    """A linear rule on some blocks of a ``score_space``. Above zero is the first word."""

    weights: dict[str, Tensor]
    bias: Tensor

    @classmethod
    def fit(cls, features: Features, is_first: Tensor, letters: str, cost: float) -> Svm:
        """Each feature is standardised, and each block then has a variance of one in all."""
        from sklearn.svm import SVC

        require_gram(len(is_first), len(is_first))
        names, scales = ["ratio", *(BLOCKS[letter] for letter in letters)], {}
        for name in names:
            deviations = features[name].std(0, correction=0)
            varies = deviations > 1e-8
            scales[name] = (deviations * varies.sum().sqrt()).reciprocal().where(varies, 0.0)
        points = torch.cat([features[name] * scales[name] for name in names], 1)
        centred = points - points.mean(0)
        svm = SVC(C=cost, kernel="precomputed").fit((centred @ centred.T).numpy(), is_first.numpy())
        normal = torch.from_numpy(svm.dual_coef_[0].copy()) @ centred[svm.support_]
        parts = normal.split([len(scales[name]) for name in names])
        weights = {name: part * scales[name] for name, part in zip(names, parts, strict=True)}
        return cls(weights, svm.intercept_[0] - normal @ points.mean(0))

    def says_first(self, features: Features) -> Tensor:
        return sum((features[name] @ w for name, w in self.weights.items()), self.bias) > 0


@dataclass(frozen=True)
class PairRescorer:
    """For each pair that it decides, the two words' models and an SVM."""

    classifiers: Mapping[Pair, tuple[Sequence[GaussianHmm], Svm]]

    def __call__(
        self, words: Sequence[SlotDecision], frames: Tensor, rate: float
    ) -> list[RecognisedWord]:
        """An utterance's words, from its (frames, dim) at ``rate`` frames a second."""
        found = []
        for slot in words:
            word = slot.word
            if (pair := slot.pair) is not None and pair in self.classifiers:
                models, svm = self.classifiers[pair]
                features = score_space(models, [slot.frames(frames, rate)], [slot.ratio(pair)])
                word = pair[0] if svm.says_first(features) else pair[1]
            found.append(RecognisedWord(word, slot.start, slot.end))
        return found

    def stored(self) -> tuple[list[Pair], dict[str, Tensor]]:
        tensors: dict[str, Tensor] = {}
        for number, (models, svm) in enumerate(self.classifiers.values()):
            first, second = models[0]._asdict(), models[1]._asdict()
            parts = {"first": first, "second": second, "svm": svm.weights}
            tensors |= {f"{number}.{p}.{k}": v for p, d in parts.items() for k, v in d.items()}
            tensors[f"{number}.bias"] = svm.bias
        return [*self.classifiers], tensors

    @classmethod
    def restored(cls, pairs: Sequence[Any], tensors: Mapping[str, Tensor]) -> PairRescorer:
        classifiers = {}
        for number, (first, second) in enumerate(pairs):
            entry = under(f"{number}.", tensors)
            models = [GaussianHmm(**under(f"{side}.", entry)) for side in ("first", "second")]
            classifiers[first, second] = models, Svm(under("svm.", entry), entry["bias"])
        return cls(classifiers)
