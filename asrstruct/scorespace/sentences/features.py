"""The options of ``scorespace`` that score a whole sentence, and no part of it."""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.scorespace.base import Basis, Feature, Prior
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.sentences.networks import (
    AttentionNetwork,
    CausalLmNetwork,
    SentenceNetwork,
)

_MARKER = re.compile(r"<.*>|\[.*\]|\{.*\}|\+\+.*\+\+")
_ON_LISTS = (
    "a whole-sentence feature is weighed on the N-best lists of a trained head, so only the "
    "scorespace of asrstruct train can have one"
)


@dataclass(frozen=True)
class SentenceFeature(Feature):
    """A network's log-probability of a hypothesis, which a ``SentenceRescorer`` weighs.

    The keys are explained in ``conf/scorespace/causal_lm.yaml``.
    """

    model: str
    revision: str | None
    spread: float
    size: int
    beam: float
    capitals: list[str] | None

    def __post_init__(self) -> None:
        if not (self.size >= 2 and self.beam > 0 and self.spread > 0):
            raise InputError(
                "a whole-sentence feature needs a size of 2 or more, and a positive beam and spread"
            )

    @abstractmethod
    def network(self, source: str | Path) -> SentenceNetwork:
        """That of a name on the hub, or of a folder."""

    def text(self, words: Sequence[str]) -> str:
        """The words as they would be printed, without markers such as ``[cough]``."""
        words = [word for word in words if not _MARKER.fullmatch(word)]
        if self.capitals is None:
            return " ".join(words)
        if all(word == word.upper() for word in words):
            words = [word.lower() for word in words]
        capitals = {word.lower() for word in self.capitals}
        return " ".join(
            word[:1].upper() + word[1:] if not place or word.split("'")[0] in capitals else word
            for place, word in enumerate(words)
        )

    def priors(self, basis: Basis) -> dict[str, Prior]:
        raise InputError(_ON_LISTS)

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        raise InputError(_ON_LISTS)


@dataclass(frozen=True)
class CausalLm(SentenceFeature):
    def network(self, source: str | Path) -> SentenceNetwork:
        return CausalLmNetwork(source, self.revision)


@dataclass(frozen=True)
class AttentionModel(SentenceFeature):
    """Its further keys are explained in ``conf/scorespace/attention_model.yaml``."""

    language: str
    padding: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.padding <= 30:
            raise InputError(
                f"scorespace.attention_model.padding must be from 0 to 30, not {self.padding}"
            )

    def network(self, source: str | Path) -> SentenceNetwork:
        return AttentionNetwork(source, self.revision, self.language, self.padding)


def apart(features: Mapping[str, Feature]) -> tuple[dict[str, Feature], dict[str, SentenceFeature]]:
    """The features of segments, and those of sentences."""
    whole = {name: f for name, f in features.items() if isinstance(f, SentenceFeature)}
    return {name: f for name, f in features.items() if name not in whole}, whole
