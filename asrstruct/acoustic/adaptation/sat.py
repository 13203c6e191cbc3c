"""Speaker-adaptive training, and the front end that adapts to new speakers without transcripts."""

from __future__ import annotations

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from asrstruct.acoustic.adaptation.cmllr import (
    CmllrSettings,
    accumulate,
    expected,
    on_frames,
    speaker_space,
)
from asrstruct.acoustic.adaptation.state_bigram import TwoPass, occupied_within_beam
from asrstruct.acoustic.gmm.baum_welch import BaumWelch, GmmResult
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.data.feature_store import FeatureStore
from asrstruct.frontend.derived import DerivedFrontEnd, Projection
from asrstruct.io.sharding import SumShards, Tensors, cut, sum_in_turn
from asrstruct.io.tensor_file import json_tensor, json_value

_logger = logging.getLogger(__name__)
# A transform gains nothing from more than some minutes of speech.
_MOST_FRAMES, _MOST_TRAINING_FRAMES = 15_000, 30_000
_SHARD_SPEAKERS, _MOST_SHARDS = 10, 256
_FEWEST_SPEAKERS = 20  # for their transforms to span those of new speakers


def _mapped(frames: Tensor, matrices: Tensor) -> Tensor:
    return frames @ matrices[..., :-1].mT + matrices[..., None, :, -1]


@dataclass(frozen=True)
class Adapted(TwoPass):
    """The source's frames under their speaker's CMLLR transform; ``transform`` has its settings.

    Its part ``space`` is from ``training_space``.
    """

    transform: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "transform", tuple(self.transform))

    @property
    def label(self) -> str:
        return "adapted"

    def _of(self, model: Gmm, steps: Tensor) -> dict[str, Any]:
        parts = super()._of(model, steps)
        return parts | {"prior": expected(model, parts["bigram"].initial.exp())}

    def _stored(self) -> tuple[dict[str, Any], Mapping[str, Tensor]]:
        values, tensors = super()._stored()
        return values, {**tensors, "space": self.part("space")}

    def _restored(self, values: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
        rest = dict(tensors)
        space = rest.pop("space").view(-1, self.size, self.size + 1)
        return super()._restored(values, rest) | {"space": space}

    def fitted(self, utterances: Iterable[Tensor]) -> DerivedFrontEnd:
        model, prior, settings = self.part("model"), self.part("prior"), self.transform
        speech: list[Tensor] = []
        for frames in filter(len, utterances):
            speech.append(frames)
            if sum(map(len, speech)) > _MOST_FRAMES:
                break
        matrix, backoff, rules = torch.eye(self.size, self.size + 1), "", CmllrSettings(*settings)
        for _ in range(self.iterations):
            total, moved = prior.plus(prior, -1.0), [_mapped(frames, matrix) for frames in speech]
            passes = occupied_within_beam(self.part("bigram"), model, moved, self.scale)
            for frames, mapped, (times, pdfs, sizes) in zip(speech, moved, passes, strict=True):
                weights = sizes * rules.weights(model, pdfs)
                total = total.plus(accumulate(model, frames, mapped, times, pdfs, weights))
            found, backoff = rules.estimate(total, prior, self.part("space"))
            matrix = on_frames(model, found)
        return Projection.of(self.sources[0], 0, matrix, self.key).holding(backoff=backoff)


class _Transformed:
    """A store's frames, each utterance under its own matrix."""

    def __init__(self, store: FeatureStore, matrices: Sequence[Tensor]) -> None:
        self.lengths, self._store, self._matrices = store.lengths, store, matrices

    def __getitem__(self, index: int) -> Tensor:
        return _mapped(self._store[index], self._matrices[index])


def _supervised(
    model: Gmm,
    settings: CmllrSettings,
    store: FeatureStore,
    alignments: Mapping[int, Tensor],
    speakers: Sequence[str],
    before: Mapping[str, tuple[Tensor, str]],
    total: SumShards,
) -> dict[str, tuple[Tensor, str]]:
    """``estimate`` for each speaker, with the Gaussians' shares under the maps ``before``."""
    rows = defaultdict(list)
    for row in alignments:
        rows[speakers[row]].append(row)
    counts = torch.zeros(model.inventory.num_pdfs, dtype=torch.long)
    for pdfs in alignments.values():
        counts += torch.bincount(pdfs, minlength=len(counts))
    prior = expected(model, counts / counts.sum())
    shards = cut([*enumerate(rows)], [1] * len(rows), _SHARD_SPEAKERS, _MOST_SHARDS)

    def estimate(shard: int) -> Tensors:
        found = {}
        for number, speaker in shards[shard]:
            matrix, kept = on_frames(model, before[speaker][0]), rows[speaker]
            kept = kept[:: 1 + sum(len(alignments[row]) for row in kept) // _MOST_TRAINING_FRAMES]
            frames, pdfs = (torch.cat([of[row] for row in kept]) for of in (store, alignments))
            places = (torch.arange(len(pdfs)), pdfs, settings.weights(model, pdfs))
            statistics = accumulate(model, frames, _mapped(frames, matrix), *places)
            found[f"matrix/{number}"], backoff = settings.estimate(statistics, prior)
            found[f"backoff/{number}"] = json_tensor(backoff)
        return found

    found = total(len(shards), estimate)
    return dict(before) | {
        speaker: (found[f"matrix/{number}"], json_value(found[f"backoff/{number}"]))
        for number, speaker in enumerate(rows)
    }


def _unadapted(model: Gmm, speakers: Sequence[str]) -> dict[str, tuple[Tensor, str]]:
    dim = len(model.centre)
    return dict.fromkeys(speakers, (torch.eye(dim, dim + 1), "no transform"))


def training_space(
    model: Gmm,
    settings: CmllrSettings,
    store: FeatureStore,
    alignments: Mapping[int, Tensor],
    speakers: Sequence[str],
    total: SumShards = sum_in_turn,
) -> Tensor:
    """The ``speaker_space`` of the speakers with full transforms; empty if they are too few."""
    found, dim = _unadapted(model, speakers), len(model.centre)
    for _ in range(2 * (len(found) >= _FEWEST_SPEAKERS)):
        found = _supervised(model, settings, store, alignments, speakers, found, total)
    full = [matrix for matrix, backoff in found.values() if not backoff]
    if len(full) < _FEWEST_SPEAKERS:
        return torch.zeros(0, dim, dim + 1)
    return speaker_space(torch.stack(full)).float()


def train_adaptively(
    passes: BaumWelch,
    model: Gmm,
    settings: CmllrSettings,
    alignments: Mapping[int, Tensor],
    speakers: Sequence[str],
    rounds: int,
    folds: Sequence[int],
) -> GmmResult:
    """Estimate each speaker's transform from its alignments, then the model on those; and again."""
    store, found, model = passes.store, _unadapted(model, speakers), model.on_cpu()
    for _ in range(rounds):
        found = _supervised(model, settings, store, alignments, speakers, found, passes.total)
        matrices = {speaker: on_frames(model, matrix) for speaker, (matrix, _) in found.items()}
        passes.frames = _Transformed(store, [matrices[speaker] for speaker in speakers])
        for _ in range(passes.settings.passes):
            model = passes.refine(model)[0]
        latest = {row: torch.from_numpy(pdfs).long() for row, pdfs in passes.alignments.items()}
        alignments = latest or alignments
    for backoff, count in Counter(backoff for _, backoff in found.values() if backoff).items():
        _logger.info("%d training speakers have little speech, and get %s", count, backoff)
    return passes.summarise(model, folds)
