import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime
from toy_heads import FEATURES, lattice_paths, setting

from asrstruct.errors import InputError
from asrstruct.heads.sentence_rescorer import SentenceRescorer
from asrstruct.learning.sentence_weights import SentenceLists, expected_errors, fitted_weights
from asrstruct.scorespace.sentences.features import CausalLm
from asrstruct.search.settings import Pruning

SMALL = Pruning(5.0, 1.0, 3.0)


class Letters:
    """Stands for a network, and cannot score more than ``longest`` letters."""

    hears = False

    def __init__(self, longest=math.inf):
        self.longest = longest

    def use(self, device):
        pass

    def log_probs(self, texts, speech):
        return None if max(map(len, texts)) > self.longest else [-(len(x) ** 1.5) for x in texts]


def rescored(size, network, weights):
    torch.manual_seed(0)
    first, gather = setting(SMALL, {"bias": FEATURES["bias"]})
    feature = {"letters": CausalLm("", None, 1.0, size, math.inf, None)}
    head = SentenceRescorer.of(first, feature, {"letters": network}, first.basis.words, weights)
    evidence = gather()
    unknown = replace(evidence, space=replace(evidence.space, reference_graph=None))
    return head.double(), evidence, unknown


def best_of_each(paths):
    return dict(sorted(paths, key=lambda path: path[1]))


@pytest.mark.parametrize("size", [3, 10_000])
def test_the_best_sentences_get_their_features_added(size):
    head, _, evidence = rescored(size, Letters(), [0.5, 0.25, -2.0])
    lattice, words = head.first(evidence), head.basis.words
    grammar = replace(lattice.weighted(0 * lattice.scores, torch.ones(())), pair_scores=0.0)
    for found, paths, lm in zip(
        *map(lattice_paths, (head(evidence), lattice, grammar)), strict=True
    ):
        listed = sorted(best_of_each(paths).items(), key=lambda path: -path[1])[:size]
        letters = {said: len(" ".join(words[w] for w in said)) for said, _ in listed}
        expected = {
            said: x - 0.5 * letters[said] ** 1.5 + 0.25 * dict(lm)[said] - 2.0 * len(said)
            for said, x in listed
        }
        assert len(found) == len(expected) >= 3 and dict(found) == pytest.approx(expected)


def test_a_list_that_cannot_be_scored_keeps_its_order():
    head, _, evidence = rescored(5, Letters(0), [9.0, 9.0, 9.0])
    assert head(evidence).best_words() == head.first(evidence).best_words()


def test_a_transcript_is_aligned_by_the_first_head():
    head, evidence, _ = rescored(5, None, [9.0, 9.0, 9.0])
    assert head(evidence).reference().best_words() == head.first(evidence).reference().best_words()


def test_no_other_head_takes_a_feature_of_sentences():
    with pytest.raises(InputError, match="N-best lists of a trained head"):
        setting(SMALL, {"lm": CausalLm("", None, 1.0, 2, 1.0, None)})


def random_lists(count):
    """The first feature tells of the errors, as well as the head does. The second is noise."""
    random = np.random.default_rng(0)
    errors = random.integers(0, 4, (count, 6)).astype(float)
    scores, *values = random.normal(0, 2, (3, count, 6)) - [2 * errors, 2 * errors, 0 * errors]
    scores[::2, 4:] = -np.inf
    return SentenceLists(scores, np.stack(values, 2), errors)


def test_the_gradient_of_the_expected_errors():
    rest, offsets = (random_lists(10), np.array([0.5, 2.0])), np.array([0.3, -0.2, 0.7])
    numeric = approx_fprime(offsets, lambda x: expected_errors(x, *rest)[0])
    assert expected_errors(offsets, *rest)[1] == pytest.approx(numeric, abs=1e-4)


def test_a_feature_gets_the_weight_that_it_deserves():
    assert fitted_weights(random_lists(3000), np.ones(2)) == pytest.approx([1.0, 0.0], abs=0.2)
    assert not fitted_weights(random_lists(0), np.ones(2)).any()
