"""Random ARPA models with every kind of gap, and the definition of backing off."""

import itertools
import math
import random

from asrstruct.lm.arpa import read_arpa

WORDS = ["a", "b", "c"]


def random_model(folder, seed, order, words=(*WORDS, "<unk>")):
    """The model as read from a file, and its n-grams as {words: (log10 p, log10 back-off)}."""
    rng, ngrams, sections = random.Random(seed), {}, []
    for length in range(1, order + 1):
        share = 1 if length == 1 else rng.choice([0, 0.1, 0.3, 0.6])
        lines = []
        for ngram in itertools.product([*words, "<s>", "</s>"], repeat=length):
            if rng.random() < share:
                weights = -rng.uniform(0.5, 3), rng.choice([0, rng.uniform(-1, 0.1)])
                lines.append(f"{weights[0]} {' '.join(ngram)} {weights[1] or ''}\n")
                ngrams[ngram] = weights
        rng.shuffle(lines)
        sections.append(lines)
    header = "".join(f"ngram {n}={len(lines)}\n" for n, lines in enumerate(sections, 1))
    body = "".join(f"\\{n}-grams:\n{''.join(lines)}" for n, lines in enumerate(sections, 1))
    (folder / "random.arpa").write_text(f"\\data\\\n{header}{body}\\end\\\n")
    return read_arpa(folder / "random.arpa"), ngrams


def defined_log_prob(ngrams, order, word, history):
    history = tuple(history[max(0, len(history) - order + 1) :])
    if (*history, word) in ngrams:
        return ngrams[(*history, word)][0] * math.log(10)
    backoff = ngrams.get(history, (0, 0))[1] * math.log(10)
    return backoff + defined_log_prob(ngrams, order, word, history[1:])


def all_sentences(words, longest):
    for length in range(longest + 1):
        yield from itertools.product(words, repeat=length)


def word_scores(model, sentence):
    """ln P of each word, and then of the sentence end."""
    tokens = ("<s>", *sentence, "</s>")
    return [model.log_prob(tokens[at], tokens[:at]) for at in range(1, len(tokens))]
