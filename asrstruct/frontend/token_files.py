"""A CTC model's tokens on disk."""

from __future__ import annotations

import json
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.atomic import write_text
from asrstruct.io.json_file import read_json, require_version
from asrstruct.io.schema import checked
from asrstruct.text.ctc_tokens import CtcTokens

_FILE, _VERSION = "ctc-tokens.json", 1


def save_tokens(folder: Path, tokens: CtcTokens | None) -> None:
    if tokens is not None:
        write_text(folder / _FILE, json.dumps({"version": _VERSION, **tokens.described()}))


def open_tokens(folder: Path, outputs: int) -> CtcTokens | None:
    """What ``save_tokens`` wrote. Early models have none."""
    if not (path := folder / _FILE).exists():
        return None
    require_version(path, saved := read_json(path), _VERSION)
    try:
        tokens = checked(CtcTokens, {key: saved[key] for key in saved if key != "version"})
    except (TypeError, InputError) as error:
        raise InputError(f"{path}: damaged: {error}") from None
    if len(tokens.tokens) != outputs:
        raise InputError(f"{path}: damaged: the model has {outputs} outputs")
    return tokens
