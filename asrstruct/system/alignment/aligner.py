"""Aligning: a search that is biased to the text finds anchors, and an exact one joins them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from tempfile import SpooledTemporaryFile

import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import WordPronunciations
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.acoustic.model import AcousticModel
from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.audio.vad import Span
from asrstruct.errors import InputError
from asrstruct.frontend.audio_input import AudioInput
from asrstruct.frontend.base import FrontEnd
from asrstruct.kernels.transfers import CPU
from asrstruct.spaces.phone_arcs import best_phones
from asrstruct.system.alignment.anchors import Cut, TextIndex, cuts_in, with_rough_cuts
from asrstruct.system.alignment.between_anchors import FramePath, path_between, with_edge_cuts
from asrstruct.system.alignment.biased_search import BiasedSearch
from asrstruct.system.alignment.filler import Filler
from asrstruct.system.alignment.frames import ScoredFrames
from asrstruct.system.alignment.pieces import Pieces, Source, pieces_of
from asrstruct.system.alignment.reading import Reading, unit_frames
from asrstruct.system.alignment.result import Alignment
from asrstruct.system.alignment.spoken_text import Pronouncing, SpokenText
from asrstruct.system.searchers import AllPhoneSegmentations
from asrstruct.system.system import HeadSystem, System
from asrstruct.text.lexicon import Lexicon

Times = Sequence[Span | None]

_STORED_IN_MEMORY = 1 << 28
_UNANCHORED_SECONDS, _UNANCHORED_UNITS = 60.0, 200  # up to which no anchors are needed
_CUT_SECONDS, _ROUGH_CUT_SECONDS = 10.0, 60.0
_OPENING_SECONDS, _PROBES, _WORDS_PER_SECOND = 60.0, 12, 2.5
_LEAST_ANCHORED, _LEAST_FOUND, _FEWEST_JUDGED, _SURE_RUN = 0.05, 1 / 3, 4, 30


class WrongText(InputError):
    """The text is not that of the recording."""

    def __init__(self, problems: str | Sequence[str] = "") -> None:
        cause = "the text seems to belong to another recording: next to none of it was heard"
        super().__init__(problems or cause)


def _word_model(member: HeadSystem) -> tuple[AcousticModel, WordPronunciations]:
    """The base model with words as its units, even where the head's are phones."""
    searcher, model = member.searcher, member.base
    if not isinstance(searcher, AllPhoneSegmentations):
        return model.with_inventory(searcher.inventory(model)), searcher.word_pronunciations() or {}
    phones, words = model.inventory, [*searcher.words]
    named = [[[phones.words[p] for p in v] for v in own] for own in searcher.lexicon]
    if isinstance(phones, TriphoneInventory):
        inventory = phones.of_other_words(words, named, phones.phone_states({}))
    else:
        chains = [
            [[pdf for p in v for pdf in phones.chains[p][0]] for v in own]
            for own in searcher.lexicon
        ]
        inventory = replace(phones, words=words, chains=chains)
    return model.with_inventory(inventory), dict(zip(words, named, strict=True))


class Aligner:
    """For a model whose words have these ``pronunciations``. ``lexicon`` may list further ones.

    ``scale`` weighs the emissions against a language model, as in a ``DecisionRule``.
    ``bandwidth`` is that of the training speech.
    """

    def __init__(
        self,
        model: AcousticModel,
        pronunciations: WordPronunciations,
        *,
        lexicon: Lexicon | None = None,
        scale: float = 0.1,
        bandwidth: float | None = None,
    ) -> None:
        self._model, self._scale, front_end = model, scale, model.front_end
        self._has_phones, self._reader = bool(pronunciations), AudioReader()
        self._pronouncing = Pronouncing(model.inventory, pronunciations, front_end.tokens, lexicon)
        self._hearing = AudioInput(front_end.sample_rate, bandwidth)

    @classmethod
    def of(
        cls, system: System, *, lexicon: Lexicon | None = None, front_end: FrontEnd | None = None
    ) -> Aligner:
        """With the HMM that the system starts from, maybe behind an adapted ``front_end``."""
        member = system.members[0]
        (model, pronunciations), basis = _word_model(member), member.head.basis
        model = model.with_front_end(front_end or model.front_end)
        scale = basis.rules[basis.base].scale
        return cls(model, pronunciations, lexicon=lexicon, scale=scale, bandwidth=system.bandwidth)

    @cached_property
    def _filler(self) -> Filler:
        return Filler(self._model.inventory, self._scale, self._model.front_end.frame_rate)

    def align(
        self,
        audio: Source,
        words: Sequence[str],
        sample_rate: int | None = None,
        *,
        times: Times | None = None,
        phones: bool = False,
        reach: Callable[[float], None] | None = None,
    ) -> Alignment:
        """``words`` are as they were written. ``times`` may give that of each one's cue, roughly.

        ``reach`` is told how many seconds have been heard. Raises ``WrongText``
        if the words are those of another recording.
        """
        if phones and not self._has_phones:
            raise InputError(
                "this model was saved without its pronunciations, so it gives no phones; "
                "run its training command again"
            )
        text = self._pronouncing(words)
        _check_pronounced(text)
        pieces = pieces_of(audio, sample_rate, self._model.front_end, self._hearing, self._reader)
        with SpooledTemporaryFile(_STORED_IN_MEMORY) as store:
            frames = ScoredFrames(self._model, self._scale, self._filler, store)
            scored = self._scored(pieces, pieces.spans, frames, reach)
            cuts = self._cuts(text, pieces, frames, scored, times)
            if not frames.edges[-1]:
                if words:
                    name = audio.path if isinstance(audio, AudioSource) else audio
                    prefix = f"{name}: " if isinstance(name, str | Path) else ""
                    raise InputError(f"{prefix}the audio is silent, or too short for its words")
                return Alignment((), (), pieces.seconds)
            paths, divided = [], list[tuple[int, str, int, int]]()
            divide = _PhoneDivider(text, frames, self._scale) if phones else None
            for first, last in pairwise(cuts):
                paths.append(path_between(text, frames, first, last, self._scale))
                divided += divide(paths[-1].holders, first, last) if divide else ()
        reading = Reading(text, frames, FramePath(*map(np.concatenate, zip(*paths, strict=True))))
        is_found = reading.spans[:, 1] > 0
        if _is_another_text(is_found, reading.found_speech):
            raise WrongText
        starts, step = frames.starts(), 1 / frames.rate
        timed = (
            (name, round(float(starts[a]), 6), round(float(starts[b - 1] + step), 6))
            for unit, name, a, b in divided
            if is_found[unit]
        )
        return Alignment((*reading.words,), (*reading.stretches,), pieces.seconds, (*timed,))

    def _scored(
        self,
        pieces: Pieces,
        spans: Sequence[Span],
        frames: ScoredFrames,
        reach: Callable[[float], None] | None = None,
    ) -> Iterator[NDArray]:
        """Add each of these pieces to ``frames``, and give its emissions."""
        front_end = self._model.front_end
        for span, samples in zip(spans, pieces.read(spans), strict=False):
            with torch.no_grad():
                features = front_end.compute_at(samples, front_end.sample_rate)
            if len(features):
                yield frames.add(span, features.numpy())
            if reach is not None and len(spans) > 1:
                reach(span[1])

    def _cuts(
        self,
        text: SpokenText,
        pieces: Pieces,
        frames: ScoredFrames,
        scored: Iterator[NDArray],
        times: Times | None,
    ) -> list[Cut]:
        """Cuts from the start of the ``frames`` to their end, which fill as ``scored`` is read."""
        count, speech = len(text.units), _seconds(pieces.spans)
        if count < _FEWEST_JUDGED**2 or (
            speech <= _UNANCHORED_SECONDS and count <= _UNANCHORED_UNITS
        ):
            return [Cut(0, 0), Cut(sum(map(len, scored)), count)]
        search, index = BiasedSearch(text.inventory, text.units, self._scale), TextIndex(text.units)
        is_timed = times is not None and any(times)
        found, is_probed = [np.zeros((0, 3), np.int64)], is_timed or speech < 5 * _OPENING_SECONDS
        for emissions in scored:
            found.append(search(emissions) + np.array([0, 1, 1]) * frames.edges[-2])
            if not is_probed and frames.edges[-1] > _OPENING_SECONDS * frames.rate:
                is_probed, opening = True, np.concatenate(found)[:, 0]
                if not _agrees(index, opening, _WORDS_PER_SECOND * _OPENING_SECONDS):
                    self._probe(pieces, search, index, count)
        heard, ends = np.concatenate(found), [Cut(0, 0), Cut(frames.edges[-1], count)]
        if not frames.edges[-1]:
            return ends
        rough: NDArray = np.arange(count) * frames.edges[-1] / count
        if times is not None and is_timed:
            cue_starts = np.array([(times[w] or (0.0, 0.0))[0] for w in text.owners])
            rough = np.searchsorted(frames.starts(), np.maximum.accumulate(cue_starts))
        places = np.searchsorted(rough, heard[:, 1])
        runs = index.runs(heard[:, 0].tolist(), places.item)
        anchored, expected = sum(run.length for run in runs), min(count, _WORDS_PER_SECOND * speech)
        if not is_timed and expected > _UNANCHORED_UNITS and anchored < _LEAST_ANCHORED * expected:
            raise WrongText
        ends[1:1] = cuts_in(runs, heard, math.ceil(_CUT_SECONDS * frames.rate), text.wildcards)
        longest = math.ceil(_ROUGH_CUT_SECONDS * frames.rate)
        cuts = with_rough_cuts(ends, rough, longest) if is_timed else ends
        return with_edge_cuts(cuts, frames.rate)

    def _probe(self, pieces: Pieces, search: BiasedSearch, index: TextIndex, count: int) -> None:
        """Refuse a text that is in none of some pieces, so many that it could not lie between."""
        speech = _seconds(pieces.spans)
        covered = min(count / _WORDS_PER_SECOND / speech, 1.0)
        if (stride := int(covered * len(pieces.spans) / _PROBES)) < 3:
            return
        spans = pieces.spans[stride // 2 :: stride]
        with SpooledTemporaryFile(_STORED_IN_MEMORY) as store:
            frames = ScoredFrames(self._model, self._scale, self._filler, store)
            heard = [search(block)[:, 0] for block in self._scored(pieces, spans, frames)]
        expected = covered * _WORDS_PER_SECOND * _seconds(spans)
        if heard and not _agrees(index, np.concatenate(heard), expected):
            raise WrongText


def _seconds(spans: Sequence[Span]) -> float:
    return sum(end - start for start, end in spans)


def _agrees(index: TextIndex, heard: NDArray, expected: float) -> bool:
    """Whether enough of the ``expected`` number of words were heard in runs of the text."""
    runs = index.runs(heard.tolist(), lambda _: 0)
    return sum(run.length for run in runs) >= _LEAST_ANCHORED * expected


def _is_another_text(is_found: NDArray, found_speech: float) -> bool:
    """From the units that were found, and their share of the speech."""
    if len(is_found) < _FEWEST_JUDGED or max(is_found.mean(), found_speech) >= _LEAST_FOUND:
        return False
    lost = np.flatnonzero(~np.pad(is_found, 1))
    return bool(np.diff(lost).max() <= _SURE_RUN)


def _check_pronounced(text: SpokenText) -> None:
    unsaid = [word for own in text.wildcards.values() for _, word in own if word.isalpha()]
    if len(unsaid) > max(len(text.units), _FEWEST_JUDGED):
        raise WrongText(
            f"the text seems to belong to another recording or language: the model cannot "
            f"pronounce most of its words, such as '{unsaid[0]}'"
        )


class _PhoneDivider:
    """Divides each unit that a path holds among the phones of its likeliest pronunciation."""

    def __init__(self, text: SpokenText, frames: ScoredFrames, scale: float) -> None:
        self._text, self._frames, self._scale = text, frames, scale
        self._phones, self._lexicon = text.inventory.phones(text.pronunciations)
        self._hmms = self._phones.topology(CPU)

    def __call__(
        self, holders: NDArray, first: Cut, last: Cut
    ) -> Iterator[tuple[int, str, int, int]]:
        """(unit, phone, first frame, end) for the path between two cuts."""
        spans = unit_frames(holders - first.unit, last.unit - first.unit) + first.frame
        for unit, (start, end) in enumerate(spans.tolist(), first.unit):
            if start < end:
                emissions = np.concatenate([*self._frames.emissions(start, end)]).astype(float)
                variants = self._lexicon[self._text.units[unit]]
                weight, phones, edges = best_phones(emissions / self._scale, self._hmms, variants)
                if weight > -math.inf:
                    for phone, (a, b) in zip(phones, pairwise(start + edges), strict=True):
                        yield unit, self._phones.words[phone], a, b
