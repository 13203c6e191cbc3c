"""Naming classes in saved files, without letting a file choose what code runs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from pydoc import ErrorDuringImport, locate
from typing import Any

from asrstruct.errors import InputError
from asrstruct.io.stored_names import PRESENT_NAMES, STORED_NAMES

_LIBRARY = re.compile(r"asrstruct\.(acoustic|frontend|heads|scorespace)(\.\w+)+")
_HOW_TO_TRUST = "pass --trust {0}, or trust=['{0}'] to Recognizer.load"
_trusted: ContextVar[frozenset[str]] = ContextVar("trusted", default=frozenset())


@contextmanager
def trusting(names: str | Iterable[str]) -> Iterator[None]:
    """Let the classes with these dotted names be imported and built. Only a user may name them."""
    token = _trusted.set(frozenset([names] if isinstance(names, str) else names))
    try:
        yield
    finally:
        _trusted.reset(token)


def import_trusted(name: str, role: str) -> object:
    if name not in _trusted.get():
        raise InputError(
            f"this model's {role} is {name}, which loading would import and run. If you trust "
            f"that code, {_HOW_TO_TRUST.format(name)}"
        )
    try:
        found = locate(name)
    except ErrorDuringImport as error:
        raise InputError(f"{role} {name}: {error}") from None
    if found is None:
        raise InputError(f"{role} {name} cannot be imported; is its folder in PYTHONPATH?")
    return found


def stored_name(kind: Any) -> str:
    """The name on disk of a class or a function."""
    name = f"{kind.__module__}.{kind.__qualname__}"
    return STORED_NAMES.get(name, name)


def class_name(value: object) -> str:
    return stored_name(type(value))


def find_class(name: str, base: type) -> Any:
    """The subclass of ``base`` with this name: ours, already imported, or trusted."""
    present = PRESENT_NAMES.get(name, name)
    module = present.rpartition(".")[0]
    if _LIBRARY.fullmatch(module):
        with suppress(ModuleNotFoundError):
            import_module(module)
    candidates: list = [base]
    for candidate in candidates:
        if f"{candidate.__module__}.{candidate.__qualname__}" == present:
            return candidate
        candidates += candidate.__subclasses__()
    unknown = f"{name} is not a known {base.__name__}"
    if name not in _trusted.get():
        raise InputError(f"{unknown}. If it is your own, {_HOW_TO_TRUST.format(name)}")
    found = import_trusted(name, base.__name__)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(unknown)
    return found
