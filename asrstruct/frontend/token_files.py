"""A CTC model's tokens on disk: as other toolkits list them, and in a model folder."""

from __future__ import annotations

import base64
import json
import re
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.atomic import write_text
from asrstruct.io.json_file import read_json, require_version
from asrstruct.io.schema import checked
from asrstruct.io.text import read_lines
from asrstruct.text.ctc_tokens import CtcTokens, load_tokenizer

_FILE, _VERSION = "ctc-tokens.json", 1
_BLANKS = ("<blk>", "<blank>", "<ctc_blank>", "<b>", "<pad>", "[pad]", "<eps>")
_DELIMITERS = ("|", "<space>", " ")
_FOR_GRAPHS = re.compile(r"#\d+")


def _by_number(pairs: list[tuple[object, object]], path: Path) -> list[str]:
    names = {number: str(name) for name, number in pairs if isinstance(number, int)}
    if (gap := min({*range(len(pairs))} - {*names}, default=None)) is not None:
        raise InputError(f"{path}: no token has the number {gap}; they must count from 0")
    return [names[number] for number in range(len(pairs))]


def read_token_list(path: Path) -> list[str]:
    """The name of each output, from a JSON list or object, or from lines.

    A line holds a token and perhaps its number, or its score as in SentencePiece's ``.vocab``. A
    line with no token stands for the space. Symbols such as ``#0`` at the end are no outputs.
    """
    lines = dict(read_lines(path))
    if path.suffix.lower() == ".json":
        try:
            listed = json.loads("\n".join(lines.values()))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: not JSON ({error})") from None
        names = _by_number([*listed.items()], path) if isinstance(listed, dict) else listed
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InputError(f"{path}: expected a list of tokens, or an object of their numbers")
    else:
        rows = [lines.get(number + 1, "").split() for number in range(max(lines, default=0))]
        if wide := [number for number, row in enumerate(rows, 1) if len(row) > 2]:
            raise InputError(f"{path}:{wide[0]}: expected a token, and at most a number after it")
        filled = [row for row in rows if row]
        is_numbered = (
            all(row[-1].isdecimal() for row in filled) and len({r[-1] for r in filled}) > 1
        )
        if is_numbered and any(len(row) == 2 for row in filled):
            names = _by_number([("".join(row[:-1]) or " ", int(row[-1])) for row in filled], path)
        else:
            names = [row[0] if row else " " for row in rows]
    while names and _FOR_GRAPHS.fullmatch(names[-1]):
        names.pop()
    if len(names) < 2:
        raise InputError(f"{path}: lists fewer than two tokens")
    return names


def _stored_tokenizer(path: Path) -> str:
    try:
        data = path.read_bytes()
        stored = (data.strip() if data.lstrip()[:1] == b"{" else base64.b64encode(data)).decode()
        load_tokenizer(stored)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', error)}") from None
    return stored


def listed_tokens(
    path: Path, width: int, blank: int | None, units: str | None, tokenizer: Path | None
) -> CtcTokens:
    """The tokens of emissions that are ``width`` wide.

    A list that names no blank and is one short gets it at ``blank``, by default last as in NeMo.
    """
    names = read_token_list(path)
    lower = [name.lower() for name in names]
    named = next((lower.index(name) for name in _BLANKS if name in lower), None)
    # A tokenizer's own padding is no blank where the model has an output more.
    is_short = width == len(names) + 1 and (named is None or "pad" in lower[named])
    count = len(names) + is_short
    if blank is None and (blank := -1 if is_short else named) is None:
        raise InputError(f"{path}: no token is named as a blank is; give its number as blank")
    if not -count <= blank < count:
        raise InputError(f"{path}: the blank cannot be number {blank} of {count} outputs")
    if is_short:
        names.insert(blank % count, "<blk>")
    delimiter = next((names.index(name) for name in _DELIMITERS if name in names), None)
    stored = "" if tokenizer is None else _stored_tokenizer(tokenizer)
    return CtcTokens.of(names, blank % count, delimiter, units, stored)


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
