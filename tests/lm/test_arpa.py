import math

import numpy as np
import pytest
from fuzzing import fuzz

from asrstruct.errors import InputError
from asrstruct.lm.arpa import read_arpa, write_arpa

ARPA = r"""A preamble that mentions \data\
\data\
ngram 1=5
ngram 2=3
ngram 3=1

\1-grams:
-99 <s> -0.5
-1.0 </s>
-2.0 <UNK> -0.1
-0.4 Yes -0.3
-0.6 no -0.2

\2-grams:
-0.1 <s> Yes -0.7
-0.25 Yes no
-0.15 no </s>

\3-grams:
-0.05 <s> Yes no

\end\
"""


def model_of(tmp_path, text=ARPA):
    (tmp_path / "lm").write_text(text)
    return read_arpa(tmp_path / "lm")


@pytest.mark.parametrize(
    ("word", "history", "log10"),
    [
        ("yes", (), -0.4),
        ("NO", ("<s>", "YES"), -0.05),
        ("no", ("no", "no", "<s>", "yes"), -0.05),
        ("no", ("no", "yes"), -0.25),
        ("yes", ("<s>", "yes"), -0.7 - 0.3 - 0.4),
        ("maybe", ("no",), -0.2 - 2.0),
        ("no", ("maybe",), -0.1 - 0.6),
    ],
)
def test_back_off_by_hand(tmp_path, word, history, log10):
    assert model_of(tmp_path).log_prob(word, history) == pytest.approx(log10 * math.log(10))


@pytest.mark.parametrize("unknown", ["<UNK>", "other"])
def test_bigram_matrix_equals_log_prob(tmp_path, unknown):
    model = model_of(tmp_path, ARPA.replace("<UNK>", unknown))
    words = ["NO", "maybe", "yes", "perhaps"]
    expected = [[model.log_prob(v, (u,)) for v in [*words, "</s>"]] for u in [*words, "<s>"]]
    matrix = model.bigram_matrix(words)
    assert matrix.dtype == np.float32
    np.testing.assert_allclose(matrix, expected, rtol=1e-6)
    assert np.isneginf(matrix[:, 1]).all() == (unknown == "other")


def test_the_most_probable_spelling_stands_for_a_word(tmp_path):
    model = model_of(tmp_path, ARPA.replace("<UNK>", "YES"))
    assert model.words == ["Yes", "no"]
    assert model.log_prob("YES", ()) == pytest.approx(-0.4 * math.log(10))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (" ", "\t "),
        ("\n\n", "\n"),
        ("ngram 2=3", "ngram  2 = 3"),
        ("-99", "-inf"),
        ("<s> Yes no", "<s> Yes no 0.0"),
        ("\\end\\\n", "\\END\\\nnotes"),
        ("s>", "S>"),
        ("-0.1 <s>", "-0.1 <S>"),
        ("-99", "-1e300"),
        ("-1.0 </s>", "# a comment\n-1.0 </s> -inf"),
    ],
)
def test_harmless_oddities(tmp_path, old, new):
    model, odd = model_of(tmp_path), model_of(tmp_path, ARPA.replace(old, new))
    assert (odd.order, odd.words) == (3, ["Yes", "no"])
    np.testing.assert_array_equal(odd.bigram_matrix(odd.words), model.bigram_matrix(odd.words))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n\\data\\", "", "lm: not an ARPA"),
        ("ngram 2=3", "ngram 2=4", "lm:19: the header announces 4 2-grams, but 3 follow"),
        ("ngram 3=1", "", r"lm:19: expected '\\end"),
        ("-0.6 no", "nan no", "lm:12: expected a log10 value"),
        ("-0.6 no", "0.6 no", "lm:12: .* above zero"),
        ("-0.6 no", "-0.6 Yes", "lm:12: 'Yes' is listed twice"),
        ("-0.25 Yes no", "-0.25 Yes", "lm:16: expected a log probability, 2 word"),
        ("-0.25 Yes no", "-0.25 Yes -0.1", "lm:16: '-0.1' is not among the 1-grams"),
        ("-0.25 Yes no", "-0.25 Yes no nan", "lm:16: expected a log10 value"),
        ("-0.25 Yes no", "-0.25 Yes no 1e99", "lm:16: expected a log10 value"),
        ("-0.25 Yes no", "-0.25 Yes no 0 0", "lm:16: expected a log probability"),
        ("-0.25 Yes no", "0.25 Yes no", "lm:16: .* above zero"),
        ("-0.25 Yes no", "-0.25 no </s>", "lm:17: 'no </s>' is listed twice"),
        ("</s>", "stop", "no sentence can end"),
    ],
)
def test_faults_are_located(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        model_of(tmp_path, ARPA.replace(old, new))


@pytest.mark.parametrize("batch", [1, 2, 3])
def test_batches_of_lines_change_nothing(tmp_path, monkeypatch, batch):
    digest = model_of(tmp_path).digest
    monkeypatch.setattr("asrstruct.lm.arpa._LINES_AT_ONCE", batch)
    assert model_of(tmp_path).digest == digest
    with pytest.raises(InputError, match="lm:17: 'what' is not among"):
        model_of(tmp_path, ARPA.replace("no </s>", "no what"))


def test_every_truncation_is_refused(tmp_path):
    for length in range(len(ARPA) - 1):
        with pytest.raises(InputError):
            model_of(tmp_path, ARPA[:length])


@pytest.mark.parametrize(
    ("name", "order", "size", "word", "history", "log10"),
    [
        ("an4/etc/an4.lm", 2, 104, "april", ("a",), -2.0253),
        ("formats/arpa/an4.lm", 2, 104, "zero", ("yes",), -2.0253),
        ("formats/arpa/turtle.lm", 3, 89, "</s>", ("you", "ready"), -0.3010),
        ("lm/en-20k-bigram.arpa.gz", 2, 20000, "ABACK", (), -5.9703),
    ],
)
def test_real_models(shared_data, name, order, size, word, history, log10):
    model = read_arpa(shared_data / name)
    assert (model.order, len(model.words)) == (order, size)
    assert model.log_prob(word, history) == pytest.approx(log10 * math.log(10))


def with_entries(tmp_path, unigrams, bigrams=()):
    unigrams, bigrams = ["-1\t<s>\t-0.3", "-1\t</s>", "-0.6\tone\t-0.2", *unigrams], [*bigrams]
    head = ["\ufeff\\data\\", f"ngram 1={len(unigrams)}", f"ngram 2={len(bigrams)}", "\\1-grams:"]
    lines = [*head, *unigrams, "\\2-grams:", *bigrams, "\\end\\"]
    (path := tmp_path / "lm.arpa").write_text("\n".join(lines), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "word", ["page\u00a012", "\u3000", "a\u2009", "\u200b", "a\x1fb", "\x85", "a\u2028b"]
)
def test_only_ascii_white_space_divides_words(tmp_path, word):
    model = read_arpa(with_entries(tmp_path, [f"-2\t{word}"], [f"-0.5\tone {word}"]))
    write_arpa(tmp_path / "again.arpa", model)
    for one in (model, read_arpa(tmp_path / "again.arpa")):
        assert one.words == ["one", word]
        assert one.log_prob(word, ["one"]) == pytest.approx(-0.5 * math.log(10))
        assert one.log_prob("one", [word]) == pytest.approx(-0.6 * math.log(10))


@pytest.mark.parametrize("twin", ["\ufeff\u00e9", "e\u0301", "\u00e9\u200b"])
def test_spellings_that_look_alike_are_merged(tmp_path, twin):
    unigrams = [f"-3\t{twin}\t-0.1", "-2\t\u00e9\t-0.4"]
    bigrams = [f"-0.1\tone {twin}", "-0.7\tone \u00e9", f"-0.9\t<s> {twin}"]
    model = read_arpa(path := with_entries(tmp_path, unigrams, bigrams))
    assert model.words == ["one", "\u00e9"]
    asked = [("\u00e9", []), ("\u00e9", ["one"]), ("\u00e9", ["<s>"]), ("one", ["\u00e9"])]
    found = [model.log_prob(*one) / math.log(10) for one in asked]
    assert found == pytest.approx([-2, -0.7, -0.9, -1.0])
    assert fuzz(path, read_arpa, rounds=60)["refused"]


def test_words_that_differ_in_more_than_case_stay_apart(tmp_path):
    model = read_arpa(with_entries(tmp_path, ["-2\tMaße", "-3\tmasse", "-4\tgroß"]))
    found = [model.log_prob(word) / math.log(10) for word in ("maße", "Masse", "GROSS")]
    assert found == pytest.approx([-2, -3, -4])
