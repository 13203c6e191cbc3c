"""The SGML transcripts of the 1996 and 1997 broadcast news, in which time marks never close."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines

_TAG = re.compile(r"<(/?\w+)\b([^<>]*)>")
_ATTRIBUTE = re.compile(r"""\b(\w+)\s*=\s*(?:"([^"]*)"|'([^'=]*)'(?!\w)|([^\s"]+))""")
_TURNS, _MARKS = ("segment", "turn"), ("sync", "time")
_UNUSABLE = ("overlap", "foreign")
_NOISE = re.compile(r"\{[^{}]*\}|\[[^][]*\]|[{[]\S*")
_LETTER = re.compile(r"_([^\W_])('S\b|S\b)?")
_WORD = re.compile(r"%?-?[^\W_]+(?:\.?'[^\W_]*)*(?:-(?![^\W_])|\.)?")
_ABBREVIATIONS = {"MR.", "MRS.", "MS."}


class Piece(NamedTuple):
    """The text between two times. One that is not ``usable`` has speech that the text lacks."""

    speaker: str
    start: float
    end: float
    text: str
    usable: bool
    origin: str


def spoken_words(text: str) -> tuple[str, ...]:
    """Upper case, with no markup or punctuation, hyphenated words split, and letters as ``U.``."""
    # "I." after a word in lower case ends a sentence.
    text = _NOISE.sub(" ", re.sub(r"(?<=[a-z] I)\.", "", text).upper())
    text = _LETTER.sub(lambda m: f" {m[1]}.{chr(39) + 'S' if m[2] else ''} ", text)
    return tuple(
        word if len(word) == 2 or word in _ABBREVIATIONS else word.removesuffix(".")
        for word in _WORD.findall(re.sub(r"(?<=[\w.])-+(?=\w)|--+", " ", text))
    )


def _time(attributes: dict[str, str], names: tuple[str, str], origin: str) -> float:
    try:
        time = float(attributes.get(names[0], attributes.get(names[1], "")).rstrip(","))
    except ValueError:
        time = math.nan
    if not 0 <= time < math.inf:
        raise InputError(f"{origin}: this tag needs a time in {names[0]}= or {names[1]}=")
    return time


def _events(path: Path) -> Iterator[tuple[str, str, str]]:
    """(tag, attributes, origin), with the tag "" for text. A tag may run over several lines."""
    held, origin = "", ""
    for number, line in read_lines(path, latin1=True):
        held, origin = (f"{held} {line}", origin) if held else (line, f"{path}:{number}")
        if held.rfind("<") > held.rfind(">") and len(held) < 1000:
            continue
        (text, *rest), held = _TAG.split(held), ""
        yield "", text, origin
        for tag, attributes, text in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
            yield from ((tag.lower(), attributes, origin), ("", text, origin))
    if held:
        raise InputError(f"{origin}: no '>' closes this tag; the file may be truncated")


def read_broadcast(path: Path) -> list[Piece]:
    """Each turn, split at its time marks."""
    pieces: list[Piece] = []
    opened: Piece | None = None  # from the last mark to the end of its turn
    inside: set[str] = set()
    texts: list[str] = []

    def close(end: float) -> None:
        if opened is not None and texts:
            pieces.append(opened._replace(end=end, text=" ".join(["", *texts])))
        texts.clear()

    for tag, rest, origin in _events(path):
        attributes = {k.lower(): "".join(v) for k, *v in _ATTRIBUTE.findall(rest if tag else "")}
        if tag.lstrip("/") in _TURNS:
            close(opened.end if opened else 0.0)
            opened = None
            inside.clear()
            if tag in _TURNS:
                start = _time(attributes, ("s_time", "starttime"), origin)
                end = _time(attributes, ("e_time", "endtime"), origin)
                opened = Piece(attributes.get("speaker", "unknown"), start, end, "", True, origin)
        elif opened is None:
            continue
        elif tag in _MARKS:
            close(time := _time(attributes, ("time", "sec"), origin))
            opened = opened._replace(start=time, usable=True, origin=origin)
        elif tag.lstrip("/") in (*_UNUSABLE, "comment"):
            inside = inside - {tag[1:]} if tag[0] == "/" else inside | {tag}
            if attributes and tag == "comment":  # whose text is in the tag, which never closes
                inside.remove(tag)
            opened = opened._replace(usable=opened.usable and tag not in _UNUSABLE)
        elif not tag and rest.strip() and "comment" not in inside:
            is_clear = not (inside or "#" in rest or re.search(r"\(\(\s*\)\)", rest))
            opened = opened._replace(usable=opened.usable and is_clear)
            texts.append(rest)
    close(opened.end if opened else 0.0)
    return pieces
