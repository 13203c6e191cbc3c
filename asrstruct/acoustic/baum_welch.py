"""Baum-Welch passes over a training set, and growing a GMM-HMM's mixtures with them."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from asrstruct.acoustic.alignment_passes import AlignedBatch, AlignmentPasses, Collect, Frames
from asrstruct.acoustic.gmm import Gmm
from asrstruct.acoustic.gmm_estimation import reestimate, split
from asrstruct.acoustic.inventory import Inventory
from asrstruct.data.feature_store import FeatureStore
from asrstruct.data.front_end import FrontEnd
from asrstruct.data.sharding import SumShards, Tensors, sum_in_turn
from asrstruct.errors import InputError

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class MixtureSettings:
    """The keys of ``model`` in ``conf/acoustic/gmm.yaml``, which explains them."""

    gaussians: int
    passes: int
    min_frames: float
    variance_floor: float
    smoothing: float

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


def _empty_statistics(model: Gmm) -> Tensor:
    shape = (*model.weights.shape, 1 + 2 * model.features.dim)
    return torch.zeros(shape, dtype=torch.float64, device=model.centre.device)


def _counts(model: Gmm, batches: Iterator[AlignedBatch]) -> Tensors:
    statistics = _empty_statistics(model)
    transitions = statistics.new_zeros(2, model.inventory.num_pdfs)
    for _, hmms, _, _, aligned in batches:
        found = aligned.statistics.transpose(0, 1).flatten(1, 2).double()
        statistics.index_add_(1, hmms.pdfs.flatten(), found)
        transitions += aligned.transitions
    return {"statistics": statistics, "transitions": transitions}


def _summary(model: Gmm, folds: Sequence[int], batches: Iterator[AlignedBatch]) -> Tensors:
    found: Tensors = defaultdict(lambda: _empty_statistics(model))
    for rows, hmms, _, lengths, aligned in batches:
        pdfs = hmms.best_pdfs(aligned).int().cpu()
        for place, row in enumerate(rows):
            if aligned.totals[place] > -math.inf:
                found[f"pdfs/{row}"] = pdfs[place, : lengths[place]].clone()
                own = aligned.statistics[place].double()
                found[f"fold/{folds[row]}"].index_add_(1, hmms.pdfs[place], own)
        found[f"durations/{rows[0]}"] = torch.tensor(hmms.durations(aligned), dtype=torch.float64)
    return dict(found)


class BaumWelch:
    """``on_pass`` hears the log-likelihood per frame of each pass over the data.

    ``folds`` holds each utterance's, and ``total`` sums a pass's shards.
    """

    def __init__(
        self,
        settings: MixtureSettings,
        store: FeatureStore,
        transcripts: Sequence[Sequence[int]],
        device: torch.device,
        on_pass: Callable[[float], None] = lambda _: None,
        folds: Sequence[int] = (),
        total: SumShards = sum_in_turn,
    ) -> None:
        self.settings, self.store, self.transcripts = settings, store, transcripts
        self.frames: Frames = store
        self._device, self._on_pass = device, on_pass
        self._passes = AlignmentPasses(
            store.lengths, transcripts, folds or [0] * len(transcripts), total
        )

    def flat(self, inventory: Inventory, features: FrontEnd) -> Gmm:
        """A model whose Gaussians are all that of the whole set."""
        model = Gmm(inventory, features)
        model.centre, model.deviation = feature_moments(self.store)
        return model.to(self._device)

    def gather(self, model: Gmm, collect: Collect) -> Tensors:
        """One pass, with its sums on the CPU."""
        found, likelihood = self._passes(model, self.frames, collect)
        self._on_pass(likelihood)
        return found

    def improve(self, model: Gmm) -> tuple[Gmm, Tensor]:
        """One step of EM; also returns the pdfs' occupancies."""
        found = self.gather(model, partial(_counts, model))
        statistics = found["statistics"].to(self._device)
        model = self.settings.estimate(model, statistics)
        model.inventory = model.inventory.with_transitions(*found["transitions"])
        return model, statistics[..., 0].sum(0)

    def from_statistics(self, model: Gmm, pdfs: Tensor, statistics: Tensor) -> Gmm:
        """Single Gaussians, from statistics (n, 1 + 2 * dim) that these pdfs (n,) have gathered."""
        total, parents = _empty_statistics(model), torch.tensor(model.inventory.parents)
        has_parent = parents[pdfs] != pdfs
        pdfs = torch.cat([pdfs, parents[pdfs[has_parent]]])
        statistics = torch.cat([statistics, statistics[has_parent]])
        total[0].index_add_(0, pdfs.to(self._device), statistics.to(total))
        return self.settings.estimate(model, total)

    def from_alignments(
        self, inventory: Inventory, features: FrontEnd, alignments: Mapping[int, Tensor]
    ) -> Gmm:
        """Single Gaussians, from each row's pdfs."""
        model = self.flat(inventory, features)
        sums = _empty_statistics(model)[0].cpu()
        for row, pdfs in alignments.items():
            sums.index_add_(0, pdfs, model.statistics(self.store[row].to(self._device)).to(sums))
        return self.from_statistics(model, torch.arange(len(sums)), sums)

    def summarise(self, model: Gmm, folds: Sequence[int]) -> GmmResult:
        """A last step of EM, which keeps each fold's statistics apart."""
        found, none = self.gather(model, partial(_summary, model, folds)), _empty_statistics(model)
        by_fold = [found.pop(f"fold/{n}", none).to(self._device) for n in range(max(folds) + 1)]
        result = GmmResult(model, torch.stack(by_fold))
        for row in range(len(folds)):
            if f"pdfs/{row}" in found:
                result.alignments[row] = found[f"pdfs/{row}"]
            for word, frames in found.get(f"durations/{row}", none[:0]).tolist():
                result.durations[int(word)].append(frames)
        result.model = self.settings.estimate(model, result.fold_statistics.sum(0))
        return result

    def mix_up(self, model: Gmm, folds: Sequence[int]) -> GmmResult:
        """Double the Gaussians, with some passes after each time, and ``summarise``."""
        settings, occupancies = self.settings, torch.empty(0)
        for size in settings.sizes:
            if size > 1:
                model = split(model, occupancies, size, settings.min_frames)
            for _ in range(settings.passes):
                model, occupancies = self.improve(model)
        result = self.summarise(model, folds)
        used = result.model.weights > 0
        floored = (result.model.variances[used] <= settings.variance_floor * (1 + 1e-6)).sum()
        _logger.info(
            "%d pdfs with %d Gaussians; %d have no data and back off; %d variances are floored",
            *(len(occupancies), used.sum(), (occupancies < 1).sum(), floored),
        )
        return result


def leave_out(model: Gmm, fold_statistics: Tensor, settings: MixtureSettings) -> list[Gmm]:
    """For each fold, the same Gaussians estimated without that fold's statistics."""
    total = fold_statistics.sum(0)
    return [settings.estimate(model, total - own) for own in fold_statistics]
