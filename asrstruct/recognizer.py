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

from asrstruct.acoustic.inventory import Inventory
from asrstruct.data.listening import Audio, Listener
from asrstruct.data.silence import is_silent
from asrstruct.errors import InputError
from asrstruct.formats.class_names import trusting
from asrstruct.formats.resampling import resample
from asrstruct.formats.word_lattice import Lattice
from asrstruct.lattice.combination import combine_networks, network_lattice
from asrstruct.lattice.confusion import confusion_network
from asrstruct.lattice.export import empty_lattice, in_sequence, path_lattice, word_lattice
from asrstruct.lattice.paths import best_path
from asrstruct.lattice.phone_arcs import best_phones
from asrstruct.lattice.pruning import as_lattice
from asrstruct.lattice.second_order_space import SecondOrderSpace
from asrstruct.rational.pairs import contests
from asrstruct.saved_system import SavedSystem, load_system, model_folder, save_system
from asrstruct.scorespace.explicit import model_gradients
from asrstruct.scorespace.gathering import (
    AllPhoneSegmentations,
    FirstPassLattices,
    Hypotheses,
    recognised_words,
    troubles_of,
)
from asrstruct.segmental.gradients import SegmentGradients
from asrstruct.segmental.space import HypothesisSpace

__all__ = ["Recognizer"]

_logger = logging.getLogger(__name__)
_ADAPTATION_SECONDS = 600  # a transform gains nothing from more
_Segment = tuple[int, int, int]
_Timed = tuple[str, float, float]


class Recognizer:
    """Acoustic models, a head and a language model. Get one from ``Recognizer.load``."""

    def __init__(self, system: SavedSystem) -> None:
        self._system, self._head, self._hypotheses = system, system.head, system.hypotheses
        self._basis, self._pairs = system.head.basis, system.pairs
        self._base = self._basis.models[self._basis.base]
        self._words = recognised_words(self._hypotheses, self._basis)
        self._voters = [Recognizer(voter) for voter in system.voters]
        self._listener = Listener(self.sample_rate, system.bandwidth, self._base.features.given)
        self._front_ends = {name: model.features for name, model in self._basis.models.items()}

    @property
    def sample_rate(self) -> int:
        """The rate that audio is resampled to."""
        return self._base.features.sample_rate

    @property
    def frame_rate(self) -> float:
        """Frames in a second."""
        return self._base.features.frame_rate

    def adapted(self, recordings: Sequence[Audio], sample_rate: int | None = None) -> Recognizer:
        """A recogniser for the speaker of these recordings, which need no transcripts.

        Without this, a speaker-adaptive model adapts to each utterance alone. Others do not change.
        """
        other, heard = copy.copy(self), self._enough_of(recordings, sample_rate)
        other._front_ends = {
            name: model.features.for_speaker(heard, self.sample_rate)
            for name, model in self._basis.models.items()
        }
        other._voters = [voter.adapted(heard, self.sample_rate) for voter in self._voters]
        return other

    def transcribe(
        self, audio: Audio, sample_rate: int | None = None, *, given: Lattice | None = None
    ) -> str:
        """The words of a recording, separated by spaces; none for silent or very short audio.

        ``audio`` is a file, or mono samples in [-1, 1] at ``sample_rate``. If it is longer than
        30 s, it is cut at silences and non-speech. ``given`` is another recogniser's lattice,
        whose words and times take the place of the first pass, and of any cutting.
        """
        if self._voters or self._pairs is not None:
            lattices = self.lattices(audio, sample_rate, given=given)
            return " ".join(word for lattice in lattices for word in best_path(lattice).words)
        words: list[str] = []
        for _, samples in self._pieces(audio, sample_rate, given):
            space = self._recognise(samples, given, audio)
            words += [self._words[word] for word, _, _ in (space and space.best_words()[0]) or ()]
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
            found = self._lattice(samples, given, audio)
            yield found if found.times is None else replace(found, times=found.times + start)

    @torch.no_grad()
    def _lattice(self, samples: NDArray, given: Lattice | None, origin: Audio) -> Lattice:
        space = self._recognise(samples, given, origin)
        if isinstance(space, SecondOrderSpace):
            return path_lattice(self._timed(space.best_words()[0] or [], self._words))
        found = space and word_lattice(as_lattice(space), 0, self._words, self.frame_rate)
        if found and self._pairs is not None:
            frames = self._front_ends[self._basis.base].compute_at(samples, self.sample_rate)
            return path_lattice(self._pairs(contests(found), frames, self.frame_rate))
        if found and self._voters:
            others = (
                voter._lattice(
                    resample(samples, self.sample_rate, voter.sample_rate), given, origin
                )
                for voter in self._voters
            )
            networks = [confusion_network(lattice, 1.0) for lattice in (found, *others)]
            found = network_lattice(combine_networks(networks))
        return found or empty_lattice()

    def _timed(self, path: Sequence[_Segment], names: Sequence[str]) -> list[_Timed]:
        return [(names[unit], a / self.frame_rate, b / self.frame_rate) for unit, a, b in path]

    def align(
        self, audio: Audio, text: str, sample_rate: int | None = None, *, phones: bool = False
    ) -> list[_Timed]:
        """The (word, start, end) in seconds of each word of one utterance's known ``text``.

        With ``phones``, those of its phones, which are letters if training had no lexicon.
        """
        numbers = {word.casefold(): number for number, word in enumerate(self._words)}
        if unknown := [word for word in text.split() if word.casefold() not in numbers]:
            raise InputError(f"'{unknown[0]}' is not in the model's vocabulary")
        words = [numbers[word.casefold()] for word in text.split()]
        samples = self._samples(audio, sample_rate)
        space = self._recognise(samples, None, audio, words)
        path = (
            space
            and (space.reference().best_path() if phones else space.reference().best_words())[0]
        )
        if path is None and words:
            raise InputError("the audio is silent, or too short or too slow for its words")
        if path and phones and self._words is self._basis.words:
            return self._phones_within(path, samples)
        return self._timed(path or [], self._basis.words if phones else self._words)

    @cached_property
    def _phones(self) -> tuple[Inventory, list[list[list[int]]]]:
        own = self._hypotheses
        spellings = (own.first_pass if isinstance(own, FirstPassLattices) else own).spellings
        try:
            return self._base.inventory.phones(spellings or {})
        except (LookupError, TypeError):
            raise InputError(
                "this model was saved without its pronunciations, so it gives no phones; "
                "run its training command again"
            ) from None

    @torch.no_grad()
    def _phones_within(self, words: Sequence[_Segment], samples: NDArray) -> list[_Timed]:
        """The head has placed the words, and its base HMM divides each."""
        (phones, lexicon), device = self._phones, self._base.centre.device
        frames = self._front_ends[self._basis.base].compute_at(samples, self.sample_rate)
        emissions = self._base(frames[None].to(device), torch.tensor([len(frames)], device=device))
        hmms, found = phones.topology(torch.device("cpu")), list[_Segment]()
        for word, start, end in words:
            own = emissions[0, start:end].double().cpu().numpy()
            weight, way, edges = best_phones(own, hmms, lexicon[word])
            if weight == -torch.inf:
                raise InputError(f"'{self._words[word]}' is too short for its phones")
            times = (start + edges).tolist()
            found += zip(way, times, times[1:], strict=False)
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
        is_on_phones = isinstance(self._hypotheses, AllPhoneSegmentations)
        names = self._basis.words if is_on_phones else self._words
        if unknown := [word for word, _, _ in segments if word not in names]:
            raise InputError(f"segments: {unknown[0]!r} is not in the vocabulary")
        own = models[model or self._basis.base]
        if isinstance(self._hypotheses, FirstPassLattices):
            own = own.with_inventory(self._hypotheses.first_pass.inventory)
        front_end = self._front_ends[model or self._basis.base]
        features = front_end.compute_at(self._samples(audio, sample_rate), self.sample_rate)
        if not len(features):
            raise InputError("the audio is shorter than one frame")
        units = [(names.index(word), start, end) for word, start, end in segments]
        return model_gradients(own, features.to(own.centre.device), units, second)

    def _samples(self, audio: Audio, sample_rate: int | None) -> NDArray:
        return self._listener.whole(audio, sample_rate)

    def _pieces(
        self, audio: Audio, sample_rate: int | None, given: Lattice | None = None
    ) -> Iterable[tuple[float, NDArray]]:
        if given is not None:
            return [(0.0, self._samples(audio, sample_rate))]
        return self._listener.pieces(audio, sample_rate)

    def _enough_of(self, recordings: Sequence[Audio], sample_rate: int | None) -> list[NDArray]:
        heard, left = [], _ADAPTATION_SECONDS * self.sample_rate
        for _, samples in (piece for x in recordings for piece in self._pieces(x, sample_rate)):
            heard.append(samples)
            if (left := left - len(samples)) < 0:
                break
        return heard

    def _with_given(self, given: Lattice | None) -> Hypotheses:
        hypotheses = self._hypotheses
        if not isinstance(hypotheses, FirstPassLattices):
            if given is not None:
                raise InputError("this model has no first pass for a lattice to take the place of")
            return hypotheses
        if given is None and hypotheses.grammars[0].graph is None:
            raise InputError("this model was trained on imported lattices, and needs one for it")
        return replace(hypotheses, given=None if given is None else [given])

    @torch.no_grad()
    def _recognise(
        self,
        samples: NDArray,
        given: Lattice | None,
        origin: Audio,
        said: Sequence[int] | None = None,
    ) -> HypothesisSpace | None:
        """The weighted hypotheses; None for silent audio."""
        device = self._base.centre.device
        place = f"{origin}: " if isinstance(origin, str | Path) else ""
        try:
            hypotheses = self._with_given(given)
            if is_silent(samples, self.sample_rate):
                return None
            features = {
                name: front_end.compute_at(samples, self.sample_rate)[None].to(device)
                for name, front_end in self._front_ends.items()
            }
            lengths = torch.tensor([features[self._basis.base].shape[1]], device=device)
            evidence = hypotheses.gather(
                self._basis, features, lengths, None if said is None else [said]
            )
        except InputError as error:
            raise InputError(f"{place}{error}") from None
        if (0, "failed") in troubles_of(evidence):
            _logger.warning(
                "%sthe search reached no final state, even with a wider beam; words may be missing",
                place,
            )
        return self._head(evidence)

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
        for head in (own.head for own in (system, *system.voters)):
            head.to(device)
            for model in head.basis.models.values():
                model.to(device).features.use(torch.device(device))
        return cls(system)
