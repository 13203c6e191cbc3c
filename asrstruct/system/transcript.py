"""What was recognised in a recording, and the formats that it is written in."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

from asrstruct.errors import InputError
from asrstruct.lattice.confusion import TimedWord
from asrstruct.lattice.paths import nbest as best_paths
from asrstruct.spaces.export import in_sequence
from asrstruct.system.searchers import AllPhoneSegmentations
from asrstruct.system.system import PairRescored, System
from asrstruct.system.transcriber import Piece
from asrstruct.text.timed.subtitles import WRITERS, cues


class Alternative(NamedTuple):
    """A word sequence, and the weight of its best path in the lattice; higher is better."""

    text: str
    score: float


@dataclass(frozen=True)
class Transcript:
    """``words`` are (word, start, end, confidence), in seconds from the recording's start."""

    words: tuple[TimedWord, ...]
    alternatives: tuple[Alternative, ...] = ()

    @property
    def text(self) -> str:
        return " ".join(word.word for word in self.words)

    def formatted(self, format: str, id: str = "audio") -> str:
        """What ``asrstruct transcribe --format`` prints for a recording of this ``id``."""
        if format in WRITERS:
            return WRITERS[format](cues([[word[:3] for word in self.words]]))
        if format == "json":
            return json_line(self, id=id)
        if format == "ctm":
            key = "_".join(id.split())
            lines = [f"{key} 1 {a:.2f} {b - a:.2f} {word} {p:.3f}" for word, a, b, p in self.words]
        elif format == "text":
            ranked = enumerate(self.alternatives, 1)
            lines = [f"{id} {rank} {score:.3f} {text}" for rank, (text, score) in ranked]
            lines = lines or [f"{id} {self.text}"]
        else:
            raise InputError(f"format must be text, ctm, json, srt or vtt, not {format!r}")
        return "".join(f"{line.rstrip()}\n" for line in lines)


def check_nbest(system: System, nbest: int) -> None:
    if isinstance(nbest, bool) or not isinstance(nbest, Integral) or nbest < 0:
        raise InputError(f"nbest must be a whole number of at least 0, not {nbest!r}")
    is_second_order = isinstance(system.members[0].searcher, AllPhoneSegmentations)
    if nbest and (is_second_order or isinstance(system, PairRescored)):
        kind = "a second-order search" if is_second_order else "pairwise rescoring"
        raise InputError(f"this model has {kind}, which gives its best words and no N-best list")


def joined(pieces: Iterable[Piece], nbest: int) -> Transcript:
    """One recording's. Its lattices are kept only if ``nbest`` alternatives are wanted."""
    words, lattices = list[TimedWord](), []
    for piece in pieces:
        words += piece.words
        lattices += [piece.lattice] * bool(nbest)
    paths = best_paths(in_sequence(lattices), nbest) if nbest else []
    return Transcript((*words,), (*(Alternative(" ".join(p.words), p.weight) for p in paths),))


def json_line(transcript: Transcript, **about: Any) -> str:
    """One object, whose first fields are those of ``about`` that are not None."""
    fields = {name: value for name, value in about.items() if value is not None}
    fields["text"] = transcript.text
    fields["words"] = [
        {"word": word, "start": round(start, 3), "end": round(end, 3), "confidence": round(p, 4)}
        for word, start, end, p in transcript.words
    ]
    if transcript.alternatives:
        fields["nbest"] = [{"text": t, "score": round(s, 3)} for t, s in transcript.alternatives]
    return json.dumps(fields, ensure_ascii=False) + "\n"
