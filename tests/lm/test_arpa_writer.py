import gzip
import math

import kaldilm
import numpy as np
import pytest
from ngram_examples import WORDS, all_sentences, random_model, word_scores

from asrstruct.errors import InputError
from asrstruct.lm.arpa import read_arpa, write_arpa


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(6))
def test_round_trip(tmp_path, seed, order):
    model, _ = random_model(tmp_path, seed, order)
    write_arpa(tmp_path / "out.arpa", model)
    copy = read_arpa(tmp_path / "out.arpa")
    assert copy.words == model.words
    assert "=0\n" not in (tmp_path / "out.arpa").read_text()
    for sentence in all_sentences([*WORDS, "unknown"], 3):
        assert np.allclose(word_scores(copy, sentence), word_scores(model, sentence), atol=1e-5)


def test_the_canonical_form(tmp_path):
    (tmp_path / "in").write_text(
        "\\data\\\nngram 1=3\nngram 2=2\nngram 3=1\n\\1-grams:\n-1 </S> -3\n-0.5 a -0.25\n-inf b\n"
        "\\2-grams:\n-1 </S> a\n-1 a <s>\n\\3-grams:\n-0.125 <s> a a 0.5\n\\end\\\n"
    )
    write_arpa(tmp_path / "out.gz", read_arpa(tmp_path / "in"), ["1", "2"])
    assert gzip.decompress((tmp_path / "out.gz").read_bytes()).decode() == (
        "\\data\\\nngram 1=4\nngram 2=1\nngram 3=1\n\n"
        "\\1-grams:\n-0.5\t1\t-0.25\n-99\t2\t0\n-1\t</s>\t0\n-99\t<s>\t0\n\n"
        "\\2-grams:\n-0.5\t<s> 1\t0\n\n\\3-grams:\n-0.125\t<s> 1 1\n\n\\end\\\n"
    )


@pytest.mark.parametrize("symbols", [["1"], ["1", "1", "2"], ["1", "2 3", "4"], ["1", "2", "<s>"]])
def test_unusable_symbols_are_refused(tmp_path, symbols):
    with pytest.raises(InputError, match="out: "):
        write_arpa(tmp_path / "out", random_model(tmp_path, 0, 2)[0], symbols)
    assert not (tmp_path / "out").exists()


def kaldi_scorer(path, folder):
    """Sentence scores from kaldilm's automaton, which backs off only where a word has no arc."""
    table = folder / "words.txt"
    text = kaldilm.arpa2fst(str(path), disambig_symbol="#0", write_symbol_table=str(table))
    names = dict(line.split()[::-1] for line in table.read_text().splitlines())
    rows = [line.split() for line in text.splitlines() if line]
    arcs = {(r[0], names[r[2]]): (r[1], float((*r, 0)[4])) for r in rows if len(r) > 3}
    arcs |= {(r[0], "</s>"): (None, float((*r, 0)[1])) for r in rows if len(r) < 3}

    def score(sentence):
        state, total = rows[0][0], 0.0
        for word in (*sentence, "</s>"):
            label = None
            while label != word:
                label = word if (state, word) in arcs else "#0"
                state, cost = arcs[state, label]
                total -= cost
        return total

    return score


@pytest.mark.parametrize(("seed", "order"), [(0, 1), (1, 2), (0, 3), (3, 3), (2, 4), (5, 4)])
def test_kaldilm_takes_the_file_and_agrees(tmp_path, capfd, seed, order):
    model = random_model(tmp_path, seed, order)[0].for_words([*WORDS, "new"])
    write_arpa(tmp_path / "out.arpa", model)
    score = kaldi_scorer(tmp_path / "out.arpa", tmp_path)
    assert "[W]" not in capfd.readouterr().err
    for sentence in all_sentences(model.words, 4):
        assert math.isclose(score(sentence), sum(word_scores(model, sentence)), abs_tol=1e-3)


@pytest.mark.parametrize(
    "name", ["an4/etc/an4.lm", "formats/arpa/an4.lm", "formats/arpa/turtle.lm"]
)
def test_kaldilm_reads_real_files_as_we_do(shared_data, tmp_path, name):
    model, score = read_arpa(shared_data / name), kaldi_scorer(shared_data / name, tmp_path)
    rng = np.random.default_rng(0)
    for _ in range(50):
        sentence = []
        for _ in range(rng.integers(6)):
            probs = np.exp([model.log_prob(word, ["<s>", *sentence]) for word in model.words])
            sentence.append(model.words[rng.choice(len(probs), p=probs / probs.sum())])
        assert math.isclose(score(sentence), sum(word_scores(model, sentence)), abs_tol=1e-3)
