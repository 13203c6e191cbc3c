"""The text of a TextGrid: which tiers hold the words, and who says them."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.errors import InputError
from asrstruct.text.label_file import spoken
from asrstruct.text.timed.passages import Passage, in_order
from asrstruct.text.timed.textgrid_reader import Interval, Tier, read_tiers

_LEVELS = {
    "utterances": "utterance utt sentence transcript transcription text orthography orthographic "
    "ortho phrase ipu speech turn",
    "words": "word wrd ort ort-mau token tokensalign",
    "others": "phone phoneme phon phn phonalign segment syllable syll mau kan kan-mau mas ipa tone "
    "break note comment translation gloss pos noise misc speaker event",
}
_LEVEL_OF = {name: level for level, names in _LEVELS.items() for name in names.split()}
_SILENCES = {"<p:>", "<eps>", "#", "_", "{sl}"}
_OVERLAP, _PAUSE, _LONGEST_TURN = 0.1, 0.5, 20.0  # seconds


def read_textgrid(
    path: Path, options: ReadingOptions | None = None, notes: list[str] | None = None
) -> list[Passage]:
    """The intervals that have words, in order of time. They name speakers if there are several."""
    options, notes = options or ReadingOptions(), [] if notes is None else notes
    tiers = [
        tier._replace(intervals=[one for one in tier.intervals if _words(one.text)])
        for tier in read_tiers(path)
    ]
    chosen = _named(tiers, path, options) if options.tier else _likely(tiers, path, options, notes)
    return in_order(
        Passage(max(start, 0.0), max(end, 0.0), _words(text), speaker, f"{path}:{line}")
        for tier in chosen
        for speaker in [_parts(tier.name)[0] or None if len(chosen) > 1 else None]
        for text, start, end, line in tier.intervals
    )


def overlapping_turns(passages: Sequence[Passage]) -> list[Passage]:
    """Each speaker's turns if some speak at once, so that no one text can serve; else none.

    A passage is a turn, but single words are joined up to the next pause.
    """
    ends: dict[str | None, float] = {}
    turns, latest, is_shared = list[Passage](), dict[str | None, int](), False
    are_words = sum(len(p.words) > 1 for p in passages) <= len(passages) / 5
    for one in passages:
        others = (end for speaker, end in ends.items() if speaker != one.speaker)
        is_shared |= min(max(others, default=0), one.end) - one.start > _OVERLAP
        ends[one.speaker] = one.end
        last = turns[latest[one.speaker]] if are_words and one.speaker in latest else None
        if last and one.start - last.end < _PAUSE and one.end - last.start < _LONGEST_TURN:
            turns[latest[one.speaker]] = last._replace(end=one.end, words=last.words + one.words)
        else:
            latest[one.speaker] = len(turns)
            turns.append(one)
    return turns if is_shared else []


def _words(label: str) -> tuple[str, ...]:
    return () if label.lower() in _SILENCES else (*spoken([label]),)


def _parts(name: str) -> tuple[str, str]:
    """The speaker and the level, of names such as ``words``, ``Ann - words`` and ``Ann``."""

    def level(word: str) -> str | None:
        word = word.lower()
        return _LEVEL_OF.get(word) or _LEVEL_OF.get(word.removesuffix("s"))

    if found := level(name):
        return "", found
    pieces = re.split(r"([\s_@:-]+)", name)
    if found := level(pieces[-1]):
        return "".join(pieces[:-2]), found
    # A name such as "speaker 1" is a person's, though a tier named "speaker" holds no words.
    if (found := level(pieces[0])) and pieces[0].lower() != "speaker":
        return "".join(pieces[2:]), found
    return name, "unknown"


def _names(tiers: Sequence[Tier]) -> str:
    return ", ".join(f"'{tier.name[:40]}'" for tier in tiers[:12]) or "none"


def _named(tiers: Sequence[Tier], path: Path, options: ReadingOptions) -> list[Tier]:
    """``words`` also names ``Ann - words``."""
    chosen = []
    for tier in tiers:
        names = {tier.name.casefold(), tier.name.rpartition(" - ")[2].casefold()}
        if found := [name for name in options.tiers() if name.casefold() in names]:
            options.applied.update(f"tier {name}" for name in found)
            chosen.append(tier)
    if not chosen:
        raise InputError(f"{path}: has no interval tier '{options.tier}', only {_names(tiers)}")
    return [tier for tier in chosen if tier.intervals]


def _likely(
    tiers: Sequence[Tier], path: Path, options: ReadingOptions, notes: list[str]
) -> list[Tier]:
    """One tier for each speaker. Tiers that are mostly filled at once are not two speakers'."""
    levels, advice = defaultdict(list), options.advice("tier", "NAME")
    filled = [tier for tier in tiers if tier.intervals]
    for tier in filled:
        levels[_parts(tier.name)[1]].append(tier)
    speakers = {_parts(tier.name)[0] for tier in levels["utterances"]}
    chosen = levels["utterances"] + [
        t for t in levels["words"] if _parts(t.name)[0] not in speakers
    ]
    if chosen and levels["unknown"]:
        notes.append(
            f"{path}: the words are taken from {_names(chosen)}, and not from "
            f"{_names(levels['unknown'])}; {options.advice('tier', 'NAME,NAME')} chooses others."
        )
    chosen = chosen or levels["unknown"]
    if not chosen and (filled or not tiers):
        raise InputError(
            f"{path}: has no tier of words or sentences, only {_names(filled)}; "
            f"name one with {advice}"
        )
    for pair in itertools.combinations(chosen, 2):
        are_named = all(_parts(t.name)[0] and " - " in t.name for t in pair)
        if not are_named and _coincide(*pair):
            raise InputError(
                f"{path}: the tiers {_names(pair)} cover the same speech, so either could be its "
                f"transcript; pass {advice}, or {options.advice('tier', 'NAME,NAME')} for speakers"
            )
    return chosen


def _coincide(first: Tier, second: Tier) -> bool:
    """Whether they share over half of the time that the fuller one has text for."""
    edges = [(t, step) for i in first.intervals + second.intervals for t, step in _edges(i)]
    shared, depth = 0.0, 0
    for (time, step), (following, _) in itertools.pairwise(sorted(edges)):
        depth += step
        shared += (following - time) * (depth > 1)
    return shared > max(sum(i.end - i.start for i in t.intervals) for t in (first, second)) / 2


def _edges(interval: Interval) -> tuple[tuple[float, int], ...]:
    return (interval.start, 1), (interval.end, -1)
