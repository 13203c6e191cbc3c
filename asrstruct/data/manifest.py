"""An utterance, as every layout of data is read."""

from __future__ import annotations

from dataclasses import dataclass

from asrstruct.audio.reader import AudioSource
from asrstruct.text.timed.passages import Passage


@dataclass(frozen=True)
class Utterance:
    """A stretch of audio and its transcript.

    ``group`` names what cross-fitting leaves out together: usually the speaker. ``origin`` and
    ``audio_origin`` are the ``file:line`` of the transcript and of the audio entry, for messages.
    ``clean`` is the id of the same speech, sample for sample, in ``Corpus.clean_train``.
    ``condition`` names the noise and its level, where those are known.

    A test utterance that ``is_uncut`` is cut at silences before it is recognised. Each part is then
    a ``piece_of`` it, and the first has all its words. One for training or development is
    aligned with its words, and cut where they agree. ``passages`` hold the words again, with rough
    times in seconds of the whole recording, where those are known.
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
    piece_of: str | None = None
    is_uncut: bool = False
    passages: tuple[Passage, ...] = ()

    @property
    def word_times(self) -> list[tuple[float, float]] | None:
        """The times of each word's passage, from the start of ``audio``."""
        first = self.audio.start
        return [(p.start - first, p.end - first) for p in self.passages for _ in p.words] or None
