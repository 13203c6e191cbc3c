"""Further text for a language model, which is read from its files at each use."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from asrstruct.io.text import read_lines
from asrstruct.text.lexicon import Lexicon

# Numbers are not said as they are written, so no n-gram may reach across one.
_BREAK = re.compile(r"<[^<>]*>|\S*\d\S*")


@dataclass(frozen=True)
class ExtraText:
    """A sentence on each line, of which ``words`` makes the corpus's words. Tags are skipped.

    Its ``most_words`` commonest words that the lexicon lists join the vocabulary.
    """

    files: Sequence[Path]
    words: Callable[[str], Sequence[str]]
    most_words: int

    @property
    def stamps(self) -> list[tuple[str, int, int]]:
        return [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in self.files]

    def sentences(self, most: float = float("inf")) -> Iterator[Sequence[str]]:
        """With about ``most`` words in all, taken equally from the starts of the files."""
        for path in self.files:
            left = most / len(self.files)
            for _, line in read_lines(path, latin1=True):
                for words in filter(None, map(self.words, _BREAK.split(line))):
                    yield words
                    left -= len(words)
                if left <= 0:
                    break

    def vocabulary(self, lexicon: Lexicon | None) -> list[str]:
        counts = Counter(word for words in self.sentences() for word in words)
        listed = (word for word, _ in counts.most_common() if lexicon is None or word in lexicon)
        return [*listed][: self.most_words]
