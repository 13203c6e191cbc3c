"""Recordings that can be read, but hold no speech: silence, or samples in the wrong byte order."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.audio.silence import is_blank, is_silent
from asrstruct.cluster.cache import Stages, digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.corpora.sources.headerless import looks_swapped
from asrstruct.data.feature_store import fingerprint
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.frontend.audio_input import model_input
from asrstruct.frontend.emission_files import WithEmissions

_logger = logging.getLogger(__name__)
_SAMPLED = 40  # utterances of each set
_SILENT_SHARE, _SWAPPED_SHARE = 0.25, 0.5
_BLANK, _STEADY, _SWAPPED = "blank", "steady", "swapped"


def _fault(reader: AudioReader, source: AudioSource) -> str | None:
    """A recording that cannot be read is reported later, with all the others."""
    try:
        samples, rate = reader.read(source)
    except InputError:
        return None
    if samples.ndim == 2:
        return _BLANK if len(samples) > 1 and (samples == samples[0]).all() else None
    if not len(samples):
        return None
    heard, steps = model_input(samples, rate, rate), samples * 32768
    if is_blank(heard):
        return _BLANK
    # Only samples of 16 bits, and of no fewer, have a byte order.
    if not (steps % 1).any() and (steps % 256).any() and looks_swapped(steps.astype(np.int16)):
        return _SWAPPED
    return _STEADY if is_silent(heard, rate) else None


def _sample(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Evenly spaced ones of those that should hold speech."""
    spoken = [u for u in utterances if u.words and not isinstance(u.audio, WithEmissions)]
    count = min(len(spoken), _SAMPLED)
    return [spoken[number * len(spoken) // count] for number in range(count)]


def _findings(
    name: str, sample: Sequence[Utterance], faults: Sequence[str | None]
) -> Iterator[tuple[bool, str]]:
    """Each message, and whether it stops a run."""
    marked = [*zip(sample, faults, strict=True)]
    of_sample = f"of {len(sample)} sampled {name} utterances"
    if swapped := [u for u, fault in marked if fault == _SWAPPED]:
        cause = f"wrong byte order: it is noise unless it is swapped, as are {len(swapped)}"
        is_most = len(swapped) >= _SWAPPED_SHARE * len(sample)
        yield is_most, f"{swapped[0].audio.path}: {cause} {of_sample}"
    silent = [u for u, fault in marked if fault in (_BLANK, _STEADY)]
    if silent and len(silent) >= _SILENT_SHARE * len(sample):
        is_blank = {*faults} == {_BLANK}
        what = "silent" if is_blank else "silent, or never change their level,"
        yield (
            is_blank and name.endswith("training"),
            f"{silent[0].audio.path}: {len(silent)} {of_sample} are {what} though their "
            "transcripts have words. Check the recordings, their channel and the segments' times",
        )


def check_sound(utterances: Sequence[Utterance]) -> None:
    """Warn of what a sample of adaptation data shows."""
    sample, reader = _sample(utterances), AudioReader()
    for _, message in _findings("adaptation", sample, [_fault(reader, u.audio) for u in sample]):
        _logger.warning("warning: %s", message)


def with_sound_checked(corpus: Corpus, stages: Stages) -> Corpus:
    """Refuse a corpus that a sample shows to be useless, and add a note to a doubtful one."""
    sets = {
        "training": corpus.train,
        "clean training": corpus.clean_train or [],
        "development": corpus.dev,
        "test": [utterance for part in corpus.test.values() for utterance in part],
    }
    samples = {name: _sample(utterances) for name, utterances in sets.items()}

    def listen() -> dict[str, list[str | None]]:
        reader = AudioReader()
        return {name: [_fault(reader, u.audio) for u in sample] for name, sample in samples.items()}

    key = digest([[fingerprint(u.audio) for u in sample] for sample in samples.values()])
    with stages.times.counted_as("features"):
        faults = stages.value("sound", key, listen)
    found = [one for name in sets for one in _findings(name, samples[name], faults[name])]
    if problems := [message for stops, message in found if stops]:
        raise InputError(problems)
    return replace(corpus, notes=[*corpus.notes, *(f"Warning: {text}." for _, text in found)])
