"""The work of ``asrstruct align``, which is slow to import."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from asrstruct.audio.reader import AudioSource
from asrstruct.cli.reading import reading_options
from asrstruct.cli.recordings import by_recording
from asrstruct.cli.speech_progress import SpeechProgress
from asrstruct.data.layouts.detection import data_paths
from asrstruct.data.layouts.read import DataSet
from asrstruct.data.manifest import Utterance
from asrstruct.data.validation import read_or_report
from asrstruct.errors import InputError
from asrstruct.frontend.emission_files import StoredEmissions, find_emissions
from asrstruct.frontend.precomputed import GivenEmissions
from asrstruct.io.atomic import write_text
from asrstruct.system.alignment import formats
from asrstruct.system.alignment.aligner import Aligner
from asrstruct.system.alignment.result import Alignment
from asrstruct.system.transcriber import open_system
from asrstruct.text.label_file import read_label_file
from asrstruct.text.lexicon import read_lexicon
from asrstruct.text.timed.subtitles import WRITERS, cues
from asrstruct.text.timed.textgrid import write_textgrid
from asrstruct.text.transcripts import read_transcripts


class _Job(NamedTuple):
    """An utterance of a ``recording``. Any ``emissions`` are read in place of its audio."""

    utterance: Utterance
    recording: str
    emissions: StoredEmissions | None = None


def _of_data_set(args: argparse.Namespace, problems: list[str]) -> list[_Job]:
    options = reading_options(args)
    data = DataSet.read(data_paths(args.data), options, problems, as_written=True)
    for note in data.notes + options.idle():
        print(note, file=sys.stderr)
    return [_Job(utterance, data.recordings[utterance.id]) for utterance in data.utterances]


def _texts_alone(data: Path, problems: list[str]) -> Iterator[_Job]:
    """The ``id words`` lines of a file or of a folder's ``text``, or else each ``<id>.txt``."""
    if (listed := data / "text" if data.is_dir() else data).is_file():
        lines = read_transcripts(listed, problems).items()
        texts = [(key, listed, *line) for key, line in lines]
    else:
        files = ((x, read_or_report(read_label_file, x, problems)) for x in data.glob("*.txt"))
        texts = sorted((file.stem, file, read[0], (*read[1],)) for file, read in files if read)
    for key, file, line, words in texts:
        yield _Job(Utterance(key, AudioSource(""), words, key, key, f"{file}:{line}"), key)


def _with_emissions(args: argparse.Namespace, problems: list[str]) -> Iterator[_Job]:
    """Such a model reads no audio, so the data need have none."""
    if args.emissions is None and not args.data.is_dir():
        raise InputError("this model takes emissions, not audio; pass --emissions PATH")
    try:
        stored = find_emissions([args.emissions or args.data])
    except InputError as error:
        advice = "; this model takes emissions, so pass --emissions PATH" * (not args.emissions)
        raise InputError(f"{error}{advice}") from None
    jobs = _of_data_set(args, of_audio := list[str]())
    if jobs or not (jobs := [*_texts_alone(args.data, problems)]):
        problems += of_audio
    for job in jobs:
        if (key := job.utterance.id) in stored:
            yield job._replace(emissions=stored[key])
        else:
            where = args.emissions or args.data
            problems.append(f"{job.utterance.origin}: '{key}' has no emissions in {where}")


def _outputs(jobs: Sequence[_Job], args: argparse.Namespace) -> list[tuple[str, list[_Job]]]:
    """The utterances that are written together, under the name of their file."""
    if args.format == "textgrid" or (args.out is None and args.format not in WRITERS):
        return [(job.utterance.id, [job]) for job in jobs]
    return [*by_recording(jobs, lambda job: job.recording, args.out).items()]


def _formatted(found: Sequence[tuple[Utterance, Alignment]], args: argparse.Namespace) -> str:
    """Utterances of one recording. Only subtitles are timed from its start."""
    if args.format in WRITERS:
        passages = (
            formats.subtitle_words(own, u.audio.start, [len(p.words) for p in u.passages])
            for u, own in found
        )
        return WRITERS[args.format](cues(words for own in passages for words in own))
    lines = []
    for utterance, own in found:
        if args.format == "json":
            about = {"id": utterance.id, "audio": utterance.audio.path or None}
            span = {"offset": utterance.audio.start or None, "duration": round(own.seconds, 6)}
            lines.append(formats.json_line(own, args.phones, **about, **span))
        else:
            key = "_".join(utterance.id.split())
            lines.append(formats.ctm_text(own, key, args.phones, args.format == "ctm"))
    return "".join(lines)


def _write(
    name: str, found: Sequence[tuple[Utterance, Alignment]], args: argparse.Namespace
) -> None:
    if args.out is None:
        print(_formatted(found, args), end="", flush=True)
        return
    suffix = {"textgrid": "TextGrid", "json": "jsonl"}.get(args.format, args.format or "ctm")
    path = args.out / f"{name.replace('/', '%2F')}.{suffix}"
    if args.format == "textgrid":
        ((utterance, own),) = found
        write_textgrid(path, formats.tiers(own, args.phones), own.seconds, utterance.audio.start)
    else:
        write_text(path, _formatted(found, args))


def align_all(args: argparse.Namespace) -> int:
    system, problems = open_system(args.model, "cpu", args.trust), list[str]()
    aligner = Aligner.of(system, lexicon=args.lexicon and read_lexicon(args.lexicon))
    if isinstance(system.members[0].base.front_end, GivenEmissions):
        jobs = [*_with_emissions(args, problems)]
    elif args.emissions is not None:
        raise InputError("--emissions is for a model that was trained with acoustic=emissions")
    else:
        jobs = _of_data_set(args, problems)
    for problem in dict.fromkeys(problems):
        print(f"error: {problem}", file=sys.stderr)
    status = int(bool(problems))
    with SpeechProgress(len(jobs), "aligning") as progress:
        for name, group in _outputs(jobs, args):
            found = []
            for utterance, _, emissions in group:
                reach = None if emissions else partial(progress.reach, utterance.audio)
                audio, words, times = (
                    emissions or utterance.audio,
                    utterance.words,
                    utterance.word_times,
                )
                try:
                    own = aligner.align(audio, words, times=times, phones=args.phones, reach=reach)
                except InputError as error:
                    print(f"error: {utterance.origin}: {error}", file=sys.stderr)
                    status = 1
                else:
                    found.append((utterance, own))
                    for message in formats.messages(own):
                        print(f"{utterance.id}: {message}", file=sys.stderr)
                progress.advance()
            if found:
                _write(name, found, args)
    return status
