"""Recordings through a system: their pieces, searched in batches, and the words that are found."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.audio.silence import is_silent
from asrstruct.audio.vad import LONG_SECONDS
from asrstruct.errors import InputError
from asrstruct.frontend.audio_input import Audio, AudioInput
from asrstruct.frontend.base import FrontEnd
from asrstruct.io.registry import trusting
from asrstruct.lattice.confusion import TimedWord, timed_words
from asrstruct.lattice.lattice import Lattice
from asrstruct.scorespace.evidence import Evidence
from asrstruct.spaces.export import empty_lattice
from asrstruct.system.searchers import AllSegmentations, search_statuses
from asrstruct.system.speakers import HeardSpeaker
from asrstruct.system.storage import load_system, model_folder
from asrstruct.system.system import System, Words
from asrstruct.system.word_features import word_features

_logger = logging.getLogger(__name__)
_ADAPTATION_SECONDS = 600  # a transform gains nothing from more
_BATCH_SEGMENTS = 1 << 25
_Found = TypeVar("_Found")


class Piece(NamedTuple):
    """What was found in a piece of the ``recording`` with this number. ``start`` and all other
    times count from the recording's start."""

    recording: int
    start: float
    words: Sequence[TimedWord]
    lattice: Lattice


class _Frames(NamedTuple):
    """A piece's frames for each member, by model; none if it is silent."""

    recording: int
    start: float
    prefix: str
    members: Sequence[Mapping[str, Tensor]]
    samples: NDArray | None = None


def _prefix(audio: Audio) -> str:
    return f"{audio}: " if isinstance(audio, str | Path) else ""


def open_system(folder: str | Path, device: str | torch.device, trust: Sequence[str]) -> System:
    """That of a model folder or a run folder, on ``device``."""
    with trusting(trust):
        system = load_system(model_folder(Path(folder).expanduser()))
    for head in (member.head for member in system.members):
        head.to(device)
        for model in head.basis.models.values():
            model.to(device).front_end.use(torch.device(device))
    return system


def _shifted(lattice: Lattice, seconds: float) -> Lattice:
    return lattice if lattice.times is None else replace(lattice, times=lattice.times + seconds)


@dataclass(frozen=True)
class Transcriber:
    """``front_ends`` are each member's, by model."""

    system: System
    audio: AudioInput
    front_ends: Sequence[Mapping[str, FrontEnd]]
    speaker: HeardSpeaker | None = None

    @classmethod
    def of(cls, system: System) -> Transcriber:
        front_end = system.members[0].base.front_end
        audio = AudioInput(front_end.sample_rate, system.bandwidth, front_end.given)
        return cls(
            system, audio, [m.front_ends(None, front_end.sample_rate) for m in system.members]
        )

    @property
    def sample_rate(self) -> int:
        return self.system.members[0].base.front_end.sample_rate

    @property
    def can_adapt(self) -> bool:
        kinds = (type(front_end) for own in self.front_ends for front_end in own.values())
        adapts = any(kind.for_speaker is not FrontEnd.for_speaker for kind in kinds)
        return adapts or self.system.members[0].head.hears_speakers

    def adapted(self, pieces: Iterable[NDArray]) -> Transcriber:
        """For the speaker of these samples, of which no more are taken than are of use."""
        speech, rate = [], self.sample_rate
        left = _ADAPTATION_SECONDS * rate
        for samples in (samples for samples in pieces if not is_silent(samples, rate)):
            speech.append(samples)
            if (left := left - len(samples)) < 0:
                break
        first, members = self.system.members[0], self.system.members
        own = replace(self, front_ends=[m.front_ends(speech, rate) for m in members], speaker=None)
        if not first.head.hears_speakers:
            return own
        frames = partial(own._frames, prefix="")
        return replace(own, speaker=HeardSpeaker(speech, frames, first.base.front_end.frame_rate))

    @torch.no_grad()
    def _frames(self, samples: NDArray, prefix: str) -> list[dict[str, Tensor]]:
        if is_silent(samples, rate := self.sample_rate):
            return []
        if self.speaker and (heard := self.speaker.taken(samples)):
            return [*map(dict, heard)]
        try:
            return [
                {name: front_end.compute_at(samples, rate) for name, front_end in own.items()}
                for own in self.front_ends
            ]
        except InputError as error:
            raise InputError(f"{prefix}{error}") from None

    def _search(self, batch: Sequence[_Frames], given: Lattice | None) -> list[Evidence]:
        """The evidence of each member that has frames, for those of the pieces that have any."""
        heard = [piece for piece in batch if piece.members]
        try:
            members = [
                replace(m, searcher=m.searcher.with_lattice(given)) for m in self.system.members
            ]
            frames = zip(*(piece.members for piece in heard), strict=True)
            found = [m.search(own) for m, own in zip(members, frames, strict=False)]
        except InputError as error:
            raise InputError(f"{batch[0].prefix}{error}") from None
        if self.speaker and found:
            self.speaker.name_in(found[0])
        for evidence in found:
            evidence.speech = [piece.samples.copy for piece in heard if piece.samples is not None]
        for row in sorted(
            {row for one in found for row, s in search_statuses(one) if s == "failed"}
        ):
            _logger.warning(
                "%sthe search reached no final state, even with a wider beam; words may be missing",
                heard[row].prefix,
            )
        return found

    def _batches(
        self, recordings: Iterable[Audio], sample_rate: int | None, is_cut: bool
    ) -> Iterator[list[_Frames]]:
        """Consecutive pieces that, once padded, take no more memory than a long one does alone."""
        first, batch, longest = self.system.members[0], list[_Frames](), 0
        basis, most = first.head.basis, LONG_SECONDS * first.base.front_end.frame_rate
        if isinstance(first.searcher, AllSegmentations):
            most = min(most, _BATCH_SEGMENTS / (basis.durations.longest * basis.num_units))
        for number, audio in enumerate(recordings):
            if is_cut:
                pieces = self.audio.pieces(audio, sample_rate)
            else:
                pieces = iter([(0.0, self.audio.whole(audio, sample_rate))])
            for start, samples in pieces:
                frames = self._frames(samples, _prefix(audio))
                length = len(frames[0][basis.base]) if frames else 0
                if batch and (len(batch) + 1) * max(longest, length) > most:
                    yield batch
                    batch, longest = [], 0
                batch.append(_Frames(number, start, _prefix(audio), frames, samples))
                longest = max(longest, length)
        if batch:
            yield batch

    def _each(
        self,
        read: Callable[..., Sequence[_Found]],
        recordings: Iterable[Audio],
        sample_rate: int | None,
        given: Lattice | None,
    ) -> Iterator[tuple[int, float, _Found | None]]:
        """Each piece's recording and start, and what ``read`` makes of it unless it is silent."""
        for batch in self._batches(recordings, sample_rate, given is None):
            with torch.no_grad():
                evidence = self._search(batch, given)
                found = iter(read(*evidence) if evidence else ())
            del evidence
            for piece in batch:
                yield piece.recording, piece.start, next(found) if piece.members else None

    def words(
        self, recordings: Iterable[Audio], sample_rate: int | None, given: Lattice | None = None
    ) -> Iterator[tuple[int, float, list[str]]]:
        """Each piece's recording, its start, and its words. No lattice is drawn."""
        said: Words | None
        for number, start, said in self._each(self.system.decode, recordings, sample_rate, given):
            yield number, start, [word for word, _, _ in said or ()]

    def lattices(
        self, audio: Audio, sample_rate: int | None, given: Lattice | None
    ) -> Iterator[Lattice]:
        """Each piece's, timed from the recording's start."""
        for _, start, found in self._each(self.system.lattices, [audio], sample_rate, given):
            yield _shifted(found or empty_lattice(), start)

    def _judged(
        self, consensus: bool, *evidence: Evidence
    ) -> list[tuple[list[TimedWord], Lattice]]:
        lattices = self.system.lattices(*evidence)
        words = [timed_words(lattice, consensus, scale=1.0) for lattice in lattices]
        if (calibration := self.system.calibration) is not None:
            spans = [[word[:3] for word in said] for said in words]
            features = word_features(self.system, evidence, lattices, spans)
            words = [
                [TimedWord(*w, p) for w, p in zip(said, calibration(own).tolist(), strict=True)]
                for said, own in zip(spans, features, strict=True)
            ]
        return [*zip(words, lattices, strict=True)]

    def pieces(
        self,
        recordings: Iterable[Audio],
        sample_rate: int | None,
        given: Lattice | None = None,
        consensus: bool = False,
    ) -> Iterator[Piece]:
        """A ``given`` lattice, which is for a single recording, takes the place of any cutting."""
        read = partial(self._judged, consensus)
        for number, start, found in self._each(read, recordings, sample_rate, given):
            words, lattice = found or ([], empty_lattice())
            words = [TimedWord(word, start + a, start + b, p) for word, a, b, p in words]
            yield Piece(number, start, words, _shifted(lattice, start))
