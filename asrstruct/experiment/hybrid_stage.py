"""The stage that trains the hybrid's networks on the GMM's alignments."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asrstruct.acoustic.augmentation import Augmentation
from asrstruct.acoustic.gmm_training import feature_moments
from asrstruct.acoustic.hybrid import Hybrid
from asrstruct.data.batching import length_batches
from asrstruct.data.feature_store import FeatureStore
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import FollowingStage, TrainedModel, require_positive
from asrstruct.experiment.fitting import Epochs, fit, with_decay
from asrstruct.experiment.stages import digest
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.model_folder import write_tensors


class _FrameClassifier(LightningModule):
    """Cross-entropy on frames. A share of each target goes to the pdf's parent."""

    def __init__(self, model: Hybrid, stage: HybridStage, steps: int) -> None:
        super().__init__()
        self.model, self.stage, self.steps = model, stage, steps
        self.network = model.networks[model.members[0]]
        self.parents: Tensor
        self.register_buffer("parents", torch.tensor(model.inventory.parents))

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        features, lengths, targets = self.stage.augmentation(
            self.model.standardise(batch[0]), *batch[1:], self.stage.features.num_filters
        )
        log_posteriors = self.network(features, lengths).log_softmax(2)
        picked = log_posteriors.gather(2, torch.stack([targets, self.parents[targets]], 2))
        share = self.stage.parent_share
        inside = torch.arange(targets.shape[1], device=self.device) < lengths[:, None]
        return -(picked @ picked.new_tensor([1 - share, share]))[inside].mean()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            self.network.parameters(),
            self.stage.learning_rate,
            betas=(0.9, 0.98),
            weight_decay=self.stage.weight_decay,
            fused=True,
        )
        return with_decay(optimizer, self.steps)


@dataclass(frozen=True)
class HybridStage(FollowingStage):
    """The keys of ``conf/acoustic/hybrid.yaml``, which explains them."""

    has_network: ClassVar[bool] = True
    width: int
    layers: int
    dropout: float
    epochs: int
    batch_frames: int
    learning_rate: float
    weight_decay: float
    parent_share: float
    augmentation: Augmentation

    def __post_init__(self) -> None:
        positive = ("scale", "folds", "width", "layers", "epochs", "batch_frames", "learning_rate")
        require_positive("acoustic.hybrid", self, *positive)
        for name in ("dropout", "parent_share", "weight_decay"):
            if not 0 <= getattr(self, name) < 1:
                raise InputError(f"acoustic.hybrid.{name} must be at least 0 and below 1")
        if self.features.kind != "fbank" and self.augmentation.changes_spectrum:
            raise InputError(
                "acoustic.hybrid.augmentation: warp, tilt and masked_filters work on fbank "
                "features alone; set them to 0"
            )

    def _fit(
        self,
        label: str,
        model: Hybrid,
        store: FeatureStore,
        targets: Mapping[int, Tensor],
        work: Workspace,
        folder: Path,
    ) -> None:
        indices = list(targets)
        groups = length_batches([store.lengths[i] for i in indices], self.batch_frames, work.seed)

        def epoch(number: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            for group in random.Random(work.seed + number).sample(groups, len(groups)):
                rows = [indices[i] for i in group]
                yield *store.batch(rows), pad_sequence([targets[i] for i in rows], True).long()

        module = _FrameClassifier(model.train(), self, self.epochs * len(groups))
        fit(label, module, Epochs(epoch, len(groups)), self.epochs, work.device)
        write_tensors(folder / "network.safetensors", module.network.state_dict())

    def _log_priors(self, targets: Mapping[int, Tensor], parents: list[int]) -> Tensor:
        counts = torch.ones(len(parents))
        for pdfs in targets.values():
            counts += torch.bincount(pdfs, minlength=len(parents))
        shared = self.parent_share * counts
        counts = (counts - shared).index_add(0, torch.tensor(parents), shared)
        return (counts / counts.sum()).log()

    def train(self, work: Workspace, earlier: Mapping[str, TrainedModel]) -> TrainedModel:
        gmm, utterances = earlier[self.alignments], work.sets["train"]
        features = self.features.at(work.corpus.sample_rate)
        assert gmm.alignments is not None
        store, aligned = work.features("train", features), load_file(gmm.alignments)
        targets = {
            i: aligned[u.clean or u.id]
            for i, u in enumerate(utterances)
            if (u.clean or u.id) in aligned
        }
        folds = work.folds(self.folds)
        if len({folds[utterances[i].group] for i in targets}) == 1:
            folds = dict.fromkeys(folds, 0)
        count = max(folds.values()) + 1
        key = digest(gmm.key, work.key("train", features), replace(self, scale=1), folds, work.seed)

        torch.manual_seed(work.seed)
        model = Hybrid(gmm.model.inventory, features, self.width, self.layers, self.dropout, count)
        model.centre, model.deviation = feature_moments(store)
        model.log_priors = self._log_priors(targets, model.inventory.parents)
        for fold, network in enumerate(model.networks):
            seen = {
                i: t for i, t in targets.items() if count == 1 or folds[utterances[i].group] != fold
            }
            label = f"hybrid network {fold + 1} of {count}"
            torch.manual_seed(work.seed + fold)
            build = partial(self._fit, label, model.alone(fold), store, seen, work)
            folder = work.stages.run(f"hybrid{fold + 1}", key, build)
            network.load_state_dict(load_file(folder / "network.safetensors"))
        model.to(work.device).eval().requires_grad_(False)
        held_out = [model.alone(fold).eval() for fold in range(count)]
        return replace(gmm, key=key, model=model, held_out=[*held_out], folds=folds)
