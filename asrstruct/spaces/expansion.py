"""From a list of word segments to the lattice of their likely sequences under an n-gram model.

A node is a time and a history, so each word sequence with its boundaries has exactly one path,
which carries its exact back-off probability. Any frame may be silence.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.cpu.ngram import NgramAutomaton, step
from asrstruct.spaces.assembly import CONTEXT, ENTRY, PAIR, Arcs

_ROUNDING = 1e-6
# The forward sweep looks ahead with unigrams, so its beam is wider than the exact one after it.
_LOOKAHEAD_MARGIN = 12.0
_MOST_HISTORIES = 300
_LEAST_BACKOFF = -5.0  # A grammar that never backs off must still let an extra word in.


class ScoredSegments(NamedTuple):
    """Distinct word segments sorted by start and word, and the score of silence in each frame."""

    words: NDArray
    starts: NDArray
    ends: NDArray
    scores: NDArray
    gaps: NDArray


class ExtraWords(NamedTuple):
    """Words that are numbered after the model's, (words,) each.

    One has its entry of ``log_probs`` after backing off to the empty history, unless it stands for
    a ``known`` word (else -1) that is likelier. One that ``continues`` must be followed by the
    next, which then costs nothing and can come nowhere else.
    """

    known: NDArray
    log_probs: NDArray
    continues: NDArray


_NO_EXTRA = ExtraWords(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool))


@njit(nogil=True, cache=True)
def _extra_step(
    model: NgramAutomaton, extra: ExtraWords, state: int, previous: int, word: int
) -> tuple[float, int]:
    """``step``, where either word may be an extra one."""
    last, index = previous - model.offsets[1], word - model.offsets[1]
    is_inside = last >= 0 and extra.continues[last]
    is_bound = index > 0 and extra.continues[index - 1]
    if (is_inside or is_bound) and word != previous + 1:
        return -np.inf, 0
    known, log_prob, after = word if index < 0 else extra.known[index], -np.inf, 0
    if known >= 0:
        log_prob, after = step(model, state, known)
    if index < 0:
        return log_prob, after
    backoff = 0.0
    while state:
        backoff, state = backoff + model.backoffs[state], model.shorter[state]
    least = max(backoff, _LEAST_BACKOFF) + extra.log_probs[index]
    return 0.0 if is_bound else max(log_prob, least), after


def unigrams(model: NgramAutomaton, extra: ExtraWords, words: NDArray) -> NDArray:
    """Roughly what each of the ``words`` weighs, whatever comes before it."""
    known = int(model.offsets[1])
    found = np.maximum(model.log_probs[np.minimum(words, known - 1)], -100.0)
    if len(extra.known):
        own = np.where(extra.known < 0, -np.inf, model.log_probs[extra.known.clip(min=0)])
        found[words >= known] = np.maximum(own, extra.log_probs)[words[words >= known] - known]
    return found


@njit(nogil=True, cache=True)
def _lookahead(segments: ScoredSegments, weights: NDArray) -> NDArray:
    """The best weight from each time to the end."""
    ahead, index = np.zeros(len(segments.gaps) + 1), len(weights) - 1
    for time in range(len(segments.gaps) - 1, -1, -1):
        ahead[time] = ahead[time + 1] + segments.gaps[time]
        while index >= 0 and segments.starts[index] == time:
            ahead[time] = max(ahead[time], weights[index] + ahead[segments.ends[index]])
            index -= 1
    return ahead


@njit(nogil=True, cache=True)
def _sweep(
    segments: ScoredSegments,
    ahead: NDArray,
    model: NgramAutomaton,
    extra: ExtraWords,
    lm_weight: float,
    beam: float,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Nodes (level, state, last word) with their forward weights, and arcs (source, target,
    segment) with their weights and log-probabilities. An arc comes after all into its source.
    Node 0 is the start and node 1 the end. Segment -1 is a pair, and -2 is silence."""
    frames, known = len(segments.gaps), model.offsets[1]
    nodes: list[Any] = [(CONTEXT, np.int64(model.start), -1), (2 * frames + ENTRY, 0, -1)]
    forward, numbers = [0.0, -np.inf], {nodes[0]: 0}
    arcs, weights = [(0, 0, 0)][:0], [(0.0, 0.0)][:0]
    latest, earlier = np.full(frames + 1, -1), [-1, -1]  # each time's nodes, as a linked list
    latest[0] = 0
    best = np.full(frames + 1, -np.inf)  # of the paths so far that pass each time

    def link(source, level, state, word, segment, weight, log_prob):  # type: ignore[no-untyped-def]
        key = (level, np.int64(state), word)
        if key not in numbers:
            numbers[key] = len(nodes)
            nodes.append(key)
            forward.append(-np.inf)
            earlier.append(latest[level // 2])
            if level % 2 == CONTEXT:
                latest[level // 2] = numbers[key]
        target = numbers[key]
        forward[target] = max(forward[target], forward[source] + weight)
        arcs.append((source, target, segment))
        weights.append((weight, log_prob))
        if level % 2 == CONTEXT:
            for time in range(nodes[source][0] // 2 + 1, level // 2 + 1):
                best[time] = max(best[time], forward[target] + ahead[level // 2])

    first = 0
    for time in range(frames + 1):
        floor = max(best[time] - beam, -1e300)
        live, node = [0][:0], latest[time]
        while node >= 0:
            if forward[node] + ahead[time] >= floor:
                live.append(node)
            node = earlier[node]
        if len(live) > _MOST_HISTORIES and beam < np.inf:
            order = np.argsort(np.array([-forward[node] for node in live]))
            live = [live[rank] for rank in order[:_MOST_HISTORIES]]
        for node in live:
            _, state, word = nodes[node]
            if time < frames:
                link(node, 2 * time + 2, state, word, -2, segments.gaps[time], 0.0)
            elif model.endings[state] > -np.inf and (
                word < known or not extra.continues[word - known]
            ):
                log_prob = np.float64(model.endings[state])
                forward[1] = max(forward[1], forward[node] + lm_weight * log_prob)
                arcs.append((node, 1, -1))
                weights.append((lm_weight * log_prob, log_prob))
        while first < len(segments.words) and segments.starts[first] == time:
            word, last, rest = segments.words[first], first, -np.inf
            while last < len(segments.words) and segments.starts[last] == time:
                if segments.words[last] != word:
                    break
                rest = max(rest, segments.scores[last] + ahead[segments.ends[last]])
                last += 1
            entries = len(nodes)
            for node in live:
                if forward[node] + rest >= floor:
                    _, state, previous = nodes[node]
                    if previous < known and word < known:
                        log_prob, state = step(model, state, word)
                    else:
                        log_prob, state = _extra_step(model, extra, state, previous, word)
                    if forward[node] + lm_weight * log_prob + rest >= floor:
                        link(node, 2 * time + 1, state, word, -1, lm_weight * log_prob, log_prob)
            for node in range(entries, len(nodes)):
                for index in range(first, last):
                    score, end = segments.scores[index], segments.ends[index]
                    if forward[node] + score + ahead[end] >= floor:
                        link(node, 2 * end, nodes[node][1], word, index, score, 0.0)
            first = last

    tables = np.empty((len(nodes), 3), np.int64), np.empty((len(arcs), 3), np.int64)
    values = np.empty((len(arcs), 2))
    for index, row in enumerate(nodes):
        tables[0][index, 0], tables[0][index, 1], tables[0][index, 2] = row
    for index, row in enumerate(arcs):
        tables[1][index, 0], tables[1][index, 1], tables[1][index, 2] = row
        values[index, 0], values[index, 1] = weights[index]
    return tables[0], np.array(forward), tables[1], values


@njit(nogil=True, cache=True)
def _backward(arcs: NDArray, weights: NDArray, num_nodes: int) -> NDArray:
    backward = np.full(num_nodes, -np.inf)
    backward[1] = 0.0
    for arc in range(len(arcs) - 1, -1, -1):
        source, target = arcs[arc, 0], arcs[arc, 1]
        backward[source] = max(backward[source], weights[arc, 0] + backward[target])
    return backward


class Limits(NamedTuple):
    """The arguments of ``asrstruct.spaces.pruning.prune``."""

    beam: float
    slack: float
    starts_per_frame: float


def _expand(
    segments: ScoredSegments,
    model: NgramAutomaton,
    lm_weight: float,
    limits: Limits,
    forward_beam: float,
    extra: ExtraWords = _NO_EXTRA,
) -> Arcs:
    """Columns are ``state * (words + 1) + last word + 1``."""
    num_words = int(model.offsets[1]) + len(extra.known)
    guesses = unigrams(model, extra, segments.words) if forward_beam < np.inf else 0.0
    ahead = _lookahead(segments, segments.scores + lm_weight * guesses)
    nodes, forward, arcs, weights = _sweep(segments, ahead, model, extra, lm_weight, forward_beam)
    backward = _backward(arcs, weights, len(nodes))
    (level, state, word), (source, target, segment), (weight, lm) = nodes.T, arcs.T, weights.T

    floor = max(forward[1] - limits.beam, np.finfo(float).min)
    entries = (forward + backward)[level % 2 == ENTRY]
    if (room := int(limits.starts_per_frame * len(segments.gaps)) + 1) < len(entries):
        floor = max(floor, np.partition(entries, -room)[-room])
    before, after, slack = forward[source] + weight, weight + backward[target], limits.slack
    keep = (before + backward[target] >= floor - _ROUNDING) & (
        (segment < 0)
        | (before >= forward[target] - slack - _ROUNDING)
        | (after >= backward[source] - slack - _ROUNDING)
    )
    columns = np.where(word < 0, -1, state * (num_words + 1) + word + 1)
    unit = np.where(segment == -2, num_words, np.where(segment == -1, PAIR, word[target]))
    ends = (level[source], columns[source], level[target], columns[target])
    return Arcs(*ends, unit, word[source], word[target], lm).select(keep)


def expand(
    segments: ScoredSegments,
    model: NgramAutomaton,
    lm_weight: float,
    limits: Limits,
    extra: ExtraWords = _NO_EXTRA,
) -> Arcs:
    """The arcs that lie on good paths. The unit of silence is the number of all words."""
    return _expand(segments, model, lm_weight, limits, limits.beam + _LOOKAHEAD_MARGIN, extra)


def expand_reference(
    segments: ScoredSegments,
    model: NgramAutomaton,
    lm_weight: float,
    limits: Limits,
    extra: ExtraWords,
    transcript: NDArray,
) -> tuple[Arcs, Arcs]:
    """The arcs of good paths that spell ``transcript``; and the same with ``expand``'s nodes.

    In the first, a history is a position in the transcript, so that no word can be skipped.
    """
    num_words, count = int(model.offsets[1]) + len(extra.known), len(transcript)
    states, log_probs = [0, model.start], []
    for previous, word in pairwise([-1, *transcript.tolist()]):
        log_prob, state = _extra_step(model, extra, states[-1], previous, word)
        states.append(state)
        log_probs.append(log_prob)
    positions = NgramAutomaton(
        1,
        np.concatenate([[0], num_words + np.arange(count + 1), [num_words + count]]),
        np.concatenate([np.arange(num_words), transcript]).astype(np.int32),
        np.concatenate([np.full(num_words, -np.inf), log_probs]).astype(np.float32),
        np.concatenate([np.zeros(num_words), np.arange(count) + 2]).astype(np.int32),
        np.zeros(count + 2, np.float32),
        np.zeros(count + 2, np.int32),
        np.array([-np.inf] * (count + 1) + [model.endings[states[-1]]], np.float32),
    )
    kept = np.isin(segments.words, transcript)
    spoken = ScoredSegments._make([*(column[kept] for column in segments[:4]), segments.gaps])
    arcs = _expand(spoken, positions, lm_weight, limits, np.inf)

    def by_history(columns: NDArray) -> NDArray:
        position, word = np.divmod(np.maximum(columns, 0), num_words + 1)
        return np.where(columns < 0, -1, np.array(states)[position] * (num_words + 1) + word)

    source, target = by_history(arcs.source_column), by_history(arcs.target_column)
    return arcs, arcs._replace(source_column=source, target_column=target)
