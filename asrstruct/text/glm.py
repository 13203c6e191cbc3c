"""NIST's global mapping files, whose rules rewrite references and hypotheses before scoring."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines

_STRING = r"\s*(\[[^]]*\]|.*?)\s*"
# The context starts at the last slash outside brackets, since alternatives have slashes too.
_CONTEXT = re.compile(rf"{_STRING}/\s*(\[[^]]*\]|[^/]*?)\s*__{_STRING}")
_SECTION = re.compile(r';;\s+INPUT_DEPENDENT_APPLICATION\s*=\s*"([^"]*)"', re.IGNORECASE)
_UNSUPPORTED = re.compile(r"\*\s*(copy_no_hit\W+[FN]|case_sensitive\W+[TY])", re.IGNORECASE)
_LONGEST_RULE = 1000
_HEAD = 4  # characters by which the rules that may fit are looked up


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
        where = f"{path}:{number}"
        if section := _SECTION.match(line):
            applies = section[1].lower()
            try:
                re.compile(applies)
            except (re.error, RecursionError, OverflowError) as error:
                raise InputError(f"{where}: not a regular expression: {error}") from None
        line = re.sub(r"\s{3,}", "  ", line.partition(";;")[0].strip())
        if len(line) > _LONGEST_RULE:
            raise InputError(f"{where}: longer than the limit of {_LONGEST_RULE} characters")
        if _UNSUPPORTED.match(line):
            cause = "only copy_no_hit = 'T' and case_sensitive = 'F' are supported"
            raise InputError(f"{where}: {cause}")
        old, arrow, new = line.partition("=>")
        if arrow and _bare(old):
            context = _CONTEXT.fullmatch(new)
            parts = map(_bare, context.groups() if context else (new, "", ""))
            rules.append(Rule(_bare(old), next(parts), next(parts), next(parts), applies))
        elif line and not line.startswith("*"):
            raise InputError(f"{where}: expected 'A => B / before __ after': '{line[:80]}'")
    return rules


class Rewriter:
    """What SCTK's ``csrfilt.sh -dh`` does to the text of one kind of file, such as stm and ref.

    At each character, the first rule that fits is applied. Then hyphenated words are split, and
    brackets around several words go around each.
    """

    def __init__(self, rules: Sequence[Rule], *kinds: str, split_hyphens: bool = True) -> None:
        self._split_hyphens, self._candidates = split_hyphens, cache(self._starting_with)
        self._rules: dict[str, list[Rule]] = defaultdict(list)
        for rule in rules:
            if any(re.search(rule.applies, kind) for kind in kinds):
                self._rules[rule.old[0]].append(rule)

    def _starting_with(self, head: str) -> list[Rule]:
        rules = self._rules.get(head[0], ())
        return [rule for rule in rules if head.startswith((rule.old + rule.after)[:_HEAD])]

    def __call__(self, text: str) -> str:
        text = f" {' '.join(text.upper().split())} ".replace("(", "( ").replace(")", " )")
        parts, at = [], 0
        while at < len(text):
            for old, new, before, after, _ in self._candidates(text[at : at + _HEAD]):  # noqa: B007
                if text.startswith(old + after, at) and text.endswith(before, 0, at):
                    break
            else:
                old = new = text[at]
            parts.append(new)
            at += len(old)
        text = "".join(parts)
        if self._split_hyphens:
            text = re.sub(r"([^( ])-(?=[^) ])", r"\1 ", text)
        text = re.sub(r"\(([^()]*)\)", lambda m: " ".join(f"({w})" for w in m[1].split()), text)
        return " ".join(text.split())
