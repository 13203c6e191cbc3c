"""Training one network of a hybrid to tell each frame's pdf."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asrstruct.acoustic.gmm.forced_alignment import likeliest_pdfs
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.cluster.ranks import RankInfo
from asrstruct.data.batching import length_batches
from asrstruct.data.feature_store import FeatureStore
from asrstruct.experiment.acoustic.hybrid_settings import HybridSettings
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.io.sharding import Tensors, cut
from asrstruct.kernels.halving import in_pieces, interleaved
from asrstruct.kernels.transfers import moved, pinned
from asrstruct.training.gradient_descent import Descent

_SHARD_BATCHES, _MOST_SHARDS = 20, 1000


def log_priors(counts: Tensor, parents: Sequence[int], parent_share: float) -> Tensor:
    """The priors of the targets, from the frames (pdfs,) that were aligned to each pdf."""
    counts = counts + 1.0
    shared = parent_share * counts
    counts = (counts - shared).index_add(0, torch.tensor(parents), shared)
    return (counts / counts.sum()).log()


def _aligned(model: Hybrid, work: Workspace, shards: list[list[list[int]]], shard: int) -> Tensors:
    store, found = work.features("train", model.front_end), Tensors()

    def align(rows: list[int], piece: slice) -> list[Tensor | None]:
        features, lengths = moved(store.batch(rows[piece]), work.device)
        words = [work.vocabulary.encode(work.sets["train"][row].words) for row in rows[piece]]
        return likeliest_pdfs(model.inventory, words, model(features, lengths), lengths)

    for rows in shards[shard]:
        pdfs = interleaved(in_pieces(partial(align, rows), len(rows)))
        found |= {str(r): p.int() for r, p in zip(rows, pdfs, strict=True) if p is not None}
    return found


class FrameClassifier(Descent):
    """Cross-entropy on frames. A share of each target goes to the pdf's parent.

    ``copies`` are the training set and then its changed copies, of which each batch takes one.
    ``targets`` are the first's pdfs, by row; they are stretched to fit the others.
    """

    def __init__(
        self,
        model: Hybrid,
        stage: HybridSettings,
        work: Workspace,
        copies: Sequence[FeatureStore],
        targets: Mapping[int, Tensor],
    ) -> None:
        rows = list(targets)
        groups = length_batches([copies[0].lengths[r] for r in rows], stage.batch_frames, work.seed)
        member = model.members[0]
        super().__init__(stage.epochs, len(groups), work.seed + member)
        self.network = model.network(member)
        self._model = (model,)  # not a submodule, since its other networks do not learn here
        self._stage, self._work, self._copies, self._targets = stage, work, copies, dict(targets)
        self._batches = [[rows[index] for index in group] for group in groups]
        self._spectral_dim = stage.features.at(work.corpus.sample_rate).dim
        self.parents: Tensor
        self.register_buffer("parents", torch.tensor(model.inventory.parents))

    @property
    def counts(self) -> Tensor:
        """The frames that are aligned to each pdf."""
        return torch.bincount(torch.cat([*self._targets.values()]), minlength=len(self.parents))

    def batch_size(self, batch: int) -> int:
        return len(self._batches[batch])

    def read(self, epoch: int, batch: int, generator: torch.Generator) -> tuple[Tensor, ...]:
        """Features, lengths and targets."""
        rows, copy = self._batches[batch], torch.randint(len(self._copies), (), generator=generator)
        (features, lengths), stretched = self._copies[int(copy)].batch(rows), []
        for row, length in zip(rows, lengths.clamp(min=1).tolist(), strict=True):
            pdfs = self._targets[row]
            stretched.append(pdfs[(2 * torch.arange(length) + 1) * len(pdfs) // (2 * length)])
        return pinned((features, lengths, pad_sequence(stretched, True).long()), self.device)

    def _augmented(self) -> tuple[Tensor, Tensor, Tensor]:
        """Every rank draws the same, and then takes its share."""
        features, lengths, targets = moved(self.inputs, self.device)
        sizes = self._stage.features.num_filters, self._spectral_dim
        features = self._model[0].standardise(features)
        return self._stage.augmentation(features, lengths, targets, *sizes)

    def loss(self, epoch: int, batch: int, rank_info: RankInfo) -> tuple[Tensor, dict[str, int]]:
        share, whole = self._stage.parent_share, self._augmented()
        features, lengths, targets = (x[rank_info.share(len(x))] for x in whole)
        if not len(lengths):
            return features.new_zeros(()), {}
        logits = self._model[0].given_history(self.network(features, lengths).float(), targets)
        log_posteriors = logits.log_softmax(2)
        picked = log_posteriors.gather(2, torch.stack([targets, self.parents[targets]], 2))
        losses = -(1 - share) * picked[..., 0] - share * picked[..., 1]
        inside = torch.arange(targets.shape[1], device=self.device) < lengths[:, None]
        return (losses * inside).sum() / whole[1].sum().clamp(min=1), {}

    def optimizer(self) -> torch.optim.Optimizer:
        parameters, rate = self.network.parameters(), self._stage.learning_rate
        decay = self._stage.weight_decay
        return torch.optim.AdamW(parameters, rate, (0.9, 0.98), weight_decay=decay, fused=True)

    def after_epoch(self, epoch: int) -> None:
        parts, model = self._stage.realignments + 1, self._model[0]
        if not epoch or epoch not in {self.epochs * k // parts for k in range(1, parts)}:
            return
        priors = log_priors(self.counts, model.inventory.parents, self._stage.parent_share)
        model.log_priors = priors.to(self.device)
        shards = cut(self._batches, [1] * self.steps, _SHARD_BATCHES, _MOST_SHARDS)
        align = partial(_aligned, model.eval(), self._work, shards)
        for found in self._work.stages.map(f"alignment {epoch}", len(shards), align):
            self._targets |= {int(row): pdfs for row, pdfs in found.items()}
        model.train()

    def load_checkpoint_state(self, kept: Tensors) -> None:
        """The alignments so far are still among the stage's shards."""
        super().load_checkpoint_state(kept)
        for epoch in range(self.done // self.steps + 1):
            self.to(self._work.device).after_epoch(epoch)
