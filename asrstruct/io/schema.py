"""Dataclasses from JSON objects, whose values are held to the types of the fields."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

_Record = TypeVar("_Record")
_LARGEST_INTEGER = 2**31 - 1


def fits(value: Any, hint: Any) -> bool:
    """Numbers, strings, lists, dictionaries and unions are checked. Other types pass."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin is UnionType:
        return any(fits(value, part) for part in parts)
    if origin is list:
        return isinstance(value, list) and all(fits(one, parts[0]) for one in value)
    if origin is dict:
        return isinstance(value, dict) and all(fits(one, parts[1]) for one in value.values())
    if hint is float and type(value) is float:
        return not math.isnan(value)
    if hint in (int, float):
        return type(value) is int and abs(value) <= _LARGEST_INTEGER
    return type(value) is hint if hint in (str, bool, type(None)) else True


def check_fields(kind: type, fields: Mapping[str, Any]) -> None:
    """A value that is not of its field's type raises ``TypeError``."""
    hints = get_type_hints(kind)
    for name, value in fields.items():
        if not fits(value, hints.get(name)):
            raise TypeError(f"{name} cannot be {value!r:.60}")


def checked(kind: type[_Record], fields: Mapping[str, Any]) -> _Record:
    """``kind(**fields)``, after ``check_fields``."""
    check_fields(kind, fields)
    return kind(**fields)
