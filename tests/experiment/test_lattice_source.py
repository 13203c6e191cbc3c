from types import SimpleNamespace

import numpy as np
import pytest

from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.audio.reader import AudioSource
from asrstruct.cluster.cache import Stages
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.experiment.run.sources.first_pass import LatticeSource
from asrstruct.kernels.cpu.ngram import step
from asrstruct.lm.kneser_ney import estimate_ngram
from asrstruct.search.settings import FirstPassSettings, Pruning
from asrstruct.search.vocabulary import GrammarSettings, Vocabulary

WORDS = [a + b for a in "abcdefghij" for b in "klmnopqrst"]


def utterances(seed, count=120):
    sentences = np.random.default_rng(seed).choice(WORDS, (count, 10)).tolist()
    return [
        Utterance(f"{seed}-{n}", AudioSource("none.wav"), tuple(words), f"s{n % 4}", f"s{n % 4}")
        for n, words in enumerate(sentences)
    ]


def log_prob(lm, vocabulary, said):
    total = 0.0
    for utterance in said:
        state = lm.start
        for word in vocabulary.encode(utterance.words):
            own, state = step(lm, state, word)
            total += own
    return total / sum(len(utterance.words) for utterance in said)


@pytest.mark.parametrize("has_seen", [True, False])
@pytest.mark.parametrize("unseen", [None, ["s0", "s1"]])
def test_heads_train_under_a_model_that_has_not_seen_their_text(tmp_path, has_seen, unseen):
    train, dev = utterances(0), utterances(1)
    lm = estimate_ngram((u.words for u in (train if has_seen else utterances(2))), 3, WORDS)
    corpus = Corpus(train, dev, {}, {}, {}, 8000, lm=lm)
    vocabulary, folds = (
        Vocabulary(corpus, Pronouncer(None), None, 1000),
        {f"s{n}": n for n in range(4)},
    )
    search = (FirstPassSettings(9, 5, 0, "auto", "words", 3), Pruning(9, 1, 5), None)
    source = LatticeSource(
        corpus, vocabulary, GrammarSettings("ngram", 1000), *search, Stages(tmp_path), folds
    )
    source._graph = lambda *_: None
    base = SimpleNamespace(key="", first_pass="", unseen=unseen)
    new, held_out = (source.searcher(base, train[:1], own).grammars[0].lm for own in (False, True))

    assert any("has seen the training transcripts" in note for note in source.notes) == has_seen
    ordinary = log_prob(new, vocabulary, dev)
    assert (log_prob(new, vocabulary, train) > ordinary + 0.7) == has_seen
    assert log_prob(held_out, vocabulary, train[::4]) == pytest.approx(ordinary, abs=0.3)
    assert (log_prob(held_out, vocabulary, train[1::4]) > ordinary + 0.7) == (
        has_seen and not unseen
    )


@pytest.mark.parametrize("listed", [None, ["one", "all"]])
def test_no_word_of_held_out_text_reaches_the_grammar_of_a_ctc_model(tmp_path, listed):
    texts = {"s0": "all one two", "s1": "all two", "s2": "all three"}
    train = [Utterance(g, AudioSource("none.wav"), (*t.split(),), g, g) for g, t in texts.items()]
    corpus = Corpus(train, train, {}, {}, {}, 8000, lm=listed and estimate_ngram([listed] * 3, 2))
    pronouncer = Pronouncer(None, "aehlnortw")
    vocabulary = Vocabulary(corpus, pronouncer, None, 1000)
    search = (FirstPassSettings(9, 5, 0, "auto", "words", 3), Pruning(9, 1, 5), None)
    rest = (Stages(tmp_path), {"s0": 0, "s1": 0, "s2": 1}, [pronouncer.tokens])
    source = LatticeSource(corpus, vocabulary, GrammarSettings("bigram", 1000), *search, *rest)
    source._graph = lambda base, lm, without: {vocabulary.words[word] for word in without}
    base = SimpleNamespace(key="", first_pass="", unseen=None)
    first, _, last = source.searcher(base, train, True).grammars
    assert (first.graph, last.graph) == ({"three"} if listed else {"one", "two"}, {"three"})
    assert last.unknown == {*vocabulary.encode(["three"])}
    assert source.for_new_speech(base).grammars[0].graph == set()
    missed = [[*source.hidden_words(base, u)] for u in train]
    assert missed == ([[], [], ["three"]] if listed else [["one", "two"], ["two"], ["three"]])
