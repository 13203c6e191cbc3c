"""A trained system that transcribes audio."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TypeGuard, overload

import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.frontend.audio_input import Audio
from asrstruct.lattice.lattice import Lattice
from asrstruct.lm.arpa import read_arpa
from asrstruct.lm.model import NgramModel
from asrstruct.segmental.gradients import SegmentGradients
from asrstruct.spaces.export import in_sequence
from asrstruct.system.alignment.aligner import Aligner
from asrstruct.system.alignment.formats import messages
from asrstruct.system.alignment.result import Alignment
from asrstruct.system.gradients import model_gradients
from asrstruct.system.other_lm import with_hotwords, with_lm
from asrstruct.system.storage import save_system
from asrstruct.system.system import HeadSystem, System
from asrstruct.system.transcriber import Transcriber, open_system
from asrstruct.system.transcript import Transcript, check_nbest, joined
from asrstruct.text.hotwords import as_hotwords

__all__ = ["Alignment", "Recognizer", "Transcript"]

_logger = logging.getLogger(__name__)
_Batch = list[Audio] | tuple[Audio, ...]
_Timed = tuple[str, float, float]


def _is_batch(audio: Audio | _Batch) -> TypeGuard[_Batch]:
    """A list of numbers is samples."""
    return isinstance(audio, list | tuple) and all(
        isinstance(one, str | Path) or np.ndim(one) for one in audio[:1]
    )


def _recordings(audio: Audio | _Batch, given: Lattice | None) -> Sequence[Audio]:
    if not _is_batch(audio):
        return [audio]  # type: ignore[list-item]
    if given is not None:
        raise InputError("a given lattice is for one recording, not for a batch")
    return audio


class Recognizer:
    """Acoustic models, a head and a language model. Get one from ``Recognizer.load``."""

    def __init__(self, system: System) -> None:
        self._transcriber = Transcriber.of(system)
        self._basis, self._base = system.members[0].head.basis, system.members[0].base

    @property
    def _first(self) -> HeadSystem:
        return self._transcriber.system.members[0]

    def _with(self, transcriber: Transcriber) -> Recognizer:
        other = Recognizer(transcriber.system)
        other._transcriber = transcriber
        return other

    @property
    def sample_rate(self) -> int:
        """The rate that audio is resampled to."""
        return self._base.front_end.sample_rate

    @property
    def frame_rate(self) -> float:
        """Frames in a second."""
        return self._base.front_end.frame_rate

    def adapted(self, recordings: Sequence[Audio], sample_rate: int | None = None) -> Recognizer:
        """A recogniser for the speaker of these recordings, which need no transcripts.

        Without this, a speaker-adaptive model, or a mixture whose gate sees speakers, adapts to
        each utterance alone. Others do not change.
        """
        pieces = (self._transcriber.audio.pieces(audio, sample_rate) for audio in recordings)
        return self._with(self._transcriber.adapted(x for own in pieces for _, x in own))

    def with_lm(self, lm: str | Path | NgramModel) -> Recognizer:
        """A recogniser with this n-gram model, or ARPA file, in place of its own.

        A first pass gets a new decoding graph, which ``save`` keeps.
        """
        model = lm if isinstance(lm, NgramModel) else read_arpa(Path(lm).expanduser())
        system = with_lm(self._transcriber.system, model)
        return self._with(replace(self._transcriber, system=system))

    def with_hotwords(
        self, hotwords: str | Path | Iterable[str] | Mapping[str, float]
    ) -> Recognizer:
        """A recogniser that favours the words and phrases of a file, a list, or a dict of weights.

        One that cannot be spelled is skipped, with a warning. ``save`` does not keep them.
        """
        system = with_hotwords(self._transcriber.system, as_hotwords(hotwords))
        return self._with(replace(self._transcriber, system=system))

    @overload
    def transcribe(
        self, audio: Audio, sample_rate: int | None = None, *, given: Lattice | None = None
    ) -> str: ...

    @overload
    def transcribe(self, audio: _Batch, sample_rate: int | None = None) -> list[str]: ...

    def transcribe(
        self, audio: Audio | _Batch, sample_rate: int | None = None, *, given: Lattice | None = None
    ) -> str | list[str]:
        """The words of a recording, separated by spaces; none for silent or very short audio.

        ``audio`` is a file, or mono samples in [-1, 1] at ``sample_rate``, or a list of those,
        which gives a list. If it is longer than 30 s, it is cut at silences and non-speech.
        ``given`` is another recogniser's lattice, whose words and times take the place of the
        first pass, and of any cutting.
        """
        recordings = _recordings(audio, given)
        said: list[list[str]] = [[] for _ in recordings]
        for number, _, words in self._transcriber.words(recordings, sample_rate, given):
            said[number] += words
        return [*map(" ".join, said)] if _is_batch(audio) else " ".join(said[0])

    @overload
    def recognize(
        self,
        audio: Audio,
        sample_rate: int | None = None,
        *,
        nbest: int = 0,
        consensus: bool = False,
        given: Lattice | None = None,
    ) -> Transcript: ...

    @overload
    def recognize(
        self,
        audio: _Batch,
        sample_rate: int | None = None,
        *,
        nbest: int = 0,
        consensus: bool = False,
    ) -> list[Transcript]: ...

    def recognize(
        self,
        audio: Audio | _Batch,
        sample_rate: int | None = None,
        *,
        nbest: int = 0,
        consensus: bool = False,
        given: Lattice | None = None,
    ) -> Transcript | list[Transcript]:
        """As ``transcribe``, with each word's times and confidence, and ``nbest`` alternatives.

        With ``consensus``, the words are those of the confusion network, not of the best path.
        """
        check_nbest(self._transcriber.system, nbest)
        recordings = _recordings(audio, given)
        found = [joined((), nbest)] * len(recordings)  # a long recording may have no speech
        pieces = self._transcriber.pieces(recordings, sample_rate, given, consensus)
        for number, own in groupby(pieces, lambda piece: piece.recording):
            found[number] = joined(own, nbest)
        return found if _is_batch(audio) else found[0]

    def lattice(
        self, audio: Audio, sample_rate: int | None = None, *, given: Lattice | None = None
    ) -> Lattice:
        """The likely hypotheses with their times, of which ``transcribe`` gives the best.

        The head's scores are in ``acoustic``. Posteriors are the head's at ``scale=1``. A system
        that combines confusion networks gives the combined one, with its log-posteriors. One
        with a second-order search or pairwise rescoring gives its best path alone.
        """
        name = Path(audio).stem if isinstance(audio, str | Path) else ""
        return replace(in_sequence([*self.lattices(audio, sample_rate, given=given)]), name=name)

    def lattices(
        self, audio: Audio, sample_rate: int | None = None, *, given: Lattice | None = None
    ) -> Iterator[Lattice]:
        """``lattice`` for each piece of a long recording, timed from the recording's start."""
        return self._transcriber.lattices(audio, sample_rate, given)

    @cached_property
    def _aligner(self) -> Aligner:
        front_end = self._transcriber.front_ends[0][self._basis.base]
        return Aligner.of(self._transcriber.system, front_end=front_end)

    def alignment(
        self, audio: Audio, text: str, sample_rate: int | None = None, *, phones: bool = False
    ) -> Alignment:
        """Each word of ``text`` with its times and confidence, in a recording of any length, and
        the stretches where speech and text disagree.

        With ``phones`` it holds those too, which are letters if training had no lexicon.
        """
        if not isinstance(text, str):
            raise InputError(f"text must be a string of words, not {type(text).__name__}")
        return self._aligner.align(audio, text.split(), sample_rate, phones=phones)

    def align(
        self, audio: Audio, text: str, sample_rate: int | None = None, *, phones: bool = False
    ) -> list[_Timed]:
        """The (word, start, end) in seconds of each word of ``alignment``, or of each phone.

        Where speech and text disagree there is a warning. A word that was not said takes no time.
        """
        found = self.alignment(audio, text, sample_rate, phones=phones)
        for message in messages(found):
            _logger.warning("%s%s", f"{audio}: " if isinstance(audio, str | Path) else "", message)
        return [*found.phones] if phones else [word[:3] for word in found.words]

    def segment_gradients(
        self,
        audio: Audio,
        segments: Sequence[tuple[str, int, int]],
        sample_rate: int | None = None,
        *,
        model: str | None = None,
        second: bool = False,
    ) -> SegmentGradients:
        """The derivative vectors of (word, start frame, end frame) segments.

        ``model`` names one of the system's acoustic models; by default the one that it starts from.
        """
        models = self._basis.models
        if model is not None and model not in models:
            raise InputError(f"model must be one of {', '.join(models)}, not {model!r}")
        chosen = models[model or self._basis.base]
        chosen = chosen.with_inventory(self._first.searcher.inventory(chosen))
        names = chosen.inventory.words
        if unknown := [word for word, _, _ in segments if word not in names]:
            raise InputError(f"segments: {unknown[0]!r} is not in the vocabulary")
        front_end = self._transcriber.front_ends[0][model or self._basis.base]
        features = front_end.compute_at(self._samples(audio, sample_rate), self.sample_rate)
        if not len(features):
            raise InputError("the audio is shorter than one frame")
        units = [(names.index(word), start, end) for word, start, end in segments]
        return model_gradients(chosen, features.to(chosen.centre.device), units, second)

    def _samples(self, audio: Audio, sample_rate: int | None) -> NDArray:
        return self._transcriber.audio.whole(audio, sample_rate)

    def save(self, folder: str | Path) -> None:
        """Write a model folder, atomically."""
        save_system(Path(folder), self._transcriber.system)

    @classmethod
    def load(
        cls, folder: str | Path, device: str | torch.device = "cpu", *, trust: Sequence[str] = ()
    ) -> Recognizer:
        """Open a model folder, or the model of a run folder. No stored code runs.

        A model with a network, feature or head of your own opens only if ``trust`` names its class.
        """
        return cls(open_system(folder, device, trust))
