"""Baum-Welch passes over a training set, and growing a GMM-HMM's mixtures with them."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.acoustic.gmm.alignment_passes import Aligned, AlignmentPasses, Collect, Frames
from asrstruct.acoustic.gmm.estimation import reestimate, share_out, split
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.decision_tree import add_rows
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.lexicon_counts import spoken_pronunciations
from asrstruct.data.feature_store import FeatureStore
from asrstruct.errors import InputError
from asrstruct.frontend.base import FrontEnd
from asrstruct.io.sharding import SumShards, Tensors, cut, sum_in_turn
from asrstruct.kernels.cpu.mixtures import accumulate

_logger = logging.getLogger(__name__)
# On more frames than these, flat starts take subsets, and only every third pass realigns.
FEW_FRAMES, _REALIGN_EVERY = 300_000, 3
_MANY_FRAMES, _MOST_SHARDS = 10_000_000, 256  # one process reads about so many frames alone
_FLAT_BAND = 120  # states on either side of an even pace, where the model cannot tell them apart


@dataclass(frozen=True)
class GaussianSettings:
    """The keys of ``model`` in ``conf/acoustic/gmm.yaml``, which explains them."""

    gaussians: int
    passes: int
    min_frames: float
    variance_floor: float
    smoothing: float
    total_gaussians: int | None = field(default=None, kw_only=True)
    beam: float = field(default=160.0, kw_only=True)
    retry_beam: float = field(default=1000.0, kw_only=True)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and value <= 0:
                raise InputError(f"a GMM's model.{name} must be positive, not {value}")

    @property
    def sizes(self) -> list[int]:
        """The number of Gaussians after each split."""
        return [min(2**i, self.gaussians) for i in range(math.ceil(math.log2(self.gaussians)) + 1)]

    @property
    def total_passes(self) -> int:
        return self.passes * len(self.sizes) + 1

    def estimate(self, model: Gmm, statistics: Tensor) -> Gmm:
        return reestimate(model, statistics, self.variance_floor, self.smoothing)


@dataclass
class GmmResult:
    """A model, and what its last pass over the training data found.

    ``fold_statistics`` is (folds, gaussians, pdfs, 1 + 2 * dim). ``alignments`` holds each
    utterance's pdfs, and lacks those that could not be aligned. ``durations`` is by word, and
    ``ways`` holds the utterances' ``spoken_pronunciations``.
    """

    model: Gmm
    fold_statistics: Tensor
    alignments: dict[int, Tensor] = field(default_factory=dict)
    durations: dict[int, list[float]] = field(default_factory=lambda: defaultdict(list))
    ways: list[Tensor] = field(default_factory=list)


def feature_moments(store: FeatureStore) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each dimension, over all frames or a large sample."""
    draws = np.random.default_rng(0).random(len(store)) * sum(store.lengths)
    rows = np.flatnonzero(draws < _MANY_FRAMES).tolist()
    sums = sum(
        torch.stack([x.sum(0), x.square().sum(0)]) for x in (store[row].double() for row in rows)
    )
    mean, square = torch.as_tensor(sums) / max(sum(store.lengths[row] for row in rows), 1)
    return mean.float(), (square - mean.square()).clamp(min=1e-6).sqrt().float()


def _empty_statistics(model: Gmm) -> Tensor:
    shape = (*model.weights.shape, 1 + 2 * model.front_end.dim)
    return torch.zeros(shape, dtype=torch.float64)


class _Sums:
    """The statistics of a model's Gaussians. A parent learns from its children's frames too."""

    def __init__(self, model: Gmm) -> None:
        self._mixtures, self._parents = model.ragged(), np.array(model.inventory.parents)
        self.by_name: dict[str, NDArray] = {}

    def add(self, name: str, frames: NDArray, times: NDArray, pdfs: NDArray, by: NDArray) -> None:
        if name not in self.by_name:
            self.by_name[name] = np.zeros(self._mixtures[1].shape)
        accumulate(*self._mixtures, frames, (times, pdfs, by), self.by_name[name])
        tied = self._parents[pdfs] != pdfs
        occupied = (times[tied], self._parents[pdfs[tied]], by[tied])
        accumulate(*self._mixtures, frames, occupied, self.by_name[name])

    def tensors(self, more: Mapping[str, NDArray]) -> Tensors:
        return {name: torch.from_numpy(sums) for name, sums in {**self.by_name, **more}.items()}


def _counts(model: Gmm, keep: bool, utterances: Iterator[Aligned]) -> Tensors:
    sums, size = _Sums(model), model.inventory.num_pdfs
    more = {"transitions": np.zeros((2, size))}
    for row, _, frames, _, pdfs, found in utterances:
        sums.add("statistics", frames, found.times, pdfs[found.states], found.posteriors)
        more["transitions"][0] += np.bincount(pdfs, found.stays, size)
        more["transitions"][1] += np.bincount(pdfs[found.states], found.posteriors, size)
        if keep:
            more[f"pdfs/{row}"] = pdfs[found.best].astype(np.int32)
    return sums.tensors(more)


def _fixed_counts(model: Gmm, utterances: Iterator[tuple[NDArray, NDArray]]) -> Tensors:
    sums = _Sums(model)
    for frames, pdfs in utterances:
        sums.add("statistics", frames, np.arange(len(pdfs)), pdfs, np.ones(len(pdfs)))
    return sums.tensors({})


def _summary(model: Gmm, folds: Sequence[int], utterances: Iterator[Aligned]) -> Tensors:
    sums, more = _Sums(model), {}
    for row, words, frames, skeleton, pdfs, found in utterances:
        sums.add(f"fold/{folds[row]}", frames, found.times, pdfs[found.states], found.posteriors)
        more[f"pdfs/{row}"] = pdfs[found.best].astype(np.int32)
        spent = np.bincount(skeleton.positions[found.states], found.posteriors, len(words) + 1)
        more[f"durations/{row}"] = spent[:-1].copy()
        more[f"ways/{row}"] = spoken_pronunciations(model.inventory, words, found.best)
    return sums.tensors(more)


class BaumWelch:
    """``on_pass`` hears the log-likelihood per frame of each pass; NaN if it did not realign.

    ``folds`` holds each utterance's, and ``total`` sums a pass's shards. ``alignments`` are those
    of the latest pass that realigned, where later ones are to use them.
    """

    def __init__(
        self,
        settings: GaussianSettings,
        store: FeatureStore,
        transcripts: Sequence[Sequence[int]],
        on_pass: Callable[[float], None] = lambda _: None,
        folds: Sequence[int] = (),
        total: SumShards = sum_in_turn,
    ) -> None:
        self.settings, self.store, self.transcripts = settings, store, transcripts
        self.frames: Frames = store
        self.total = total
        self.alignments: dict[int, NDArray] = {}
        self._on_pass, self._since_aligned = on_pass, 0
        self._passes = AlignmentPasses(transcripts, folds or [0] * len(transcripts), total)
        self._moments: tuple[Tensor, Tensor] | None = None

    def flat(self, inventory: Inventory, front_end: FrontEnd) -> Gmm:
        """A model whose Gaussians are all that of the whole set."""
        model = Gmm(inventory, front_end)
        self._moments = self._moments or feature_moments(self.store)
        model.centre, model.deviation = self._moments
        return model

    def gather(
        self, model: Gmm, collect: Collect, rows: Sequence[int] | None = None, flat: bool = False
    ) -> Tensors:
        """One pass over the ``rows``, or all. A ``flat`` model is kept near an even pace."""
        beam, retry = self.settings.beam, self.settings.retry_beam
        widths = [(math.inf, _FLAT_BAND)] if flat else [(beam, math.inf)]
        rows = range(len(self.transcripts)) if rows is None else rows
        found, fit = self._passes(model, self.frames, rows, [*widths, (retry, math.inf)], collect)
        self._on_pass(fit)
        return found

    def improve(
        self, model: Gmm, rows: Sequence[int] | None = None, flat: bool = False
    ) -> tuple[Gmm, Tensor]:
        """One step of EM that realigns; also returns the pdfs' occupancies."""
        keep = rows is None and sum(self.store.lengths) > FEW_FRAMES
        found = self.gather(model, partial(_counts, model, keep), rows, flat)
        kept = (name for name in found if name.startswith("pdfs/"))
        self.alignments = {int(name[5:]): found[name].numpy() for name in kept}
        self._since_aligned, statistics = 1, model.padded(found["statistics"])
        model = self.settings.estimate(model, statistics)
        model.inventory = model.inventory.with_transitions(*found["transitions"])
        return model, statistics[..., 0].sum(0)

    def refine(self, model: Gmm) -> tuple[Gmm, Tensor]:
        """Like ``improve``, but on the latest alignments while those are recent."""
        if not self.alignments or self._since_aligned >= _REALIGN_EVERY:
            return self.improve(model)
        collect = partial(_fixed_counts, model)
        found = self._passes.fixed(model, self.frames, self.alignments, collect)
        self._since_aligned, statistics = self._since_aligned + 1, model.padded(found["statistics"])
        self._on_pass(math.nan)
        return self.settings.estimate(model, statistics), statistics[..., 0].sum(0)

    def from_statistics(self, model: Gmm, pdfs: Tensor, statistics: Tensor) -> Gmm:
        """Single Gaussians, from statistics (n, 1 + 2 * dim) that these pdfs (n,) have gathered."""
        total, parents = _empty_statistics(model), torch.tensor(model.inventory.parents)
        has_parent = parents[pdfs] != pdfs
        pdfs = torch.cat([pdfs, parents[pdfs[has_parent]]])
        statistics = torch.cat([statistics, statistics[has_parent]])
        total[0].index_add_(0, pdfs, statistics.to(total))
        self.alignments = {}
        return self.settings.estimate(model, total)

    def from_alignments(
        self, inventory: Inventory, front_end: FrontEnd, alignments: Mapping[int, Tensor]
    ) -> Gmm:
        """Single Gaussians, from each row's pdfs."""
        model, store = self.flat(inventory, front_end), self.store
        shards = cut([*alignments], [*map(len, alignments.values())], _MANY_FRAMES, _MOST_SHARDS)

        def of_shard(shard: int) -> Tensors:
            sums = _empty_statistics(model)[0]
            for row in shards[shard]:
                frames, pdfs = model.statistics(store[row]).numpy(), alignments[row].numpy()
                add_rows(sums.numpy(), pdfs, frames, np.arange(len(pdfs)), np.ones(len(pdfs)))
            return {"sums": sums}

        sums = (self.total if len(shards) > 1 else sum_in_turn)(len(shards), of_shard)["sums"]
        return self.from_statistics(model, torch.arange(len(sums)), sums)

    def summarise(self, model: Gmm, folds: Sequence[int]) -> GmmResult:
        """A last step of EM, which keeps each fold's statistics apart."""
        found, none = self.gather(model, partial(_summary, model, folds)), _empty_statistics(model)
        result = GmmResult(model, none.repeat(max(folds) + 1, 1, 1, 1))
        for fold, statistics in enumerate(result.fold_statistics):
            if f"fold/{fold}" in found:
                statistics.copy_(model.padded(found.pop(f"fold/{fold}")))
        for row, words in enumerate(self.transcripts):
            if f"pdfs/{row}" in found:
                result.alignments[row] = found[f"pdfs/{row}"]
                result.ways.append(found[f"ways/{row}"])
                for word, frames in zip(words, found[f"durations/{row}"].tolist(), strict=True):
                    result.durations[word].append(frames)
        result.model = self.settings.estimate(model, result.fold_statistics.sum(0))
        return result

    def mix_up(self, model: Gmm, folds: Sequence[int]) -> GmmResult:
        """Add Gaussians in steps, with some passes after each, and ``summarise``."""
        settings, occupancies, steps = self.settings, torch.empty(0), len(self.settings.sizes) - 1
        self.alignments = {}
        for step, size in enumerate(settings.sizes):
            wanted: int | Tensor = size
            if step and settings.total_gaussians:
                growth = (settings.total_gaussians / len(occupancies)) ** (step / steps)
                wanted = share_out(occupancies, len(occupancies) * growth, settings.gaussians)
            if step:
                model = split(model, occupancies, wanted, settings.min_frames)
            for _ in range(settings.passes):
                model, occupancies = self.refine(model)
        result = self.summarise(model, folds)
        used = result.model.weights > 0
        floored = (result.model.variances[used] <= settings.variance_floor * (1 + 1e-6)).sum()
        _logger.info(
            "%d pdfs with %d Gaussians; %d have no data and back off; %d variances are floored",
            *(len(occupancies), used.sum(), (occupancies < 1).sum(), floored),
        )
        return result


def leave_out(model: Gmm, fold_statistics: Tensor, settings: GaussianSettings) -> list[Gmm]:
    """For each fold, the same Gaussians estimated without that fold's statistics."""
    total = fold_statistics.sum(0)
    return [settings.estimate(model, total - fold) for fold in fold_statistics]
