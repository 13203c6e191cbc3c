"""The work of ``asrstruct transcribe``, which is slow to import."""

from __future__ import annotations

import argparse
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from numpy.typing import NDArray

from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.cli.reading import reading_options
from asrstruct.cli.recordings import by_recording
from asrstruct.cli.speech_progress import SpeechProgress
from asrstruct.data.untranscribed import Speech, find_speech
from asrstruct.errors import InputError
from asrstruct.frontend.audio_input import Audio
from asrstruct.frontend.precomputed import GivenEmissions
from asrstruct.io.atomic import write_text
from asrstruct.lattice import write_slf
from asrstruct.lattice.confusion import TimedWord
from asrstruct.lattice.io.matching import timed_lattices
from asrstruct.lattice.lattice import Lattice
from asrstruct.lm.arpa import read_arpa
from asrstruct.spaces.export import in_sequence
from asrstruct.system.other_lm import with_hotwords, with_lm
from asrstruct.system.transcriber import Piece, Transcriber, open_system
from asrstruct.system.transcript import Transcript, check_nbest, joined, json_line
from asrstruct.text.hotwords import read_hotwords
from asrstruct.text.timed.subtitles import WRITERS, cues
from asrstruct.text.transcripts import read_transcripts

_SUFFIXES = {"text": "txt", "json": "jsonl"}
_FRAME_SHIFT = 0.01


def _file(folder: Path, name: str, suffix: str) -> Path:
    return folder / f"{name.replace('/', '%2F')}.{suffix}"


def _with_speakers(speech: Sequence[Speech], utt2spk: Path) -> list[Speech]:
    problems: list[str] = []
    lines = read_transcripts(utt2spk, problems)
    for number, fields in lines.values():
        if len(fields) != 1:
            problems.append(f"{utt2spk}:{number}: expected '<id> <speaker>'")
    if problems:
        raise InputError(problems)
    found = []
    for one in speech:
        stem = "" if one.origin or one.emissions else "_".join(Path(one.audio.path).stem.split())
        line = lines.get(one.id) or lines.get(stem)
        found.append(one._replace(speaker=line[1][0]) if line else one)
    if unlisted := [one.id for one in found if one.speaker is None]:
        print(f"{utt2spk}: lacks {len(unlisted)} ids, such as {unlisted[0]}", file=sys.stderr)
    return found


def _audio(reader: AudioReader, one: Speech) -> tuple[Audio, int | None]:
    """A whole file by its path, so that a long one is never all in memory."""
    if one.emissions is not None:
        return one.emissions, None  # type: ignore[return-value]
    source = one.audio
    if replace(source, cwd=None) == AudioSource(source.path):
        return source.path, None
    return reader.read(source)


def _by_speaker(
    transcriber: Transcriber, speech: Sequence[Speech]
) -> Callable[[str | None], Transcriber]:
    """An utterance that has no speaker is adapted to alone."""
    sources, reader = defaultdict(list), AudioReader()
    for one in speech:
        sources[one.speaker].append(one)

    def pieces(speaker: str) -> Iterator[NDArray]:
        for one in sources[speaker]:
            with suppress(InputError):  # it is reported in its turn
                yield from (x for _, x in transcriber.audio.pieces(*_audio(reader, one)))

    @cache
    def adapted(speaker: str | None) -> Transcriber:
        if speaker is None or not transcriber.can_adapt:
            return transcriber
        return transcriber.adapted(pieces(speaker))

    return adapted


def _transcript(
    transcriber: Transcriber,
    one: Speech,
    reader: AudioReader,
    lattices: Mapping[str, Lattice] | None,
    args: argparse.Namespace,
    reach: Callable[[float], None],
) -> Transcript:
    if lattices is not None and one.name not in lattices:
        raise InputError(f"{one.audio.path}: none of --lattices is named '{one.name}'")
    given = None if lattices is None else lattices[one.name]
    audio, rate = _audio(reader, one)
    if args.format == "text" and not (args.nbest or args.consensus or args.write_lattices):
        words = list[TimedWord]()
        for _, start, said in transcriber.words([audio], rate, given):
            words += [TimedWord(word, start, start, 1.0) for word in said]  # only the text is used
            reach(start)
        return Transcript((*words,))
    drawn = []

    def pieces() -> Iterator[Piece]:
        for piece in transcriber.pieces([audio], rate, given, args.consensus):
            drawn.extend([piece.lattice] if args.write_lattices else [])
            reach(piece.start)
            yield piece

    transcript = joined(pieces(), args.nbest)
    if args.write_lattices:
        whole = replace(in_sequence(drawn), name=one.name)
        write_slf(_file(args.write_lattices, one.name, "slf.gz"), whole)
    return transcript


def _formatted(found: Sequence[tuple[Speech, Transcript]], format: str) -> str:
    """Utterances of one recording. Only subtitles are timed from its start."""
    if format in WRITERS:
        timed = (
            [(word, one.audio.start + a, one.audio.start + b) for word, a, b, _ in said.words]
            for one, said in found
        )
        return WRITERS[format](cues(timed))
    if format != "json":
        return "".join(said.formatted(format, one.name) for one, said in found)
    lines = []
    for one, said in found:
        path, start, end = one.audio.path, one.audio.start, one.audio.end
        span = {"offset": start, "duration": end and round(end - start, 6)} if start or end else {}
        lines.append(json_line(said, id=one.id, audio=path, **span, speaker=one.speaker))
    return "".join(lines)


def _outputs(speech: Sequence[Speech], args: argparse.Namespace) -> list[list[Speech]]:
    """The utterances that are written together."""
    if args.out is None and args.format not in WRITERS:
        return [[one] for one in speech]
    return [*by_recording(speech, lambda one: one.recording, args.out).values()]


def _output_file(group: Sequence[Speech], args: argparse.Namespace) -> Path:
    """A recording that is one utterance keeps that one's name, and so a stem its spaces."""
    name = group[0].name if group[0].id == group[0].recording else group[0].recording
    return _file(args.out, name, _SUFFIXES.get(args.format, args.format))


def transcribe_all(args: argparse.Namespace) -> int:
    system, problems = open_system(args.model, "cpu", args.trust), list[str]()
    check_nbest(system, args.nbest)
    hotwords = read_hotwords(args.hotwords) if args.hotwords else []
    if args.hotwords and not hotwords:
        print(f"{args.hotwords}: lists no hotwords", file=sys.stderr)
    of_emissions = isinstance(system.members[0].base.front_end, GivenEmissions)
    speech = find_speech(args.audio, reading_options(args), problems, of_emissions)
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    if args.utt2spk:
        speech = _with_speakers(speech, args.utt2spk)
    outputs, lattices, status = _outputs(speech, args), None, int(bool(problems))
    if args.lattices:
        names, shift = {one.name for one in speech}, args.frame_shift or _FRAME_SHIFT
        lattices = dict(timed_lattices(args.lattices, names, args.words, shift))
    if hotwords:
        system = with_hotwords(system, hotwords)
    if args.lm:
        system = with_lm(system, read_arpa(args.lm))
    transcriber = Transcriber.of(system)
    for_speaker, reader = _by_speaker(transcriber, speech), AudioReader()
    if args.utt2spk and args.format != "json" and not transcriber.can_adapt:
        print("warning: --utt2spk has no effect, as this model does not adapt", file=sys.stderr)
    with SpeechProgress(len(speech)) as progress:
        for group in outputs:
            found = []
            for one in group:
                reach = partial(progress.reach, one.audio)
                try:
                    said = _transcript(for_speaker(one.speaker), one, reader, lattices, args, reach)
                    found.append((one, said))
                except InputError as error:
                    is_listed = one.origin not in ("", one.audio.path)
                    print(f"error: {f'{one.origin}: ' * is_listed}{error}", file=sys.stderr)
                    status = 1
                progress.advance()
            if found and args.out is not None:
                write_text(_output_file(group, args), _formatted(found, args.format))
            elif found:
                print(_formatted(found, args.format), end="", flush=True)
    return status
