"""A digest of the code behind a user's own class, so that editing it changes a cache's keys."""

from __future__ import annotations

import ast
import hashlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import CodeType
from typing import Any

_MOST_FILES = 200  # of an installed library, whose imports may reach thousands


def code_digests(*kinds: Any) -> list[str]:
    """One for each of these classes or functions that is not asrstruct's own."""
    named: list[Any] = [kind if hasattr(kind, "__qualname__") else type(kind) for kind in kinds]
    return [_digest(kind) for kind in named if _package(kind.__module__) != "asrstruct"]


def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_installed(file: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _files_of(module: str) -> Iterator[tuple[str, Path]]:
    """The source files of a module and of the packages above it. Nothing is imported."""
    name, *parts = module.split(".")
    try:
        spec = find_spec(name)
    except (ImportError, ValueError):  # as for a script, which is run and not imported
        spec = None
    origin = spec.origin if spec else getattr(sys.modules.get(name), "__file__", None)
    if origin and origin.endswith(".py") and Path(origin).is_file():
        yield name, Path(origin)
    folders = [*map(Path, (spec and spec.submodule_search_locations) or ())]
    for part in parts:
        name, folders = f"{name}.{part}", [folder / part for folder in folders]
        files = (x for one in folders for x in (one / "__init__.py", one.with_suffix(".py")))
        yield from ((name, file) for file in files if file.is_file())


def _imports(tree: ast.AST, module: str, file: Path) -> Iterator[str]:
    """Every name that may be a module which this one imports, even inside a function."""
    above = module.split(".") + ["__init__"] * (file.stem == "__init__")
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = above[: -node.level] if node.level else []
            for alias in node.names:
                yield ".".join(filter(None, [*start, node.module, alias.name]))


def _sources(module: str) -> dict[str, str]:
    """The syntax of a module, and of those that it imports from its package or from no library."""
    found, wanted, installed = dict[str, str](), [module], 0
    for one in wanted:
        if _package(one) in {"asrstruct", *sys.stdlib_module_names} - {_package(module)}:
            continue
        for name, file in [*_files_of(one)][::-1]:
            if name in found:
                continue
            if _is_installed(file):
                if _package(name) != _package(module) or installed >= _MOST_FILES:
                    continue
                installed += 1
            with suppress(OSError, SyntaxError, ValueError):
                tree = ast.parse(file.read_bytes())
                found[name] = ast.dump(tree)
                wanted += _imports(tree, name, file)
    return found


def _compiled(code: CodeType) -> list[object]:
    values = (sorted(map(repr, x)) if isinstance(x, frozenset) else x for x in code.co_consts)
    constants = [_compiled(x) if isinstance(x, CodeType) else x for x in values]
    return [code.co_code, code.co_names, constants]


@cache
def _digest(kind: Any) -> str:
    """Kept for as long as the class is, since the code that runs is that which was imported.

    A class with no file, as in a notebook, is known by its compiled methods.
    """
    parts: list[object] = [*sorted(_sources(kind.__module__).items())]
    if not parts:
        bases = [
            base for base in getattr(kind, "__mro__", ()) if base.__module__ == kind.__module__
        ]
        members = [kind, *(member for base in bases for member in vars(base).values())]
        functions = (getattr(x, "fget", getattr(x, "__func__", x)) for x in members)
        parts = [_compiled(one.__code__) for one in functions if inspect.isfunction(one)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
