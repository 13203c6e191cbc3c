import pytest

from asrstruct.acoustic.hmm.pronunciations import graphemes


@pytest.mark.parametrize(
    ("word", "letters"),
    [
        ("Don't", "dont"),
        ("CAFE\u0301", "caf\xe9"),
        ("ΦΩΣ", "φωσ"),
        ("한", "\u1112\u1161\u11ab"),
        ("می\u200cشود", "میشود"),
        ("?", "?"),
    ],
)
def test_graphemes(word, letters):
    assert graphemes(word) == tuple(letters)
