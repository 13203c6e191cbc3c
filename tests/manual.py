"""The examples in the manual."""

import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("recipes/*/README.md")])


def _blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def python_blocks(page):
    return _blocks(page, "python")


def _expanded(word):
    """What a shell makes of a{b,c}d."""
    if match := re.fullmatch(r"([\w.]+)\{([\w,]+)\}(.*)", word):
        return [match[1] + middle + match[3] for middle in match[2].split(",")]
    return [word]


def commands(page):
    """The arguments of each ``asrstruct`` command, up to any redirection."""
    lines = _blocks(page, "sh").replace("\\\n", " ").splitlines()
    lines = [re.sub(r"\[(--[^][]*)\]", r"\1", line) for line in lines]  # optional flags
    words = (shlex.split(line.split(" > ")[0], comments=True) for line in lines)
    return [
        [part for word in own[1:] for part in _expanded(word)]
        for own in words
        if own[:1] == ["asrstruct"]
    ]
