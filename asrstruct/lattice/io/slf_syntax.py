"""The lines of HTK's standard lattice format, as headers, nodes and links of named fields."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.code_page import decode_word
from asrstruct.io.text import read_lines
from asrstruct.text.htk_strings import unescaped_bytes

_HEADER_NAMES = {"VERSION": "V", "UTTERANCE": "U", "SUBLAT": "S", "NODES": "N", "LINKS": "L"}
_BODY_NAMES = {
    **{"START": "S", "END": "E", "WORD": "W", "time": "t"},
    **{"acoustic": "a", "language": "l", "posterior": "p"},
}
# A quote opens a value only if it is closed: some writers leave the apostrophe of 'em unescaped.
_FIELD = re.compile(
    r"""\s*([^\s=]+)=(?:"((?:\\.|[^"\\])*)"|'((?:\\.|(?!\s\w+=)[^'\\])*)'|((?:\\.|\S)*))(?=\s|$)"""
)
_SPECIAL = re.compile(r"""\\|=["']""")

Row = tuple[int, dict[str, str]]
"""A line's number, and its fields by their short names."""


@dataclass
class Network:
    """One graph of a file, which may have cycles. ``header`` holds each field's line and value."""

    comments: list[str] = field(default_factory=list)
    header: dict[str, tuple[int, str]] = field(default_factory=dict)
    nodes: list[Row] = field(default_factory=list)
    links: list[Row] = field(default_factory=list)
    last_line: int = 1

    @property
    def by_pocketsphinx(self) -> bool:
        return bool(self.comments) and "pocketsphinx" in self.comments[0].lower()

    @property
    def by_sphinx4(self) -> bool:
        """Sphinx-4 does not name itself, but always writes the same header."""
        values = [self.header.get(name, (0, ""))[1] for name in ("U", "base", "start", "end")]
        return values == ["test", "1.0001", "0", "1"] and "# Size line." in self.comments


def parse_networks(path: str | Path) -> Iterator[Network]:
    """Each graph of a file. A lone full stop ends one, as does the version line of the next."""
    network, quoting, finished = Network(), True, 0
    comments: list[str] = []
    for number, line in read_lines(path):
        if line[0] == "#":
            comments.append(line)
            continue
        if line == ".":
            if network.header:
                yield network
                network, finished = Network(), finished + 1
            continue
        if line.startswith(("VERSION=", "V=")) and network.nodes:
            yield network
            network, finished = Network(), finished + 1
        if comments:
            network.comments += comments
            comments, quoting = [], not network.by_pocketsphinx
        try:
            fields = _fields(line, quoting)
        except ValueError as error:
            raise InputError(f"{path}:{number}: {error}") from None
        network.last_line = number
        if "J" in fields or "I" in fields:
            if not _BODY_NAMES.keys().isdisjoint(fields):
                fields = {_BODY_NAMES.get(name, name): value for name, value in fields.items()}
            (network.links if "J" in fields else network.nodes).append((number, fields))
        else:
            for name, value in fields.items():
                network.header[_HEADER_NAMES.get(name, name)] = (number, value)
    if network.header or network.nodes or network.links or not finished:
        yield network


def escape(value: str) -> str:
    """A field's value as HTK reads it back."""
    value = value.replace("\\", "\\\\")
    value = re.sub(r"\s", lambda space: "".join(f"\\{b:03o}" for b in space[0].encode()), value)
    return f"\\{value}" if value.startswith(("'", '"')) else value


def _fields(line: str, quoting: bool) -> dict[str, str]:
    if not (quoting and _SPECIAL.search(line)):
        try:
            return dict([token.split("=", 1) for token in line.split()])
        except ValueError:
            pass
    fields, position = {}, 0
    while match := _FIELD.match(line, position):
        fields[match[1]] = _unescape(match[2] or match[3] or match[4] or "")
        position = match.end()
    rest = line[position:].split()
    if rest and not rest[0].startswith("#"):
        raise ValueError(f"expected an SLF field such as J=0, found '{rest[0][:40]}'")
    return fields


def _unescape(value: str) -> str:
    data = unescaped_bytes(value)
    try:
        return unicodedata.normalize("NFC", decode_word(data))
    except UnicodeDecodeError:
        raise ValueError(f"the escaped bytes of '{value}' are not UTF-8 or Latin-1") from None
