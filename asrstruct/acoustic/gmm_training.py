"""Training a GMM-HMM from a flat start."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from asrstruct.acoustic.forced_alignment import Aligned, TranscriptBatch
from asrstruct.acoustic.gmm import Gmm
from asrstruct.acoustic.gmm_estimation import reestimate, split
from asrstruct.acoustic.inventory import Inventory, Spellings
from asrstruct.data.batching import length_batches
from asrstruct.data.feature_store import FeatureStore
from asrstruct.data.features import FeatureConfig
from asrstruct.errors import InputError

_BATCH_FRAMES = 2000
_FLAT_START_PASSES = 10
_MOST_WORD_STATES = 24


@dataclass(frozen=True)
class GmmSettings:
    """The keys of ``conf/acoustic/gmm.yaml``, which explains them."""

    gaussians: int
    passes: int
    min_frames: float
    variance_floor: float
    smoothing: float
    states_per_phone: int
    silence_states: int
    min_word_count: int | None
    word_states: int | None
    frames_per_state: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and value <= 0:
                raise InputError(f"acoustic.gmm.model.{name} must be positive, not {value}")

    @property
    def sizes(self) -> list[int]:
        """The number of Gaussians after each split."""
        return [min(2**i, self.gaussians) for i in range(math.ceil(math.log2(self.gaussians)) + 1)]

    @property
    def total_passes(self) -> int:
        return _FLAT_START_PASSES + 1 + self.passes * len(self.sizes) + 1


@dataclass
class GmmResult:
    """A model, and what its last pass over the training data found.

    ``fold_statistics`` is (folds, gaussians, pdfs, 1 + 2 * dim). ``alignments`` holds each
    utterance's pdfs, and lacks those too short for their transcripts. ``durations`` is by word.
    """

    model: Gmm
    fold_statistics: Tensor
    alignments: dict[int, Tensor] = field(default_factory=dict)
    durations: dict[int, list[float]] = field(default_factory=lambda: defaultdict(list))


def feature_moments(store: FeatureStore) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each dimension, over all frames."""
    sums = sum(
        torch.stack([x.sum(0), x.square().sum(0)])
        for x in (store[i].double() for i in range(len(store)))
    )
    mean, square = torch.as_tensor(sums) / max(sum(store.lengths), 1)
    return mean.float(), (square - mean.square()).clamp(min=1e-6).sqrt().float()


class GmmTrainer:
    """Baum-Welch: first shared phones, then states of their own for frequent words, then mixtures.

    ``on_pass`` hears the log-likelihood per frame of each pass over the data.
    """

    def __init__(
        self,
        settings: GmmSettings,
        store: FeatureStore,
        transcripts: Sequence[Sequence[int]],
        device: torch.device,
        on_pass: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._settings, self._store, self._transcripts = settings, store, transcripts
        self._device, self._on_pass = device, on_pass
        self._batches: list[tuple[list[int], TranscriptBatch]] = []

    def _compile(self, inventory: Inventory) -> None:
        self._batches = [
            (rows, TranscriptBatch(inventory, [self._transcripts[i] for i in rows], self._device))
            for rows in length_batches(self._store.lengths, _BATCH_FRAMES)
        ]

    def _pass(self, model: Gmm) -> Iterator[tuple[list[int], TranscriptBatch, Aligned]]:
        coefficients, total, frames = model.coefficients(), 0.0, 0
        for rows, batch in self._batches:
            features, lengths = (tensor.to(self._device) for tensor in self._store.batch(rows))
            aligned = batch.align(model, coefficients, features, lengths)
            fits = aligned.totals.isfinite()
            total += float(aligned.totals[fits].sum())
            frames += int(lengths[fits].sum())
            yield rows, batch, aligned
        if not frames:
            raise InputError("every training utterance is too short for its transcript")
        self._on_pass(total / frames)

    def _empty_statistics(self, model: Gmm, *leading: int) -> Tensor:
        shape = (*leading, *model.weights.shape, 1 + 2 * model.features.dim)
        return torch.zeros(shape, dtype=torch.float64, device=self._device)

    def _improve(self, model: Gmm) -> tuple[Gmm, Tensor]:
        """One step of EM; also returns the pdfs' occupancies."""
        statistics = self._empty_statistics(model)
        transitions = statistics.new_zeros(2, model.inventory.num_pdfs)
        for _, batch, aligned in self._pass(model):
            found = aligned.statistics.transpose(0, 1).flatten(1, 2).double()
            statistics.index_add_(1, batch.pdfs.flatten(), found)
            transitions += aligned.transitions
        model = reestimate(
            model, statistics, self._settings.variance_floor, self._settings.smoothing
        )
        self_loops = ((transitions[0] + 3) / (transitions[1] + 5)).clamp(0.05, 0.95)
        model.inventory = replace(model.inventory, self_loops=self_loops.tolist())
        return model, statistics[..., 0].sum(0)

    def _summarise(self, model: Gmm, folds: Sequence[int]) -> GmmResult:
        result = GmmResult(model, self._empty_statistics(model, max(folds) + 1))
        for rows, batch, aligned in self._pass(model):
            pdfs = batch.best_pdfs(aligned).int().cpu()
            for row, index in enumerate(rows):
                if aligned.totals[row] > -math.inf:
                    result.alignments[index] = pdfs[row, : self._store.lengths[index]]
                    found = aligned.statistics[row].double()
                    result.fold_statistics[folds[index]].index_add_(1, batch.pdfs[row], found)
            for word, frames in batch.durations(aligned):
                result.durations[word].append(frames)
        return result

    def _word_states(self, durations: list[float], from_lexicon: bool) -> int | None:
        if self._settings.word_states or from_lexicon or not durations:
            return self._settings.word_states
        typical = np.median(durations) / self._settings.frames_per_state
        return int(np.clip(min(typical, np.quantile(durations, 0.02)), 3, _MOST_WORD_STATES))

    def train(
        self,
        spellings: Spellings,
        from_lexicon: bool,
        features: FeatureConfig,
        folds: Sequence[int],
    ) -> GmmResult:
        """Train on the store's utterances. Transcripts index ``spellings``; see ``GmmResult``."""
        settings, words = self._settings, list(spellings)
        counts = Counter(word for transcript in self._transcripts for word in transcript)
        least = settings.min_word_count or math.inf
        frequent = sorted(word for word, count in counts.items() if count >= least)
        if not from_lexicon:
            # Letters say little about sounds, so whole words start from phones of their own.
            private = {words[w]: [[f"{words[w]} {half}" for half in "12"]] for w in frequent}
            spellings = {**spellings, **private}

        inventory = Inventory.spell(spellings, settings.states_per_phone, settings.silence_states)
        model = Gmm(inventory, features)
        model.centre, model.deviation = feature_moments(self._store)
        # Identical silence states would stay identical.
        shape, generator = (settings.silence_states, features.dim), torch.Generator().manual_seed(0)
        model.means[0, : settings.silence_states] = 0.01 * torch.randn(shape, generator=generator)
        model.to(self._device)
        self._compile(inventory)
        for _ in range(_FLAT_START_PASSES):
            model, occupancies = self._improve(model)

        durations = self._summarise(model, [0] * len(folds)).durations
        states = {word: self._word_states(durations[word], from_lexicon) for word in frequent}
        inventory, origins = model.inventory.with_word_states(states)
        copies = (tensor[:, origins] for tensor in (model.weights, model.means, model.variances))
        model = model.with_mixtures(next(copies), next(copies), next(copies), inventory)
        self._compile(inventory)
        for size in settings.sizes:
            if size > 1:
                model = split(model, occupancies, size, settings.min_frames)
            for _ in range(settings.passes):
                model, occupancies = self._improve(model)

        result = self._summarise(model, folds)
        total = result.fold_statistics.sum(0)
        result.model = reestimate(model, total, settings.variance_floor, settings.smoothing)
        return result


def leave_out(model: Gmm, fold_statistics: Tensor, settings: GmmSettings) -> list[Gmm]:
    """For each fold, the same Gaussians estimated without that fold's statistics."""
    total = fold_statistics.sum(0)
    return [
        reestimate(model, total - own, settings.variance_floor, settings.smoothing)
        for own in fold_statistics
    ]
