"""The checker of saved JSON and of settings."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypedDict

import pytest

from asrstruct.errors import InputError
from asrstruct.io.schema import Count, Number, bind, checked, converted, fits, misfits


@dataclass
class Search:
    beam: float
    shift: int = 0


class Network:
    def __init__(self, search: Search | None, speeds: list[float], note=None):
        self.settings = search, speeds, note


class Totals(TypedDict):
    words: Count
    rates: list[Number] | None


@pytest.mark.parametrize(
    ("hint", "good", "bad"),
    [
        (int, [0, 2**31 - 1, 1 - 2**31], [True, 1.0, "1", None, 2**31]),
        (float, [1, 0.5, math.inf, -math.inf], [True, math.nan, 2**31, "1"]),
        (bool | None, [True, None], [0, "true"]),
        (list[list[float]] | None, [None, [[math.inf, -math.inf, 1]]], [[[math.nan]], [1], {}]),
        (dict[str, list[str]], [{}, {"a": ["b"]}], [{"a": [1]}, {"a": None}, []]),
        (list[list[int] | list[str]], [[[1], ["a"]]], []),
        (list[Search | None], [[1, {}, None]], [1]),
        (Totals, [1, {}], []),
        (Literal["a"], ["b"], []),
        (Callable[[int], int], [None], []),
    ],
)
def test_saved_values(hint, good, bad):
    assert [value for value in (*good, *bad) if fits(value, hint)] == good


def test_a_saved_record_is_not_converted():
    assert repr(checked(Search, {"beam": 3})) == "Search(beam=3, shift=0)"
    with pytest.raises(TypeError, match="shift cannot be '4'"):
        checked(Search, {"beam": 3, "shift": "4"})


@pytest.mark.parametrize(
    ("value", "problems"),
    [
        ({"a": {"words": 1, "other": 0}, "b": {"words": 0, "rates": [1, math.nan]}}, []),
        ({"a": {"\ud800": 0}, "b": 3}, ["a.words is missing", "b is not an object"]),
        ({"a": {"words": -1, "rates": 1}}, ["a.words is not a count", "a.rates is not a list"]),
        ({"a": {"words": 1, "rates": [0, True]}}, ["a.rates[1] is not a number"]),
        ({"a": {"words": 1, "rates": [10**30]}}, ["a.rates[0] is not a number"]),
    ],
)
def test_misfits_are_named_by_their_keys(value, problems):
    assert [*misfits(value, dict[str, Totals])] == problems


@pytest.mark.parametrize(
    ("kind", "value", "result"),
    [
        (float, 1, 1.0),
        (int | float, 1, 1.0),
        (int, 10**30, 10**30),
        (str | Path, 2024, "2024"),
        (list[float] | None, [1, 0.5], [1.0, 0.5]),
        (dict[str, float], {"a": 1}, {"a": 1}),
        (Search | None, {"beam": 3}, Search(3.0)),
        (int | Network, "a", "a"),
        (None, math.nan, math.nan),
    ],
)
def test_settings_are_converted(kind, value, result):
    assert repr(converted("key", kind, value)) == repr(result)


@pytest.mark.parametrize(
    ("kind", "value", "message"),
    [
        (int, True, "key must be a whole number, not True"),
        (float, True, "key must be a number, not True"),
        (float | None, math.inf, "key must be a number or null, not inf"),
        (float, 10**400, "key must be a number, not 1000"),
        (list[float], [math.nan], "key must be a number, not nan"),
        (str | Path, [], "key must be text, not []"),
        (Search, 3, "key must be a section, not 3"),
        (Search, {}, "key.beam: a value is needed"),
        (Search, {"bean": 1}, "key.bean: there is no such setting; did you mean beam?"),
    ],
    ids=range(9),
)
def test_settings_are_refused(kind, value, message):
    with pytest.raises(InputError, match=re.escape(message)):
        converted("key", kind, value)


def test_a_plain_class_takes_its_other_arguments_later():
    build = bind("key", Network, {"speeds": [1], "note": 2}, complete=False)
    assert repr(build(None).settings) == "(None, [1.0], 2)"
