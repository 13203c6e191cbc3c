import pickle

import pytest

from asrstruct.corpora.sources.english_lexicon import GuessingLexicon
from asrstruct.data.layouts.listing import Transcript
from asrstruct.data.unlisted_words import as_lexicon_text, pronounced
from asrstruct.data.validation import check_vocabulary
from asrstruct.text.lexicon import Lexicon, read_lexicon

ENTRIES = ["CAT K AE T", "BAT B AE T", "TAB T AE B", "CATS K AE T S", "THE DH AH"]


def lexicon_of(lines, kind=Lexicon):
    return kind([(word, way) for word, *way in map(str.split, lines)], "words.dic")


def said(*lines):
    return [Transcript("u", (*x.split(),), None, f"text:{n}") for n, x in enumerate(lines, 1)]


@pytest.mark.parametrize(
    ("word", "phones"),
    [
        ("bats", "B AE T S"),
        ("Bat's", "B AE T S"),
        ("bàts", "B AE T S"),
        ("the-cat", "DH AH K AE T"),
        ("42", "SPN"),
        ("cat-42", "SPN"),
        ("[cat]", "SPN"),
        ("кот", "SPN"),
        ("...", "SPN"),
    ],
)
def test_a_word_is_guessed_or_is_spoken_noise(word, phones):
    (own,) = pronounced(said(f"the {word} cat"), lexicon_of(ENTRIES))
    assert (own.word, " ".join(own.phones), own.is_noise) == (word, phones, phones == "SPN")


def test_the_lexicon_s_own_noise_phone_is_taken():
    (own,) = pronounced(said("42"), lexicon_of([*ENTRIES, "<UNK> spn"]))
    assert own.phones == ("spn",) and own.is_noise


def test_the_list_is_a_lexicon_with_the_commonest_word_first(tmp_path):
    text = as_lexicon_text(pronounced(said("42", "Bats bats"), lexicon_of(ENTRIES)))
    assert text.startswith("Bats B AE T S  # guessed, 2 in training, first at text:2\n")
    (tmp_path / "list").write_text(text)
    assert read_lexicon(tmp_path / "list").pronunciations("42") == [("SPN",)]


@pytest.mark.parametrize("kind", [Lexicon, GuessingLexicon])
def test_added_words_reach_other_processes_and_leave_the_original_alone(kind):
    lexicon = lexicon_of(ENTRIES, kind)
    whole = lexicon.with_words((w.word, w.phones) for w in pronounced(said("[x]"), lexicon))
    assert "[x]" not in lexicon and whole.pronunciations("[x]") == [("SPN",)]
    assert bool(whole.pronunciations("tabs")) == kind.guesses
    assert pickle.loads(pickle.dumps(whole)).pronunciations("[x]") == [("SPN",)]


def test_a_lexicon_of_very_many_phones_is_learned_from_too():
    syllables = [f"{chr(0x4E00 + n)} syllable{n}" for n in range(20000)]
    (own,) = pronounced(said("bats"), lexicon_of(ENTRIES + syllables))
    assert own.phones == ("B", "AE", "T", "S")


@pytest.mark.parametrize(
    ("entries", "text", "cause"),
    [
        (["K AE T cat", "B AE T bat"], "cat bat", "columns are in another order"),
        (ENTRIES, "cat, bat. the", "with 'CAT' for 'cat,'"),
        (ENTRIES, "кот спит", "in Latin script, and the transcripts in Cyrillic"),
        (ENTRIES, "the the the the der Hund bellt", "another language or task"),
    ],
)
def test_a_lexicon_that_lacks_most_words_is_refused_with_the_cause(entries, text, cause):
    check_vocabulary(said(text), lexicon_of(entries), problems := [])
    count, why = problems
    assert count.startswith("words.dic: lacks most") and "text:1" in count and cause in why


def test_many_rare_words_are_no_reason_to_refuse():
    check_vocabulary(said("the cat " * 10 + "a b c"), lexicon_of(ENTRIES), problems := [])
    assert problems == []
