"""The stage that trains the hybrid's networks on an earlier model's alignments."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor

from asrstruct.acoustic.gmm.baum_welch import feature_moments
from asrstruct.cluster.cache import digest
from asrstruct.experiment.acoustic.hybrid_settings import HybridSettings
from asrstruct.experiment.acoustic.hybrid_training import FrameClassifier, log_priors
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.derived import side_by_side
from asrstruct.io.registry import trusting
from asrstruct.io.tensor_file import write_tensors


class HybridStage(HybridSettings):
    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        start, utterances = earlier[self.alignments], work.sets["train"]
        front_end: FrontEnd = self.features.at(work.corpus.sample_rate)
        if self.append:
            front_end = side_by_side(front_end, earlier[self.append].model.front_end)
        targets, folds = start.pdfs(utterances), work.folds(self.folds)
        if len({folds[utterances[i].group] for i in targets}) == 1:
            folds = dict.fromkeys(folds, 0)
        count, changes = max(folds.values()) + 1, self.copies.changes(work.seed)
        data = work.key("train", front_end)
        key = digest(start.key, data, self.recipe, folds, changes, work.seed, *self.network_code())

        torch.manual_seed(work.seed)
        size = (self.width, self.layers, self.dropout, count)
        with trusting(self.network):
            model = self.kind(start.model.inventory, front_end, *size, **self.model_options)
        model.centre, model.deviation = feature_moments(work.features("train", front_end))

        def fit(fold: int, folder: Path) -> None:
            copies = [work.features("train", front_end, change) for change in changes]
            seen = {
                i: t for i, t in targets.items() if count == 1 or folds[utterances[i].group] != fold
            }
            module = FrameClassifier(model.to(work.device).alone(fold), self, work, copies, seen)
            label = f"{name} network {fold + 1} of {count}"
            checkpoint = work.stages.scratch("checkpoint")
            module.train().run(label, work.device, checkpoint, self.precision)
            (folder / "losses.json").write_text(json.dumps([t["loss"] for t in module.totals]))
            tensors = {**module.network.state_dict(), "counts": module.counts}
            write_tensors(folder / "network.safetensors", tensors)

        counts: list[Tensor] = []
        for fold, network in enumerate(model.networks):
            folder = work.stages.run(f"{name}{fold + 1}", key, partial(fit, fold))
            tensors = load_file(folder / "network.safetensors")
            counts.append(tensors.pop("counts"))
            network.load_state_dict(tensors)
        total = torch.stack(counts).sum(0) / max(count - 1, 1)
        model.log_priors = log_priors(total, model.inventory.parents, self.parent_share)
        model.to(work.device).eval().requires_grad_(False)
        held_out = [model.alone(fold).eval() for fold in range(count)]
        return replace(
            start, key=key, model=model, held_out=[*held_out], folds=folds, scale=self.scale
        )
