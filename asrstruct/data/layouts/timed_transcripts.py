"""Keeping a transcript's words and its passages in step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from asrstruct.data.layouts.listing import Transcript
from asrstruct.text.timed.passages import Passage

_LATE_SECONDS = 2.0  # that subtitles may lag behind the speech

Rewrite = Callable[[Sequence[Transcript]], tuple[list[Transcript], list[str]]]
"""New transcripts for old, with notes."""


def _holding(transcript: Transcript, passages: Iterable[Passage]) -> Transcript:
    kept = tuple(passage for passage in passages if passage.words or passage.is_ignored)
    return replace(transcript, words=tuple(w for p in kept for w in p.words), passages=kept)


def by_passage(
    rewrite: Rewrite, transcripts: Sequence[Transcript]
) -> tuple[list[Transcript], list[str]]:
    """Rewrite each passage as a transcript of its own, so that its new words keep its times."""
    parts = [
        part
        for whole in transcripts
        for part in [Transcript(whole.id, p.words, None, p.origin) for p in whole.passages]
        or [whole]
    ]
    rewritten, notes = rewrite(parts)
    new = iter(rewritten)
    return [
        _holding(whole, (p._replace(words=next(new).words) for p in whole.passages))
        if whole.passages
        else next(new)
        for whole in transcripts
    ], notes


def within(transcript: Transcript, seconds: float) -> tuple[Transcript, list[str]]:
    """Without the passages after the recording's end, and with a note on them.

    If all lie there, as under a broadcaster's time code, their words are kept without times.
    """
    passages = transcript.passages
    if not (late := [p for p in passages if p.start > seconds + _LATE_SECONDS]):
        return transcript, []
    where = f"after the end of '{transcript.id}' at {seconds:.2f} s"
    if len(late) == len(passages):
        note = f"{late[0].origin}: all the text starts {where}, so its times are not used."
        return replace(transcript, passages=()), [note]
    note = f"{late[0].origin}: {len(late)} passages start {where}, and are left out."
    return _holding(transcript, passages[: -len(late)]), [note]
