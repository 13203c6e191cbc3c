import math
import pickle

import numpy as np
import pytest
from ngram_examples import WORDS, all_sentences, defined_log_prob, random_model, word_scores

from asrstruct.errors import InputError
from asrstruct.kernels.cpu.ngram import step
from asrstruct.lm.arpa import read_arpa

CASES = [(seed, order) for order in (1, 2, 3, 4) for seed in range(2 * order)]


def model_of(tmp_path, *sections):
    header = "".join(f"ngram {n}={len(lines)}\n" for n, lines in enumerate(sections, 1))
    body = "".join(f"\\{n}-grams:\n" + "\n".join(s) + "\n" for n, s in enumerate(sections, 1))
    (tmp_path / "lm").write_text(f"\\data\\\n{header}{body}\\end\\\n")
    return read_arpa(tmp_path / "lm")


@pytest.mark.parametrize(("seed", "order"), CASES)
def test_log_prob_follows_the_definition(tmp_path, seed, order):
    model, ngrams = random_model(tmp_path, seed, order)
    for sentence in all_sentences([*WORDS, "<unk>"], 3):
        for history in (sentence, ("<s>", *sentence)):
            for word in [*WORDS, "<unk>", "</s>"]:
                expected = defined_log_prob(ngrams, order, word, history)
                assert math.isclose(model.log_prob(word, history), expected, abs_tol=1e-5)


@pytest.mark.parametrize(("seed", "order"), CASES)
@pytest.mark.parametrize("words", [None, ["C", "new", "<UNK>", "a"], []])
def test_each_step_of_the_automaton_equals_log_prob(tmp_path, seed, order, words):
    model, _ = random_model(tmp_path, seed, order)
    model = model if words is None else model.for_words(words)
    automaton = model.automaton()
    assert automaton.words[: automaton.offsets[1]].tolist() == list(range(len(model.words)))
    for sentence in all_sentences(range(len(model.words)), 4):
        state, scores = automaton.start, []
        for word in sentence:
            score, state = step(automaton, state, word)
            scores.append(score)
        expected = word_scores(model, [model.words[word] for word in sentence])
        assert np.abs(np.subtract([*scores, automaton.endings[state]], expected)).max() < 1e-5


def test_only_histories_that_matter_are_states(tmp_path):
    unigrams = ["-1 </s>", "-99 <s>", "-1 continued", "-1 weighted -0.5", "-1 plain", "-1 <unk> -1"]
    automaton = model_of(tmp_path, unigrams, ["-1 continued plain"], []).automaton()
    assert (automaton.start, automaton.successors.tolist()) == (0, [1, 2, 0, 0])
    assert [array.dtype.name for array in automaton[1:]] == (
        ["int64", "int32", "float32", "int32", "float32", "int32", "float32"]
    )


@pytest.mark.parametrize(("seed", "order"), CASES)
def test_kept_words_keep_their_probabilities(tmp_path, seed, order):
    model, _ = random_model(tmp_path, seed, order)
    words = ["c", "A", "<UNK>", "a"]
    kept = model.for_words([*words, "new"])
    assert (kept.words, kept.order) == ([*words, "new"], order)
    for sentence in all_sentences(words, 3):
        assert word_scores(kept, sentence) == word_scores(model, sentence)
    assert model.for_words(["a"]).log_prob("b") == -math.inf


@pytest.mark.parametrize(
    ("unknown", "missing", "log10"),
    [
        (["-4 <unk>"], 10, -5),
        (["-0.1 <UNK>"], 1, -2),
        (["-99 <unk>"], 2, -7),
        (["-inf <unk>"], 2, -7),
        ([], 2, -7),
    ],
)
def test_words_that_the_model_lacks(tmp_path, unknown, missing, log10):
    unigrams = ["-1 </s>", "-1 a -0.5", "-2 b", "-3 c", "-99 never", *unknown]
    model = model_of(tmp_path, unigrams, ["-1 a b"])
    model = model.for_words(["a", *map(str, range(missing))], -7 * math.log(10))
    assert model.log_prob("0", ("a",)) == pytest.approx((log10 - 0.5) * math.log(10))
    assert model.log_prob("a", ("0",)) == pytest.approx(-math.log(10))


def test_a_sentence_boundary_is_no_word(tmp_path):
    with pytest.raises(InputError, match="'<S>' marks a sentence boundary"):
        random_model(tmp_path, 0, 2)[0].for_words(["a", "<S>"])


def test_the_digest_follows_the_content(tmp_path):
    def digest(unigram="-1 a -1", bigram="-1 a a"):
        return model_of(tmp_path, ["-1 </s>", unigram], [bigram]).digest

    assert digest() == digest("-1.0\ta  -1.0")
    changed = [digest("-2 a -1"), digest("-1 a -2"), digest("-1 b -1", "-1 b b")]
    assert len({digest(), digest(bigram="-1 a </s>"), *changed}) == 5


def test_a_model_can_go_to_another_process(tmp_path):
    model, _ = random_model(tmp_path, 0, 3)
    assert word_scores(pickle.loads(pickle.dumps(model)), WORDS) == word_scores(model, WORDS)
