import pytest
from fuzzing import fuzz

from asrstruct.errors import InputError
from asrstruct.text.lexicon import read_lexicon
from asrstruct.text.word_list import read_word_list

FORMS = {
    "kaldi": "Read R IY D\nread R EH D\nREAD R IY D\nA AH\n",
    "lexiconp": "Read 1 R IY D\nRead 0.5 R EH D\nA\t1e-2\tAH\n",
    "silence probabilities": "Read 1.0 0.2 1.1 0.9 R IY D\nRead R EH D\nA 1.0 0.1 1.0 1.0 AH\n",
    "sphinx": "## words\nRead   R IY D\nRead(2)  R EH D\nA AH\n",
    "cmudict": ";;; # notice\nRead  R IY D\nRead(1)  R EH D # past tense\nA  AH\n",
}


def lexicon_of(tmp_path, text, problems=None):
    (tmp_path / "lexicon").write_text(text, encoding="utf-8")
    return read_lexicon(tmp_path / "lexicon", problems)


@pytest.mark.parametrize("form", FORMS)
def test_all_forms_give_the_same_lexicon(tmp_path, form):
    lexicon = lexicon_of(tmp_path, FORMS[form])
    assert lexicon.words == ["Read", "A"]
    assert lexicon.pronunciations("rEAD") == [("R", "IY", "D"), ("R", "EH", "D")]
    assert lexicon.pronunciations("a") == [("AH",)]
    assert "READ" in lexicon
    assert "reed" not in lexicon
    assert lexicon.pronunciations("reed") == []


def test_punctuation_words_are_not_comments(tmp_path):
    lexicon = lexicon_of(tmp_path, "#HASH HH AE SH\n;SEMI S EH M IY\n(PAREN P ER EH N\n")
    assert lexicon.words == ["#HASH", ";SEMI", "(PAREN"]


def test_digits_as_phones_are_not_probabilities(tmp_path):
    assert lexicon_of(tmp_path, "a 1 7\nb 2\n").pronunciations("a") == [("1", "7")]
    assert lexicon_of(tmp_path, "a 1.0 1 7\n").pronunciations("a") == [("1", "7")]


def test_problems_are_collected_or_raised_together(tmp_path):
    text, problems = "a\nb B IY\nc 1.0\n", []
    assert lexicon_of(tmp_path, text, problems).words == ["b"]
    assert len(problems) == 2
    assert "lexicon:1: 'a' has no phones" in problems[0]
    assert "lexicon:3: 'c' has no phones" in problems[1]
    with pytest.raises(InputError) as caught:
        lexicon_of(tmp_path, text)
    assert caught.value.problems == problems
    with pytest.raises(InputError, match="no words"):
        lexicon_of(tmp_path, ";;; only a comment\n")


def test_an4_dictionary(shared_data):
    lexicon = read_lexicon(shared_data / "an4/etc/an4.dic")
    assert lexicon.pronunciations("and") == [("AE", "N", "D"), ("AH", "N", "D")]
    assert not any("(" in word for word in lexicon.words)


@pytest.mark.parametrize("separator", ";,\t")
def test_a_lexicon_from_a_spreadsheet(tmp_path, separator):
    text = "My words;\nWord;Pronunciation\nread;R IY D\n;\na;AH\n".replace(";", separator)
    lexicon = lexicon_of(tmp_path, text)
    assert (lexicon.words, lexicon.pronunciations("read")) == (["read", "a"], [("R", "IY", "D")])
    assert read_word_list(tmp_path / "lexicon") == ["read", "a"]


@pytest.mark.parametrize(
    ("text", "entries"),
    [
        ("heure\t9 R|neuf\tn 9 f|europe\t2 R O p", "heure=9 R|neuf=n 9 f|europe=2 R O p"),
        ("heure 9 R|eux 2|oui w i", "heure=9 R|eux=2|oui=w i"),
        ("heure 9 R|europe 2 R O p", "heure=9 R|europe=2 R O p"),
        ("heure 1.0 9 R|eux 1 2|y 0.5 1 j", "heure=9 R|eux=2|y=1 j"),
        ("heure 1 9 R|oui 1 w i", "heure=9 R|oui=w i"),
        ("ty t 1|y 1 g|yy 1", "ty=t 1|y=1 g|yy=1"),
        ("a 1 12 7|b 1.0 3 4", "a=12 7|b=3 4"),
        ("a 0.99 0.2 1.0 1 2 R|b 1 0.1 1 1 b i", "a=2 R|b=b i"),
        ("a\t0.99\t0.2\t1.0\t1.0\t9 R|b\tb i|c\t1\ts i|eux\t2", "a=9 R|b=b i|c=s i|eux=2"),
        ("ice\taI s|ice cream\taI s k r i m", "ice=aI s"),
        ("ice;aI s|ice cream;aI s k r i m|a;@", "ice=aI s|a=@"),
        ("route\tr u t|route 66\tr u t s I k s|a\t@", "route=r u t|a=@"),
        ('Words||"a"\t"0.5"\t"9 R"|"b"\t"1"\t"""b i"', 'a=9 R|b="b i'),
        ("a 1.0\t@ b|b 0.5\tb i", "a=@ b|b=b i"),
        ("A [a] 0.5 ax sp|B b iy|NY [New York] n y", "A=ax sp|B=b iy|NY=n y"),
        ("<s> [] sil|!ENTER []|\\'EM [] m|F\\303\\234R f y", "<s>=sil|'EM=m|FÜR=f y"),
        ('"\'EM" ah m|"QUOTE k w|"END-QUOTE" eh n', "'EM=ah m|\"QUOTE=k w|END-QUOTE=eh n"),
        ("[noise] [NSN]|red r\\ E d|hi [h aI]", "[noise]=[NSN]|red=r\\ E d|hi=h aI"),
        ("Maße m a: s|Masse m a s", "Maße=m a: s|Masse=m a s"),
    ],
)
def test_the_whole_file_decides_the_layout(tmp_path, text, entries):
    (path := tmp_path / "lexicon").write_text(text.replace("|", "\n"), encoding="utf-8")
    lexicon = read_lexicon(path)
    found = (
        f"{w}={' '.join(phones)}" for w in lexicon.words for phones in lexicon.pronunciations(w)
    )
    assert "|".join(found) == entries


def test_damaged_lexicons_of_every_layout(tmp_path):
    (path := tmp_path / "lexicon").write_text(
        'a\t0.9\t0.2\t1.0\t1\t9 R\nice cream\taI s\n\\\'em\t[them] 1 m\n"b c" [] b\nf\\374r\tf 1\n'
    )
    assert read_lexicon(path).pronunciations("Ice Cream") == [("aI", "s")]
    assert fuzz(path, read_lexicon)["read"]
