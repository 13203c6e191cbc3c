"""A model of any speech, which a text has to beat: a bigram over the acoustic model's pdfs."""

from __future__ import annotations

import math

import numpy as np
import scipy
from numpy.typing import NDArray

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.system.alignment.viterbi import NO_COLUMN, Graph, Viterbi

_SAMPLE_WORDS, _USES_OF_A_WORD = 2000, 30
_BACKOFF = 3.0
_COST_PER_SECOND = 8.0  # of speech, so that a text wins even where the vocabulary is tiny
_SPREAD_SECONDS = 0.1
_BEAM, _BEAM_PER_SCALE = 8.5, 6.0  # at a larger scale, one frame can make up for more


class Filler:
    """The bigram is counted on a random text of the inventory's words.

    ``scale`` weighs the HMMs' transitions, as it has weighed the emissions that are given.
    """

    def __init__(self, inventory: Inventory, scale: float, frame_rate: float) -> None:
        self._silence, self._rate = inventory.silence_pdfs, frame_rate
        self._beam = _BEAM + _BEAM_PER_SCALE * scale
        size, known = inventory.num_pdfs, len(inventory.words)
        count = min(_SAMPLE_WORDS, _USES_OF_A_WORD * known)
        words = np.random.RandomState(0).randint(known or 1, size=count)
        hmm, _ = inventory.transcript_hmm(words.tolist())
        pdfs, rows = np.array(hmm.pdfs), np.array(hmm.arcs)
        steps = pdfs[rows[:, 0].astype(int)] * size + pdfs[rows[:, 1].astype(int)]
        steps, first, counts = np.unique(steps, return_index=True, return_counts=True)
        sources, targets = np.divmod(steps, size)
        moves = (sources != targets) & (np.maximum(sources, targets) >= self._silence)
        leaving = np.bincount(sources, counts * moves, size)
        bigram = np.log(np.where(moves, counts / leaving[sources].clip(min=1), 1.0))
        seen = np.stack([sources, targets, scale * rows[first, 2] + bigram], 1)
        start, backoff, end, jump = size, size + 1, size + 2, math.log(size)
        others = [
            arc
            for pdf in range(size)
            for arc in (
                (start, pdf, 0.0),
                (pdf, pdf, -scale),
                (pdf, backoff, -_BACKOFF - jump),
                (backoff, pdf, 0.0),
                (pdf, end, 0.0),
            )
        ]
        columns = [*range(size), *[NO_COLUMN] * 3]
        self._graph = Graph.of(columns, np.concatenate([seen, others]), start, end)

    def __call__(self, emissions: NDArray) -> tuple[NDArray, NDArray]:
        """For each frame, its share of the best path's score, and whether that path is in speech.

        The cost of each step is spread over the frames around it.
        """
        states, scores = Viterbi(self._graph, self._beam)([emissions])
        emits = self._graph.columns[states] != NO_COLUMN
        pdfs = states[emits]
        heard = emissions[np.arange(len(pdfs)), pdfs]
        is_speech = pdfs >= self._silence
        steps = np.diff(scores[emits], prepend=0.0) - heard
        steps -= is_speech * _COST_PER_SECOND / self._rate
        width = round(_SPREAD_SECONDS * self._rate) | 1
        return heard + scipy.ndimage.uniform_filter1d(steps, width), is_speech
