"""Reading references and hypotheses in whichever format their content shows."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines
from asrstruct.text import mlf
from asrstruct.text.stm_ctm import Stretch, TimedWord, seconds, stretches, timed_words
from asrstruct.text.transcripts import Entry, collect_transcripts, kaldi_entries
from asrstruct.text.trn import trn_entries, trn_id

NAMES = {"kaldi": "Kaldi text", "trn": "TRN", "mlf": "MLF", "stm": "STM", "ctm": "CTM"}
_LINES_JUDGED = 1000
_TITLE_LINES = 3
_PROBLEMS_SHOWN = 10
_DECIMAL = re.compile(r"\d*[.,]\d+")
_CELLS = re.compile(r"[^\s;,]+([;,])(?:[^\s;]*?\1){3}")
_COMMENT = re.compile(r";;|#+\s|[;,\s]+$")

Lines = Sequence[tuple[int, str]]


@dataclass
class TranscriptFile:
    """An STM file has ``stretches``, a CTM file ``words``, and the others ``utterances``."""

    path: Path
    format: str
    utterances: dict[str, tuple[int, tuple[str, ...]]] = field(default_factory=dict)
    stretches: list[Stretch] = field(default_factory=list)
    words: list[TimedWord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_transcript_files(
    reference: Path,
    hypotheses: Sequence[Path],
    reference_format: str | None = None,
    hypothesis_format: str | None = None,
) -> list[TranscriptFile]:
    """The reference and then the hypotheses. Each is read once, so it may be a pipe."""
    paths, problems = [reference, *hypotheses], list[str]()
    flags = ["--ref-format", *["--hyp-format"] * len(hypotheses)]
    given = [reference_format, *[hypothesis_format] * len(hypotheses)]
    contents = [list(read_lines(path)) for path in paths]
    fitting = [
        [name] if name else _formats(lines, is_reference=not n)
        for n, (name, lines) in enumerate(zip(given, contents, strict=True))
    ]
    files: list[TranscriptFile] = []
    for n, (path, lines, flag) in enumerate(zip(paths, contents, flags, strict=True)):
        try:
            chosen = _settled(path, fitting[n], fitting[0 if n else 1], flag)
        except InputError as error:
            problems += error.problems
            continue
        try:
            files.append(_parsed(path, lines, chosen, files[0].utterances if files else ()))
        except InputError as error:
            more = len(error.problems) - _PROBLEMS_SHOWN
            problems += [*error.problems[:_PROBLEMS_SHOWN], *[f"{path}: {more} more"] * (more > 0)]
            if not given[n] and chosen != "mlf":
                problems[-1] += f" (read as {NAMES[chosen]}; {flag} chooses another format)"
    if problems:
        raise InputError(problems)
    return files


def _formats(lines: Lines, is_reference: bool) -> list[str]:
    """The one format that most lines fit; or two, of which the first is Kaldi's."""
    texts = [line for _, line in lines[: 10 * _LINES_JUDGED] if not _COMMENT.match(line)]
    if any(line.upper().startswith(mlf.HEADER) for line in texts[: _TITLE_LINES + 1]):
        return ["mlf"]
    rows = [_spaced(line).split(None, 8) for line in texts[:_LINES_JUDGED]]
    timed = {"stm": [*filter(_fits_stm, rows)], "ctm": [*filter(_fits_ctm, rows)]}
    if any(_DECIMAL.fullmatch(row[2]) for row in timed["ctm"]):  # that is no speaker's name
        del timed["stm"]
    name = max(timed, key=lambda name: (len(timed[name]), (name == "stm") == is_reference))
    fits, ids_are_distinct = timed[name], len({row[0] for row in rows}) == len(rows)
    times = (time for row in fits for time in (row[3:5] if name == "stm" else row[2:4]))
    if 2 * len(fits) >= len(rows) and any(map(_DECIMAL.fullmatch, times)):
        return [name]
    ids = [key for line in texts[:_LINES_JUDGED] if (key := trn_id(line))]
    if not ids or 2 * len(ids) < len(rows):
        # Whole numbers may be times, or else words, as in a task of digit strings.
        if not fits or len(fits) < len(rows) or any("".join(row[1:]).isdigit() for row in fits):
            return ["kaldi"]
        return ["kaldi", name] if ids_are_distinct else [name]
    are_like_words = not any(re.search(r"[\d_-]", key) for key in ids)
    is_sound = len(set(ids)) == len(rows)
    are_like_ids = all(re.search(r"\d", row[0]) for row in rows)
    if ids_are_distinct and are_like_words and (are_like_ids or not is_sound):
        return ["kaldi", "trn"]
    return ["trn"]


def _spaced(line: str) -> str:
    """A line of a timed file, whose cells a spreadsheet may have put between ; or commas."""
    if not (cells := _CELLS.match(line[:300])):
        return line
    return line.replace(cells[1], " ").replace('"', "")


def _fits_stm(row: list[str]) -> bool:
    return len(row) >= 5 and seconds(row[3]) >= 0 and seconds(row[4]) >= 0


def _fits_ctm(row: list[str]) -> bool:
    return 5 <= len(row) <= 8 and all(time == "*" or abs(seconds(time)) >= 0 for time in row[2:4])


def _settled(path: Path, fits: list[str], other: list[str], flag: str) -> str:
    """Of two formats that fit, the one that goes with the other file's."""
    partner = {"stm": "ctm", "ctm": "stm", "trn": "trn"}.get(fits[-1])
    if len(fits) == 1 or other == [partner]:
        return fits[-1]
    if partner not in other:
        return "kaldi"
    cause = "end in a word in brackets" if partner == "trn" else "hold numbers that may be times"
    raise InputError(
        f"{path}: may be Kaldi text or {NAMES[fits[1]]}, since its lines start with distinct ids "
        f"but {cause}; give {flag} kaldi or {flag} {fits[1]}"
    )


def _with_whole_stems(entries: Iterable[Entry], ids: Collection[str]) -> Iterator[Entry]:
    """``transcribe`` prints a file's stem with its spaces, where a corpus's ``ids`` have ``_``."""
    longest = max((key.count("_") for key in ids), default=0)
    for number, key, words in entries:
        counts = () if key in ids else range(min(longest, len(words)), 0, -1)
        count = next((n for n in counts if "_".join([key, *words[:n]]) in ids), 0)
        yield number, "_".join([key, *words[:count]]), words[count:]


def _parsed(path: Path, lines: Lines, name: str, ids: Collection[str]) -> TranscriptFile:
    file = TranscriptFile(path, name)
    if name == "mlf":
        file.utterances = collect_transcripts(path, mlf.mlf_entries(path, lines), None)
    elif name == "kaldi":
        entries = _with_whole_stems(kaldi_entries(lines), ids)
        file.utterances = collect_transcripts(path, entries, None)
        keys = [*file.utterances]
        if len(keys) > 2 and [key for key in keys if not re.search(r"\d", key)] == keys[:1]:
            file.warnings.append(
                f"{path}:{file.utterances[keys[0]][0]}: taken as the utterance '{keys[0][:40]}'; "
                "if this line is a title, start it with '# '"
            )
    elif name == "trn":
        file.utterances = collect_transcripts(path, trn_entries(path, _body(file, lines)), None)
    elif name == "stm":
        file.stretches = [*stretches(path, _body(file, lines))]
    else:
        file.words = [*timed_words(path, _body(file, lines))]
    return file


def _body(file: TranscriptFile, lines: Lines) -> Lines:
    """The lines of one of NIST's formats, without comments and a title."""
    is_trn = file.format == "trn"
    body = [
        (number, line if is_trn else _spaced(line))
        for number, line in lines
        if not _COMMENT.match(line) or (is_trn and line[0] == "#" and trn_id(line))
    ]

    def has_data(line: str) -> bool:
        if is_trn:
            return "(" in line or ")" in line
        return sum(word == "*" or seconds(word) >= 0 for word in line.split()[1:5]) > 1

    start = next((n for n, (_, line) in enumerate(body[: _TITLE_LINES + 1]) if has_data(line)), 0)
    for number, line in body[:start]:
        file.warnings.append(f"{file.path}:{number}: skipped as a title: '{line[:60]}'")
    return body[start:]
