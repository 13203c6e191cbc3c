"""The stage that turns a corpus's long training and development recordings into utterances."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch

from asrstruct.audio.reader import probe
from asrstruct.audio.vad import LONG_SECONDS
from asrstruct.cluster.cache import Stages, digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.data import splits
from asrstruct.data.feature_store import fingerprint
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError, require_positive
from asrstruct.experiment.segmentation.cutting import (
    DROPPED,
    Segmentation,
    check_limits,
    cut_recording,
    refused,
    seconds_of,
)
from asrstruct.experiment.segmentation.flat_start import flat_start
from asrstruct.frontend.emission_files import WithEmissions
from asrstruct.io.find_files import files_under, user_path
from asrstruct.io.sharding import Tensors, cut
from asrstruct.io.tensor_file import json_tensor, json_value
from asrstruct.system.alignment.aligner import Aligner
from asrstruct.system.alignment.result import AlignedWord, Alignment, Stretch
from asrstruct.system.storage import model_folder
from asrstruct.system.transcriber import open_system
from asrstruct.text.lexicon import Lexicon

_SHARD_SECONDS, _MOST_SHARDS = 600, 1000


@dataclass(frozen=True)
class SegmentationSettings:
    """The keys of ``long_recordings`` in ``conf/config.yaml``, which explains them."""

    model: str | Path | None
    trust: list[str]
    flat_start_hours: float
    max_seconds: float
    min_confidence: float

    def __post_init__(self) -> None:
        require_positive("long_recordings", self, "flat_start_hours")
        check_limits(self.max_seconds, self.min_confidence, "long_recordings.{}".format)


def _seconds(utterance: Utterance) -> float:
    return probe(utterance.audio)[1] if utterance.audio.end is None else seconds_of(utterance)


def _saved_aligner(
    folder: Path, device: torch.device, trust: Sequence[str], lexicon: Lexicon | None
) -> Aligner:
    return Aligner.of(open_system(folder, device, trust), lexicon=lexicon)


@dataclass
class _AlignShard:
    """Each process opens the model once."""

    open_aligner: Callable[[], Aligner]
    shards: Sequence[Sequence[Utterance]]

    @cached_property
    def _aligner(self) -> Aligner:
        return self.open_aligner()

    def __call__(self, number: int) -> Tensors:
        aligner, found = self._aligner, list[Any]()
        for whole in self.shards[number]:
            try:
                one = aligner.align(whole.audio, whole.words, times=whole.word_times)
                found.append([[word[1:5] for word in one.words], one.stretches, one.seconds])
            except InputError as error:
                found.append(str(error))
        return {"alignments": json_tensor(found)}


def _segmentation(whole: Utterance, stored: Any, settings: SegmentationSettings) -> Segmentation:
    if isinstance(stored, str):
        return refused(whole, _seconds(whole), stored)
    times, stretches, seconds = stored
    words = (AlignedWord(w, *rest, (w,)) for w, rest in zip(whole.words, times, strict=True))  # type: ignore[call-arg]
    alignment = Alignment((*words,), tuple(Stretch(*one) for one in stretches), seconds)
    return cut_recording(whole, alignment, settings.max_seconds, settings.min_confidence)


def _marked(utterances: Sequence[Utterance]) -> list[Utterance]:
    """With a model at hand, even what could be trained on whole is cut."""
    return [
        replace(u, is_uncut=True)
        if not isinstance(u.audio, WithEmissions) and _seconds(u) > LONG_SECONDS
        else u
        for u in utterances
    ]


def _regrouped(utterances: list[Utterance]) -> list[Utterance]:
    """Cross-fitting needs several groups, which one or two recordings are not."""
    if len({u.group for u in utterances}) >= splits.MIN_SPEAKERS:
        return utterances
    if len({u.speaker for u in utterances}) >= splits.MIN_SPEAKERS:
        return [replace(u, group=u.speaker) for u in utterances]
    return splits.group_by_utterance(utterances)


def _divided(corpus: Corpus) -> Corpus:
    """With the development data that could not be held out of whole recordings."""
    if (plan := corpus.later_split) is None:
        return corpus
    if len(corpus.train) < splits.MIN_SPEAKERS:
        raise InputError(
            f"{corpus.train[0].origin}: {len(corpus.train)} utterances are too few to hold out "
            "development data from; add more recordings, or pass corpus.dev=PATH"
        )
    seconds = {u.id: _seconds(u) for u in corpus.train}
    train, dev = splits.hold_out(corpus.train, seconds, plan.dev_fraction, plan.seed)
    train, dev = (
        splits.subset(part, lambda u: seconds[u.id], hours, plan.seed)
        for part, hours in ((train, plan.train_hours), (dev, plan.dev_hours))
    )
    return replace(corpus, train=train, dev=dev, later_split=None)


def segmented(
    corpus: Corpus,
    settings: SegmentationSettings,
    stages: Stages,
    cache: Path,
    device: torch.device,
) -> tuple[Corpus, str]:
    """The corpus with utterances in place of its long recordings, and the text of ``DROPPED``."""
    if settings.model is not None and corpus.features is None and corpus.clean_train is None:
        corpus = replace(corpus, train=_marked(corpus.train), dev=_marked(corpus.dev))
    if not (uncut := [u for u in (*corpus.train, *corpus.dev) if u.is_uncut]):
        return _divided(corpus), ""
    opener: Callable[[], Aligner]
    if settings.model is None:
        model_key, opener = flat_start(corpus, _seconds, settings.flat_start_hours, stages, cache)
    else:
        folder, lexicon = model_folder(user_path(settings.model)), corpus.lexicon
        files = [(str(f), f.stat().st_size, f.stat().st_mtime_ns) for f in files_under(folder)]
        words = sorted({word for u in uncut for word in u.words})
        model_key = digest(files, lexicon and [*map(lexicon.pronunciations, words)])
        opener = partial(_saved_aligner, folder, device, settings.trust, lexicon)

    def align() -> list[Any]:
        shards = cut(uncut, [*map(_seconds, uncut)], _SHARD_SECONDS, _MOST_SHARDS)
        done = stages.map("aligning long recordings", len(shards), _AlignShard(opener, shards))
        return [one for shard in done for one in json_value(shard["alignments"])]

    key = digest(model_key, [(fingerprint(u.audio), u.words, u.word_times) for u in uncut])
    stored, parts, notes, dropped = iter(stages.value("long-recordings", key, align)), [], [], ""
    for name, utterances in (("training", corpus.train), ("development", corpus.dev)):
        total, kept = Segmentation(), list[Utterance]()
        for utterance in utterances:
            if utterance.is_uncut:
                total.add(found := _segmentation(utterance, next(stored), settings))
            kept += found.kept if utterance.is_uncut else [utterance]
        lost = [f"{x.recording}: {x.text}" for x in total.dropped if x.cause == "refused"]
        if utterances and not kept:
            origin = utterances[0].origin
            raise InputError([f"{origin}: no {name} speech agrees with its text", *lost[:10]])
        notes += [f"Long {name} recordings: {total.summary}"] * bool(total.recordings)
        notes += [f"Left out whole: {len(lost)}, such as {one}." for one in lost[:1]]
        parts.append(_regrouped(kept) if total.recordings else kept)
        dropped += total.dropped_list
    source = settings.model or "a flat start on the training recordings"
    notes.append(
        f"They were aligned by {source}"
        + f"; {DROPPED} lists what was dropped" * bool(dropped)
        + "."
    )
    return _divided(
        replace(corpus, train=parts[0], dev=parts[1], notes=[*corpus.notes, *notes])
    ), dropped
