"""Building objects from sections of the configuration, with each value held to its type."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial
from pydoc import ErrorDuringImport, locate
from typing import Any

from asrstruct.errors import InputError
from asrstruct.io.schema import bind
from asrstruct.io.schema import converted as checked  # noqa: F401
from asrstruct.io.stored_names import PRESENT_NAMES
from asrstruct.io.user_code import code_digests

CTC_OPTIONS = ("pretrained", "emissions")


def bound(
    key: str, section: Mapping[str, Any], complete: bool = False, is_cached: bool = True
) -> partial:
    """The section's ``_target_`` with its settings; ``complete`` requires all its arguments.

    The code of a target whose work ``is_cached`` is noted now, before it can be edited in mid-run.
    """
    settings = dict(section)
    name = settings.pop("_target_", None)
    try:
        target = locate(PRESENT_NAMES.get(str(name), str(name)))
    except ErrorDuringImport as error:
        raise InputError(f"{key}._target_: {error}") from None
    if not callable(target):
        raise InputError(f"{key}._target_: cannot import {name}; is its folder in PYTHONPATH?")
    if is_cached:
        code_digests(target)
    return bind(key, target, settings, complete)


def corpus_reader(config: Mapping[str, Any]) -> partial:
    """A CTC model that runs alone spells words itself, so its lexicon need list only a few."""
    reader, models = bound("corpus", config["corpus"]), config["acoustic"].items()
    chosen = {name for name, keys in models if isinstance(keys, Mapping) and "_target_" in keys}
    can_be_partial = "partial_lexicon" in inspect.signature(reader).parameters
    return (
        partial(reader, partial_lexicon=True)
        if can_be_partial and chosen <= {*CTC_OPTIONS}
        else reader
    )
