"""Giving each utterance of a reference file its words from a hypothesis file."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from asrstruct.errors import InputError
from asrstruct.evaluation.nist_rewriting import Rewrite, rewriting, share_out, timed_parts
from asrstruct.text.glm import Rule
from asrstruct.text.timed.stm_ctm import ALTERNATION, Stretch, TimedWord
from asrstruct.text.transcript_files import NAMES, TranscriptFile

Track = tuple[str, str]  # a recording and its channel
Line = TypeVar("Line", Stretch, TimedWord)


class Text(NamedTuple):
    """Words and marks, and the ``file:line`` that they are from."""

    text: str
    origin: str


class Pair(NamedTuple):
    """``hypothesis`` is None where the file has nothing for this utterance or its recording."""

    id: str
    speaker: str | None
    reference: Text
    hypothesis: Text | None


@dataclass
class Pairing:
    """``missing`` and ``extra`` name utterances, or for timed files recordings and channels."""

    unit: str
    pairs: list[Pair]
    missing: list[str]
    extra: list[str]
    warnings: list[str] = field(default_factory=list)


def pair_up(
    reference: TranscriptFile,
    hypothesis: TranscriptFile,
    rules: Sequence[Rule] | None = None,
    split_hyphens: bool = True,
) -> Pairing:
    """CTM words go to STM stretches by time. Otherwise a recording counts as one utterance."""

    def rewriter(file: TranscriptFile, role: str) -> Rewrite | None:
        kind = file.format if file.format in ("stm", "ctm") else "trn"
        return None if rules is None else rewriting(rules, kind, role, split_hyphens)

    if (reference.format, hypothesis.format) == ("ctm", "stm"):
        raise InputError(
            f"{reference.path} is CTM and {hypothesis.path} is STM; the STM goes first"
        )
    is_empty = not (hypothesis.utterances or hypothesis.stretches or hypothesis.words)
    pair = _by_time if reference.stretches and (hypothesis.words or is_empty) else _by_id
    found = pair(reference, hypothesis, rewriter(reference, "ref"), rewriter(hypothesis, "hyp"))
    if found.extra and found.missing and all(p.hypothesis is None for p in found.pairs):
        raise InputError(
            f"{hypothesis.path}: none of its ids is in {reference.path} (they start with "
            f"'{found.extra[0][:80]}' and '{found.missing[0][:80]}'); they were read as "
            f"{NAMES[hypothesis.format]} and {NAMES[reference.format]}, which --hyp-format and "
            "--ref-format can change: plain is for lines without ids"
        )
    return found


def partners(keys: Collection[str], others: Collection[str]) -> dict[str, str]:
    """Each key's equal among ``others``, or else the only one that differs just in letter case."""
    left: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, (ids, rest) in enumerate([(keys, others), (others, keys)]):
        for key in ids:
            if key not in rest:
                left[key.casefold()][side].append(key)
    alike = {a[0]: b[0] for a, b in left.values() if len(a) == len(b) == 1}
    return {key: key for key in keys if key in others} | alike


def _by_id(
    reference: TranscriptFile,
    hypothesis: TranscriptFile,
    as_reference: Rewrite | None,
    as_hypothesis: Rewrite | None,
) -> Pairing:
    refs, hyps = _texts(reference, as_reference), _texts(hypothesis, as_hypothesis)
    partner = partners(refs, hyps)
    paired = {key: hyps[other] for key, other in partner.items()}
    pairs = [Pair(key, None, text, paired.get(key)) for key, text in refs.items()]
    missing, used = [key for key in refs if key not in partner], set(partner.values())
    found = Pairing("utterance", pairs, missing, [key for key in hyps if key not in used])
    if any(stretch.is_ignored for stretch in reference.stretches):
        found.warnings.append(
            f"{hypothesis.path} is not CTM, so its words in ignored stretches count as errors"
        )
    return found


def _texts(file: TranscriptFile, rewrite: Rewrite | None) -> dict[str, Text]:
    """A recording's id is its name, with ``-`` and the channel if it has several."""
    same = rewrite or str
    whole = {
        track: Text(" ".join(same(s.text) for s in lines if not s.is_ignored), lines[0].origin)
        for track, lines in _stretches(file).items()
    } | {
        track: Text(" ".join(text for (text, _), _ in lines), lines[0][0].origin if lines else "")
        for track, lines in _words(file, rewrite).items()
    }
    channels = Counter(name for name, _ in whole)
    return {
        f"{name}-{channel}" if channels[name] > 1 else name: text
        for (name, channel), text in whole.items()
    } | {
        key: Text(same(" ".join(words)), f"{file.path}:{number}")
        for key, (number, words) in file.utterances.items()
    }


def _by_time(
    reference: TranscriptFile,
    hypothesis: TranscriptFile,
    as_reference: Rewrite | None,
    as_hypothesis: Rewrite | None,
) -> Pairing:
    refs, hyps = _stretches(reference), _words(hypothesis, as_hypothesis)
    partner = _same_tracks(refs, hyps)
    missing, used = [track for track in refs if track not in partner], set(partner.values())
    extra = [" ".join(track) for track in hyps if track not in used]
    found, ignored = Pairing("recording", [], [" ".join(track) for track in missing], extra), 0
    speakers: dict[str, str] = {}
    for track, stretches in refs.items():
        words = hyps[partner[track]] if track in partner else []
        for stretch, share in zip(stretches, share_out(words, stretches), strict=True):
            if stretch.is_ignored:
                ignored += len(share)
                continue
            text = Text(" ".join(word.text for word in share), share[0].origin if share else "")
            key = f"{stretch.file} {stretch.channel} {stretch.start}"
            speaker = speakers.setdefault(stretch.speaker.casefold(), stretch.speaker)
            ref = Text((as_reference or str)(stretch.text), stretch.origin)
            found.pairs.append(Pair(key, speaker, ref, text if track in partner else None))
    if ignored:
        found.warnings.append(f"{hypothesis.path}: words in ignored stretches, unscored: {ignored}")
    return found


def _same_tracks(refs: Collection[Track], hyps: Collection[Track]) -> dict[Track, Track]:
    """Channel 1 will do for A, and 2 for B."""

    def keys(tracks: Collection[Track]) -> dict[Track, Track]:
        return {(name.casefold(), channel.casefold()): (name, channel) for name, channel in tracks}

    ref_keys, hyp_keys = keys(refs), keys(hyps)
    found = {track: hyp_keys[key] for key, track in ref_keys.items() if key in hyp_keys}
    for (name, channel), track in ref_keys.items():
        alias = (name, {"a": "1", "b": "2", "1": "a", "2": "b"}.get(channel, channel))
        if track not in found and alias in hyp_keys and alias not in ref_keys:
            found[track] = hyp_keys[alias]
    return found


def _tracks(lines: Iterable[Line]) -> dict[Track, list[Line]]:
    """By recording and channel, in any letter case. The first spelling is kept."""
    folded = defaultdict(list)
    for line in lines:
        folded[line.file.casefold(), line.channel.casefold()].append(line)
    return {(group[0].file, group[0].channel): group for group in folded.values()}


def _stretches(file: TranscriptFile) -> dict[Track, list[Stretch]]:
    tracks = _tracks(file.stretches).items()
    return {track: sorted(lines, key=lambda stretch: stretch.start) for track, lines in tracks}


def _words(file: TranscriptFile, rewrite: Rewrite | None) -> dict[Track, list[tuple[Text, float]]]:
    """Each track's words in order, with their middles. Alternatives are one, at the latest."""
    tracks = {}
    for track, lines in _tracks(file.words).items():
        groups, start = [], -math.inf
        for group in _alternations(file, lines):
            start = min((w.start for w in group if w.word not in ALTERNATION), default=start)
            groups.append((start, group))
        found = list[tuple[Text, float]]()
        for _, group in sorted(groups, key=lambda timed: timed[0]):
            parts = [part for word in group for part in _parts(word, rewrite)]
            if len(group) > 1:
                parts = [(" ".join(text for text, _ in parts), max(time for _, time in parts))]
            found += [(Text(text, f"{file.path}:{group[0].line}"), time) for text, time in parts]
        tracks[track] = found
    return tracks


def _alternations(file: TranscriptFile, lines: list[TimedWord]) -> Iterator[list[TimedWord]]:
    """Each word alone, or all the lines from an ``<ALT_BEGIN>`` to its ``<ALT_END>``."""
    group, depth = [], 0
    for line in lines:
        if not depth and line.word in ("<ALT>", "<ALT_END>"):
            raise InputError(f"{file.path}:{line.line}: {line.word} has no <ALT_BEGIN>")
        group.append(line)
        depth += (line.word == "<ALT_BEGIN>") - (line.word == "<ALT_END>")
        if not depth:
            yield group
            group = []
    if group:
        raise InputError(f"{file.path}:{group[0].line}: <ALT_BEGIN> has no <ALT_END>")


def _parts(word: TimedWord, rewrite: Rewrite | None) -> list[tuple[str, float]]:
    if word.word in ALTERNATION:
        return [(ALTERNATION[word.word], 0.0)]
    if rewrite is None:
        return [(word.word, word.start + word.duration / 2)]
    return timed_parts(rewrite(word.word), word.start, word.duration)
