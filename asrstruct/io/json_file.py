"""The JSON files of run and model folders, and their format versions."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from asrstruct.errors import InputError
from asrstruct.io import limits
from asrstruct.io.text import read_lines


def _is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(limits.NESTING + 1):
        inner = (x.values() if isinstance(x, dict) else x for x in level)
        level = [x for items in inner for x in items if isinstance(x, list | dict)]
    return bool(level)


def read_json(path: Path) -> dict[str, Any]:
    """A file that holds one JSON object."""
    lines = [*read_lines(path)]
    try:
        content = json.loads("\n".join(line for _, line in lines))
        is_too_deep = _is_too_deep([content])
    except json.JSONDecodeError as error:
        line = lines[error.lineno - 1][0] if lines else 1
        raise InputError(f"{path}:{line}: damaged: not JSON ({error.msg})") from None
    except ValueError:
        raise InputError(f"{path}: damaged: a number has too many digits") from None
    except RecursionError:
        is_too_deep = True
    if is_too_deep:
        raise InputError(f"{path}: JSON is nested deeper than the limit of {limits.NESTING}")
    if not isinstance(content, dict):
        raise InputError(f"{path}: damaged: not a JSON object")
    return content


def require_version(path: Path, content: Mapping[str, Any], newest: int) -> None:
    if content.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{path}: format version {content.get('version')}, but this release reads up to "
            f"{newest}; upgrade asrstruct"
        )
