"""Reading references and hypotheses in whichever format their content shows."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.text import final_line_ends, read_lines
from asrstruct.text import mlf
from asrstruct.text.timed.stm_ctm import Stretch, TimedWord, seconds, stretches, timed_words
from asrstruct.text.timed.subtitle_reader import read_subtitles
from asrstruct.text.transcript_ids import (
    best_entries,
    has_sure_ids,
    is_nbest,
    lack_ids,
    names_of,
    other_names,
    with_whole_stems,
)
from asrstruct.text.transcript_tables import Row, is_json, is_table, json_rows, table_rows
from asrstruct.text.transcripts import HEADER, collect_transcripts, kaldi_entries
from asrstruct.text.trn import trn_entries, trn_id

NAMES = {
    "kaldi": "Kaldi text",
    "trn": "TRN",
    "mlf": "MLF",
    "stm": "STM",
    "ctm": "CTM",
    "plain": "lines without ids",
    "table": "a table",
    "json": "JSON",
    "nbest": "N-best lists",
    "subtitles": "subtitles",
}
_LINES_JUDGED = 1000
_TITLE_LINES = 3
_PROBLEMS_SHOWN = 10
_DECIMAL = re.compile(r"\d*[.,]\d+")
_CELLS = re.compile(r"[^\s;,]+([;,])(?:[^\s;]*?\1){3}")
_COMMENT = re.compile(r";;|#+\s|[;,\s]+$")
_CUE = re.compile(r"WEBVTT|[\d:]+[.,]\d+ *--> *\d")

Utterance = tuple[int, tuple[str, ...]]  # a line number and words
Lines = Sequence[tuple[int, str]]


@dataclass
class TranscriptFile:
    """An STM file has ``stretches``, a CTM file ``words``, and the others ``utterances``.

    A table may name each one's ``audio`` file.
    """

    path: Path
    format: str
    utterances: dict[str, Utterance] = field(default_factory=dict)
    stretches: list[Stretch] = field(default_factory=list)
    words: list[TimedWord] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    audio: dict[str, str] = field(default_factory=dict)
    has_ids: bool = True


def read_transcript_files(
    reference: Path,
    hypotheses: Sequence[Path],
    reference_format: str | None = None,
    hypothesis_format: str | None = None,
    reference_column: str | None = None,
    hypothesis_column: str | None = None,
) -> list[TranscriptFile]:
    """The reference and then the hypotheses. Each is read once, so it may be a pipe.

    A hypothesis takes the reference's id where it names the same audio, or where order pairs them.
    """
    paths, problems = [reference, *hypotheses], list[str]()
    flags = ["--ref-format", *["--hyp-format"] * len(hypotheses)]
    given = [reference_format, *[hypothesis_format] * len(hypotheses)]
    contents = [list(read_lines(path)) for path in paths]
    columns = [reference_column, *[hypothesis_column] * len(hypotheses)]
    fitting = [
        [name] if name else _formats(lines, not n, columns[n] is not None)
        for n, (name, lines) in enumerate(zip(given, contents, strict=True))
    ]
    is_guess = bool(hypotheses) and _ids_or_none(contents, fitting, given)
    files: list[TranscriptFile] = []
    for n, (path, lines, flag) in enumerate(zip(paths, contents, flags, strict=True)):
        try:
            chosen = _settled(path, fitting[n], fitting[0 if n else 1], flag)
        except InputError as error:
            problems += error.problems
            continue
        try:
            ids = _every_name(files[0]) if files else ()
            if not n and fitting[1:2] == [["kaldi"]]:  # Either file may come from ``transcribe``.
                ids = {line.split()[0] for _, line in contents[1]}
            role = "hypothesis" if n else "reference"
            files.append(_parsed(path, lines, chosen, ids, role, columns[n]))
        except InputError as error:
            more = len(error.problems) - _PROBLEMS_SHOWN
            problems += [*error.problems[:_PROBLEMS_SHOWN], *[f"{path}: {more} more"] * (more > 0)]
            if not given[n] and chosen != "mlf":
                problems[-1] += f" (read as {NAMES[chosen]}; {flag} chooses another format)"
    if problems:
        raise InputError(problems)
    first = files[0]
    for file in files[1:]:
        if first.has_ids and file.has_ids:
            names = other_names(file.utterances, file.audio, first.utterances, first.audio)
            file.utterances = {names.get(key, key): x for key, x in file.utterances.items()}
        elif first.utterances or not first.has_ids:
            file.utterances = _in_order(first, file)
        else:
            file.utterances = (
                _in_order(file, file) if file.format == "subtitles" else file.utterances
            )
    if is_guess and len({line.split()[0] for _, line in contents[0]}) == len(contents[0]):
        first.warnings.append(
            f"{reference}: read as sentences without ids, paired in order; if the first words are "
            "ids, give --ref-format kaldi"
        )
    return files


def _every_name(file: TranscriptFile) -> set[str]:
    return {name for key in file.utterances for name in names_of(key, file.audio.get(key, ""))}


def _formats(lines: Lines, is_reference: bool, has_column: bool) -> list[str]:
    """The one format that most lines fit; or two, of which the first is Kaldi's."""
    texts = [line for _, line in lines[: 10 * _LINES_JUDGED] if not _COMMENT.match(line)]
    if any(line.upper().startswith(mlf.HEADER) for line in texts[: _TITLE_LINES + 1]):
        return ["mlf"]
    if is_json(lines):
        return ["json"]
    if any(map(_CUE.match, texts[: _TITLE_LINES + 2])):
        return ["subtitles"]
    if has_column:
        return ["table"]
    if is_nbest(texts[:_LINES_JUDGED]):
        return ["nbest"]
    fits = _nist_formats(texts, is_reference)
    return ["table"] if is_table(lines, needs_header="kaldi" not in fits) else fits


def _nist_formats(texts: Sequence[str], is_reference: bool) -> list[str]:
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


def _ids_or_none(
    contents: Sequence[Lines], fitting: list[list[str]], given: Sequence[str | None]
) -> bool:
    """Put ``plain`` for Kaldi's text where the lines are bare sentences; say if that is a guess."""
    judged = [[line for _, line in x[:_LINES_JUDGED] if not _COMMENT.match(line)] for x in contents]
    is_open = [not name and fits == ["kaldi"] for name, fits in zip(given, fitting, strict=True)]
    if is_open[0] and is_open[1]:
        has_header = any(lines and HEADER.fullmatch(lines[0]) for lines in judged)
        is_plain = not has_header and lack_ids(judged[0], judged[1])
    else:
        has_none = any(fits in (["plain"], ["subtitles"]) for fits in fitting[:2])
        is_plain = has_none and not any(compress(map(has_sure_ids, judged[:2]), is_open))
    if is_plain:
        fitting[:] = [["plain"] if x else fits for x, fits in zip(is_open, fitting, strict=True)]
    return is_plain and is_open[0] and is_open[1]


def _in_order(reference: TranscriptFile, file: TranscriptFile) -> dict[str, Utterance]:
    """The file's utterances under the reference's ids, where either has none of its own."""
    if "subtitles" in (reference.format, file.format):
        for one in (reference, file):
            if not one.has_ids and (said := [*one.utterances.values()]):
                words = tuple(word for _, line in said for word in line)
                one.utterances = {"_".join(one.path.stem.split()): (said[0][0], words)}
        if len(reference.utterances) != 1 or len(file.utterances) != 1:
            return file.utterances
    ours, theirs = reference.utterances, file.utterances
    if reference.format == file.format == "plain":
        # A blank line is an utterance without words, unless the files agree only without those.
        last = max(map(int, [*ours, *theirs]), default=0)
        ends = {*(max(map(int, x), default=0) for x in (ours, theirs))}
        if len(ends) == 1 or (
            len(ours) != len(theirs) and min(map(_length, (reference, file))) >= last
        ):
            keys = sorted({*ours, *theirs}, key=int)
            reference.utterances = {key: ours.get(key, (int(key), ())) for key in keys}
            return {key: theirs.get(key, (int(key), ())) for key in keys}
    if len(ours) != len(theirs):
        raise InputError(
            f"{file.path}: without ids, lines are paired in order, but it has {len(theirs)} with "
            f"words and {reference.path} has {len(ours)}. Leave a blank line where nothing was "
            "said; or, if lines do start with ids, give --ref-format kaldi --hyp-format kaldi"
        )
    return dict(zip(ours, theirs.values(), strict=True))


def _length(file: TranscriptFile) -> int:
    """The lines of a plain file, with the blank ones at its end if it can be read again."""
    ends = final_line_ends(file.path) if file.path.is_file() else 0
    return max(map(int, file.utterances), default=1) + max(ends - 1, 0)


def _from_rows(file: TranscriptFile, rows: Sequence[Row]) -> None:
    file.has_ids = not rows or any(row.id or row.audio for row in rows)
    keys = ["_".join((row.id or row.audio).split()) for row in rows]
    keys = keys if file.has_ids else [str(number + 1) for number in range(len(rows))]
    if "" in keys:
        raise InputError(f"{file.path}:{rows[keys.index('')].line}: the id is empty")
    entries = ((row.line, key, row.text.split()) for key, row in zip(keys, rows, strict=True))
    file.utterances = collect_transcripts(file.path, entries, None)
    file.audio = {key: row.audio for key, row in zip(keys, rows, strict=True)}


def _parsed(
    path: Path, lines: Lines, name: str, ids: Collection[str], role: str, column: str | None
) -> TranscriptFile:
    file = TranscriptFile(path, name, has_ids=name not in ("plain", "subtitles"))
    if name in ("table", "json"):
        _from_rows(
            file, [*(table_rows if name == "table" else json_rows)(path, lines, role, column)]
        )
    elif column is not None:
        raise InputError(f"{path}: --{role[:3]}-column is for a table or JSON, not {NAMES[name]}")
    elif name == "plain":
        said = ((number, line) for number, line in lines if not _COMMENT.match(line))
        file.utterances = {str(number): (number, (*line.split(),)) for number, line in said}
    elif name == "subtitles":
        words = (word for passage in read_subtitles(path, lines) for word in passage.words)
        file.utterances = {"1": (1, (*words,))}
    elif name == "nbest":
        file.utterances = collect_transcripts(path, best_entries(path, lines), None)
    elif name == "mlf":
        file.utterances = collect_transcripts(path, mlf.mlf_entries(path, lines), None)
    elif name == "kaldi":
        entries = with_whole_stems(kaldi_entries(lines), ids)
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
