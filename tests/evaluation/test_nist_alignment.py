import random

import pytest

from asrstruct.errors import InputError
from asrstruct.evaluation import edit_search
from asrstruct.evaluation.nist_alignment import Network, Step, align, align_plainly
from asrstruct.evaluation.word_errors import ErrorCounts, count_errors


def test_steps_and_options():
    networks = Network("(um) th- { A / b }"), Network("the a x")
    assert align(*networks).steps == (
        Step("(um)", None, True),
        Step("th-", "the", True),
        Step("A", "a", True),
        Step(None, "x", False),
    )
    strict = align(*networks, optional_words=False, fragments=False, case_sensitive=True)
    assert strict.counts == ErrorCounts(3, sub=3)


def test_a_plain_alignment_has_the_counts_of_a_run():
    draw = random.Random(0)
    for _ in range(500):
        said, heard = (draw.choices("a{@", k=draw.randrange(9)) for _ in range(2))
        found = align_plainly(said, heard)
        assert found[:3] == (count_errors(said, heard), tuple(said), tuple(heard))


def test_the_compiled_search_equals_the_interpreted_one(monkeypatch):
    draw = random.Random(0)
    parts = ["a", "b", "ab", "(a)", "a-", "-b", "{ a / @ }", "{ b a / { ab / b } a }"]
    texts = [[Network(" ".join(draw.choices(parts, k=n % 12))) for _ in "rh"] for n in range(100)]
    monkeypatch.setattr(edit_search, "_WORTH_COMPILING", float("inf"))
    interpreted = [align(*pair) for pair in texts]
    monkeypatch.setattr(edit_search, "_WORTH_COMPILING", -1)
    assert [align(*pair) for pair in texts] == interpreted


def test_nesting_has_a_limit():
    assert Network("{ " * 100 + "a" + " / b }" * 100).plain == ("a",)
    with pytest.raises(InputError, match="deeper than the limit of 100"):
        Network("{ " * 101 + "a" + " }" * 101)
