"""Cutting a data set with a saved model, into a folder of lists."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from asrstruct.audio.reader import AudioReader, AudioSource, count_channels
from asrstruct.data.layouts.listing import numbered
from asrstruct.data.layouts.read import DataSet
from asrstruct.data.layouts.writing import (
    KALDI_FILES,
    LHOTSE_FILES,
    RecordingFacts,
    Recordings,
    file_of,
    write_kaldi_folder,
    write_lhotse_manifests,
)
from asrstruct.errors import InputError
from asrstruct.experiment.segmentation.cutting import DROPPED, Segmentation, cut_recording, refused
from asrstruct.io.atomic import atomic_folder
from asrstruct.io.progress import progress
from asrstruct.system.alignment.aligner import Aligner


def require_replaceable(folder: Path) -> None:
    """It is new, or empty, or holds just what ``write_folder`` wrote."""
    if not folder.exists():
        return
    names = {path.name for path in folder.iterdir()} if folder.is_dir() else {""}
    if names and names != {*KALDI_FILES, *LHOTSE_FILES, DROPPED}:
        raise InputError(f"{folder}: holds other files, so it is left alone; name a new folder")


def cut_data_set(
    data: DataSet,
    aligner: Aligner,
    longest: float,
    min_confidence: float,
    on_problem: Callable[[str], object],
) -> Segmentation:
    """A recording that cannot be aligned is dropped, and the others go on."""
    total = Segmentation()
    with progress("aligning", len(data.utterances)) as advance:
        for whole in data.utterances:
            try:
                alignment = aligner.align(whole.audio, whole.words, times=whole.word_times)
                total.add(cut_recording(whole, alignment, longest, min_confidence))
            except InputError as error:
                on_problem(f"{whole.origin}: {error}")
                total.add(refused(whole, data.seconds[whole.id], str(error)))
            advance()
    return total


def _channels(audio: AudioSource) -> int:
    return 1 if audio.pipe else count_channels(audio.path)


def _recordings(data: DataSet) -> Recordings:
    """A file's channels, such as ``call-0`` and ``call-1``, become one recording again."""
    ids: dict[AudioSource, list[str]] = {}
    for utterance in data.utterances:
        ids.setdefault(file_of(utterance.audio), []).append(data.recordings[utterance.id])
    names = {audio: own[0].rsplit("-", len({*own}) > 1)[0] or own[0] for audio, own in ids.items()}
    return {
        audio: RecordingFacts(name, *AudioReader().probe(audio), _channels(audio))
        for audio, name in zip(names, numbered([*names.values()]), strict=True)
    }


def write_folder(folder: Path, data: DataSet, found: Segmentation) -> None:
    require_replaceable(folder)
    used = {file_of(u.audio) for u in found.kept}
    whole = [u for u in data.utterances if file_of(u.audio) in used]
    recordings = _recordings(DataSet(utterances=whole, recordings=data.recordings))
    with atomic_folder(folder.resolve()) as partial:
        write_kaldi_folder(partial, found.kept, recordings)
        write_lhotse_manifests(partial, found.kept, recordings)
        (partial / DROPPED).write_text(found.dropped_list, "utf-8", "surrogateescape")
