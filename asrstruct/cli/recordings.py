"""Grouping utterances by their recording, for the commands that write a file for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from asrstruct.errors import InputError

_Utterance = TypeVar("_Utterance")


def by_recording(
    utterances: Iterable[_Utterance], recording: Callable[[_Utterance], str], out: Path | None
) -> dict[str, list[_Utterance]]:
    """Without a folder ``out``, there may be only one recording."""
    groups = defaultdict(list)
    for one in utterances:
        groups[recording(one)].append(one)
    if out is None and len(groups) > 1:
        raise InputError(
            f"subtitles are for one recording, and there are {len(groups)}; "
            "name a folder for their files with -o DIR"
        )
    return groups
