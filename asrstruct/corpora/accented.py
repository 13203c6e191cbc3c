"""speechocean762: English that speakers of Mandarin read aloud."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from asrstruct.corpora import custom
from asrstruct.corpora.corpus import Corpus, Expected
from asrstruct.corpora.sources.download import OpenSlrFile, fetch
from asrstruct.errors import InputError
from asrstruct.io.find_files import find, not_found, user_path

ARCHIVE = OpenSlrFile(101, "speechocean762.tar.gz", "4d7f795bc3d60a6f80c1eb46a03a53c0")
_HOLDS = "the unpacked speechocean762, with train/, test/ and WAVE/"
_UTTERANCES, _SPEAKERS = 2500, 125  # of each half


def _parts(root: Path) -> dict[str, Path | None]:
    """The Kaldi folders in ``root``, or in the archive's top folder there."""
    top = find(root, "speechocean762") or root
    parts = {name: find(top, name) for name in ("train", "dev", "test")}
    if not (parts["train"] and parts["test"]):
        raise InputError(not_found(root, _HOLDS))
    return parts


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    train: str | Path | list[str] | None = None,
    dev: str | Path | list[str] | None = None,
    test: str | Path | list[str] | None = None,
    lm: str | Path | None = None,
    lexicon: str | Path | None = None,
    partial_lexicon: bool = False,
    text: str | Path | list[str] | None = None,
    text_words: int = 60000,
    sample_rate: int | None = None,
    allow_pipes: bool = False,
    train_hours: float | None = None,
    dev_hours: float | None = None,
    dev_fraction: float = 0.15,
    seed: int = 0,
    audio_root: str | Path | None = None,
    columns: str | None = None,
    time_unit: str | float | None = None,
    first_channel: int | None = None,
    tier: str | None = None,
) -> Corpus:
    """The ``custom`` corpus, of the sets that are named, under ``root``, or downloaded."""
    keys: dict[str, Any] = {k: v for k, v in locals().items() if k not in ("cache", "root")}
    if (train, dev, test) != (None, None, None):
        if root is not None:
            raise InputError("corpus.root takes the place of corpus.train, dev and test; pass one")
        return custom.prepare(cache, **keys)
    problems = custom.setting_problems(sample_rate, allow_pipes, dev_fraction, seed)
    if problems := problems + custom.size_problems(text_words, train_hours, dev_hours):
        raise InputError(problems)
    parts = _parts(fetch(ARCHIVE, _HOLDS) if root is None else user_path(root))
    keys.update(parts)
    corpus = custom.prepare(cache, **keys)
    if parts["dev"] or train_hours or dev_hours:
        return corpus
    halves = {"train": [*corpus.train, *corpus.dev], **corpus.test}
    expected = [Expected(name, half, _UTTERANCES, _SPEAKERS) for name, half in halves.items()]
    return replace(corpus, expected=expected)
