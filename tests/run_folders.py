"""Run folders from given words, with no training."""

import json

from asrstruct.evaluation.word_errors import ErrorCounts, count_errors
from asrstruct.io.run_marker import mark_run_folder
from asrstruct.text.transcripts import write_transcripts


def write_folder(folder, references, hypotheses, weights=None, config="name: toy\n", **details):
    """Sentences are listed by set. The first system is the base of the rest, and the last is best.

    Each set is a column. ``details`` go into the last system's entry.
    """

    def by_id(sentences):
        return {f"u{number}": text.split() for number, text in enumerate(sentences)}

    weights, systems = weights or dict.fromkeys(references, 1 / len(references)), {}
    mark_run_folder(folder)
    for name, sentences in references.items():
        write_transcripts(folder / f"ref/{name}.txt", by_id(sentences))
    for rank, (system, sets) in enumerate(hypotheses.items()):
        counts = {}
        for name, sentences in sets.items():
            write_transcripts(folder / f"hyp/{system}/{name}.txt", by_id(sentences))
            each = map(count_errors, by_id(references[name]).values(), by_id(sentences).values())
            counts[name] = sum(each, ErrorCounts()).to_json()
        systems[system] = {
            "base": next(iter(systems), None),
            "average": sum(weights[name] * own["wer"] for name, own in counts.items()),
            "sets": counts,
            "dev": {"wer": 9.0 - rank, "smoothed_wer": 9.0 - rank},
        }
    systems[system] |= details
    results = {"best": system, "systems": systems, "columns": {n: [n] for n in references}}
    (folder / "results.json").write_text(json.dumps(results | {"notes": []}, indent=1))
    (folder / "config.yaml").write_text(config, encoding="utf-8")
    return folder


def wrong(count, of, first=0):
    """Hypotheses for ``of`` sentences "a", of which ``count`` in a row are wrong."""
    return ["b" if first <= number < first + count else "a" for number in range(of)]
