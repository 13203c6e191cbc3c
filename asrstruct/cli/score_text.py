"""The figures of ``asrstruct score``, laid out for reading."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

Figures = Mapping[str, Any]


def as_text(figures: Figures, against: Path | None) -> str:
    lines = [_rate(figures, "wer", "words")]
    if "characters" in figures:
        lines.append(_rate(figures["characters"], "cer", "characters"))
        lines.append(_rate(figures["characters_with_spaces"], "cer", "characters", " and spaces"))
    if "resampled" in figures:
        unit, count = figures["resampled"]["unit"], figures["resampled"]["count"]
        lines.append(f"Intervals resample {count} {unit[:-1] if count == 1 else unit}.")
    if against:
        lines += ["", f"{against}: {_rate(figures['against'], 'wer', 'words')}"]
        lines += _comparison(figures["comparison"], figures["resampled"]["unit"])
    if "speakers" in figures:
        lines += ["", *_speakers(figures["speakers"])]
    titles = {"sub": "Substitutions", "del": "Deletions", "ins": "Insertions"}
    for kind, rows in figures.get("confusions", {}).items():
        lines += ["", titles[kind]] * bool(rows)
        for row in rows:
            words = (row[side] for side in ("ref", "hyp") if row[side] is not None)
            lines.append(f"{row['count']:6}  {' -> '.join(words)}")
    return "\n".join(lines)


def _rate(figures: Figures, rate: str, unit: str, more: str = "") -> str:
    sub, dels, ins = figures["sub"], figures["del"], figures["ins"]
    return (
        f"{rate.upper()} {figures[rate]:.2f}% ({sub + dels + ins} errors in {figures[unit]} "
        f"{unit}{more}: {sub} sub, {dels} del, {ins} ins){_interval(figures)}"
    )


def _interval(figures: Figures) -> str:
    if "interval" not in figures:
        return ""
    if figures["interval"] is None:
        return ", no interval"
    return ", 95% interval {:.2f} to {:.2f}".format(*figures["interval"])


def _comparison(found: Figures, unit: str) -> list[str]:
    p = "p < 0.0001" if found["p"] < 1e-4 else f"p = {found['p']:.4f}"
    verdict = "significant" if found["p"] < 0.05 else "not significant"
    return [
        f"Difference {found['difference']:+.2f} points{_interval(found)}",
        f"Fewer errors in {found['better']} {unit}, more in {found['worse']}, "
        f"as many in {found['same']}",
        f"Paired permutation test: {p}, {verdict} at 5%",
    ]


def _speakers(speakers: Figures) -> Sequence[str]:
    keys = ["utterances", "wrong_utterances", "words", "sub", "del", "ins"]
    rows = [["speaker", "utterances", "wrong", "words", "sub", "del", "ins", "WER"]]
    for name, counts in speakers.items():
        rate = f"{counts['wer']:.2f}" if counts["words"] else "-"
        rows.append([name, *(str(counts[key]) for key in keys), rate])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in rows]
