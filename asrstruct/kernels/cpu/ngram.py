"""Walking a back-off n-gram model, from compiled code."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray


class NgramAutomaton(NamedTuple):
    """A deterministic automaton over words ``0 .. W - 1``, whose states are histories.

    State ``s`` lists the sorted ``words[offsets[s]:offsets[s + 1]]``, with their ``log_probs`` and
    ``successors``. Any other word costs ``backoffs[s]`` and is looked up in ``shorter[s]``. State 0
    is the empty history, and lists every word. ``endings`` holds each state's log-probability of
    the sentence end. ``offsets`` is int64, other indices are int32, and weights are float32.
    """

    start: int
    offsets: NDArray
    words: NDArray
    log_probs: NDArray
    successors: NDArray
    backoffs: NDArray
    shorter: NDArray
    endings: NDArray


@njit(nogil=True, cache=True)
def step(model: NgramAutomaton, state: int, word: int) -> tuple[float, int]:
    """ln P(word | state), and the state after it."""
    weight = 0.0
    while state:
        first, last = model.offsets[state], model.offsets[state + 1]
        at = first + np.searchsorted(model.words[first:last], word)
        if at < last and model.words[at] == word:
            return weight + model.log_probs[at], model.successors[at]
        weight += model.backoffs[state]
        state = model.shorter[state]
    return weight + model.log_probs[word], model.successors[word]
