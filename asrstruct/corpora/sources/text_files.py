"""The files that ``corpus.text`` names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.io.find_files import files_under, not_found, user_path
from asrstruct.lm.extra_text import ExtraText

_CHECKED_WORDS = 1_000_000


def extra_text(
    paths: list[str] | str | Path | None, words: Callable[[str], Sequence[str]], most_words: int
) -> ExtraText | None:
    """The text in these files and folders. Its start is read, so that a bad file shows early."""
    files = []
    named = paths if isinstance(paths, list) else [str(paths)] if paths else []
    for path in map(user_path, named):
        if not (found := [path] if path.is_file() else sorted(files_under(path))):
            raise InputError(not_found(path, "text files, for corpus.text"))
        files += found
    if not files:
        return None
    if not sum(map(len, ExtraText(files, str.split, 0).sentences(_CHECKED_WORDS))):
        raise InputError(f"{files[0]}: holds no words; corpus.text needs a sentence on each line")
    return ExtraText(files, words, most_words)
