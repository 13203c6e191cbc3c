"""Writing back-off n-gram language models in the ARPA format."""

from __future__ import annotations

import gzip
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.io.atomic import atomic_file
from asrstruct.lm.model import LOG_ZERO, MARKERS, NgramModel
from asrstruct.lm.trie import NgramTrie

_LINES_AT_ONCE = 1 << 16


def write_arpa(path: str | Path, model: NgramModel, symbols: Sequence[str] | None = None) -> None:
    """Write ``model`` atomically, gzipped if the name ends in ``.gz``.

    The file suits strict readers: every prefix is listed, no order is empty, and -99 stands for
    -inf. Weights have seven digits. ``symbols`` replaces the spellings of ``model.words``.
    """
    path, trie = Path(path), model._trie
    spellings = [*(model.words if symbols is None else symbols), *MARKERS]
    if len(spellings) != trie.size:
        raise InputError(f"{path}: {len(model.words)} words need as many symbols")
    if not trie.mentions(trie.size - 1):
        spellings.pop()
    for word, count in Counter(spellings).items():
        if count > 1 or word.encode().split() != [word.encode()]:
            raise InputError(f"{path}: '{word}' is repeated, empty or has a space in it")
    with (
        atomic_file(path) as partial,
        partial.open("wb") as file,
        gzip.GzipFile("", "wb", 4, file, mtime=0)
        if path.suffix.lower() == ".gz"
        else nullcontext(file) as stream,
    ):
        for text in _text(trie, np.array(spellings, object)):
            stream.write(text.encode())


def _text(trie: NgramTrie, spellings: NDArray) -> Iterator[str]:
    counts = [len(spellings), *(count for count in np.diff(trie.starts[2:]).tolist() if count)]
    # Leaving out the empty orders would silence the back-off weights of the last one that is not.
    # A single longer n-gram, with the probability that it has anyway, keeps them in force.
    last = trie.level(len(counts))
    padding = last.start + np.flatnonzero(trie.backoffs[last])[:1]
    header = [*counts, 1] if len(padding) else counts
    yield "\\data\\\n" + "".join(f"ngram {n}={count}\n" for n, count in enumerate(header, 1))
    for order, count in enumerate(counts, 1):
        yield f"\n\\{order}-grams:\n"
        for first in range(0, count, _LINES_AT_ONCE):
            nodes = trie.starts[order] + np.arange(first, min(first + _LINES_AT_ONCE, count))
            backoffs = trie.backoffs[nodes] if order < len(header) else None
            yield _lines(spellings[trie.tokens(nodes, order)], trie.log_probs[nodes], backoffs)
    if len(padding):
        end = trie.size - len(MARKERS)
        tokens = np.append(trie.tokens(padding, len(counts)), [[end]], axis=1)
        yield f"\n\\{len(header)}-grams:\n"
        yield _lines(spellings[tokens], trie.score(padding, end), None)
    yield "\n\\end\\\n"


def _lines(words: NDArray, log_probs: NDArray, backoffs: NDArray | None) -> str:
    columns = [_log10(np.minimum(log_probs, 0)), *words.T.tolist()]
    line = "%.7g\t" + " ".join(["%s"] * words.shape[1])
    if backoffs is not None:
        columns.append(_log10(backoffs))
        line += "\t%.7g"
    return "".join(map(f"{line}\n".__mod__, zip(*columns, strict=True)))


def _log10(weights: NDArray) -> list[float]:
    return (np.maximum(weights, LOG_ZERO, dtype=np.float64) / math.log(10)).tolist()
