"""Words that an HMM system of letters spells out, whether or not the vocabulary has them.

A beam search runs over the tree of all strings of letters, which grows as it is searched. A node
is a letter with all those before it in its word, and the one after it. Words know nothing of each
other, so all paths merge between words, and the spellings of one stretch of speech stay apart.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.search.letter_model import LetterHmms, LetterModel
from asrstruct.search.open_vocabulary import NewWordCosts, SpelledWord
from asrstruct.search.settings import DecisionRule
from asrstruct.search.spelling import Speller

_BASE, _MODULUS = 131, (1 << 55) - 55  # of the hash by which known words are looked up
# A node's columns. The last three are the letter model's state, its row in the table of children,
# and the last frame in which it was active.
_PARENT, _LEFT, _LETTER, _RIGHT, _HASH, _HISTORY, _CHILDREN, _FRAME, _COLUMNS = range(9)
_NODES_PER_PLACE = 4  # that may be made in a frame, on average, for each that is kept
_WIDENING = 0.05  # of the beam, by which a frame's entries may lie below the last frame's floor
_SHORTEST = 2  # letters of a new word


class Beams(NamedTuple):
    """In the language model's units: below a frame's best node, and below the best path of words.

    ``slack`` is below the best times of the same word. The last two count nodes in a frame, and
    different words in a second.
    """

    search: float = 12.0
    words: float = 6.0
    slack: float = 1.0
    most_nodes: int = 300
    most_words: float = 15.0


class Weights(NamedTuple):
    """A word weighs ``word`` + ``letter`` * the log-probability of its spelling or, if its hash is
    among the sorted ``hashes``, at least its entry of ``known``."""

    word: float
    letter: float
    hashes: NDArray
    known: NDArray


def hashed(letters: tuple[int, ...]) -> int:
    value = 0
    for letter in letters:
        value = (value * _BASE + letter + 1) % _MODULUS
    return value


@njit(nogil=True, cache=True)
def word_ends(
    emissions: NDArray,
    gaps: NDArray,
    hmms: LetterHmms,
    log_probs: NDArray,
    successors: NDArray,
    start: int,
    weights: Weights,
    beam: float,
    most: int,
) -> tuple[NDArray, NDArray, NDArray]:
    """The tree's nodes; and words (last node, start, end), by their ends,
    each with the weight of the best path of words that passes through it.

    ``emissions`` (frames, pdfs), the ``gaps`` of silence and the ``hmms`` are already scaled.
    """
    table, stay, onward, leave = hmms
    edge, states, frames = table.shape[1], table.shape[3], len(gaps)
    room = edge + _NODES_PER_PLACE * most * frames  # Memory that is never touched costs nothing.
    nodes, paid = np.empty((room, _COLUMNS), np.int64), np.empty(room)
    scores, starts = np.empty((room, states)), np.empty((room, states), np.int64)
    children = np.empty((edge + most * frames, edge + 1), np.int32)
    words, own = np.empty((most * frames, 3), np.int64), np.empty(most * frames)
    active, tops = (
        np.empty((edge + most) * (edge + 2), np.int64),
        np.empty((edge + most) * (edge + 2)),
    )
    leaving, exits = np.empty((edge + most, 2), np.int64), np.empty(edge + most)
    between = np.zeros(frames + 1)
    for node in range(edge):  # These have no letter yet, and stand for a word's start with each.
        nodes[node, _PARENT], nodes[node, _LETTER], nodes[node, _RIGHT] = -1, edge, node
        nodes[node, _HISTORY], nodes[node, _HASH] = successors[start, node], node + 1
        nodes[node, _CHILDREN] = -1
        paid[node] = weights.word + weights.letter * log_probs[start, node]
    num_nodes, num_parents, num_words, num_active, num_leaving, width = edge, 0, 0, 0, 0, beam
    for frame in range(frames):
        best = between[frame + 1] = between[frame] + gaps[frame]
        for place in range(num_active):
            node = active[place]
            left, letter, right = nodes[node, _LEFT], nodes[node, _LETTER], nodes[node, _RIGHT]
            for state in range(states - 1, -1, -1):
                pdf = table[left, letter, right, state]
                score = scores[node, state] + stay[pdf]
                if state:
                    moved = scores[node, state - 1] + onward[table[left, letter, right, state - 1]]
                    if moved > score:
                        score, starts[node, state] = moved, starts[node, state - 1]
                scores[node, state] = score + emissions[frame, pdf]
                best = max(best, scores[node, state])
            nodes[node, _FRAME] = frame

        for node in range(edge):
            leaving[num_leaving, 0], leaving[num_leaving, 1] = node, frame
            exits[num_leaving] = between[frame] + paid[node]
            num_leaving += 1
        for place in range(num_leaving):
            parent = leaving[place, 0]
            left, letter, history = (
                nodes[parent, _LETTER],
                nodes[parent, _RIGHT],
                nodes[parent, _HISTORY],
            )
            for right in range(edge + 1):
                cost = weights.letter * log_probs[history, right]
                score = exits[place] + cost + emissions[frame, table[left, letter, right, 0]]
                if not score > best - width or num_nodes == room:
                    continue
                if nodes[parent, _CHILDREN] < 0:
                    for other in range(edge + 1):
                        children[num_parents, other] = -1
                    nodes[parent, _CHILDREN], num_parents = num_parents, num_parents + 1
                node = np.int64(children[nodes[parent, _CHILDREN], right])  # type: ignore[assignment]
                if node < 0:
                    node, num_nodes, code = num_nodes, num_nodes + 1, nodes[parent, _HASH]
                    children[nodes[parent, _CHILDREN], right], paid[node] = (
                        node,
                        paid[parent] + cost,
                    )
                    nodes[node, _PARENT], nodes[node, _CHILDREN], nodes[node, _FRAME] = (
                        parent,
                        -1,
                        -1,
                    )
                    nodes[node, _LEFT], nodes[node, _LETTER], nodes[node, _RIGHT] = (
                        left,
                        letter,
                        right,
                    )
                    if right < edge:
                        nodes[node, _HISTORY] = successors[history, right]
                        code = (code * _BASE + right + 1) % _MODULUS
                    nodes[node, _HASH] = code
                if nodes[node, _FRAME] != frame:
                    nodes[node, _FRAME], active[num_active], num_active = (
                        frame,
                        node,
                        num_active + 1,
                    )
                    for state in range(states):
                        scores[node, state] = -np.inf
                if score > scores[node, 0]:
                    scores[node, 0], starts[node, 0] = score, leaving[place, 1]
                    best = max(best, score)

        for place in range(num_active):
            tops[place] = -np.inf
            for state in range(states):
                tops[place] = max(tops[place], scores[active[place], state])
        floor, count = best - beam, num_active
        if count > most:
            floor = _nth_largest(tops[:count], most, floor, best)
        num_active, num_leaving, width = 0, 0, min(beam, best - floor + _WIDENING * beam)
        for place in range(count):
            if not tops[place] > floor or num_active == most:
                continue
            node, weight, began = active[place], -np.inf, 0
            active[num_active], num_active = node, num_active + 1
            left, letter, right = nodes[node, _LEFT], nodes[node, _LETTER], nodes[node, _RIGHT]
            for state in range(states):
                out = scores[node, state] + leave[table[left, letter, right, state]]
                if out > weight:
                    weight, began = out, starts[node, state]
            if weight > floor and right < edge:
                leaving[num_leaving, 0], leaving[num_leaving, 1] = node, began
                exits[num_leaving], num_leaving = weight, num_leaving + 1
            elif weight > floor:
                weight += max(_known_weight(weights, nodes[node, _HASH]) - paid[node], 0.0)
                between[frame + 1] = max(between[frame + 1], weight)
                words[num_words, 0], words[num_words, 1], words[num_words, 2] = (
                    node,
                    began,
                    frame + 1,
                )
                own[num_words], num_words = weight, num_words + 1

    _add_what_follows(words[:num_words], own, between, gaps)
    return nodes[:num_nodes], words[:num_words], own[:num_words]


@njit(nogil=True, cache=True)
def _add_what_follows(words: NDArray, weights: NDArray, between: NDArray, gaps: NDArray) -> None:
    """From the weights of the best paths to each word's end, make those of the best through it."""
    rest, index = np.empty(len(between)), len(words) - 1
    for time in range(len(between)):
        rest[time] = -np.inf if time < len(gaps) else 0.0
    for time in range(len(gaps), 0, -1):
        rest[time - 1] = max(rest[time - 1], rest[time] + gaps[time - 1])
        while index >= 0 and words[index, 2] == time:
            weights[index] += rest[time]
            began = words[index, 1]
            rest[began] = max(rest[began], weights[index] - between[began])
            index -= 1


@njit(nogil=True, cache=True)
def _known_weight(weights: Weights, code: int) -> float:
    low, high = 0, len(weights.hashes)
    while low < high:
        middle = (low + high) // 2
        if weights.hashes[middle] == code:
            return weights.known[middle]
        low, high = (middle + 1, high) if weights.hashes[middle] < code else (low, middle)
    return -np.inf


@njit(nogil=True, cache=True)
def _nth_largest(values: NDArray, count: int, low: float, high: float) -> float:
    """By bisection, roughly the least bound between these that at most ``count`` values exceed."""
    for _ in range(10):
        middle, above = (low + high) / 2, 0
        for value in values:
            above += value > middle
        low, high = (middle, high) if above > count else (low, middle)
    return high


def _letters(tree: NDArray, node: int) -> tuple[int, ...]:
    letters = []
    while (node := int(tree[node, _PARENT])) >= 0:
        letters.append(int(tree[node, _RIGHT]))
    return (*letters[::-1],)


class LetterSearch:
    """For the words and the HMMs of a ``speller``, as if it lacked the words ``without``."""

    beams = Beams()

    def __init__(self, speller: Speller, without: frozenset[int]) -> None:
        self._speller = speller
        self.model = LetterModel(speller.letters, speller.pronunciations, without)

    @cached_property
    def _known(self) -> tuple[NDArray, NDArray]:
        """The hashes of the known spellings in order, and a word of each."""
        pairs = sorted((hashed(chain), words[0]) for chain, words in self.model.words.items())
        hashes, words = np.array(pairs, np.int64).reshape(-1, 2).T
        return hashes.copy(), words

    def __call__(
        self,
        emissions: NDArray,
        unigrams: NDArray,
        rule: DecisionRule,
        costs: NewWordCosts,
        frame_rate: float,
    ) -> list[SpelledWord]:
        """The words on good paths through ``emissions`` (frames, pdfs), under the rule."""
        model, hmms, beams = self.model, self._speller.letter_hmms, self.beams
        if not model.letters or not len(emissions):
            return []
        scaled = np.ascontiguousarray(rule.scale * emissions, np.float64)
        gaps = scaled[:, : self._speller.inventory.silence_pdfs].max(1)
        hmms = LetterHmms(hmms.pdfs, *(rule.scale * x for x in hmms[1:]))
        weight, unit, (hashes, words) = rule.lm_weight, max(rule.lm_weight, 1.0), self._known
        known = weight * unigrams[words].astype(float) - rule.penalty
        weights = Weights(-weight * costs.word - rule.penalty, weight * costs.letter, hashes, known)
        letters = (model.log_probs, model.successors, model.start)
        limits = (unit * beams.search, beams.most_nodes)
        tree, found, through = word_ends(scaled, gaps, hmms, *letters, weights, *limits)
        order = np.argsort(-through, kind="stable")
        order = order[through[order] > through.max(initial=-np.inf) - unit * beams.words]
        room, spelled = beams.most_words * (1 + len(emissions) / frame_rate), []
        best: dict[int, list[tuple[int, int, float]]] = {}
        for (node, start, end), total in zip(found[order].tolist(), through[order], strict=True):
            if node not in best and len(best) >= room:
                continue
            places = best.setdefault(node, [])
            rival = next((x for a, b, x in places if a < end and start < b), None)
            if rival is None:
                places.append((start, end, total))
            if rival is None or total >= rival - unit * beams.slack:
                spelled.append((node, start, end))
        named = {node: self._named(_letters(tree, node)) for node in best}
        return [SpelledWord(*word, a, b) for node, a, b in spelled for word in named[node]]

    def _named(self, chain: tuple[int, ...]) -> list[tuple[str, tuple[str, ...]]]:
        """The known words of these letters or else a new one, each with the letters."""
        letters, words = (*(self.model.letters[x] for x in chain),), self._speller.inventory.words
        known = [(words[number], letters) for number in self.model.words.get(chain, ())]
        return known or [(self.model.written(letters), letters)] * (len(chain) >= _SHORTEST)
