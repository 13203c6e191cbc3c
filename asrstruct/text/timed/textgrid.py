"""Writing Praat's TextGrid files, in their long text form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from asrstruct.io.atomic import write_text

Interval = tuple[str, float, float]
_DIGITS = 6


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _filled(intervals: Sequence[Interval], seconds: float) -> Iterator[Interval]:
    """Praat wants a tier without gaps, so pauses become intervals with no text."""
    reached = 0.0
    for text, start, end in [*intervals, ("", seconds, seconds)]:
        start, end = (round(min(time, seconds), _DIGITS) for time in (start, end))
        if start > reached:
            yield "", reached, start
        if end > start:
            yield text, start, end
        reached = end


def write_textgrid(
    path: Path, tiers: Mapping[str, Sequence[Interval]], seconds: float, offset: float = 0.0
) -> None:
    """Tiers of (text, start, end) in order, over ``seconds`` that start at ``offset``."""

    def span(start: float, end: float) -> list[str]:
        return [f"xmin = {offset + start:.{_DIGITS}f}", f"xmax = {offset + end:.{_DIGITS}f}"]

    def block(title: str, lines: Sequence[str]) -> list[str]:
        return [title, *(f"    {line}" for line in lines)]

    items = []
    for number, (name, intervals) in enumerate(tiers.items(), 1):
        filled = [*_filled(intervals, seconds)]
        lines = ['class = "IntervalTier"', f"name = {_quoted(name)}", *span(0, seconds)]
        lines.append(f"intervals: size = {len(filled)}")
        for index, (text, start, end) in enumerate(filled, 1):
            lines += block(f"intervals [{index}]:", [*span(start, end), f"text = {_quoted(text)}"])
        items += block(f"item [{number}]:", lines)
    header = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span(0, seconds)]
    header += ["tiers? <exists>", f"size = {len(tiers)}"]
    write_text(path, "".join(f"{line}\n" for line in [*header, *block("item []:", items)]))
