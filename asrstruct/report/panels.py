"""An example laid out: segments on the spectrogram's time axis, and the words in columns."""

from __future__ import annotations

from typing import NamedTuple

from asrstruct.report.charts import Axis, Ticks
from asrstruct.report.findings import Example
from asrstruct.report.word_pairs import MOST_WORDS, paired, side_by_side, verdict
from asrstruct.text.case import caseless

_MOST_COLUMNS, _MOST_REM = 200, 200


class Segment(NamedTuple):
    word: str
    left: float
    width: float
    verdict: str
    times: str


class Panel(NamedTuple):
    """``columns`` hold a word and its verdict for the reference and then for each system.

    The time axis scrolls where it has less than ``least_width`` rem, which short words need.
    """

    example: Example
    tiers: dict[str, list[Segment]]
    ticks: Ticks
    least_width: int
    columns: list[list[tuple[str, str]]]
    is_cut: bool


def _tier(example: Example, system: str, pairs: list[tuple[str, str]], axis: Axis) -> list[Segment]:
    """Where scoring rewrites the words, as it folds phones, the segments get no verdict."""
    timed = example["segments"][system]
    verdicts = [verdict(ref, hyp) for ref, hyp in pairs if hyp]
    if [caseless(word) for word, _, _ in timed] != [caseless(h) for _, h in pairs if h]:
        verdicts = ["unjudged"] * len(timed)
    segments = []
    for (word, start, end), mark in zip(timed, verdicts, strict=True):
        left, right = max(axis.at(start), 0), min(axis.at(end), 100)
        if right - left >= 0.01:
            times = f"{start:.2f} to {end:.2f} s"
            segments.append(Segment(word, left, round(right - left, 2), mark, times))
    return segments


def panel(example: Example) -> Panel:
    reference, sound = example["reference"][:MOST_WORDS], example["sound"]
    pairs = {
        system: paired(reference, words[:MOST_WORDS], example["errors"][system])
        for system, words in example["hypotheses"].items()
    }
    columns = [
        [(ref, "said"), *((word, verdict(ref, word)) for word in hyps)]
        for ref, *hyps in side_by_side([*pairs.values()])
    ]
    ends = [end for tier in example["segments"].values() for _, _, end in tier]
    start, end = (sound["start"], sound["end"]) if sound else (0.0, max(ends, default=0.0))
    axis = Axis(start, end, Axis.around([start, end], 10).step)
    tiers = {system: _tier(example, system, pairs[system], axis) for system in example["segments"]}
    ticks = [tick for tick in axis.ticks if tick[0] < 96]
    needs = sorted(55 * (len(one.word) + 1) / one.width for row in tiers.values() for one in row)
    width = min(round(needs[3 * len(needs) // 4]) if needs else 0, _MOST_REM)
    shown = columns[:_MOST_COLUMNS]
    return Panel(example, tiers, ticks, width, shown, len(shown) < len(columns))
