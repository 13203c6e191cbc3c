"""Time the n-gram operations on generated text, and rescoring on a folder of SLF lattices.

python scripts/measure_ngrams.py [--arpa FILE] [--lattices DIR --text KALDI_TEXT]

Times are CPU seconds. Each group runs in a process of its own, whose peak memory so far is shown.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from asrstruct.lattice import rescore
from asrstruct.lattice.io.slf import read_slf
from asrstruct.search import estimate_ngram, read_arpa, write_arpa
from asrstruct.text.transcripts import read_transcripts

WORDS = [f"word{rank}" for rank in range(60_000)]


def timed(name, function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"{name}: {time.process_time() - start:.2f} s, peak {peak:.2f} GB", flush=True)
    return result


def zipf_text(length):
    """Sentences of 20 independent words."""
    rng, weights = np.random.default_rng(0), 1 / np.arange(1, len(WORDS) + 1)
    ranks = rng.choice(len(WORDS), (length // 20, 20), p=weights / weights.sum())
    return ([WORDS[rank] for rank in row.tolist()] for row in ranks)


def estimate(length, path=None):
    model = timed(f"trigram from {length:,} words", estimate_ngram, zipf_text(length), 3, WORDS)
    print(f"{len(model._trie.keys) - 1:,} n-grams")
    if path:
        timed("write_arpa", write_arpa, path, model)
        timed("write_arpa, gzipped", write_arpa, f"{path}.gz", model)


def use(path):
    model = timed(f"read_arpa {path.name}", read_arpa, path)
    timed("for_words", model.for_words, model.words[::-1])
    timed("automaton", model.automaton)


def rescore_all(folder, text):
    model = estimate_ngram((words for _, words in read_transcripts(text).values()), 3)
    lattices = [read_slf(path) for path in sorted(folder.rglob("*.slf*"))]
    rescore(lattices[0], model)
    rows = []
    for lattice in lattices:
        start = time.process_time()
        arcs = len(rescore(lattice, model).labels)
        rows.append((len(lattice.labels), arcs, 1000 * (time.process_time() - start)))
    print(f"rescoring {len(rows)} lattices: arcs before, arcs after, milliseconds")
    for summary in (np.median, np.max, np.sum):
        print(summary.__name__, *(f"{value:,.0f}" for value in summary(rows, axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("--arpa", "--lattices", "--text"):
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "generated.arpa"
        jobs = [(estimate, (10_000_000,)), (estimate, (3_450_000, path)), (use, (path,))]
        if args.arpa:
            jobs.append((use, (args.arpa,)))
        if args.lattices:
            jobs.append((rescore_all, (args.lattices, args.text)))
        for function, arguments in jobs:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                pool.apply(function, arguments)


if __name__ == "__main__":
    main()
