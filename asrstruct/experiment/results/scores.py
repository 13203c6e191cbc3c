"""Scoring a run's systems: the content of ``results.json``."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.bootstrap import gain_interval
from asrstruct.evaluation.scoring import Scored
from asrstruct.evaluation.word_errors import ErrorCounts
from asrstruct.experiment.results.run_folder import UNALIGNED
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.systems.base import TrainedSystem

_logger = logging.getLogger(__name__)
_STATUSES = {
    "widened": "that needed a wider beam",
    "failed": "that reached no final state even then, and may lack words",
}


def _gain(
    base: Sequence[float], system: Sequence[float], clusters: Sequence[str]
) -> dict[str, float] | None:
    gain = gain_interval(base, system, clusters)
    return gain and dict(zip(("percent", "low", "high"), gain, strict=True))


def _by_condition(lines: Sequence[Scored]) -> dict[str, Any]:
    totals: dict[str, ErrorCounts] = {}
    for line in lines:
        for condition in line.conditions:
            totals[condition] = totals.get(condition, ErrorCounts()) + line.counts
    return {"conditions": {c: totals[c].to_json() for c in sorted(totals)}} if totals else {}


def score_systems(
    corpus: Corpus,
    systems: Sequence[TrainedSystem],
    scored: Mapping[str, Mapping[str, Sequence[Scored]]],
) -> dict[str, dict[str, Any]]:
    """Each system's errors by set, their official average, and its gain over its base.

    The bootstrap resamples ``Utterance.group``, so the noisy copies of a string move together.
    """
    clusters = [line.group for lines in scored[systems[0].name].values() for line in lines]
    entries, shares = {}, {}
    on_dev = {system.name: system.details["dev"].get("by_group", {}) for system in systems}
    for system in systems:
        sets, shares[system.name] = {}, list[float]()
        for name, lines in scored[system.name].items():
            counts = [line.counts for line in lines]
            total = sum(counts, ErrorCounts())
            sets[name] = total.to_json() | _by_condition(lines)
            per_error = 100 * corpus.weights[name] / max(total.words, 1)
            shares[system.name] += [per_error * count.errors for count in counts]
        average = sum(corpus.weights[name] * counts["wer"] for name, counts in sets.items())
        entry: dict[str, Any] = {"base": system.base, "average": average, "sets": sets}
        if system.base is not None:
            entry["gain"] = _gain(shares[system.base], shares[system.name], clusters)
            base, new = (on_dev[name] for name in (system.base, system.name))
            entry["dev_gain"] = _gain([base[group] for group in new], [*new.values()], [*new])
        if expert := system.details.get("expert"):
            entry["expert_gain"] = _gain(shares[expert], shares[system.name], clusters)
        if head := system.details.get("rescores"):
            entry["rescoring_gain"] = _gain(shares[head], shares[system.name], clusters)
        dev = {key: value for key, value in system.details["dev"].items() if key != "by_group"}
        entries[system.name] = entry | system.details | {"dev": dev}
    return entries


def out_of_vocabulary(
    corpus: Corpus, recognises: Callable[[str], bool], hidden: int = 0
) -> dict[str, Any]:
    """How many words of the development set, and of each test set, are outside the vocabulary.

    Cross-validation has ``hidden`` so many more of the first.
    """

    def counts(utterances: Sequence[Utterance], more: int = 0) -> dict[str, float]:
        words = [word for utterance in utterances for word in utterance.words]
        unknown = more + sum(not recognises(word) for word in words)
        percent = 100 * unknown / max(len(words), 1)
        return {"words": len(words), "unknown": unknown, "percent": percent}

    sets = {name: counts(part) for name, part in corpus.test.items()}
    return {"dev": counts(corpus.dev, hidden), "sets": sets}


def vocabulary_notes(corpus: Corpus, rates: Mapping[str, Any], is_open: bool = False) -> list[str]:
    """One sentence with the rate of each column of the table, unless they are all zero."""
    columns = [("dev", [rates["dev"]])]
    columns += [(name, [rates["sets"][s] for s in sets]) for name, sets in corpus.columns.items()]
    totals = [
        (name, sum(one["unknown"] for one in sets), sum(one["words"] for one in sets))
        for name, sets in columns
    ]
    if not any(unknown for _, unknown, _ in totals):
        return []
    parts = (f"{name} {100 * n / max(of, 1):.2f}% ({n} of {of})" for name, n, of in totals)
    fate = "the model must spell by itself" if is_open else "cannot be recognised"
    return [f"Words outside the vocabulary, which {fate}: {', '.join(parts)}."]


def log_unaligned(name: str, model: TrainedModel) -> None:
    """One line for a model that left utterances out, whether it was trained now or cached."""
    if ids := model.too_short:
        text = "%s: training utterances left out, as they could not be aligned: %d, such as %s"
        _logger.info(text, name, len(ids), ids[0])


def unaligned(trained: Mapping[str, TrainedModel]) -> dict[str, list[str]]:
    """The ids of the training utterances that some models could not align, with those models."""
    models: dict[str, list[str]] = {}
    for name, model in trained.items():
        for key in model.too_short:
            models.setdefault(key, []).append(name)
    return models


def unaligned_list(corpus: Corpus, models: Mapping[str, Sequence[str]]) -> str:
    """A line for each: its id, the models, and the place of its transcript."""
    origins = {u.id: u.origin for u in [*(corpus.clean_train or ()), *corpus.train]}
    return "".join(
        f"{key}\t{','.join(names)}\t{origins.get(key, '')}\n" for key, names in models.items()
    )


def search_notes(entries: Mapping[str, Mapping[str, Any]], too_short: Sequence[str]) -> list[str]:
    """A sentence for each kind of utterance that did not get the usual treatment."""
    notes = []
    if too_short:
        notes.append(
            "Training utterances that could not be aligned, as too short for their transcripts or "
            f"unlike them: {len(too_short)}, such as {too_short[0]}; {UNALIGNED} lists them."
        )
    for name, entry in entries.items():
        statuses = entry.get("first_pass", {}) if entry["base"] is None else {}
        for status, text in _STATUSES.items():
            if ids := statuses.get(status):
                notes.append(f"{name}: test utterances {text}: {len(ids)}, such as {ids[0]}.")
        if count := entry.get("over_marking_budget"):
            notes.append(
                f"{name}: training utterances over the marking budget, which got the anchor "
                f"approximation: {count}."
            )
    for name, entry in entries.items():
        if count := entry.get("pairs_with_few_examples"):
            notes.append(f"{name}: confused pairs skipped for too few examples: {count}.")
    if count := max(entry.get("without_reference", 0) for entry in entries.values()):
        notes.append(f"Training utterances that heads skipped, as no path spells them: {count}.")
    return notes
