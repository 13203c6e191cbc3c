"""What a copy of a corpus holds, against what it should. Only a sample of the audio is decoded."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from asrstruct.audio.reader import AudioReader, AudioSource, probe
from asrstruct.corpora.corpus import Corpus, Expected
from asrstruct.corpora.sources.headerless import looks_swapped
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.config.instantiate import corpus_reader
from asrstruct.experiment.results.table import markdown

_DECODED = 6  # recordings of each part


@dataclass
class Findings:
    """``problems`` would stop a run, or spoil it."""

    lines: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def _whole(utterance: Utterance) -> AudioSource:
    audio = utterance.audio
    return replace(audio, start=0.0, end=None) if audio.start or audio.end else audio


def _seconds(source: AudioSource, problems: list[str]) -> float:
    try:
        if source.raw_rate:
            return Path(source.path).stat().st_size / 2 / source.raw_rate
        return probe(source)[1]
    except (InputError, OSError) as error:
        problems.append(str(error))
        return 0.0


def _sound_problems(utterances: Sequence[Utterance]) -> Iterator[str]:
    recordings = [*dict.fromkeys(map(_whole, utterances))]
    for source in recordings[:: len(recordings) // _DECODED + 1]:
        try:
            samples = next((x for x, _ in AudioReader().blocks(source) if len(x)), np.zeros(0))
        except InputError as error:
            yield str(error)
        else:
            # Only 16-bit samples have a byte order.
            if not (samples * 32768 % 1).any() and looks_swapped(
                (samples * 32768).astype(np.int16)
            ):
                yield f"{source.path}: wrong byte order: it is noise unless it is swapped"


def _beside(found: float, expected: float | None, form: str = ",.0f") -> str:
    return f"{found:{form}}" + ("" if expected is None else f" of {expected:{form}}")


def _pronunciations(corpus: Corpus, parts: Sequence[Expected]) -> Iterator[str]:
    if (lexicon := corpus.lexicon) is None:
        yield "There is no lexicon: words have states of their own, or are spelled by letters."
        return
    counts = Counter(word for part in parts for u in part.found for word in u.words)
    sources = {"the transcripts": [word for word, _ in counts.most_common()]}
    if corpus.lm is not None:
        sources["the language model"] = [word for word in corpus.lm.words if word[0] != "<"]
    for source, words in sources.items():
        missing = [word for word in words if word not in lexicon]
        examples = f", such as {' '.join(missing[:5])}" * bool(missing)
        if lexicon.guesses:
            fate = "; they are guessed from their letters" * bool(missing)
        else:
            fate = "; those of training are guessed" * bool(missing and source == "the transcripts")
        count = f"{len(missing):,} of {len(words):,}"
        yield f"Words of {source} without a pronunciation: {count}{examples}{fate}."


def check_corpus(config: Mapping[str, Any]) -> Findings:
    """A corpus that is generated is made in a temporary folder, unless the run names a cache."""
    with tempfile.TemporaryDirectory(prefix="asrstruct-") as temporary:
        folder = Path(str(config["cache"] or temporary)).expanduser()
        return _findings(corpus_reader(config)(folder))


def _findings(corpus: Corpus) -> Findings:
    sets = {"training": corpus.train, "development": corpus.dev, **corpus.test}
    parts = corpus.expected or [Expected(name, part) for name, part in sets.items()]
    findings, rows = Findings(), []
    seconds = cache(lambda source: _seconds(source, findings.problems))
    for part in parts:
        hours = sum((u.audio.end or seconds(_whole(u))) - u.audio.start for u in part.found) / 3600
        speakers = len({u.speaker.partition("/")[0] for u in part.found})
        is_short = len(part.found) < (part.utterances or 0) * 0.999 or hours < 0.8 * (
            part.hours or 0
        )
        rows.append(
            {
                "part": part.name,
                "utterances": _beside(len(part.found), part.utterances),
                "speakers": _beside(speakers, part.speakers),
                "hours": _beside(hours, part.hours, ".2f"),
                "words": f"{sum(len(u.words) for u in part.found):,}",
                "": "missing" if not part.found else "partial" if is_short else "",
            }
        )
        if corpus.features is None:
            findings.problems += _sound_problems(part.found)
    kinds = [f"The recordings are HTK features, {corpus.features}."] if corpus.features else []
    findings.lines += [*markdown(rows), *kinds, *_pronunciations(corpus, parts), *corpus.notes]
    findings.problems = [*dict.fromkeys(findings.problems)]
    return findings
