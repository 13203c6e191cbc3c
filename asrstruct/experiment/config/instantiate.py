"""Building objects from sections of the configuration, with each value held to its type."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pydoc import ErrorDuringImport, locate
from typing import Any

from asrstruct.errors import InputError
from asrstruct.io.schema import bind
from asrstruct.io.schema import converted as checked  # noqa: F401
from asrstruct.io.stored_names import PRESENT_NAMES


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
    return bind(key, target, settings, complete)
