"""Build a decoding graph for a generated trigram model, and decode generated speech with it.

    python scripts/benchmark_graph.py [--words 60000] [--ngrams 5000000]

Memory is that of this process and its children. The exit status is 1 if decoding goes wrong.
"""

from __future__ import annotations

import argparse
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import kaldialign
import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.lm.model import MARKERS, NgramModel
from asrstruct.lm.trie import NgramTrie
from asrstruct.search.beam_search import search
from asrstruct.search.graph import DecodingGraph
from asrstruct.segmental import Hmm, HmmSet

PHONES, STATES, SCALE, FRAME_RATE = 40, 3, 0.1, 100
SILENCE_PDF = PHONES * STATES
BIGRAM_SHARE, WORDS_IN_A_SENTENCE, SENTENCES = 0.4, 15, 20


def distinct(draw: Callable[[int], NDArray], count: int, random: np.random.Generator) -> NDArray:
    keys = np.empty(0, np.int64)
    for _ in range(100):
        keys = np.union1d(keys, draw(count))
        if len(keys) >= count:
            return np.sort(random.choice(keys, count, replace=False))
    sys.exit("too many n-grams for so few words")


def generate_model(zipf: NDArray, ngrams: int, random: np.random.Generator) -> NgramModel:
    """Bigrams of Zipfian words, and trigrams that each join two of them. Weights are all unlike."""
    count, size = len(zipf), len(zipf) + len(MARKERS)
    unigrams = np.append(0.95 * zipf, [0.05, 0, 0])
    histories = np.append(0.95 * zipf, [0, 0.05, 0])

    def draw_bigrams(n: int) -> NDArray:
        return (1 + random.choice(size, n, p=histories)) * size + random.choice(size, n, p=unigrams)

    bigrams = distinct(draw_bigrams, int(BIGRAM_SHARE * ngrams), random)
    firsts = bigrams.searchsorted((1 + np.arange(size + 1)) * size)
    followers = np.diff(firsts)
    prefixes = np.flatnonzero(followers[bigrams % size])

    def draw_trigrams(n: int) -> NDArray:
        prefix = random.choice(prefixes, n)
        middle = bigrams[prefix] % size
        suffix = firsts[middle] + random.integers(followers[middle])
        return (1 + size + prefix) * size + bigrams[suffix] % size

    trigrams = distinct(draw_trigrams, ngrams - len(bigrams) - count, random)
    keys = [np.arange(size), bigrams, trigrams]
    with np.errstate(divide="ignore"):
        log_probs = [np.log(unigrams)]
    for level, power in ((keys[1], 0.8), (keys[2], 0.5)):
        log_probs.append(log_probs[0][level % size] * power * random.uniform(0.7, 1, len(level)))
    backoffs = [-random.uniform(0.1, 1.5, len(level)) for level in keys]
    backoffs[0][followers == 0] = 0
    backoffs[1][~np.isin(1 + size + np.arange(len(bigrams)), keys[2] // size)] = 0
    backoffs[2][:] = 0
    trie = NgramTrie.from_levels(keys, log_probs, backoffs)
    return NgramModel([f"word{word}" for word in range(count)], trie)


def generate_lexicon(count: int, random: np.random.Generator) -> list[list[list[int]]]:
    """From 2 phones for the most frequent word to 7 on average; a tenth have a second form."""
    lexicon = []
    for rank in range(count):
        length = 2 + random.poisson(5 * np.log1p(rank) / np.log(count))
        lexicon.append(random.integers(PHONES, size=(1, length)).tolist())
        if random.random() < 0.1:
            lexicon[-1].append(list(lexicon[-1][0]))
            lexicon[-1][1][random.integers(length)] = int(random.integers(PHONES))
    return lexicon


def phone_set() -> HmmSet:
    hmms = [Hmm() for _ in range(PHONES)]
    for phone, hmm in enumerate(hmms):
        pdfs = range(phone * STATES, (phone + 1) * STATES)
        first, last, leave = hmm.add_chain(pdfs, [0.6] * STATES)
        hmm.initial[first], hmm.final[last] = 0.0, leave
    return HmmSet([*hmms, Hmm([SILENCE_PDF], {0: 0.0}, {0: 0.0})])


def speak(
    pronunciations: list[list[int]], random: np.random.Generator
) -> tuple[NDArray, list[tuple]]:
    """Emissions, and each word's (start, end)."""
    pdfs, spans = [SILENCE_PDF] * 10, []
    for phones in pronunciations:
        states = (STATES * np.array(phones)[:, None] + np.arange(STATES)).ravel()
        start = len(pdfs)
        pdfs += states.repeat(random.integers(2, 5, len(states))).tolist()
        spans.append((start, len(pdfs)))
        pdfs += [SILENCE_PDF] * random.choice([0, 0, 10])
    emissions = random.normal(-30, 4, (len(pdfs), SILENCE_PDF + 1)).astype(np.float32)
    emissions[np.arange(len(pdfs)), pdfs] = 0
    return emissions, spans


def peak_gigabytes(who: int) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--words", type=int, default=60_000)
    parser.add_argument("--ngrams", type=int, default=5_000_000)
    options = parser.parse_args()
    random = np.random.default_rng(0)
    zipf = 1 / np.arange(3, options.words + 3)
    zipf /= zipf.sum()
    lm = generate_model(zipf, options.ngrams, random)
    lexicon = generate_lexicon(options.words, random)

    waiting, began = peak_gigabytes(resource.RUSAGE_SELF), sum(os.times()[:4])
    graph = DecodingGraph.build(phone_set().topology(torch.device("cpu")), lexicon, lm, SCALE)
    parent, child = map(peak_gigabytes, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    _, states, arcs = graph.arrays
    print(f"model: {options.words:,} words, {options.ngrams:,} n-grams")
    print(f"graph: {len(states):,} states, {len(arcs):,} arcs")
    print(f"build: {sum(os.times()[:4]) - began:.0f} s of CPU time")
    print(
        f"peak memory: {max(parent, waiting + child):.2f} GB ({child:.2f} in the child while this "
        f"process held up to {waiting:.2f}; then {parent:.2f} here)",
        flush=True,
    )
    with tempfile.TemporaryDirectory() as folder:
        graph.save(Path(folder))
        del graph, states, arcs
        size, began = sum(f.stat().st_size for f in Path(folder).iterdir()), time.process_time()
        graph = DecodingGraph.load(Path(folder))
        print(f"files: {size / 1e9:.2f} GB, loaded in {time.process_time() - began:.1f} s")

    settings = {"scale": SCALE, "penalty": 0.0, "beam": 16.0, "lattice_beam": 8.0}
    search(graph, speak(lexicon[0][:1], random)[0], **settings)
    errors = proposed = frames = 0
    seconds = 0.0
    for _ in range(SENTENCES):
        words = random.choice(options.words, WORDS_IN_A_SENTENCE, p=zipf).tolist()
        emissions, spans = speak([lexicon[word][0] for word in words], random)
        began = time.process_time()
        found = search(graph, emissions, **settings)
        seconds, frames = seconds + time.process_time() - began, frames + len(emissions)
        spoken = [(word, *span) for word, span in zip(words, spans, strict=True)]
        errors += kaldialign.edit_distance(spoken, found.best)["total"]
        proposed += len(set(spoken) & set(zip(found.words, found.starts, found.ends, strict=True)))
    total = SENTENCES * WORDS_IN_A_SENTENCE
    print(f"search: {frames / FRAME_RATE / seconds:.0f} times real time")
    print(f"of {total} words with exact times: {proposed} proposed, {errors} errors in best paths")
    return int(proposed < 0.98 * total)


if __name__ == "__main__":
    sys.exit(main())
