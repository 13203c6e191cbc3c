"""AN4 as phone recognition. Its references come from the lexicon, and not from listening."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from asrstruct.corpora import an4
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.evaluation.scoring import Scoring
from asrstruct.text.lexicon import Lexicon


def prepare(
    cache: Path, *, root: str | Path | None = None, dev_speakers: int = 12, seed: int = 0
) -> Corpus:
    corpus = an4.prepare(cache, root=root, dev_speakers=dev_speakers, seed=seed)
    lexicon = corpus.lexicon
    assert lexicon is not None

    def as_phones(utterances: Sequence[Utterance]) -> list[Utterance]:
        if problems := [
            f"{u.origin}: '{word}' is not in the lexicon, so its phones are unknown"
            for u in utterances
            for word in u.words
            if word not in lexicon
        ]:
            raise InputError(problems)
        first = {word: lexicon.pronunciations(word)[0] for u in utterances for word in u.words}
        return [replace(u, words=tuple(p for w in u.words for p in first[w])) for u in utterances]

    train, dev = as_phones(corpus.train), as_phones(corpus.dev)
    phones = sorted({phone for u in train for phone in u.words})
    note = "References are each word's first pronunciation in the lexicon. Pauses are not scored."
    return replace(
        corpus,
        train=train,
        dev=dev,
        test={name: as_phones(part) for name, part in corpus.test.items()},
        lexicon=Lexicon((phone, [phone]) for phone in phones),
        scoring=Scoring("Phone"),
        notes=[*corpus.notes, note],
    )
