"""The transcript of one recording: plain text, or labels with times as HTK and Audacity write."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from pathlib import Path

from asrstruct.io.text import read_lines
from asrstruct.text.mlf import highest_level, label_levels

_TIMED = re.compile(r"(\d{1,20}(?:[.,]\d+)?)\s+(\d{1,20}(?:[.,]\d+)?)(?:\s+(.*))?")
_LEAST_TICKS = 1000  # a last end that is whole and smaller is a spoken number, as in "1 2 3"
_PAUSES = frozenset(
    {"sil", "sp", "<sil>", "<s>", "</s>", "sent-start", "sent-end", "!enter", "!exit", "!null"}
    | {"!sent_start", "!sent_end"}
)


def spoken(labels: Iterable[str]) -> list[str]:
    """HTK labels without those of pauses and of a sentence's edges."""
    return [word for label in labels for word in label.split() if word.lower() not in _PAUSES]


def read_label_file(path: Path) -> tuple[int, list[str]]:
    """The number of the first line, and the words. Of HTK's alternatives the first is taken."""
    lines = [*itertools.takewhile(lambda line: line[1] != "///", read_lines(path))]
    first, texts = lines[0][0] if lines else 1, [line for _, line in lines if line != "."]
    timed = [match for line in texts if (match := _TIMED.fullmatch(line))]
    is_htk = path.suffix.lower() == ".lab"
    if timed and len(timed) == len(texts):
        spans = [[float(time.replace(",", ".")) for time in match.group(1, 2)] for match in timed]
        in_seconds = not timed[-1][2].isdigit()
        if all(a <= b for a, b in spans) and (in_seconds or spans[-1][1] >= _LEAST_TICKS):
            if in_seconds or not is_htk:
                return first, spoken(match[3] or "" for match in timed)
            rows = [label_levels(match[0]) for match in timed if match[3]]
            return first, spoken(highest_level(rows))
    return first, spoken(texts) if is_htk else " ".join(texts).split()
