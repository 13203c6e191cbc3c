import numpy as np
import pytest
from toys import PRONUNCIATIONS, RATE, TEXT, first_pass, random_basis, speak

from asrstruct.heads.log_linear import LogLinear
from asrstruct.lattice import nbest
from asrstruct.lm.bigram import word_loop
from asrstruct.recognizer import Recognizer
from asrstruct.search import estimate_ngram
from asrstruct.search.settings import Pruning
from asrstruct.system.searchers import AllSegmentations, FirstPassLattices
from asrstruct.system.system import HeadSystem, Voting

SAMPLES = speak(["up"], np.random.default_rng(0)).astype(np.float32)
PRUNING = Pruning(8.0, 0.5, 3.0)
OTHER = estimate_ngram([["BA", "AB", "new"], ["BA", "B", "B"]], 2)


def system(has_first_pass):
    search, grammar = first_pass(PRUNING)
    dense = AllSegmentations(word_loop(3), PRUNING)
    searcher = FirstPassLattices(search, [grammar]) if has_first_pass else dense
    return HeadSystem(LogLinear(random_basis(), {}), searcher)


def best(recognizer):
    return nbest(recognizer.lattice(SAMPLES, RATE), 5)


@pytest.mark.parametrize("has_first_pass", [False, True])
def test_paths_have_the_new_models_scores_and_keep_them_when_saved(tmp_path, has_first_pass):
    original = Recognizer(system(has_first_pass))
    before, swapped = best(original), original.with_lm(OTHER)
    for path in best(swapped):
        words = ["<s>", *path.words, "</s>"]
        expected = sum(OTHER.log_prob(words[n], words[:n]) for n in range(1, len(words)))
        assert path.graph == pytest.approx(expected, abs=1e-3)
    swapped.save(tmp_path / "model")
    assert best(Recognizer.load(tmp_path / "model")) == best(swapped) != before == best(original)


def test_the_model_that_it_had_changes_nothing():
    original = Recognizer(system(True))
    assert best(original.with_lm(estimate_ngram(TEXT, 3, [*PRONUNCIATIONS]))) == best(original)


def test_every_voter_gets_it():
    alone, voting = Recognizer(system(True)), Recognizer(Voting([system(True), system(True)]))

    def posteriors(recognizer):
        return [
            word.confidence for word in recognizer.recognize(SAMPLES, RATE, consensus=True).words
        ]

    expected = pytest.approx(posteriors(alone.with_lm(OTHER)), abs=0.01)
    assert posteriors(voting.with_lm(OTHER)) == expected != posteriors(voting)
