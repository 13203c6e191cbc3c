"""Training transcripts with words that a CTC model cannot spell."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.data.unlisted_words import MARKER
from asrstruct.errors import InputError
from asrstruct.text.ctc_tokens import is_unspoken


def _has_sound(word: str) -> bool:
    return not (MARKER.fullmatch(word) or all(map(is_unspoken, word)))


def _refusal(words: Sequence[str], origin: str, pronouncer: Pronouncer) -> str:
    tokens, lexicon = pronouncer.tokens, pronouncer.lexicon
    assert tokens is not None
    start = f"cannot spell most of the training text, such as '{words[0]}' at {origin}"
    if tokens.units == "phones" and lexicon is not None:
        used = Counter(p for word in words for way in lexicon.pronunciations(word) for p in way)
        lacks = [phone for phone, _ in used.most_common() if not tokens.listed([phone])]
        return (
            f"{start}. It lacks the lexicon's phones {' '.join(lacks[:8])}; give a corpus.lexicon "
            f"in its own, which are {' '.join([*tokens.outputs][:60])}"
        )
    used = Counter(letter for word in words for letter in word if not is_unspoken(letter))
    lacks = [letter for letter, _ in used.most_common() if not tokens.spell(letter)]
    return (
        f"{start}. It lacks the characters {' '.join(lacks[:8])}. Choose a model for this "
        "language, or its language if it has several; or write the words in its letters, in the "
        "transcripts or in corpus.lexicon"
    )


def spellable(corpus: Corpus, pronouncer: Pronouncer, model: str, file: str) -> tuple[Corpus, str]:
    """The corpus without the training words that cannot be spelled, and lines that list them.

    Such a word's utterance is left out, since a head would take its sound for an insertion; unless
    the word has no sound, or that would cost half of the utterances.
    """
    training = [*corpus.train, *(corpus.clean_train or ())]
    said = Counter(word for utterance in training for word in utterance.words)
    if not (lost := {word: count for word, count in said.most_common() if not pronouncer(word)}):
        return corpus, ""
    origins = {word: u.origin or u.id for u in reversed(training) for word in u.words}
    spoken = [word for word in lost if _has_sound(word)]
    if 2 * sum(map(lost.__getitem__, spoken)) > said.total():
        raise InputError(f"{model}: {_refusal(spoken, origins[spoken[0]], pronouncer)}")
    unusable = {*spoken}
    count = sum(not unusable.isdisjoint(utterance.words) for utterance in corpus.train)
    if 2 * count >= len(corpus.train):
        unusable, count = set(), 0

    def kept(utterances: Sequence[Utterance]) -> list[Utterance]:
        usable = (u for u in utterances if unusable.isdisjoint(u.words))
        return [replace(u, words=tuple(w for w in u.words if w not in lost)) for u in usable]

    note = (
        f"Training words that {model} cannot spell: {len(lost)} "
        f"({100 * sum(lost.values()) / said.total():.1f}% of the text). They are left out"
        f"{f', with {count} utterances' * bool(count)}; {file} lists them."
    )
    lines = (
        f"# {word} cannot be spelled, {times} in training, first at {origins[word]}\n"
        for word, times in lost.items()
    )
    clean = corpus.clean_train and kept(corpus.clean_train)
    notes = [*corpus.notes, note]
    return replace(corpus, train=kept(corpus.train), clean_train=clean, notes=notes), "".join(lines)
