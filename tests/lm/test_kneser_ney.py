import math
import random
from collections import Counter

import pytest
from ngram_examples import all_sentences

from asrstruct.errors import InputError
from asrstruct.search import estimate_ngram


def random_text(sentences, size, seed=0):
    rng, words = random.Random(seed), [f"w{rank}" for rank in range(size)]
    weights = [(rank + 1) ** -1.5 for rank in range(size)]
    return [rng.choices(words, weights, k=rng.randrange(7)) for _ in range(sentences)]


class PlainKneserNey:
    """The interpolated definition, with no back-off weights."""

    def __init__(self, text, order, words):
        self.order, self.targets = order, [*words, "</s>"]
        padded = [("<s>", *sentence, "</s>") for sentence in text]
        seen = Counter(
            tokens[end - length : end]
            for tokens in padded
            for end in range(2, len(tokens) + 1)
            for length in range(1, min(order, end) + 1)
        )
        preceded = Counter(ngram[1:] for ngram in seen)
        self.counts = {
            ngram: count if len(ngram) == order or ngram[0] == "<s>" else preceded[ngram]
            for ngram, count in seen.items()
        }
        self.discounts = {length: self.discounts_of(length) for length in range(1, order + 1)}

    def discounts_of(self, length):
        n = Counter(count for ngram, count in self.counts.items() if len(ngram) == length)
        if n[1] and n[2] and n[3] and n[4]:
            y = n[1] / (n[1] + 2 * n[2])
            found = [1 - 2 * y * n[2] / n[1], 2 - 3 * y * n[3] / n[2], 3 - 4 * y * n[4] / n[3]]
            if min(found) > 0:
                return [0, *found]
        return [0, 0.5, 1, 1.5]

    def probs(self, history):
        history = history[max(0, len(history) - self.order + 1) :]
        lower = self.probs(history[1:]) if history else [1 / len(self.targets)] * len(self.targets)
        counts = [self.counts.get((*history, word), 0) for word in self.targets]
        if not sum(counts):
            return lower
        taken = [self.discounts[len(history) + 1][min(count, 3)] for count in counts]
        return [
            (count - discount + sum(taken) * prob) / sum(counts)
            for count, discount, prob in zip(counts, taken, lower, strict=True)
        ]


@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize("sentences", [0, 1, 5, 400])
def test_equals_the_plain_definition(order, sentences):
    text, words = random_text(sentences, 60), [f"w{rank}" for rank in range(62)]
    model, twin = estimate_ngram(iter(text), order, words), PlainKneserNey(text, order, words)
    assert (model.words, model.order) == (words, order)
    if sentences == 400 and order > 1:
        assert twin.discounts[2] != [0, 0.5, 1, 1.5]
    for sentence in [*text[:8], ["w61", "w0"]]:
        for end in range(len(sentence) + 1):
            history = ("<s>", *sentence[:end])
            probs = [math.exp(model.log_prob(word, history)) for word in twin.targets]
            assert probs == pytest.approx(twin.probs(history), rel=1e-5)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("text", [[], [[]], [["w0"]], [["w0", "w1"]] * 9, random_text(200, 4)])
@pytest.mark.parametrize("words", [None, ["W1", "w0", "unseen"], ["w0", "<UNK>"], []])
def test_every_history_sums_to_one(order, text, words):
    model = estimate_ngram(text, order, words)
    targets = {word.casefold() for word in [*model.words, "</s>", "<unk>"]}
    assert all(model.log_prob(word) > -20 for word in model.words)
    for sentence in all_sentences([*model.words[:3], "other"], order - 1):
        for history in (sentence, ("<s>", *sentence)):
            total = sum(math.exp(model.log_prob(word, history)) for word in targets)
            assert total == pytest.approx(1, abs=1e-5)


def test_case_and_sentence_markers_are_ignored():
    model = estimate_ngram([["<S>", "b", "The", "</s>"], ["the", "a", "the"]], 2)
    assert model.words == ["the", "a", "b"]
    assert model.digest == estimate_ngram([["b", "the"], ["the", "a", "the"]], 2).digest


def test_words_outside_the_vocabulary_are_unknown():
    model = estimate_ngram([["a", "x"], ["y", "a"]], 2, ["a"])
    assert model.digest == estimate_ngram([["a", "<unk>"], ["<UNK>", "a"]], 2).digest
    assert estimate_ngram([["a"]], 2).log_prob("x") == -math.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([["a"]], 0), "at least 1"),
        ((["a b"], 2), "not a string"),
        (([], 2, ["a", "A"]), "twice"),
        (([], 2, ["</s>"]), "boundary"),
    ],
)
def test_misuse(arguments, message):
    with pytest.raises(InputError, match=message):
        estimate_ngram(*arguments)
