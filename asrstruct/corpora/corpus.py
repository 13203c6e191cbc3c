"""The one description of a corpus that every recipe works from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from asrstruct.audio.htk_parameters import ParameterKind
from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.scoring import Scoring
from asrstruct.lm.arpa import NgramModel
from asrstruct.lm.extra_text import ExtraText
from asrstruct.text.lexicon import Lexicon


@dataclass(frozen=True)
class Expected:
    """What was ``found`` of a part of a corpus, and what a whole copy has, where that is known.

    A speaker's name counts up to any slash, after which it may name a microphone or a condition.
    """

    name: str
    found: Sequence[Utterance]
    utterances: int | None = None
    speakers: int | None = None
    hours: float | None = None


@dataclass(frozen=True)
class LaterSplit:
    """How development data is to be held out of ``train``, once its long recordings are cut."""

    dev_fraction: float
    seed: int
    train_hours: float | None
    dev_hours: float | None


@dataclass(frozen=True)
class Corpus:
    """Checked training, development and test data.

    ``clean_train``, where given, trains the GMM in place of ``train``. The official average is the
    mean of the test sets' error rates under ``weights``, which sum to one. ``columns`` groups the
    test sets for the printed table. ``notes`` are printed with the results. ``dev_is_held_out``
    says that ``dev`` was split from the training data, and could be put back. With a
    ``closed_vocabulary``, only the words of ``lm`` are recognised. ``text`` is for whatever learns
    from text; it adds to the vocabulary and the n-gram model only where there is no ``lm``. With
    ``features``, the recordings are HTK parameter files of that kind, and ``sample_rate`` is only
    nominal. ``train_hours`` is the length of ``train``, where the reader has measured it. With a
    ``later_split``, ``dev`` is still empty.
    """

    train: list[Utterance]
    dev: list[Utterance]
    test: dict[str, list[Utterance]]
    weights: dict[str, float]
    columns: dict[str, list[str]]
    sample_rate: int
    clean_train: list[Utterance] | None = None
    lexicon: Lexicon | None = None
    lm: NgramModel | None = None
    notes: list[str] = field(default_factory=list)
    dev_is_held_out: bool = False
    scoring: Scoring = field(default_factory=Scoring)
    closed_vocabulary: bool = False
    text: ExtraText | None = None
    expected: Sequence[Expected] = ()
    features: ParameterKind | None = None
    train_hours: float | None = None
    later_split: LaterSplit | None = None
