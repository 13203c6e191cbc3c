"""Holding JSON and settings to their types. A type that is not known here passes unchecked."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from functools import partial, reduce
from pathlib import Path
from types import GenericAlias, NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints

from msgspec import Meta, ValidationError, convert

from asrstruct.errors import InputError, did_you_mean

_Record = TypeVar("_Record")
_Int32 = Annotated[int, Meta(gt=-(2**31), lt=2**31)]
_Int64 = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
_NotNan = Annotated[float, Meta(le=math.nextafter(math.inf, 0))]  # msgspec's bounds must be finite
Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Number = _Int64 | float
_SAVED: dict = {int: _Int32, float: _Int32 | _NotNan, str: str, bool: bool, NoneType: NoneType}
_NAMES: dict[Any, str] = {bool: "true or false", int: "a whole number", float: "a number"}
_NAMES |= {str: "text", Path: "text", list: "a list", dict: "a section", NoneType: "null"}
_JSON_NAMES = _NAMES | {Count: "a count", _Int64: "a number", dict: "an object"}


def _is_valid(value: Any, kind: Any) -> bool:
    try:
        convert(value, kind)
    except TypeError:  # a type that msgspec does not know, such as a union of two kinds of list
        return True
    except (ValidationError, UnicodeError):
        return False
    return True


def misfits(value: Any, kind: Any, key: str = "") -> Iterator[str]:
    """Where JSON is not of a msgspec type, with the keys that msgspec's messages leave out."""
    options = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    if _is_valid(value, kind) or (_NotNan in options and value == math.inf):
        return
    kind = next((option for option in options if get_origin(option) is type(value)), options[0])
    origin, parts = get_origin(kind), get_args(kind)
    expected = _JSON_NAMES.get(kind) or _JSON_NAMES.get(origin, "an object")
    if origin is list and isinstance(value, list):
        for number, item in enumerate(value):
            yield from misfits(item, parts[0], f"{key}[{number}]")
    elif (origin is dict or hasattr(kind, "__required_keys__")) and isinstance(value, dict):
        kinds = dict.fromkeys(value, parts[1]) if parts else kind.__annotations__
        for name, hint in kinds.items():  # an absent key counts as null
            yield from misfits(value.get(name), hint, f"{key}.{name}".lstrip("."))
    else:
        yield f"{key} is {'missing' if value is None else f'not {expected}'}"


def _saved(hint: Any) -> Any:
    origin, parts = get_origin(hint), map(_saved, get_args(hint))
    if origin in (list, dict) and get_args(hint):
        return GenericAlias(origin, next(parts) if origin is list else (Any, [*parts][1]))
    return reduce(lambda a, b: a | b, parts) if origin is UnionType else _SAVED.get(hint, Any)


def fits(value: Any, hint: Any) -> bool:
    """For a saved model, in which integers have 32 bits and no number is NaN."""
    return not any(misfits(value, _saved(hint)))


def checked(kind: type[_Record], fields: Mapping[str, Any]) -> _Record:
    """``kind(**fields)``, unconverted. A value that does not fit its field raises ``TypeError``."""
    hints = get_type_hints(kind)
    for name, value in fields.items():
        if not fits(value, hints.get(name)):
            raise TypeError(f"{name} cannot be {value!r:.60}")
    return kind(**fields)


def converted(key: str, kind: Any, value: Any) -> Any:
    """A setting as ``kind``: a plain type, a list, a dataclass, or a union of these."""
    options = get_args(kind) if isinstance(kind, UnionType) else (kind,)
    for option in options:
        if get_origin(option) is list and isinstance(value, list):
            return [converted(key, get_args(option)[0], item) for item in value]
        if is_dataclass(option) and isinstance(value, Mapping):
            return bind(key, option, value, complete=True)()
    options = tuple(get_origin(o) if get_origin(o) in (list, dict) else o for o in options)
    if float in options and _is_valid(value, float) and math.isfinite(value):
        return float(value)
    if Path in options and _is_valid(value, int | float):
        return str(value)
    names = dict.fromkeys(_NAMES.get(dict if is_dataclass(o) else o, "") for o in options)
    if "" in names or (type(value) in options and type(value) is not float):
        return value
    raise InputError(f"{key} must be {' or '.join(names)}, not {value!r}")


def bind(key: str, target: Any, settings: Mapping[str, Any], complete: bool) -> partial:
    """``target`` with its settings converted; ``complete`` requires all its arguments."""
    parameters = inspect.signature(target).parameters
    is_plain_class = isinstance(target, type) and not is_dataclass(target)
    hints = get_type_hints(target.__init__ if is_plain_class else target)
    for name in settings:
        if name not in parameters:
            hint = did_you_mean(name, parameters)
            raise InputError(f"{key}.{name}: there is no such setting{hint}")
    for name, parameter in parameters.items():
        if complete and name not in settings and parameter.default is parameter.empty:
            raise InputError(f"{key}.{name}: a value is needed")
    values = {name: converted(f"{key}.{name}", hints.get(name), v) for name, v in settings.items()}
    return partial(target, **values)
