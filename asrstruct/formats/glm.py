"""NIST's global mapping files, whose rules rewrite references and hypotheses before scoring."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError
from asrstruct.formats.text import read_lines

_STRING = r"\s*(\[[^]]*\]|.*?)\s*"
_CONTEXT = re.compile(rf"{_STRING}/{_STRING}__{_STRING}")
_SECTION = re.compile(r';;\s+INPUT_DEPENDENT_APPLICATION\s*=\s*"([^"]*)"')


class Rule(NamedTuple):
    """``old => new / before __ after``, for the inputs that the pattern ``applies`` finds."""

    old: str
    new: str
    before: str
    after: str
    applies: str = ""


def _bare(text: str) -> str:
    text = text.strip().upper()
    return text[1:-1] if len(text) > 1 and text[0] + text[-1] in ("[]", "''") else text


def read_glm(path: Path) -> list[Rule]:
    rules, applies = [], ""
    for number, line in read_lines(path, latin1=True):
        if section := _SECTION.match(line):
            applies = section[1].lower()
            try:
                re.compile(applies)
            except re.error as error:
                raise InputError(f"{path}:{number}: not a regular expression: {error}") from None
        line = line.partition(";;")[0].strip()
        old, arrow, new = line.partition("=>")
        if arrow and _bare(old):
            context = _CONTEXT.fullmatch(new)
            parts = map(_bare, context.groups() if context else (new, "", ""))
            rules.append(Rule(_bare(old), next(parts), next(parts), next(parts), applies))
        elif line and not line.startswith("*"):
            raise InputError(f"{path}:{number}: expected 'A => B / before __ after': '{line[:80]}'")
    return rules


class Rewriter:
    """What SCTK's ``csrfilt.sh -dh`` does to the text of one kind of file, such as stm and ref.

    At each character, the first rule that fits is applied. Then hyphenated words are split, and
    brackets around several words go around each.
    """

    def __init__(self, rules: Sequence[Rule], *kinds: str) -> None:
        self._rules: dict[str, list[Rule]] = defaultdict(list)
        for rule in rules:
            if any(re.search(rule.applies, kind) for kind in kinds):
                self._rules[rule.old[0]].append(rule)

    def __call__(self, text: str) -> str:
        text = f" {' '.join(text.upper().split())} ".replace("(", "( ").replace(")", " )")
        parts, at = [], 0
        while at < len(text):
            fitting = (
                (old, new)
                for old, new, before, after, _ in self._rules.get(text[at], ())
                if text.startswith(old + after, at) and text.endswith(before, 0, at)
            )
            old, new = next(fitting, (text[at], text[at]))
            parts.append(new)
            at += len(old)
        text = re.sub(r"([^( ])-(?=[^) ])", r"\1 ", "".join(parts))
        text = re.sub(r"\(([^()]*)\)", lambda m: " ".join(f"({w})" for w in m[1].split()), text)
        return " ".join(text.split())
