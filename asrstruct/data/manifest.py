"""The one description of a corpus that every recipe works from."""

from __future__ import annotations

from dataclasses import dataclass, field

from asrstruct.formats.arpa import NgramModel
from asrstruct.formats.audio import AudioSource
from asrstruct.formats.lexicon import Lexicon


@dataclass(frozen=True)
class Utterance:
    """A stretch of audio and its transcript.

    ``group`` names what cross-fitting leaves out together: usually the speaker. ``origin`` and
    ``audio_origin`` are the ``file:line`` of the transcript and of the audio entry, for messages.
    ``clean`` is the id of the same speech, sample for sample, in ``Corpus.clean_train``.
    ``condition`` names the noise and its level, where those are known.
    """

    id: str
    audio: AudioSource
    words: tuple[str, ...]
    speaker: str
    group: str
    origin: str = ""
    audio_origin: str = ""
    clean: str | None = None
    condition: str = ""


@dataclass(frozen=True)
class Corpus:
    """Checked training, development and test data.

    ``clean_train``, where given, trains the GMM in place of ``train``. The official average is the
    mean of the test sets' error rates under ``weights``, which sum to one. ``columns`` groups the
    test sets for the printed table. ``notes`` are printed with the results. ``dev_is_held_out``
    says that ``dev`` was split from the training data, and could be put back.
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
