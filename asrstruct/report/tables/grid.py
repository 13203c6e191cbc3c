"""A table of text, and its forms for the console, Markdown and LaTeX."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

# Braces keep [ and * from being read as arguments of the \\ or the rule before them.
_LATEX = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "∞": r"$\infty$",
    "⊗": r"$\otimes$",
}
_LIGATURE = re.compile(r"([-',])(?=\1)")
_MARKUP = re.compile(r"[\\`*<>\[\]|&$~]|(?<![^\W_])_|_(?![^\W_])")


def printable(text: str) -> str:
    """On one line. Control characters, and a file name's bytes that are not UTF-8, are spelled."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") else char
        for char in text
    )


def latex_text(text: str) -> str:
    return _LIGATURE.sub(r"\1{}", "".join(_LATEX.get(char, char) for char in printable(text)))


def markdown_text(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(text))


@dataclass(frozen=True)
class Grid:
    """``is_text`` says which columns hold words, and not numbers. A rule precedes each of the rows
    in ``breaks``.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    is_text: Sequence[bool]
    title: str = ""
    notes: Sequence[str] = ()
    breaks: Sequence[int] = ()

    def _aligned(self, escape: Callable[[str], str], colons: bool) -> list[str]:
        rows = [[*map(escape, row)] for row in (self.header, *self.rows)]
        widths = [max(2 * colons, *map(len, column)) for column in zip(*rows, strict=True)]
        columns = [*zip(widths, self.is_text, strict=True)]
        rows.insert(1, [("" if left or not colons else ":").rjust(n, "-") for n, left in columns])
        cells = (
            [
                text.ljust(width) if left else text.rjust(width)
                for text, (width, left) in zip(row, columns, strict=True)
            ]
            for row in rows
        )
        return [f"| {' | '.join(row)} |" for row in cells]

    def plain(self) -> list[str]:
        """Lines for the console. The table's own are followed by an empty one."""
        title = [self.title, ""] if self.title else []
        return [*title, *self._aligned(printable, False), "", *self.notes]

    def markdown(self) -> str:
        table = "\n".join(self._aligned(markdown_text, True))
        notes = "\n".join(f"- {markdown_text(note)}" for note in self.notes)
        return "\n\n".join(filter(None, [markdown_text(self.title), table, notes])) + "\n"

    def latex(self) -> str:
        """A ``tabular`` for booktabs. The title and the notes are comments, for a caption."""

        def line(cells: Sequence[str], is_text: Sequence[bool]) -> str:
            escaped = (
                latex_text(cell) if left else re.sub("^-", "$-$", latex_text(cell))
                for cell, left in zip(cells, is_text, strict=True)
            )
            return " & ".join(escaped) + r" \\"

        lines = [f"% {latex_text(text)}" for text in (self.title, *self.notes) if text]
        alignment = "".join("l" if left else "r" for left in self.is_text)
        lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
        lines.append(line(self.header, [True] * len(self.header)))
        for number, row in enumerate(self.rows):
            lines += [r"\midrule"] * (number in (0, *self.breaks)) + [line(row, self.is_text)]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
