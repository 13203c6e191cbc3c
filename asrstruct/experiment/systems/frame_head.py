"""The system whose first pass searches a CTC model's outputs as a frame head corrects them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn.functional import ctc_loss, dropout
from torch.nn.utils.rnn import pad_sequence

from asrstruct.acoustic.gmm.baum_welch import feature_moments
from asrstruct.acoustic.model import AcousticModel
from asrstruct.acoustic.neural.frame_head import CtcWithFrameHead, FrameHeadSettings
from asrstruct.cluster.cache import digest
from asrstruct.cluster.ranks import RankInfo
from asrstruct.data.batching import length_batches
from asrstruct.data.feature_store import FeatureStore
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.experiment.systems.hmm import hmm_system
from asrstruct.io.tensor_file import write_tensors
from asrstruct.kernels.transfers import moved, pinned
from asrstruct.training.gradient_descent import Descent

FRAMES = "frames"
_ALIGNED_SHARE, _ALIGNMENT_SCALE, _WEIGHT_DECAY = 0.25, 0.6, 0.1
_PRIOR_UTTERANCES, _EVEN_SHARE = 200, 0.25


def _ctc(logits: Tensor, targets: Tensor, frames: list[int], sizes: list[int]) -> Tensor:
    log_posteriors = logits.log_softmax(2).transpose(0, 1)
    return ctc_loss(log_posteriors, targets, frames, sizes, reduction="sum", zero_infinity=True)  # type: ignore[arg-type]


def occupancies(logits: Tensor, targets: Tensor, frames: list[int], sizes: list[int]) -> Tensor:
    """(batch, frames, pdfs): each pdf's posterior, given that the utterance spells its targets."""
    logits = logits.detach().requires_grad_()
    (gradient,) = torch.autograd.grad(_ctc(logits, targets, frames, sizes), logits)
    return logits.detach().softmax(2) - gradient


class FrameHeadTraining(Descent):
    """CTC, mixed with the cross-entropy against the frozen model's alignment of the transcript.

    CTC alone lets each network put a letter in a frame of its own choice, and the mean of such
    networks is worse than any one. The alignment keeps them together.
    """

    def __init__(
        self,
        model: CtcWithFrameHead,
        settings: FrameHeadSettings,
        store: FeatureStore,
        targets: Mapping[int, Sequence[int]],
        seed: int,
    ) -> None:
        rows, (member,) = list(targets), model.members
        groups = length_batches([store.lengths[row] for row in rows], settings.batch_frames, seed)
        super().__init__(settings.epochs, len(groups), seed + member)
        self.network = model.networks[member]
        self._model = (model,)  # not a submodule, since its other networks do not learn here
        self._settings, self._store, self._targets = settings, store, targets
        self._batches = [[rows[index] for index in group] for group in groups]

    def batch_size(self, batch: int) -> int:
        return len(self._batches[batch])

    def read(self, epoch: int, batch: int, generator: torch.Generator) -> tuple[Tensor, ...]:
        rows = self._batches[batch]
        targets = [torch.tensor(self._targets[row], dtype=torch.long) for row in rows]
        return pinned((*self._store.batch(rows), pad_sequence(targets, True)), self.device)

    def loss(self, epoch: int, batch: int, rank_info: RankInfo) -> tuple[Tensor, dict[str, int]]:
        features, lengths, targets = moved(self.inputs, self.device)
        (inputs, own), dropped = self._model[0].inputs(features, lengths), self._settings.dropout
        # Every rank draws the same, and then takes its share.
        inputs *= dropout(inputs.new_ones(len(inputs), 1, inputs.shape[2]), dropped)
        inputs *= dropout(inputs.new_ones(inputs.shape[1:]), dropped)
        rows, share = self._batches[batch], rank_info.share(len(inputs))
        if not rows[share]:
            return inputs.new_zeros(()), {}
        frames = [self._store.lengths[row] for row in rows]
        spelled = targets[share], frames[share], [len(self._targets[row]) for row in rows[share]]
        logits = self.network(inputs[share], own[share], lengths[share], dropped)
        inside = torch.arange(inputs.shape[1], device=self.device) < lengths[share, None]
        aligned = occupancies(_ALIGNMENT_SCALE * own[share], *spelled) * inside[..., None]
        entropy = -(aligned * logits.log_softmax(2)).sum()
        return torch.lerp(_ctc(logits, *spelled), entropy, _ALIGNED_SHARE) / sum(frames), {}

    def optimizer(self) -> torch.optim.Optimizer:
        parameters, rate = self.network.parameters(), self._settings.learning_rate
        return torch.optim.AdamW(parameters, rate, (0.9, 0.98), 1e-8, _WEIGHT_DECAY, fused=True)


def _targets(work: Workspace, plain: TrainedModel) -> dict[int, list[int]]:
    """By row, the pdfs that spell each training utterance that could be aligned."""
    chains, left_out = plain.model.inventory.chains, {*plain.too_short}
    lengths = work.features("train", plain.model.front_end).lengths
    return {
        row: [pdf for word in work.vocabulary.encode(u.words) for pdf in chains[word][0] if pdf]
        for row, u in enumerate(work.sets["train"])
        if u.id not in left_out and lengths[row]
    }


def _log_priors(ctc: AcousticModel, store: FeatureStore, rows: Sequence[int]) -> Tensor:
    """The frozen model's mean posteriors. The tokens share a part evenly, so none is too rare."""
    sample = (store.batch([row]) for row in rows[:: len(rows) // _PRIOR_UTTERANCES + 1])
    counts = torch.stack([ctc(*batch)[0].softmax(1).sum(0) for batch in sample]).sum(0) + 1
    counts[1:] = torch.lerp(counts[1:], counts[1:].mean(), _EVEN_SHARE)
    return (counts / counts.sum()).log()


def with_frame_head(
    work: Workspace, label: str, plain: TrainedModel, settings: FrameHeadSettings
) -> TrainedModel | None:
    """A network is trained without each fold, and new speech gets their mean.

    None if no utterance could be aligned.
    """
    if not (targets := _targets(work, plain)):
        return None
    ctc, utterances, folds = plain.model, work.sets["train"], work.folds(settings.folds)
    if len({folds[utterances[row].group] for row in targets}) == 1:
        folds = dict.fromkeys(folds, 0)
    count, store = max(folds.values()) + 1, work.features("train", ctc.front_end)
    key = digest(plain.key, replace(settings, prior_scale=0), folds, work.seed)
    torch.manual_seed(work.seed)
    shape = (ctc.options["columns"], ctc.options["hidden"], settings.width, settings.layers, count)
    model = CtcWithFrameHead(ctc.inventory, ctc.front_end, *shape)
    centre, deviation = feature_moments(store)
    # A log-posterior may be minus infinity, and only the hidden values' moments are used.
    model.centre, model.deviation = centre.nan_to_num(0, 0, 0), deviation.nan_to_num(1, 1, 1)
    model.log_priors = settings.prior_scale * _log_priors(ctc, store, [*targets])

    def fit(fold: int, folder: Path) -> None:
        seen = {
            r: t for r, t in targets.items() if count == 1 or folds[utterances[r].group] != fold
        }
        member = model.to(work.device).alone(fold)
        module = FrameHeadTraining(member, settings, store, seen, work.seed)
        checkpoint = work.stages.scratch("checkpoint")
        module.run(f"{label} network {fold + 1} of {count}", work.device, checkpoint)
        write_tensors(folder / "network.safetensors", module.network.state_dict())

    for fold, network in enumerate(model.networks):
        folder = work.stages.run(f"{label}{fold + 1}", key, partial(fit, fold))
        network.load_state_dict(load_file(folder / "network.safetensors"))
    model.to(work.device).eval().requires_grad_(False)
    held_out = [model.alone(fold) for fold in range(count)]
    key = digest(key, settings.prior_scale)
    return replace(plain, key=key, model=model, held_out=[*held_out], folds=folds)


def frame_head_systems(
    work: Workspace, plain: TrainedModel, hmm: TrainedSystem, settings: FrameHeadSettings | None
) -> list[TrainedSystem]:
    """One, unless there is no frame head. Its base is ``hmm``, the plain model's system."""
    if settings is None:
        return []
    with work.stages.times.counted_as(label := f"{hmm.name}+{FRAMES}"):
        if (trained := with_frame_head(work, label, plain, settings)) is None:
            return []
        return [
            hmm_system(work, hmm.name, replace(trained, rule=hmm.models.rules[hmm.name]), label)
        ]
