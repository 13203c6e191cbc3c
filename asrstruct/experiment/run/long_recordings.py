"""The stage that cuts a corpus's long test recordings into pieces of speech."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.audio.vad import Span, band_powers, speech_spans
from asrstruct.cluster.cache import Stages, digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.feature_store import fingerprint
from asrstruct.data.manifest import Utterance
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import json_tensor, json_value

_TOO_SHORT_FOR_A_FRAME = 0.02


def _pieces(whole: Utterance, spans: Sequence[Span]) -> Iterator[Utterance]:
    """A recording with no speech keeps one piece, in which nothing can be recognised.

    Its speakers are unknown, so each piece is adapted to by itself.
    """
    start = whole.audio.start
    for number, (low, high) in enumerate(spans or [(start, start + _TOO_SHORT_FOR_A_FRAME)]):
        name, audio = f"{whole.id}-{number:05d}", replace(whole.audio, start=low, end=high)
        words = () if number else whole.words
        piece = replace(whole, id=name, audio=audio, words=words, speaker=name)
        yield replace(piece, piece_of=whole.id, is_uncut=False, passages=())


def _scored(whole: Utterance, spans: Sequence[Span]) -> list[Span]:
    """Without the stretches that the reference says to ignore."""
    kept = [*spans]
    for passage in (passage for passage in whole.passages if passage.is_ignored):
        parts = (x for a, b in kept for x in ((a, min(b, passage.start)), (max(a, passage.end), b)))
        kept = [(a, b) for a, b in parts if b - a > _TOO_SHORT_FOR_A_FRAME]
    return kept


def with_pieces(corpus: Corpus, stages: Stages) -> Corpus:
    """The corpus with pieces in place of each test utterance that ``is_uncut``."""
    regions: dict[AudioSource, list[Utterance]] = defaultdict(list)
    for utterance in (u for part in corpus.test.values() for u in part if u.is_uncut):
        regions[replace(utterance.audio, start=0.0, end=None)].append(utterance)
    if not (recordings := [*regions]):
        return corpus

    def spans_in(number: int) -> Tensors:
        powers = band_powers(AudioReader().blocks(recordings[number]))
        parts = regions[recordings[number]]
        spans = [speech_spans(powers, u.audio.start, u.audio.end) for u in parts]
        return {"spans": json_tensor(spans)}

    def compute() -> list[list[Span]]:
        shards = stages.map("cutting long recordings", len(recordings), spans_in)
        return [spans for shard in shards for spans in json_value(shard["spans"])]

    uncut = [utterance for parts in regions.values() for utterance in parts]
    found = stages.value("pieces", digest([fingerprint(u.audio) for u in uncut]), compute)
    found = [*map(_scored, uncut, found)]
    spans = dict(zip(uncut, found, strict=True))
    test = {
        name: [piece for u in part for piece in (_pieces(u, spans[u]) if u.is_uncut else [u])]
        for name, part in corpus.test.items()
    }
    count, hours = sum(map(len, found)), sum(b - a for pieces in found for a, b in pieces) / 3600
    note = (
        f"Long test recordings were cut at silences: {count} pieces, with {hours:.2f} hours in all."
    )
    return replace(corpus, test=test, notes=[*corpus.notes, note])
