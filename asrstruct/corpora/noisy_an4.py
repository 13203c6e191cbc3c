"""AN4 in real noise (ESC-10) and through simulated microphones, arranged like AURORA 4."""

from __future__ import annotations

from pathlib import Path

from asrstruct.corpora import an4
from asrstruct.corpora.corpus import Corpus
from asrstruct.corpora.simulation.aurora4_sets import arranged, checked_copies
from asrstruct.corpora.sources.download import fetch
from asrstruct.corpora.sources.esc10 import ESC10
from asrstruct.errors import InputError
from asrstruct.io.find_files import find, not_found, user_path

_ROOT_HOLDS = "an4/ (the CMU census database) and esc10/ (ESC-10)"


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    lm: str | Path | None = None,
    train_copies: int = 1,
    dev_copies: int = 2,
    dev_speakers: int = 12,
    seed: int = 0,
) -> Corpus:
    """Generate the sets under ``cache``, or reuse them.

    ``root`` holds ``an4/`` and ``esc10/``; without it their public copies are downloaded.
    """
    problems = list[str]()
    copies = checked_copies(train_copies, dev_copies, problems)
    speech = None if root is None else find(user_path(root), "an4")
    esc10 = fetch(ESC10, _ROOT_HOLDS) if root is None else find(user_path(root), "esc10")
    if esc10 is None or (root is not None and speech is None):
        raise InputError([*problems, not_found(user_path(root or ""), _ROOT_HOLDS)])
    if problems:
        raise InputError(problems)
    clean = an4.prepare(cache, root=speech, lm=lm, dev_speakers=dev_speakers, seed=seed)
    return arranged(cache / "noisy_an4", clean, esc10, copies, seed)
