"""Speech that is to be transcribed: audio files, and data sets in any layout."""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from asrstruct.audio.reader import AudioSource
from asrstruct.data.layouts.detection import data_paths, is_named_as_list
from asrstruct.data.layouts.listing import file_ids, numbered
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.read import DataSet
from asrstruct.data.validation import read_or_report
from asrstruct.frontend.emission_files import StoredEmissions, find_emissions, holds_emissions

_logger = logging.getLogger(__name__)


class Speech(NamedTuple):
    """An utterance, and the id of the ``recording`` that it is all or part of.

    ``name`` is ``id``, except that a file's stem keeps its spaces. ``origin`` is the ``file:line``
    that lists the utterance, if any does. ``emissions`` are read in place of the audio.
    """

    id: str
    name: str
    audio: AudioSource
    recording: str
    speaker: str | None = None
    origin: str = ""
    emissions: StoredEmissions | None = None


def _is_data_set(path: Path, of_emissions: bool) -> bool:
    if of_emissions and holds_emissions(path):
        return path.suffix.lower() != ".npy"
    if len(data_paths(path)) > 1:
        return True
    is_text = path.name == "text" or path.suffix.lower() == ".txt"
    return os.path.isdir(path) or is_text or is_named_as_list(path)  # noqa: PTH112


def _of_data_set(path: Path, options: ReadingOptions, problems: list[str]) -> list[Speech]:
    data = DataSet.read(data_paths(path), options, problems, needs_text=False)
    for note in data.notes:
        _logger.warning("%s", note)
    speakers = {transcript.id: transcript.speaker for transcript in data.transcripts}
    return [
        Speech(u.id, u.id, u.audio, data.recordings[u.id], speakers[u.id], u.audio_origin)
        for u in data.utterances
    ]


def _of_emissions(path: Path, problems: list[str]) -> list[Speech]:
    found = []
    for name, stored in (
        read_or_report(lambda x: find_emissions([x]), path, problems) or {}
    ).items():
        key = "_".join(name.split())
        found.append(Speech(key, name, AudioSource(stored.file), key, emissions=stored))
    return found


def _apart(groups: dict[str, list[Speech]]) -> list[Speech]:
    """Where an id or a recording is in two groups, each name of those starts with the group's."""
    names = {
        group: {name for one in speech for name in (one.id, one.recording)}
        for group, speech in groups.items()
    }
    uses, found = Counter(name for own in names.values() for name in own), []
    for group, speech in groups.items():
        start = f"{group}-" if group and any(uses[name] > 1 for name in names[group]) else ""
        found += [
            one._replace(id=start + one.id, name=start + one.name, recording=start + one.recording)
            for one in speech
        ]
    ids = zip(found, numbered([one.id for one in found]), strict=True)
    return [one if key == one.id else one._replace(id=key, name=key) for one, key in ids]


def find_speech(
    paths: Sequence[Path], options: ReadingOptions, problems: list[str], of_emissions: bool = False
) -> list[Speech]:
    """The files among ``paths``, and then the utterances of its data sets, with distinct ids.

    What is given twice is listed once. What is wrong is appended to ``problems``, and left out.
    For a model ``of_emissions``, the sets are archives and folders of those.
    """
    whole = {os.path.abspath(path): path for path in paths}  # noqa: PTH100
    sets = {key: path for key, path in whole.items() if _is_data_set(path, of_emissions)}
    ids, groups = file_ids(whole.keys() - sets.keys()), {"": list[Speech]()}
    for key, path in whole.items():
        if key not in sets:
            name = path.stem if "_".join(path.stem.split()) == ids[key] else ids[key]
            groups[""].append(Speech(ids[key], name, AudioSource(str(path)), ids[key]))
    group_ids, seen = file_ids(sets), set[tuple[str, AudioSource]]()
    for key, path in sets.items():
        if of_emissions:
            listed = _of_emissions(path, problems)
        else:
            listed = _of_data_set(path, options, problems)
        groups[group_ids[key]] = [one for one in listed if (one.id, one.audio) not in seen]
        seen |= {(one.id, one.audio) for one in listed}
    for note in options.idle():
        _logger.warning("%s", note)
    return _apart(groups)
