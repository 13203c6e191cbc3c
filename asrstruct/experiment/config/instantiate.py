"""Building objects from sections of the configuration, with each value held to its type."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import partial
from pathlib import Path
from pydoc import ErrorDuringImport, locate
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from asrstruct.errors import InputError, did_you_mean
from asrstruct.io.stored_names import PRESENT_NAMES

_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    list: "a list",
    dict: "a section",
    type(None): "null",
}


def checked(key: str, kind: Any, value: Any) -> Any:
    """``value`` as ``kind``: a plain type, a dataclass, or a union. Other types pass unchecked."""
    options = get_args(kind) if isinstance(kind, UnionType) else (kind,)
    for option in options:
        if get_origin(option) is list and isinstance(value, list):
            return [checked(key, get_args(option)[0], item) for item in value]
        if is_dataclass(option) and isinstance(value, Mapping):
            return _bind(key, option, value, complete=True)()
    options = tuple(get_origin(o) if get_origin(o) in (list, dict) else o for o in options)
    if float in options and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if Path in options and type(value) in (int, float):
        return str(value)
    if type(value) in options and type(value) is not float:
        return value
    if not all(option in _NAMES or option is Path or is_dataclass(option) for option in options):
        return value
    expected = dict.fromkeys(_NAMES.get(o, "text" if o is Path else "a section") for o in options)
    raise InputError(f"{key} must be {' or '.join(expected)}, not {value!r}")


def _bind(key: str, target: Any, settings: Mapping[str, Any], complete: bool) -> partial:
    parameters = inspect.signature(target).parameters
    is_plain_class = isinstance(target, type) and not is_dataclass(target)
    hints = get_type_hints(target.__init__ if is_plain_class else target)
    for name in settings:
        if name not in parameters:
            raise InputError(
                f"{key}.{name}: there is no such setting{did_you_mean(name, parameters)}"
            )
    for name, parameter in parameters.items():
        if complete and name not in settings and parameter.default is parameter.empty:
            raise InputError(f"{key}.{name}: a value is needed")
    values = {name: checked(f"{key}.{name}", hints.get(name), v) for name, v in settings.items()}
    return partial(target, **values)


def bound(key: str, section: Mapping[str, Any], complete: bool = False) -> partial:
    """The section's ``_target_`` with its settings; ``complete`` requires all its arguments."""
    settings = dict(section)
    name = settings.pop("_target_", None)
    try:
        target = locate(PRESENT_NAMES.get(str(name), str(name)))
    except ErrorDuringImport as error:
        raise InputError(f"{key}._target_: {error}") from None
    if not callable(target):
        raise InputError(f"{key}._target_: cannot import {name}; is its folder in PYTHONPATH?")
    return _bind(key, target, settings, complete)
