"""The audio and the segments of the utterances that a report shows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.evaluation.timed_scoring import TimedScoring
from asrstruct.report.findings import Example, Sound, Timed
from asrstruct.report.sound import sound_of

RecognisedSets = Mapping[str, Mapping[str, Sequence[Sequence[RecognisedWord]]]]
"""Each utterance's words, by system and set."""
_MOST_SECONDS, _LEAD_IN = 15.0, 3.0


def _located(corpus: Corpus, name: str, key: str) -> tuple[AudioSource | None, list[int]]:
    """The audio of a line that was scored, and the set's utterances that were recognised in it."""
    part = corpus.test[name]
    if isinstance(corpus.scoring, TimedScoring):
        file, _, number = key.rpartition("-")
        in_file = (one for one in corpus.scoring.references[name].stretches if one.file == file)
        stretch = sorted(in_file, key=lambda one: one.start)[int(number) - 1]
        rows = [row for row, utterance in enumerate(part) if utterance.group == file]
        span: tuple[float, float | None] = stretch.start, stretch.end
    else:
        rows = [row for row, one in enumerate(part) if (one.piece_of or one.id) == key]
        span = part[rows[0]].audio.start, part[rows[-1]].audio.end
    return replace(part[rows[0]].audio, start=span[0], end=span[1]) if rows else None, rows


def _segments(
    source: AudioSource, utterances: Sequence[Utterance], timed: Sequence[Sequence[RecognisedWord]]
) -> list[Timed]:
    """The words whose middles are in the source, timed from its start."""
    found = []
    for utterance, words in zip(utterances, timed, strict=True):
        shift = utterance.audio.start - source.start
        for word, start, end in words:
            middle = utterance.audio.start + (start + end) / 2
            if middle >= source.start and (source.end is None or middle < source.end):
                found.append((word, round(start + shift, 3), round(end + shift, 3)))
    return found


def _first_difference(segments: Mapping[str, Sequence[Timed]]) -> float:
    """When the systems first differ in a word; zero if they never do."""
    for words in zip_longest(*segments.values()):
        if len({word and word[0] for word in words}) > 1:
            return min(word[1] for word in words if word)
    return 0.0


def _sound(reader: AudioReader, source: AudioSource, rate: int, moment: float) -> Sound | None:
    """Of long audio, a stretch that starts shortly before the ``moment``."""
    length = reader.probe(source)[1]
    start = max(min(moment - _LEAD_IN, length - _MOST_SECONDS), 0.0)
    if length > _MOST_SECONDS:
        first = source.start + start
        source = replace(source, start=first, end=first + _MOST_SECONDS)
    return sound_of(*reader.read(source, 8000 if rate <= 8000 else 16000), start, length)


def add_sounds(examples: Sequence[Example], corpus: Corpus, timed: RecognisedSets) -> list[str]:
    """Fill the examples in. Returns notes on any whose audio cannot be read.

    A corpus of feature files has segments, but no sound.
    """
    reader, silent = AudioReader(), []
    for example in examples:
        name = example["set"]
        source, rows = _located(corpus, name, example["id"])
        if source is None:
            continue
        utterances = [corpus.test[name][row] for row in rows]
        example["segments"] = {
            system: _segments(source, utterances, [timed[system][name][row] for row in rows])
            for system in example["hypotheses"]
        }
        file = "" if source.pipe else Path(source.path).name
        example["about"] += filter(None, [utterances[0].condition, file])
        if corpus.features is not None:
            continue
        try:
            moment = _first_difference(example["segments"])
            example["sound"] = _sound(reader, source, corpus.sample_rate, moment)
        except InputError as error:
            silent.append(f"{example['id']}: {str(error).removeprefix(f'{source.path}: ')}")
    return [f"Examples without sound: {len(silent)}, such as {first}." for first in silent[:1]]
