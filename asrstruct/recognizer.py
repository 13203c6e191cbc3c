"""A trained system that transcribes audio."""

from __future__ import annotations

import copy
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import torch
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.audio.silence import is_silent
from asrstruct.errors import InputError
from asrstruct.frontend.audio_input import Audio, AudioInput
from asrstruct.io.registry import trusting
from asrstruct.lattice.lattice import Lattice
from asrstruct.scorespace.evidence import Evidence
from asrstruct.segmental.gradients import SegmentGradients
from asrstruct.spaces.export import empty_lattice, in_sequence
from asrstruct.spaces.phone_arcs import best_phones
from asrstruct.system.gradients import model_gradients
from asrstruct.system.searchers import search_statuses
from asrstruct.system.storage import load_system, model_folder, save_system
from asrstruct.system.system import System

__all__ = ["Recognizer"]

_logger = logging.getLogger(__name__)
_ADAPTATION_SECONDS = 600  # a transform gains nothing from more
_Segment = tuple[int, int, int]
_Timed = tuple[str, float, float]


class Recognizer:
    """Acoustic models, a head and a language model. Get one from ``Recognizer.load``."""

    def __init__(self, system: System) -> None:
        self._system, self._first = system, system.members[0]
        self._basis, self._base = self._first.head.basis, self._first.base
        self._audio = AudioInput(self.sample_rate, system.bandwidth, self._base.front_end.given)
        self._front_ends = [member.front_ends(None, self.sample_rate) for member in system.members]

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

        Without this, a speaker-adaptive model adapts to each utterance alone. Others do not change.
        """
        other, speech = copy.copy(self), self._enough_of(recordings, sample_rate)
        other._front_ends = [m.front_ends(speech, self.sample_rate) for m in self._system.members]
        return other

    def transcribe(
        self, audio: Audio, sample_rate: int | None = None, *, given: Lattice | None = None
    ) -> str:
        """The words of a recording, separated by spaces; none for silent or very short audio.

        ``audio`` is a file, or mono samples in [-1, 1] at ``sample_rate``. If it is longer than
        30 s, it is cut at silences and non-speech. ``given`` is another recogniser's lattice,
        whose words and times take the place of the first pass, and of any cutting.
        """
        words: list[str] = []
        for _, samples in self._pieces(audio, sample_rate, given):
            with torch.no_grad():
                if evidence := self._search(samples, given, audio):
                    words += [word for word, _, _ in self._system.decode(*evidence)[0]]
        return " ".join(words)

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
        for start, samples in self._pieces(audio, sample_rate, given):
            with torch.no_grad():
                evidence = self._search(samples, given, audio)
                found = self._system.lattices(*evidence)[0] if evidence else empty_lattice()
            yield found if found.times is None else replace(found, times=found.times + start)

    def _timed(self, path: Sequence[_Segment], names: Sequence[str]) -> list[_Timed]:
        return [(names[unit], a / self.frame_rate, b / self.frame_rate) for unit, a, b in path]

    def align(
        self, audio: Audio, text: str, sample_rate: int | None = None, *, phones: bool = False
    ) -> list[_Timed]:
        """The (word, start, end) in seconds of each word of one utterance's known ``text``.

        With ``phones``, those of its phones, which are letters if training had no lexicon.
        """
        vocabulary = self._first.vocabulary
        numbers = {word.casefold(): number for number, word in enumerate(vocabulary)}
        if unknown := [word for word in text.split() if word.casefold() not in numbers]:
            raise InputError(f"'{unknown[0]}' is not in the model's vocabulary")
        words = [numbers[word.casefold()] for word in text.split()]
        samples = self._samples(audio, sample_rate)
        with torch.no_grad():
            evidence = self._search(samples, None, audio, words)
            space = self._first.head(evidence[0]).reference() if evidence else None
        path = space and (space.best_path() if phones else space.best_words())[0]
        if path is None and words:
            raise InputError("the audio is silent, or too short or too slow for its words")
        if path and phones and vocabulary is self._basis.words:
            return self._phones_within(path, samples)
        return self._timed(path or [], self._basis.words if phones else vocabulary)

    @cached_property
    def _phones(self) -> tuple[Inventory, list[list[list[int]]]]:
        try:
            return self._base.inventory.phones(self._first.searcher.word_pronunciations() or {})
        except (LookupError, TypeError):
            raise InputError(
                "this model was saved without its pronunciations, so it gives no phones; "
                "run its training command again"
            ) from None

    @torch.no_grad()
    def _phones_within(self, words: Sequence[_Segment], samples: NDArray) -> list[_Timed]:
        """The head has placed the words, and its base HMM divides each."""
        (phones, lexicon), device = self._phones, self._base.centre.device
        frames = self._front_ends[0][self._basis.base].compute_at(samples, self.sample_rate)
        emissions = self._base(frames[None].to(device), torch.tensor([len(frames)], device=device))
        hmms, found = phones.topology(torch.device("cpu")), list[_Segment]()
        for word, start, end in words:
            scores = emissions[0, start:end].double().cpu().numpy()
            weight, spoken, edges = best_phones(scores, hmms, lexicon[word])
            if weight == -torch.inf:
                raise InputError(f"'{self._basis.words[word]}' is too short for its phones")
            times = (start + edges).tolist()
            found += zip(spoken, times, times[1:], strict=False)
        return self._timed(found, phones.words)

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
        front_end = self._front_ends[0][model or self._basis.base]
        features = front_end.compute_at(self._samples(audio, sample_rate), self.sample_rate)
        if not len(features):
            raise InputError("the audio is shorter than one frame")
        units = [(names.index(word), start, end) for word, start, end in segments]
        return model_gradients(chosen, features.to(chosen.centre.device), units, second)

    def _samples(self, audio: Audio, sample_rate: int | None) -> NDArray:
        return self._audio.whole(audio, sample_rate)

    def _pieces(
        self, audio: Audio, sample_rate: int | None, given: Lattice | None = None
    ) -> Iterable[tuple[float, NDArray]]:
        if given is not None:
            return [(0.0, self._samples(audio, sample_rate))]
        return self._audio.pieces(audio, sample_rate)

    def _enough_of(self, recordings: Sequence[Audio], sample_rate: int | None) -> list[NDArray]:
        speech, left = [], _ADAPTATION_SECONDS * self.sample_rate
        for _, samples in (piece for x in recordings for piece in self._pieces(x, sample_rate)):
            if is_silent(samples, self.sample_rate):
                continue
            speech.append(samples)
            if (left := left - len(samples)) < 0:
                break
        return speech

    def _search(
        self,
        samples: NDArray,
        given: Lattice | None,
        origin: Audio,
        transcript: Sequence[int] | None = None,
    ) -> list[Evidence]:
        """The evidence of each member, or of the first for a ``transcript``; none for silence."""
        prefix, found = f"{origin}: " if isinstance(origin, str | Path) else "", []
        members = self._system.members if transcript is None else [self._first]
        try:
            members = [replace(m, searcher=m.searcher.with_lattice(given)) for m in members]
            if is_silent(samples, self.sample_rate):
                return []
            for member, front_ends in zip(members, self._front_ends, strict=False):
                frames = {n: f.compute_at(samples, self.sample_rate) for n, f in front_ends.items()}
                found.append(member.search([frames], None if transcript is None else [transcript]))
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None
        if any((0, "failed") in search_statuses(evidence) for evidence in found):
            _logger.warning(
                "%sthe search reached no final state, even with a wider beam; words may be missing",
                prefix,
            )
        return found

    def save(self, folder: str | Path) -> None:
        """Write a model folder, atomically."""
        save_system(Path(folder), self._system)

    @classmethod
    def load(
        cls, folder: str | Path, device: str | torch.device = "cpu", *, trust: Sequence[str] = ()
    ) -> Recognizer:
        """Open a model folder, or the model of a run folder. No stored code runs.

        A model with a network, feature or head of your own opens only if ``trust`` names its class.
        """
        with trusting(trust):
            system = load_system(model_folder(Path(folder).expanduser()))
        for head in (member.head for member in system.members):
            head.to(device)
            for model in head.basis.models.values():
                model.to(device).front_end.use(torch.device(device))
        return cls(system)
