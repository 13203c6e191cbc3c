"""The stage that takes a CTC model's emissions from files."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median, mode
from typing import NamedTuple

import numpy as np
import torch

from asrstruct.audio.reader import AudioReader
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.acoustic.ctc import CtcStage
from asrstruct.frontend.emission_files import (
    StoredEmissions,
    WithEmissions,
    find_emissions,
    width_fault,
)
from asrstruct.frontend.precomputed import LONGEST_SECONDS, GivenEmissions
from asrstruct.frontend.token_files import listed_tokens
from asrstruct.io.find_files import optional_path, user_path
from asrstruct.text.ctc_tokens import CtcTokens

_RATES = (1, 1000)
# Subsampling gains or loses a few frames at the edges.
_SLACK_FRAMES, _SLACK_SECONDS, _SLACK_SHARE = 4, 0.2, 0.02


class _Measured(NamedTuple):
    """An utterance's emissions, the length of its audio, and how often each output is the best."""

    stored: StoredEmissions
    shape: tuple[int, ...]
    digest: str
    seconds: float
    best: Counter[int]


def _measured(utterance: Utterance, stored: StoredEmissions, reader: AudioReader) -> _Measured:
    matrix, seconds = stored.read(), reader.probe(utterance.audio)[1]
    best = Counter(matrix.argmax(1).tolist() if matrix.size else ())
    digest = hashlib.sha256(matrix.data).hexdigest()
    return _Measured(stored, matrix.shape, digest, seconds, best)


def _frame_rate(found: Sequence[_Measured]) -> float:
    """That of the longer utterances, or of the multiple of 10 ms that their frames are near."""
    longer = sorted(found, key=lambda one: one.seconds)[len(found) // 2 :]
    shift = median(one.seconds / max(one.shape[0], 1) for one in longer)
    frames = median(max(one.shape[0], 1) for one in longer)
    is_near = abs(round(shift, 2) - shift) < shift * (_SLACK_FRAMES / frames + _SLACK_SHARE)
    return float(np.clip(1 / max(round(shift, 2) if is_near else shift, 1e-9), *_RATES))


def _faults(one: _Measured, outputs: int, rate: float) -> Iterator[str]:
    expected = one.seconds * rate
    slack = max(_SLACK_FRAMES, _SLACK_SECONDS * rate) + _SLACK_SHARE * expected
    if fault := width_fault(one.shape, outputs):
        yield fault
    elif abs(one.shape[0] - expected) > slack:
        yield (
            f"has {one.shape[0]} frames, but its {one.seconds:.2f} s of audio make {expected:.0f} "
            f"at {rate:.4g} frames a second; cut off any padding, or correct the id or frame_rate"
        )
    elif one.seconds > LONGEST_SECONDS:
        yield f"lasts over {LONGEST_SECONDS:.0f} s; divide the recording into segments"


def _notes(found: Sequence[_Measured], tokens: CtcTokens, rate: float) -> Iterator[str]:
    yield f"The emissions have {len(tokens.outputs)} {tokens.units} at {rate:.4g} frames a second."
    best = sum((one.best for one in found), Counter[int]())
    for output, count in best.most_common(1):
        if output not in (tokens.blank, tokens.delimiter) and count > 5 * best[tokens.blank]:
            yield (
                f"Output {output} is the best far more often than the blank, {tokens.blank}. If it "
                f"is the real blank, set acoustic.emissions.blank={output}."
            )


@dataclass(frozen=True)
class EmissionsStage(CtcStage):
    """The keys of ``conf/acoustic/emissions.yaml``, which explains them."""

    files: str | Path | list[str] | None
    tokens: str | Path | None
    blank: int | None
    tokenizer: str | Path | None
    frame_rate: float | None

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        if len(stages) > 1:
            raise InputError(f"acoustic.{name} reads no audio, so it runs without other models")
        if not self.files or not self.tokens:
            raise InputError(
                f"pass acoustic.{name}.files=PATH, the emissions of every utterance, and "
                f"acoustic.{name}.tokens=FILE, the list of their tokens"
            )
        if self.frame_rate is not None and not _RATES[0] <= self.frame_rate <= _RATES[1]:
            raise InputError(f"acoustic.{name}.frame_rate counts frames in a second, such as 25")

    def _read(self, utterances: Sequence[Utterance], problems: list[str]) -> dict[str, _Measured]:
        paths = self.files if isinstance(self.files, list) else [self.files]
        stored, reader = find_emissions(user_path(str(path)) for path in paths), AudioReader()
        found, first = dict[str, _Measured](), dict[str, Utterance]()
        for utterance in utterances:
            key, origin = utterance.id, utterance.audio_origin or utterance.id
            try:
                if (known := first.setdefault(key, utterance)).audio != utterance.audio:
                    raise InputError(f"'{key}' is also at {known.audio_origin}; ids must differ")
                if key not in stored:
                    such = "".join(f", whose ids are such as '{one}'" for one in [*stored][:1])
                    raise InputError(f"'{key}' has no emissions in {self.files}{such}")
                found[key] = _measured(utterance, stored[key], reader)
            except InputError as error:
                problems.append(f"{origin}: {error}")
        return found

    def with_inputs(self, corpus: Corpus) -> Corpus:
        """Every utterance's emissions are checked against the tokens and against its audio."""
        problems = list[str]()
        parts = [corpus.train, corpus.dev, *corpus.test.values()]
        if not (found := self._read([u for part in parts for u in part], problems)):
            raise InputError(problems)
        every = [*found.values()]
        width, rate = mode(one.shape[1] for one in every), self.frame_rate or _frame_rate(every)
        settings = (self.blank, self.units, optional_path(self.tokenizer))
        tokens = listed_tokens(user_path(str(self.tokens)), width, *settings)
        for one in every:
            problems += [f"{one.stored}: {x}" for x in _faults(one, len(tokens.tokens), rate)]
        if problems:
            raise InputError(problems)
        vars(self)["_front_end"] = GivenEmissions.of(tokens, rate)

        def given(utterance: Utterance) -> Utterance:
            one = found[utterance.id]
            audio = WithEmissions(**vars(utterance.audio), emissions=one.stored, digest=one.digest)
            return replace(utterance, audio=audio, is_uncut=False)

        return replace(
            corpus,
            train=[*map(given, corpus.train)],
            dev=[*map(given, corpus.dev)],
            test={name: [*map(given, part)] for name, part in corpus.test.items()},
            clean_train=None,
            notes=[*corpus.notes, *_notes(every, tokens, rate)],
        )

    def front_end(self, corpus: Corpus, device: torch.device) -> GivenEmissions:
        return vars(self)["_front_end"]

    def outputs(self) -> CtcTokens:
        return vars(self)["_front_end"].tokens
