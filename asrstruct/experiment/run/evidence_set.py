"""One set's batches, as the evidence that a search finds in them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from numpy.typing import NDArray
from torch import Tensor

from asrstruct.audio.reader import AudioReader, AudioSource
from asrstruct.cluster.cache import digest
from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.experiment.run.batches import Batches
from asrstruct.experiment.run.cross_fitting import held_out_models, hold_out_text, usable_rows
from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.sources.base import HypothesisSource
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.audio_input import read_input
from asrstruct.io.sharding import Tensors
from asrstruct.kernels.halving import in_pieces, interleaved
from asrstruct.kernels.transfers import moved, pinned
from asrstruct.scorespace.evidence import Evidence, HeldOutModels
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.system.system import best_words

_BATCH_FRAMES = 10_000
_FEATURES, _LENGTHS, _WHOLE = "features/", "frames of utterances", slice(None)
_Result = TypeVar("_Result")
_Self = TypeVar("_Self", bound="EvidenceSet")


def _samples(audio: AudioSource, rate: int) -> NDArray:
    return read_input(AudioReader(), audio, rate)


@dataclass(frozen=True)
class EvidenceSet:
    """Speech that was trained on is cross-fitted, and the ``train`` set knows its references."""

    work: Workspace
    name: str
    models: ModelSet
    batches: Batches
    with_references: bool = True

    @classmethod
    def of(
        cls, work: Workspace, name: str, models: ModelSet, batch_frames: int = _BATCH_FRAMES
    ) -> EvidenceSet:
        lengths = work.features(name, models.base.model.front_end).lengths
        rates = [trained.model.front_end.frame_rate for trained in models.trained.values()]
        if (step := round(max(rates) / rates[0])) > 1:  # a faster model's emissions fill the memory
            batch_frames = min(batch_frames, _BATCH_FRAMES // step)
        frames = (models.source or work.source).batch_frames(models.base, batch_frames)
        return cls(work, name, models, Batches.of(lengths, usable_rows(work, name, models), frames))

    @property
    def source(self) -> HypothesisSource:
        return self.models.source or self.work.source

    @property
    def steps(self) -> list[list[int]]:
        return self.batches.steps

    @property
    def _is_held_out(self) -> bool:
        return self.work.is_trained_on(self.name) and self.work.cross_fit

    def split(self: _Self, parts: int) -> _Self:
        return replace(self, batches=self.batches.split(parts))

    def fold(self: _Self, fold: int, inside: bool) -> _Self:
        """The batches in a fold of cross-validation, or those outside it."""
        folds, utterances = self.work.validation_folds or {}, self.work.sets[self.name]
        kept = self.batches.where(lambda row: (folds[utterances[row].group] == fold) == inside)
        return replace(self, batches=kept)

    @property
    def key(self) -> str:
        work, front_ends = self.work, [t.model.front_end for t in self.models.trained.values()]
        inputs = (work.key(self.name, *front_ends), self.source.key, work.cross_fit)
        packing = [self.batches.per_file] * (self.batches.per_file > 1)
        use = (work.is_trained_on(self.name), self.batches.numbered, *packing)
        return digest(self.models.key, *inputs, *use, *[False] * (not self.with_references))

    def rows(self, batch: int) -> list[int]:
        return self.batches.numbered[batch][1]

    def utterances(self, batch: int) -> list[Utterance]:
        return [self.work.sets[self.name][row] for row in self.rows(batch)]

    def __len__(self) -> int:
        return len(self.batches.numbered)

    def __iter__(self) -> Iterator[Evidence]:
        return (self[batch] for batch in range(len(self)))

    def __getitem__(self, batch: int) -> Evidence:
        return self.evidence(batch, _WHOLE)

    def read(self, batch: int) -> Tensors:
        """All that the batch needs from disk, ready to be copied to the device."""
        read = Tensors()
        for name, trained in reversed([*self.models.trained.items()]):  # The base sets the lengths.
            store = self.work.features(self.name, trained.model.front_end)
            read[_FEATURES + name], read[_LENGTHS] = store.batch(self.rows(batch))
        return pinned(read, self.work.device)

    def evidence(self, batch: int, piece: slice, read: Tensors | None = None) -> Evidence:
        """That of a ``piece`` of the batch's utterances, maybe from what was ``read`` earlier."""
        work, utterances, read = self.work, self.utterances(batch)[piece], read or self.read(batch)
        features = {name: read[_FEATURES + name][piece] for name in self.models.trained}
        features, lengths = moved((features, read[_LENGTHS][piece].contiguous()), work.device)
        held_out = held_out_models(self.models, utterances) if work.is_trained_on(self.name) else {}
        evidence = self._search(batch, piece, read, features, lengths, held_out)
        pronunciations = work.vocabulary.phones_with(evidence.new_phones)
        evidence.space = replace(evidence.space, pronunciations=pronunciations)
        front_ends = {name: own.model.front_end for name, own in self.models.trained.items()}
        evidence.speakers = partial(work.speakers, self.name, front_ends, self.rows(batch)[piece])
        rate = self.models.base.model.front_end.sample_rate
        evidence.speech = [partial(_samples, u.audio, rate) for u in utterances]
        if self._is_held_out:
            hold_out_text(work, evidence, utterances)
        return evidence

    def in_pieces(self, batch: int, compute: Callable[[Evidence], _Result]) -> list[_Result]:
        """``compute`` of the batch's evidence: whole, if the device has the memory."""
        return in_pieces(lambda piece: compute(self.evidence(batch, piece)), len(self.rows(batch)))

    def by_utterance(
        self, batch: int, compute: Callable[[Evidence], Sequence[_Result]]
    ) -> list[_Result]:
        """``in_pieces``, of a function that has a result for each utterance."""
        return interleaved(self.in_pieces(batch, compute))

    def _search(
        self,
        batch: int,
        piece: slice,
        read: Tensors,
        features: Mapping[str, Tensor],
        lengths: Tensor,
        held_out: HeldOutModels,
    ) -> Evidence:
        utterances, transcripts = self.utterances(batch)[piece], None
        if self.name == "train" and self.with_references:
            transcripts = [self.work.vocabulary.encode(u.words) for u in utterances]
        searcher = self.source.searcher(self.models.base, utterances, self._is_held_out)
        return searcher.search(self.models.basis, features, lengths, transcripts, held_out)

    def best_words(self, space: HypothesisSpace) -> list[list[RecognisedWord]]:
        rate = self.models.base.model.front_end.frame_rate
        return best_words(space, self.work.vocabulary.words, rate)

    def get_ready(self, searches: bool = True) -> None:
        """Build once, in this process, what every shard will need."""
        for trained in self.models.trained.values():
            self.work.features(self.name, trained.model.front_end)
        if searches:
            self.source.get_ready(self.models.base, self._is_held_out)

    def fill(self, label: str, compute: Callable[[int], Tensors], folder: Path) -> None:
        """Write ``compute(batch)`` for ``Batches.load``. Each file is a shard."""
        self.get_ready()
        files = [folder / name for name in self.batches.files]
        self.work.stages.fill(label, files, partial(self.batches.packed, compute))

    def map(self, label: str, compute: Callable[[int], Tensors]) -> Iterator[Tensors]:
        """As ``Stages.map``, with a shard for each batch."""
        self.get_ready()
        return self.work.stages.map(label, len(self), compute)
