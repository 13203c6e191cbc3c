"""Scoring hypothesis files against a reference file: all that ``asrstruct score`` finds."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

from asrstruct.errors import InputError
from asrstruct.evaluation import summary
from asrstruct.evaluation.counting import Counting
from asrstruct.evaluation.pairing import Pair, Pairing, Text, pair_up, partners
from asrstruct.evaluation.plain_words import first_prose, in_small_letters, without_punctuation
from asrstruct.evaluation.word_errors import ErrorCounts
from asrstruct.text.glm import read_glm
from asrstruct.text.transcript_files import NAMES, TranscriptFile, read_transcript_files
from asrstruct.text.transcripts import read_transcripts

_IDS_SHOWN = 10
_NOTHING = Text("", "")
_CHOICE = re.compile(r"\{[^{}/]*/")
_OPTIONAL = re.compile(r"(?<!\S)\([^\s()]+\)(?!\S)")
_FRAGMENT = re.compile(r"(?<![^\s(])-\w|\w-(?![^\s)])")


@dataclass(frozen=True)
class Request:
    """The command's arguments, under the names of its flags."""

    reference: Path
    hypothesis: Path
    against: Path | None = None
    ref_format: str | None = None
    hyp_format: str | None = None
    ref_column: str | None = None
    hyp_column: str | None = None
    keep_punctuation: bool = False
    alignment: str | None = None
    optional_words: bool = False
    fragments: bool = False
    case_sensitive: bool = False
    glm: Path | None = None
    keep_hyphens: bool = False
    ignore: Sequence[str] = ()
    skip_missing: bool = False
    cer: bool = False
    by_speaker: bool = False
    utt2spk: Path | None = None
    speaker_field: int = 1
    confusions: bool = False
    top: int = 10
    interval: bool = False
    resample: str = "utterances"


def score_files(request: Request, warn: Callable[[str], None]) -> dict[str, Any]:
    """The figures that were asked for. ``docs/scoring.md`` lists the keys."""
    paths = [path for path in (request.hypothesis, request.against) if path]
    reference, *hypotheses = files = read_transcript_files(
        request.reference,
        paths,
        request.ref_format,
        request.hyp_format,
        request.ref_column,
        request.hyp_column,
    )
    for message in (message for file in files for message in file.warnings):
        warn(message)
    rules = read_glm(request.glm) if request.glm else None
    if rules == []:
        warn(f"{request.glm}: has no rules")
    pairings = [pair_up(reference, file, rules, not request.keep_hyphens) for file in hypotheses]
    counting = _counting(request, reference, hypotheses, pairings)
    systems = [pairing.pairs for pairing in pairings]
    if request.skip_missing:
        present = [all(pair.hypothesis for pair in row) for row in zip(*systems, strict=True)]
        systems = [[*compress(pairs, present)] for pairs in systems]
    written, systems = systems[0], _normalised(request, counting, systems, warn)
    texts = [[(p.reference, p.hypothesis or _NOTHING) for p in pairs] for pairs in systems]
    with_steps = request.confusions or (request.cer and counting.as_sclite)
    alignments = [counting.words(*pair, with_steps=with_steps) for pair in texts[0]]
    counts = [alignment.counts for alignment in alignments]
    if not any(count.words for count in counts):
        form = NAMES[reference.format]
        raise InputError(f"{reference.path}: no words to score against, read as {form}")
    for file, pairing in zip(hypotheses, pairings, strict=True):
        _report_unpaired(request, file, pairing, warn)
    _report_unused_marks(counting, written, warn)

    needs_speakers = request.by_speaker or request.resample == "speakers"
    if not needs_speakers and (request.utt2spk or request.speaker_field > 1):
        warn("speakers are used only with --by-speaker or --resample speakers")
    speakers = _speakers(request, systems[0], warn) if needs_speakers else []

    def units(errors: list[ErrorCounts]) -> list[ErrorCounts]:
        if request.resample == "utterances":
            return errors
        return [*map(summary.total, summary.grouped(errors, speakers).values())]

    def characters(errors: list[ErrorCounts]) -> dict[str, Any]:
        interval = {"interval": summary.interval(units(errors))} if request.interval else {}
        return {**summary.character_figures(summary.total(errors)), **interval}

    figures = _totals(counts, pairings[0])
    if request.interval or request.against:
        figures["resampled"] = {"unit": request.resample, "count": len(units(counts))}
    if request.interval:
        figures["interval"] = summary.interval(units(counts))
    if request.cer:
        figures["characters"] = characters([counting.characters(*pair) for pair in texts[0]])
        both = zip(texts[0], alignments, strict=True)
        spaced = [counting.characters_with_spaces(*pair, words) for pair, words in both]
        figures["characters_with_spaces"] = characters(spaced)
    if request.by_speaker:
        figures["speakers"] = summary.speaker_table(summary.grouped(counts, speakers))
    if request.confusions:
        figures["confusions"] = summary.confusions(alignments, counting.folded, request.top)
    if request.against:
        others = [counting.words(*pair).counts for pair in texts[1]]
        figures["against"] = _totals(others, pairings[1])
        figures["comparison"] = summary.comparison(units(counts), units(others))
    return figures


def _counting(
    request: Request,
    reference: TranscriptFile,
    hypotheses: Sequence[TranscriptFile],
    pairings: Sequence[Pairing],
) -> Counting:
    """sclite's rules hold for its references, its options, and hypotheses with its alternatives."""
    has_option = request.optional_words or request.fragments or request.glm is not None
    if has_option and request.alignment == "edit":
        raise InputError("--optional-words, --fragments and --glm need --alignment sclite")
    if request.glm and request.case_sensitive:
        raise InputError("--glm puts all words in capitals, so it cannot go with --case-sensitive")
    has_choices = any(
        pair.hypothesis and _CHOICE.search(pair.hypothesis.text)
        for file, pairing in zip(hypotheses, pairings, strict=True)
        if file.format in ("trn", "stm", "ctm")
        for pair in pairing.pairs
    )
    is_nist = reference.format in ("trn", "stm", "ctm") or has_option or has_choices
    return Counting(
        request.alignment == "sclite" if request.alignment else is_nist,
        request.optional_words,
        request.fragments,
        request.case_sensitive,
        frozenset(unicodedata.normalize("NFC", word) for word in request.ignore),
    )


def _normalised(
    request: Request, counting: Counting, systems: list[list[Pair]], warn: Callable[[str], None]
) -> list[list[Pair]]:
    """As training reads prose. Under sclite's rules, marks have meanings and stay."""
    if not (request.keep_punctuation or counting.as_sclite) and (prose := first_prose(systems)):
        warn(f"{prose.origin}: punctuation is removed from both sides; --keep-punctuation keeps it")
        systems = [[*map(without_punctuation, pairs)] for pairs in systems]
    return systems if request.case_sensitive else in_small_letters(systems)


def _totals(counts: list[ErrorCounts], pairing: Pairing) -> dict[str, Any]:
    unpaired = {"missing": pairing.missing, "extra": pairing.extra}
    return {**summary.total(counts).to_json(), **{k: ids for k, ids in unpaired.items() if ids}}


def _report_unpaired(
    request: Request, file: TranscriptFile, pairing: Pairing, warn: Callable[[str], None]
) -> None:
    fate = "left unscored" if request.skip_missing else "counted as deletions"
    for ids, what in (
        (pairing.missing, f"missing from {file.path}, {fate}"),
        (pairing.extra, f"of {file.path} not in {request.reference}, left unscored"),
    ):
        if ids:
            more = f" and {len(ids) - _IDS_SHOWN} more" * (len(ids) > _IDS_SHOWN)
            shown = (" " if pairing.unit == "utterance" else ", ").join(ids[:_IDS_SHOWN])
            warn(f"{len(ids)} {pairing.unit}{'s' * (len(ids) > 1)} {what}: {shown}{more}")
    for message in pairing.warnings:
        warn(message)


def _report_unused_marks(
    counting: Counting, pairs: Sequence[Pair], warn: Callable[[str], None]
) -> None:
    unused = [(_CHOICE, "alternatives", "--alignment sclite")]
    if counting.as_sclite:
        optional = (_OPTIONAL, "words in brackets", "--optional-words")
        unused = [] if counting.optional_words else [optional]
        unused += [] if counting.fragments else [(_FRAGMENT, "fragments", "--fragments")]
    for pattern, what, flag in unused:
        if first := next((p.reference for p in pairs if pattern.search(p.reference.text)), None):
            warn(f"{first.origin}: {what} count as ordinary words without {flag}")


def _speakers(request: Request, pairs: Sequence[Pair], warn: Callable[[str], None]) -> list[str]:
    if pairs[0].speaker is not None:
        if request.utt2spk:
            raise InputError(f"{request.reference}: names its own speakers, so leave out --utt2spk")
        if request.speaker_field > 1:
            warn(f"--speaker-field has no effect, as {request.reference} names its own speakers")
        return [pair.speaker or "" for pair in pairs]
    if request.utt2spk is None:
        spellings: dict[str, str] = {}
        names = (_field(pair, request.speaker_field) for pair in pairs)
        return [spellings.setdefault(name.casefold(), name) for name in names]
    lines = read_transcripts(request.utt2spk)
    listed = {key: " ".join(name) for key, (_, name) in lines.items() if name}
    partner = partners({pair.id: None for pair in pairs}, listed)
    if lacking := [pair.id for pair in pairs if pair.id not in partner]:
        more = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
        raise InputError(f"{request.utt2spk}: has no speaker for '{lacking[0]}'{more}")
    return [listed[partner[pair.id]] for pair in pairs]


def _field(pair: Pair, number: int) -> str:
    fields = pair.id.split("-" if "-" in pair.id else "_")
    if number > len(fields):
        raise InputError(f"{pair.reference.origin}: the id '{pair.id}' has no field {number}")
    return fields[number - 1]
