"""One normaliser for text in any language."""

# ruff: noqa: RUF001
import random

import pytest

from asrstruct.data.layouts.listing import Transcript
from asrstruct.data.layouts.normalisation import as_meant
from asrstruct.text.case import Casing, caseless
from asrstruct.text.normalisation import is_prose, normalised, spoken_words, unpunctuated


def spoken(text):
    return "|".join(map(" ".join, normalised(line.split() for line in text.split("|"))))


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("İyi günler|çok iyi|Işık yandı|bu ışık", "iyi günler|çok iyi|ışık yandı|bu ışık"),
        ("İKİ ILIK SU", "iki ılık su"),
        ("I was In İzmir", "i was in izmir"),
        ("Die Maße, die Masse.|STRASSE|Straße", "die maße die masse|straße|straße"),
        ("GROẞ und MASSE, Masse, Maße", "groß und masse masse maße"),
        ("ΟΔΟΣ Οδός; ΝΟΜΟΣ", "οδός οδός νομος"),
        ("नमस्ते दुनिया। हाँ॥ठीक", "नमस्ते दुनिया हाँ ठीक"),
        ("他说：你好；再见。《书》好「吗」", "他说 你好 再见 书 好 吗"),
        ("مرحبا؟ كيف؛حالك۔ جـميل\u200f", "مرحبا كيف حالك جميل"),
        ("می\u200cخواهم", "می\u200cخواهم"),
        ("ሰላም፡ዓለም። ինչո՞ւ։", "ሰላም ዓለም ինչու"),
        ('"צה"ל" ג׳ירפה', "צה״ל ג׳ירפה"),
        ("¿Qué?¡Sí! ‹col·legi› ‚so‘", "qué sí col·legi so"),
        (">> Don´t ♪ sing ♪ 3.5%, wor-", "don't sing 3.5% wor-"),
        ("one [background noise], two", "one [background_noise] two"),
        ('<foreign language> "[ door slams ]"no', "<foreign_language> [door_slams] no"),
        ("a < b > c ++UM++. <UNK>", "a < b > c ++UM++ <UNK>"),
        ("ALL CAPITALS, [noise]", "ALL CAPITALS [noise]"),
    ],
)
def test_sentences_become_their_spoken_words(written, said):
    assert spoken(written) == said
    assert spoken(said) == said


def test_each_written_word_has_its_own_spoken_ones():
    written = ["Well—yes,", "[door", "slams]", "…", "Mr.", "no"]
    said = [["Well", "yes"], ["[door_slams]"], [], [], ["Mr."], ["no"]]
    assert unpunctuated(written, {"Mr."}) == said
    assert spoken_words("Işık yandı.") == ["ışık", "yandı"]


def test_random_text_gives_words_without_spaces():
    rng, letters = random.Random(0), "aIİıßẞSΣ []<>{}.,-'\"\u00a0\u200c\u0307।!+_1"
    for _ in range(1000):
        written = "".join(rng.choices(letters, k=12)).split(" ")
        assert len(unpunctuated(written)) == len(written)
        assert all(word.split() == [word] for word in normalised([written])[0])


@pytest.mark.parametrize(
    ("listed", "word", "matches"),
    [
        ("maße", "Masse", False),
        ("maße", "MASSE", True),
        ("MASSE", "maße", True),
        ("masse", "MAẞE", False),
        ("i\u0307yi", "İYİ", True),  # as models of an earlier release hold it
        ("ILIK İKİ", "ılık", True),
        ("ILIK İKİ", "ilik", False),
        ("iki ılık", "IKI", True),
        ("οδός", "ΟΔΟΣ", True),
        ("οδός", "οδος", False),
        ("été", "ETE", False),
    ],
)
def test_words_match_as_their_language_has_it(listed, word, matches):
    casing = Casing(listed.split())
    assert (casing.listed(word) == casing.key(listed.split()[0])) == matches


def test_folding_keeps_letters_apart():
    assert [*map(caseless, ["Maße", "GROẞ", "İki", "ΟΔΟΣ"])] == ["maße", "groß", "iki", "οδοσ"]


def test_words_that_are_meant_as_written_are_not_prose():
    assert not is_prose(["'em a. b. ,comma \"close-quote h# <unk> mr. smith", "über 3,5"])
    assert all(is_prose([line]) for line in ["yes, no", "The end.", "好。", "[a cough]", "it ?"])


def test_a_kaldi_folder_loses_only_turkish_capitals():
    def meant(*words):
        return as_meant([Transcript(words=words, **fields)])[0].words

    fields = {"id": "a", "origin": "text:1", "speaker": "a"}
    assert meant("ILIK", "İKİ.") == ("ılık", "iki.")
    assert meant("I", "Said.") == ("I", "Said.")
