"""Naming classes in saved files, without letting a file choose what code runs."""

from __future__ import annotations

import re
from contextlib import suppress
from importlib import import_module
from typing import Any

from asrstruct.errors import InputError

_LIBRARY = re.compile(r"asrstruct\.(acoustic|data|heads|scorespace)\.\w+")


def class_name(value: object) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"


def find_class(name: str, base: type) -> Any:
    """The subclass of ``base`` with this name: from our library, or already imported."""
    module = name.rpartition(".")[0]
    if _LIBRARY.fullmatch(module):
        with suppress(ModuleNotFoundError):
            import_module(module)
    candidates: list = [base]
    for candidate in candidates:
        if f"{candidate.__module__}.{candidate.__qualname__}" == name:
            return candidate
        candidates += candidate.__subclasses__()
    raise InputError(f"{name} is not a known {base.__name__}; if it is your own, import it first")
