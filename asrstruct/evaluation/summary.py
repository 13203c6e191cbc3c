"""The figures of a scored set, in the form that ``asrstruct score --json`` prints."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from asrstruct.evaluation.bootstrap import resampled_totals
from asrstruct.evaluation.nist_alignment import Alignment
from asrstruct.evaluation.significance import sign_flip_p
from asrstruct.evaluation.word_errors import ErrorCounts


def total(counts: Iterable[ErrorCounts]) -> ErrorCounts:
    return sum(counts, ErrorCounts())


def grouped(counts: Sequence[ErrorCounts], labels: Sequence[str]) -> dict[str, list[ErrorCounts]]:
    groups = defaultdict(list)
    for label, count in zip(labels, counts, strict=True):
        groups[label].append(count)
    return groups


def speaker_table(groups: Mapping[str, Sequence[ErrorCounts]]) -> dict[str, dict[str, float]]:
    return {
        speaker: {
            "utterances": len(counts),
            "wrong_utterances": sum(one.errors > 0 for one in counts),
            **total(counts).to_json(),
        }
        for speaker, counts in sorted(groups.items())
    }


def character_figures(counts: ErrorCounts) -> dict[str, float]:
    names = {"words": "characters", "wer": "cer"}
    return {names.get(key, key): value for key, value in counts.to_json().items()}


def confusions(
    alignments: Iterable[Alignment], folded: Callable[[str], str], top: int
) -> dict[str, list[dict[str, Any]]]:
    """The ``top`` commonest errors of each kind, or all if that is 0."""
    errors = Counter(
        tuple(None if word is None else folded(word) for word in step[:2])
        for alignment in alignments
        for step in alignment.steps
        if not step.is_correct
    )
    kinds: dict[str, list[dict[str, Any]]] = {"sub": [], "del": [], "ins": []}
    for (ref, hyp), count in sorted(errors.items(), key=lambda item: (-item[1], str(item[0]))):
        kind = "ins" if ref is None else "del" if hyp is None else "sub"
        kinds[kind].append({"ref": ref, "hyp": hyp, "count": count})
    return {kind: rows[: top or None] for kind, rows in kinds.items()}


def interval(*systems: Sequence[ErrorCounts]) -> list[float] | None:
    """The 95% percentile bootstrap interval of a rate, or of one system's less another's.

    Each system has counts for the same units. None if there is only one unit to draw.
    """
    if len(systems[0]) < 2:
        return None
    columns = [[(unit.errors, unit.words) for unit in system] for system in systems]
    totals = resampled_totals(np.hstack(columns))
    rates = 100 * totals[:, ::2] / np.maximum(totals[:, 1::2], 1)
    return np.percentile(rates[:, 0] - rates[:, 1:].sum(axis=1), [2.5, 97.5]).tolist()


def comparison(system: Sequence[ErrorCounts], other: Sequence[ErrorCounts]) -> dict[str, Any]:
    """``difference`` is in points of WER, and negative where ``system`` is the better."""
    differences = [a.errors - b.errors for a, b in zip(system, other, strict=True)]
    return {
        "difference": total(system).wer - total(other).wer,
        "interval": interval(system, other),
        "p": sign_flip_p(differences),
        "better": sum(difference < 0 for difference in differences),
        "worse": sum(difference > 0 for difference in differences),
        "same": differences.count(0),
    }
