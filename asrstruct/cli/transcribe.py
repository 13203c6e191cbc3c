"""``asrstruct transcribe``."""

from __future__ import annotations

import argparse
import math
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from asrstruct import lattice as lattices
from asrstruct.cli.parsing import add_model
from asrstruct.errors import InputError

if TYPE_CHECKING:
    from asrstruct.lattice.lattice import Lattice
    from asrstruct.recognizer import Recognizer

_EXAMPLES = """\
examples:
  asrstruct transcribe runs/an4 *.wav > hyp.txt
  asrstruct transcribe runs/an4 interview.m4a --ctm
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add_model(parser)
    add("audio", type=Path, nargs="+", metavar="AUDIO", help="utterances, or long recordings")
    add("--ctm", action="store_true", help="print each word's start, duration and confidence")
    add("--consensus", action="store_true", help="decode the confusion network, not the best path")
    add("--write-lattices", type=Path, metavar="DIR", help="write DIR/<file stem>.slf.gz")
    add("--utt2spk", type=Path, metavar="FILE", help="'<file stem> <speaker>' lines, to adapt by")
    add = parser.add_argument_group("another recogniser's lattices, as the first pass").add_argument
    add("--lattices", type=Path, action="append", metavar="PATH", help="a file or folder; repeats")
    add("--words", type=Path, metavar="FILE", help="the symbol table of Kaldi lattices")
    add("--frame-shift", type=float, default=0.01, metavar="SECONDS", help="of Kaldi lattices")


def _id(path: Path) -> str:
    return "_".join(path.stem.split())


def _given(args: argparse.Namespace) -> dict[str, Lattice] | None:
    from asrstruct.lattice.io.matching import timed_lattices

    if not args.lattices:
        return None
    if not 0 < args.frame_shift < math.inf:
        raise InputError(f"--frame-shift must be positive, not {args.frame_shift}")
    stems = {path.stem for path in args.audio}
    return dict(timed_lattices(args.lattices, stems, args.words, args.frame_shift))


def _by_speaker(recognizer: Recognizer, args: argparse.Namespace) -> Callable[[Path], Recognizer]:
    """What gives each file's recogniser. A file that has no speaker is adapted to alone."""
    from asrstruct.audio.reader import AudioReader
    from asrstruct.text.transcripts import read_transcripts

    problems: list[str] = []
    lines = read_transcripts(args.utt2spk, problems) if args.utt2spk else {}
    for number, fields in lines.values():
        if len(fields) != 1:
            problems.append(f"{args.utt2spk}:{number}: expected '<file stem> <speaker>'")
    if problems:
        raise InputError(problems)
    speakers = {path: lines[_id(path)][1] for path in args.audio if _id(path) in lines}
    if args.utt2spk and (unlisted := [path for path in args.audio if path not in speakers]):
        print(
            f"{args.utt2spk}: lacks {len(unlisted)} files, such as {unlisted[0]}", file=sys.stderr
        )

    @cache
    def adapted(speaker: tuple[str, ...]) -> Recognizer:
        readable = []
        for path in (path for path in speakers if speakers[path] == speaker):
            with suppress(InputError):  # it is reported in its turn
                deque(AudioReader().blocks(path), maxlen=0)
                readable.append(path)
        return recognizer.adapted(readable)

    return lambda path: adapted(speakers[path]) if path in speakers else recognizer


def _lines(
    recognizer: Recognizer,
    path: Path,
    given: Mapping[str, Lattice] | None,
    args: argparse.Namespace,
) -> list[str]:
    from asrstruct.spaces.export import in_sequence

    if given is not None and path.stem not in given:
        raise InputError(f"{path}: none of --lattices is named '{path.stem}'")
    lattice = None if given is None else given[path.stem]
    if not (args.ctm or args.consensus or args.write_lattices):
        return [f"{path.stem} {recognizer.transcribe(path, given=lattice)}".rstrip()]
    found: Iterable[Lattice] = recognizer.lattices(path, given=lattice)
    if args.write_lattices:
        found = [*found]
        whole = replace(in_sequence(found), name=path.stem)
        lattices.write_slf(args.write_lattices / f"{path.stem}.slf.gz", whole)
    words = [word for one in found for word in lattices.timed_words(one, args.consensus, scale=1.0)]
    if not args.ctm:
        return [" ".join([path.stem, *(word.word for word in words)])]
    return [
        f"{_id(path)} 1 {start:.2f} {end - start:.2f} {word} {confidence:.3f}"
        for word, start, end, confidence in words
    ]


def run(args: argparse.Namespace) -> int:
    """Print ``<file stem> <words>`` or CTM lines. A bad file is reported, and the rest go on."""
    from asrstruct.recognizer import Recognizer

    stem, count = Counter(path.stem for path in args.audio).most_common(1)[0]
    if count > 1 and (args.write_lattices or args.lattices):
        raise InputError(f"lattices are named by file stem, but {count} files have '{stem}'")
    given, status = _given(args), 0
    recognizer_for = _by_speaker(Recognizer.load(args.model, trust=args.trust), args)
    for path in args.audio:
        try:
            lines = _lines(recognizer_for(path), path, given, args)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            status = 1
        else:
            print("".join(f"{line}\n" for line in lines), end="", flush=True)
    return status
