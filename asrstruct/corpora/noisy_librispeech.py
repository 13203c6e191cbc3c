"""LibriSpeech in real noise (ESC-10) and through simulated microphones, arranged like AURORA 4."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from asrstruct.audio.reader import probe
from asrstruct.corpora import librispeech
from asrstruct.corpora.corpus import Corpus
from asrstruct.corpora.simulation.aurora4_sets import RATE, arranged, checked_copies
from asrstruct.corpora.sources.download import fetch
from asrstruct.corpora.sources.esc10 import ESC10
from asrstruct.data.splits import subset
from asrstruct.errors import InputError
from asrstruct.io.find_files import find, not_found, user_path

_HOLDS = "ESC-10, with a folder for each kind of noise"


def _noises(noise: str | Path | None, root: str | Path | None, train: object) -> Path:
    """Those that are named; or ``esc10/`` in or beside the speech's folder; or the public copy."""
    if noise is not None:
        if not (folder := user_path(noise)).is_dir():
            raise InputError(not_found(folder, _HOLDS))
        return find(folder, "esc10") or folder
    near = [user_path(path).absolute() for path in (root, train) if isinstance(path, str | Path)]
    places = (place for path in near for place in (path, *path.parents[:2]) if place.is_dir())
    return next(filter(None, (find(p, "esc10") for p in places)), None) or fetch(ESC10, _HOLDS)


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    noise: str | Path | None = None,
    train: str | Path | list[str] | None = None,
    test: str | Path | list[str] | None = None,
    dev: str | Path | list[str] | None = None,
    lexicon: str | Path | None = None,
    lm: str | Path | None = None,
    text: str | Path | list[str] | None = None,
    train_hours: float | None = None,
    dev_hours: float | None = None,
    test_hours: float | None = None,
    train_copies: int = 1,
    dev_copies: int = 2,
    seed: int = 0,
) -> Corpus:
    """Generate the sets under ``cache``, or reuse them.

    The clean speech is found as ``librispeech`` finds it. ``root`` may also hold a folder
    ``librispeech/`` with ``train/``, ``dev/`` and ``test/``, and there may be a ``lexicon.txt``
    and one ARPA model beside those. Each test set has the same ``test_hours`` of speech.
    """
    problems = list[str]()
    copies = checked_copies(train_copies, dev_copies, problems)
    if test_hours is not None and not test_hours > 0:
        problems.append(f"corpus.test_hours must be positive or null, not {test_hours}")
    if problems:
        raise InputError(problems)
    given: dict[str, Any]
    given = {"root": root, "train": train, "dev": dev, "test": test, "lexicon": lexicon, "lm": lm}
    if root is not None and (train, dev, test) == (None, None, None):
        given |= {name: given[name] or path for name, path in _listed(user_path(root)).items()}
        given["root"] = None if given["train"] else root
    given |= {"train_hours": train_hours, "dev_hours": dev_hours}
    clean = librispeech.prepare(cache, **given, text=text, sample_rate=RATE, seed=seed)
    tested = subset(next(iter(clean.test.values())), lambda u: probe(u.audio)[1], test_hours, seed)
    clean = replace(clean, test={"test": tested}, expected=())
    return arranged(cache / "noisy_librispeech", clean, _noises(noise, root, train), copies, seed)


def _listed(root: Path) -> dict[str, Path | None]:
    """The keys of a copy whose parts are ``train/``, ``dev/`` and ``test/``; none for others."""
    folder = find(root, "librispeech") or root
    found = {name: find(folder, name) for name in ("train", "dev", "test")}
    if not (found["train"] and found["test"]):
        return {}
    models = sorted(folder.glob("*.arpa*"))
    lm = models[0] if len(models) == 1 else None
    return found | {"lexicon": find(folder, "lexicon.txt"), "lm": lm}
