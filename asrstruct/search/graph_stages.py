"""The stages that Kaldi's libraries run: G, L and min(det(L o G)).

They print freely and end the process on a fault, so ``run_stages`` gives them a process of their
own. This module must not import torch, which would slow its start.
"""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import kaldifst
import kaldilm

from asrstruct.errors import InputError

Lexicon = Sequence[Sequence[Sequence[int]]]

ARPA, RESULT, WINDOWS = "G.arpa", "LG.fst", "windows.json"
_REQUEST = "request.json"


def word_symbols(num_words: int) -> list[str]:
    """The words' names in the ARPA file. Word ``w`` has the label ``w + 1``."""
    return [f"w{word}" for word in range(num_words)]


def grammar_fst(arpa: Path, num_words: int) -> Any:
    """G, whose back-off arcs read the label ``num_words + 1``."""
    symbols, binary = arpa.with_suffix(".symbols"), arpa.with_suffix(".fst")
    names = ["<eps>", *word_symbols(num_words), "#0", "<s>", "</s>"]
    symbols.write_text("".join(f"{name} {i}\n" for i, name in enumerate(names)), encoding="ascii")
    kaldilm.arpa2fst(str(arpa), str(binary), disambig_symbol="#0", read_symbol_table=str(symbols))
    return kaldifst.StdVectorFst.read(str(binary))


def lexicon_fst(pronunciations: Lexicon, silence: int, backoff: int) -> Any:
    """L, from each word's sequences of phone labels, with a loop on the label ``silence``.

    The labels from ``backoff`` up disambiguate. ``backoff`` itself stands for G's back-off arcs.
    The others end the pronunciations that are shared or begin a longer one, so that
    determinisation knows each word before the next word or silence starts.
    """
    entries = [
        (w, s) for w, entry in enumerate(pronunciations) for s in dict.fromkeys(map(tuple, entry))
    ]
    uses = Counter(phones for _, phones in entries)
    prefixes = {phones[:length] for phones in uses for length in range(1, len(phones))}
    seen: Counter[tuple[int, ...]] = Counter()
    lines, num_states = [f"0 0 {silence} 0", f"0 0 {backoff} {len(pronunciations) + 1}"], 1
    for word, phones in entries:
        if uses[phones] > 1 or phones in prefixes:
            seen[phones] += 1
            phones = (*phones, backoff + seen[phones])
        path = [0, *range(num_states, num_states + len(phones) - 1), 0]
        num_states += len(phones) - 1
        for at, label in enumerate(phones):
            lines.append(f"{path[at]} {path[at + 1]} {label} {0 if at else word + 1}")
    lexicon = kaldifst.compile("\n".join([*lines, "0", ""]))
    kaldifst.arcsort(lexicon, "olabel")
    return lexicon


def optimize(fst: Any) -> None:
    """Determinise and minimise in place. Costs move forward, and are rounded to 1/1024."""
    if fst.num_states:
        kaldifst.determinize_star(fst)
        kaldifst.minimize_encoded(fst)


def run_stages(
    folder: Path, pronunciations: Lexicon, silence: int, backoff: int, triphones: bool = False
) -> None:
    """Make ``folder / RESULT`` from ``folder / ARPA``, in a child process.

    With ``triphones``, input label i stands for entry i of ``folder / WINDOWS``, which is three
    phone labels or else no phone at all. Label 0 in a window lies beyond the utterance.
    """
    request = json.dumps([pronunciations, silence, backoff, triphones])
    (folder / _REQUEST).write_text(request, encoding="ascii")
    search_path = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
    child = subprocess.run(
        [sys.executable, "-m", __name__],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": search_path},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if child.returncode:
        raise InputError(f"the decoding graph could not be built: {_cause(child)}")


def _cause(child: subprocess.CompletedProcess[str]) -> str:
    killed = child.returncode == -getattr(signal, "SIGKILL", 9)
    if killed or "bad_alloc" in child.stdout or "MemoryError" in child.stdout:
        cause = "its process was killed, probably for lack of memory" if killed else "out of memory"
        return f"{cause}; use a smaller language model, and rescore lattices with the large one"
    last_lines = [line.strip() for line in child.stdout.splitlines() if line.strip()][-3:]
    return " | ".join([f"its process ended with status {child.returncode}", *last_lines])


def _main() -> None:
    request = Path(_REQUEST).read_text(encoding="ascii")
    pronunciations, silence, backoff, triphones = json.loads(request)
    fst = lexicon_fst(pronunciations, silence, backoff)
    fst = kaldifst.compose(fst, grammar_fst(Path(ARPA), len(pronunciations)))
    optimize(fst)
    if triphones and fst.num_states:
        disambiguating = list(range(backoff, backoff + sum(map(len, pronunciations)) + 1))
        fst, windows = kaldifst.compose_context(disambiguating, 3, 1, fst)
        Path(WINDOWS).write_text(json.dumps(windows), encoding="ascii")
    if not kaldifst.StdConstFst(fst).write(RESULT):
        raise OSError(f"cannot write {Path(RESULT).resolve()}")


if __name__ == "__main__":
    _main()
