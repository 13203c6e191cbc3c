"""When each phone of the training transcripts is spoken, as a GMM finds it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.acoustic.gmm.alignment_passes import Aligned
from asrstruct.acoustic.gmm.baum_welch import BaumWelch
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.decision_tree import ContextStatistics, add_rows
from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.acoustic.hmm.tied_phones import phone_contexts
from asrstruct.io.sharding import Tensors

_SHORTEST_PAUSE = 2.5  # frames; a shorter one is shared out to its neighbours
_SYMBOLS = (1 << 20,) * 3


@dataclass(frozen=True)
class PhoneTimes:
    """One utterance's phones and pauses. Number i lasts from ``edges[i]`` to ``edges[i + 1]``.

    Edges are expected frame counts, so they need not be whole. Row i of ``places`` holds the
    word's position in the transcript, its variant, and the phone's place in that; -1 for a pause.
    """

    edges: NDArray
    places: NDArray

    @classmethod
    def of(
        cls, inventory: Inventory, phones: Sequence[Sequence[int]], aligned: Aligned
    ) -> PhoneTimes:
        """``phones`` counts those of each word's variants. The likeliest variant takes the time."""
        words, found = aligned.words, aligned.found
        spent = np.bincount(inventory.chain_places(words)[found.states], found.posteriors)
        spent = np.pad(spent, (0, len(aligned.pdfs)))
        edges, places, at = [0.0], list[tuple[int, int, int]](), 0
        for position in range(len(words) + 1):
            pause, at = spent[at], at + 1
            if pause >= _SHORTEST_PAUSE or not words:
                edges.append(edges[-1] + pause)
                places.append((-1, -1, -1))
                pause = 0.0
            edges[-1] += pause / 2
            if position < len(words):
                sizes = [len(chain) for chain in inventory.chains[words[position]]]
                parts = np.split(spent[at : at + sum(sizes)], np.cumsum(sizes)[:-1])
                shares, at = [part.sum() for part in parts], at + sum(sizes)
                best = int(np.argmax(shares))
                count, ends = phones[words[position]][best], np.append(0.0, parts[best].cumsum())
                steps = np.arange(1, count + 1) * sizes[best] / count
                cuts = np.interp(steps, range(len(ends)), ends)
                edges += (edges[-1] + pause / 2 + cuts * sum(shares) / shares[best]).tolist()
                places += [(position, best, phone) for phone in range(count)]
        edges[0], edges[-1] = 0.0, len(aligned.frames)
        return cls(np.array(edges), np.array(places, np.int32))

    def first_pdfs(self, inventory: Inventory, words: Sequence[int]) -> NDArray:
        """Under ``TiedPhones``: each phone's first pdf, and 0 for a pause."""
        chains, places = inventory.chains, self.places.tolist()
        return np.array([0 if at < 0 else chains[words[at]][v][n] for at, v, n in places])

    def word_frames(self, count: int) -> NDArray:
        return np.bincount(self.places[:, 0] + 1, np.diff(self.edges), count + 1)[1:]


def _shard(
    model: Gmm, pronunciations: WordPronunciations, utterances: Iterator[Aligned]
) -> Tensors:
    contexts, dim = phone_contexts(pronunciations), len(model.centre)
    phones = [[len(v) for v in variants] for variants in contexts]
    found, keys, values, row = dict[str, NDArray](), [], [], 0
    for aligned in utterances:
        row, times = aligned.row, PhoneTimes.of(model.inventory, phones, aligned)
        found |= {f"edges/{row}": times.edges, f"places/{row}": times.places}
        spoken = np.flatnonzero(times.places[:, 0] >= 0)
        middles = times.edges[spoken, None] + np.diff(times.edges)[spoken, None] * [1, 3, 5] / 6
        frames = aligned.frames[middles.astype(int).clip(max=len(aligned.frames) - 1), 1 : 1 + dim]
        frames = frames.reshape(len(spoken), 3 * dim)
        values.append(np.concatenate([np.ones((len(spoken), 1)), frames, frames**2], 1))
        keys += [contexts[aligned.words[at]][v][n] for at, v, n in times.places[spoken].tolist()]
    if keys:
        flat = np.ravel_multi_index(np.array(keys).T, _SYMBOLS)
        found[f"keys/{row}"], found[f"sums/{row}"] = _summed(flat, np.concatenate(values))
    return {name: torch.from_numpy(array) for name, array in found.items()}


def _summed(keys: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    distinct, places = np.unique(keys, return_inverse=True)
    sums = np.zeros((len(distinct), values.shape[1]))
    add_rows(sums, places, values, np.arange(len(keys)), np.ones(len(keys)))
    return distinct, sums


def time_phones(
    passes: BaumWelch, model: Gmm, pronunciations: WordPronunciations
) -> tuple[dict[int, PhoneTimes], ContextStatistics]:
    """The times of each row that can be aligned, and the statistics of the ``phone_contexts``.

    A spoken phone counts once in those, by a frame from each of its thirds.
    """
    parts = passes.gather(model, partial(_shard, model, pronunciations))
    found = {name: tensor.numpy() for name, tensor in parts.items()}
    rows = sorted(int(name[6:]) for name in found if name.startswith("edges/"))
    shards = [row for row in rows if f"keys/{row}" in found]
    joined = (np.concatenate([found[f"{k}/{s}"] for s in shards]) for k in ("keys", "sums"))
    keys, sums = _summed(*joined)
    times = {row: PhoneTimes(found[f"edges/{row}"], found[f"places/{row}"]) for row in rows}
    return times, ContextStatistics(np.stack(np.unravel_index(keys, _SYMBOLS), 1), sums)
