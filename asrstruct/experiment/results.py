"""Scoring a run's systems: the content of ``results.json``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from asrstruct.data.manifest import Corpus
from asrstruct.evaluation.bootstrap import gain_interval
from asrstruct.evaluation.word_errors import ErrorCounts, count_errors
from asrstruct.experiment.run_folder import Transcripts
from asrstruct.experiment.systems import System


def score_systems(
    corpus: Corpus, systems: Sequence[System], hypotheses: Mapping[str, Transcripts]
) -> dict[str, dict[str, Any]]:
    """Each system's errors by set, their official average, and its gain over its base.

    The bootstrap resamples ``Utterance.group``, so the noisy copies of a string move together.
    """
    clusters = [u.group for utterances in corpus.test.values() for u in utterances]
    entries, shares = {}, {}
    for system in systems:
        sets, shares[system.name] = {}, list[float]()
        for name, utterances in corpus.test.items():
            found = hypotheses[system.name][name]
            counts = [count_errors(u.words, found[u.id]) for u in utterances]
            total = sum(counts, ErrorCounts())
            sets[name] = total.to_json()
            per_error = 100 * corpus.weights[name] / max(total.words, 1)
            shares[system.name] += [per_error * count.errors for count in counts]
        entry: dict[str, Any] = {
            "base": system.base,
            "average": sum(corpus.weights[name] * counts["wer"] for name, counts in sets.items()),
            "sets": sets,
        }
        if system.base is not None:
            gain = gain_interval(shares[system.base], shares[system.name], clusters)
            entry["gain"] = gain and dict(zip(("percent", "low", "high"), gain, strict=True))
        entries[system.name] = entry | system.details
    return entries
