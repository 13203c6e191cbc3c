"""Spelling with an HMM system of letters."""

import math
from dataclasses import asdict, replace
from itertools import product

import numpy as np
import pytest
import torch

from asrstruct.acoustic.hmm.decision_tree import ContextTree, symbol
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.pronunciations import graphemes
from asrstruct.acoustic.hmm.tied_phones import TiedPhones
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.search.letter_model import LetterModel
from asrstruct.search.letter_search import Beams, LetterSearch
from asrstruct.search.open_vocabulary import NewWordCosts
from asrstruct.search.settings import DecisionRule
from asrstruct.search.spelling import Speller
from asrstruct.segmental.hmm_set import pack

WORDS = {word: [graphemes(word)] for word in ["ab", "abba", "b", "baa"]}
RULE, COSTS = DecisionRule(0.7, 1.3, 0.4), NewWordCosts(0.5, 0.8)


def monophones():
    inventory = Inventory.spell(WORDS, 2, 1)
    return replace(inventory, self_loops=[0.5, 0.3, 0.6, 0.7, 0.4])


def triphones():
    """The last state of a has one pdf before b within a word, and another elsewhere."""
    tree = ContextTree([~0, ~1, 0, ~3, ~4], [[1, 0, ~5, ~6]], [[symbol(1, False)]])
    return TriphoneInventory.untied(monophones(), WORDS, 2).tied(tree, [0, 1, 2, 3, 4, 2, 2])


def tied_phones():
    tree = ContextTree([0, ~2], [[0, 0, ~0, ~1]], [[symbol(1, False)]])
    bare = TiedPhones([], [], 1, [*range(7)], [], ["a", "b"], asdict(tree))
    return bare.of_other_words([*WORDS], [*WORDS.values()], bare.phone_states(WORDS))


def best_path(hmm, emissions):
    """The weight of the best way through all these frames."""
    offsets, pdfs, initial, final, sources, targets, weights = (x.numpy() for x in hmm)
    scores = initial + emissions[0, pdfs]
    for frame in emissions[1:]:
        moved = np.full(offsets[-1], -np.inf)
        np.maximum.at(moved, targets, scores[sources] + weights)
        scores = moved + frame[pdfs]
    return (scores + final).max()


@pytest.mark.parametrize("inventory", [monophones, triphones, tied_phones])
@pytest.mark.parametrize("seed", range(4))
def test_the_best_words_are_those_of_enumeration(inventory, seed):
    speller, rng, frames = Speller(inventory(), WORDS, None), np.random.default_rng(seed), 7
    emissions = 6 * rng.standard_normal((frames, speller.inventory.num_pdfs))
    unigrams, search = np.log([0.4, 0.1, 0.3, 0.2]), LetterSearch(speller, frozenset([1]))
    search.beams = Beams(1e3, 1e-6, 0.0, 10**6, 1e3)
    known, segments = {"ab": unigrams[0], "b": unigrams[2], "baa": unigrams[3]}, []
    for letters in (x for n in range(1, frames + 1) for x in product("ab", repeat=n)):
        word = "".join(letters)
        hmm = speller.extended([word], [(letters,)]).selected(torch.tensor([len(WORDS)]))
        spelled = -COSTS.word - COSTS.letter * search.model.surprisal(letters)
        own = RULE.lm_weight * max(spelled, known.get(word, -math.inf)) - RULE.penalty
        for start, end in ((a, b) for b in range(frames + 1) for a in range(b - len(word) + 1)):
            segments.append(
                (word, start, end, own + RULE.scale * best_path(hmm, emissions[start:end]))
            )
    best = [(0.0, [])]
    for time in range(1, frames + 1):
        ways = [(best[a][0] + x, [*best[a][1], (w, a, b)]) for w, a, b, x in segments if b == time]
        best.append(max([*ways, (best[-1][0] + RULE.scale * emissions[time - 1, 0], best[-1][1])]))
    found = search(emissions, unigrams, RULE, COSTS, 100.0)
    assert best[-1][1]
    assert {(x.word, x.start, x.end) for x in found} == {x for x in best[-1][1] if x[0] != "a"}


def test_the_letter_model_is_a_distribution_that_lacks_the_hidden_words():
    whole, less = (LetterModel(["a", "b"], WORDS, hidden) for hidden in ((), {1}))
    assert np.exp(whole.log_probs).sum(1) == pytest.approx(1, abs=1e-5)
    assert whole.surprisal("abba") + 1 < less.surprisal("abba") < less.surprisal("abxa")
    assert [*less.words.values()] == [[0], [2], [3]]


@pytest.mark.parametrize(
    ("known", "new"),
    [
        ("straße große wasser", "straßen"),
        ("straße wasser", "nasser"),
        ("οδός όσο", "όσος"),
        ("한글", "하"),
    ],
)
def test_new_words_are_written_as_the_known_ones_are(known, new):
    words = {word: [graphemes(word)] for word in known.split()}
    letters = sorted({letter for (way,) in words.values() for letter in way})
    assert LetterModel(letters, words, ()).written(graphemes(new)) == new


@pytest.mark.parametrize("weights", [None, [[-1.0, -2.0], [-0.5]]])
def test_chains_are_packed_in_bulk_as_they_are_one_by_one(weights):
    loops = [0.5, 0.5, 0.0, 0.3, 0.9]
    inventory = Inventory(["a", "b"], [[[2, 3], [4]], [[3, 2, 4]]], 2, [*range(5)], loops)
    inventory = replace(inventory, way_weights=weights)
    bulk, plain = inventory.topology(torch.device("cpu")), pack(inventory._unit_hmms())
    assert all(a.dtype == b.dtype and torch.equal(a, b) for a, b in zip(bulk, plain, strict=True))
