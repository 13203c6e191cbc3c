"""Training one network of a hybrid to tell each frame's pdf."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asrstruct.acoustic.forced_alignment import likeliest_pdfs
from asrstruct.acoustic.hybrid import Hybrid
from asrstruct.data.batching import length_batches
from asrstruct.data.feature_store import FeatureStore
from asrstruct.experiment.fitting import Epochs, fit, with_decay
from asrstruct.experiment.workspace import Workspace

if TYPE_CHECKING:
    from asrstruct.experiment.hybrid_stage import HybridStage

_Batch = tuple[Tensor, Tensor, Tensor]


def log_priors(counts: Tensor, parents: Sequence[int], parent_share: float) -> Tensor:
    """The priors of the targets, from the frames (pdfs,) that were aligned to each pdf."""
    counts = counts + 1.0
    shared = parent_share * counts
    counts = (counts - shared).index_add(0, torch.tensor(parents), shared)
    return (counts / counts.sum()).log()


class FrameClassifier(LightningModule):
    """Cross-entropy on frames. A share of each target goes to the pdf's parent.

    ``copies`` are the training set and then its changed copies, of which each batch takes one.
    ``targets`` are the first's pdfs, by row; they are stretched to fit the others.
    """

    def __init__(
        self,
        model: Hybrid,
        stage: HybridStage,
        work: Workspace,
        copies: Sequence[FeatureStore],
        targets: Mapping[int, Tensor],
    ) -> None:
        super().__init__()
        self.model, self.network = model, model.network(model.members[0])
        self._stage, self._work, self._copies, self._targets = stage, work, copies, dict(targets)
        rows = list(targets)
        lengths = [copies[0].lengths[row] for row in rows]
        groups = length_batches(lengths, stage.batch_frames, work.seed)
        self._batches = [[rows[index] for index in group] for group in groups]
        self._spectral_dim = stage.features.at(work.corpus.sample_rate).dim
        self.parents: Tensor
        self.register_buffer("parents", torch.tensor(model.inventory.parents))

    @property
    def counts(self) -> Tensor:
        """The frames that are aligned to each pdf."""
        return torch.bincount(torch.cat([*self._targets.values()]), minlength=len(self.parents))

    def training_step(self, batch: _Batch) -> Tensor:
        stage = self._stage
        features, lengths, targets = stage.augmentation(
            self.model.standardise(batch[0]),
            *batch[1:],
            stage.features.num_filters,
            self._spectral_dim,
        )
        log_posteriors = self.network(features, lengths).float().log_softmax(2)
        picked = log_posteriors.gather(2, torch.stack([targets, self.parents[targets]], 2))
        losses = -(1 - stage.parent_share) * picked[..., 0] - stage.parent_share * picked[..., 1]
        inside = torch.arange(targets.shape[1], device=self.device) < lengths[:, None]
        return (losses * inside).sum() / inside.sum().clamp(min=1)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            self.network.parameters(),
            self._stage.learning_rate,
            betas=(0.9, 0.98),
            weight_decay=self._stage.weight_decay,
            fused=True,
        )
        return with_decay(optimizer, self._stage.epochs * len(self._batches))

    @torch.no_grad()
    def _realign(self) -> None:
        model, work = self.model.eval(), self._work
        priors = log_priors(self.counts, model.inventory.parents, self._stage.parent_share)
        model.log_priors = priors.to(self.device)
        for rows in self._batches:
            features, lengths = (x.to(self.device) for x in self._copies[0].batch(rows))
            words = [work.vocabulary.encode(work.sets["train"][row].words) for row in rows]
            found = likeliest_pdfs(model.inventory, words, model(features, lengths), lengths)
            self._targets |= {r: p for r, p in zip(rows, found, strict=True) if p is not None}
        model.train()

    def _epoch(self, number: int) -> Iterator[_Batch]:
        stage, draw = self._stage, random.Random(self._work.seed + number)
        parts = stage.realignments + 1
        if number > 1 and number - 1 in {stage.epochs * k // parts for k in range(1, parts)}:
            self._realign()
        for rows in draw.sample(self._batches, len(self._batches)):
            features, lengths = draw.choice(self._copies).batch(rows)
            targets = []
            for row, length in zip(rows, lengths.clamp(min=1).tolist(), strict=True):
                pdfs = self._targets[row]
                targets.append(pdfs[(2 * torch.arange(length) + 1) * len(pdfs) // (2 * length)])
            yield features, lengths, pad_sequence(targets, True)

    def run(self, label: str) -> None:
        batches, stage = Epochs(self._epoch, len(self._batches)), self._stage
        fit(label, self.train(), batches, stage.epochs, self._work.device, stage.precision)
