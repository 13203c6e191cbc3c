"""The stages that go on training an acoustic model under a criterion on whole utterances."""

from __future__ import annotations

import copy
import json
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.gmm.offsets import Change, GmmShift, Shifted, shifted
from asrstruct.acoustic.model import AcousticModel
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.cluster.cache import digest
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.team import current_team
from asrstruct.criteria.criterion import Criterion
from asrstruct.errors import InputError, require_positive
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.acoustic.hybrid import HybridStage
from asrstruct.experiment.acoustic.sat_vts import PlainGmm, SatStage
from asrstruct.experiment.config.instantiate import bound
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.tuning import tuned_models
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.heads.log_linear import LogLinear
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import write_tensors
from asrstruct.io.user_code import code_digests
from asrstruct.training.gradient_descent import Descent


class _Module(Descent):
    """Each utterance trains one of the ``members``, in turn, but never that of its own fold."""

    def __init__(
        self, stage: SequenceStage, start: TrainedModel, members: nn.ModuleList, train: EvidenceSet
    ) -> None:
        super().__init__(stage.epochs, len(train.steps), train.work.seed)
        self.members, self.head = members, LogLinear(train.models.basis, {}).requires_grad_(False)
        self._stage, self._start, self._train, self._loss = stage, start, train, stage.loss
        self._models: dict[tuple[int, int], AcousticModel] = {}

    def _model(self, fold: int, turn: int) -> AcousticModel:
        count = len(self.members)
        key = (fold, (fold + 1 + turn % max(count - 1, 1)) % count)
        if key not in self._models:
            self._models[key] = self._stage.learner(self._start, self.members, *key)
        return self._models[key]

    def batch_size(self, batch: int) -> int:
        return sum(len(self._train.rows(part)) for part in self._train.steps[batch])

    def read(self, epoch: int, batch: int, generator: torch.Generator) -> dict[int, Tensors]:
        own = self._train.steps[batch][current_team().rank_info.rank :][:1]
        return {part: self._train.read(part) for part in own}

    def loss(self, epoch: int, batch: int, rank_info: RankInfo) -> tuple[Tensor, dict[str, int]]:
        penalty = self._stage.penalty(self.members) / (self.steps * rank_info.size)
        loss, turn = torch.zeros((), device=self.device) + penalty, batch + epoch - 1
        for part, read in self.inputs.items():
            evidence = self._train.evidence(part, piece := self.piece(rank_info), read)
            folds = [self._start.folds[u.group] for u in self._train.utterances(part)[piece]]
            evidence.held_out_models = {self.head.basis.base: [self._model(f, turn) for f in folds]}
            loss = self._loss(self.head(evidence)).sum() + loss
        return loss, {}

    def optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.members.parameters(), self._stage.learning_rate)


@dataclass(frozen=True)
class SequenceStage(AcousticStage):
    """The lattices are those that heads on ``start`` are trained on, and are not drawn again."""

    start: str
    criterion: dict[str, Any]
    epochs: int
    batch_frames: int
    learning_rate: float

    @property
    def needs(self) -> dict[str, str]:
        return {"start": self.start}

    @property
    def loss(self) -> Criterion:
        return bound("criterion", self.criterion, complete=True)()

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        require_positive(f"acoustic.{name}", self, "epochs", "batch_frames", "learning_rate")
        if not isinstance(bound(f"acoustic.{name}.criterion", self.criterion, True)(), Criterion):
            raise InputError(f"acoustic.{name}.criterion._target_ is not a criterion")

    @abstractmethod
    def members(self, start: TrainedModel) -> nn.ModuleList:
        """What is trained, as it starts. Member k never sees the folds that are k modulo them."""

    @abstractmethod
    def learner(
        self, start: TrainedModel, members: nn.ModuleList, fold: int, member: int
    ) -> AcousticModel:
        """The model through which an utterance of this fold trains this member."""

    @abstractmethod
    def trained(self, start: TrainedModel, members: nn.ModuleList) -> list[AcousticModel]:
        """The new model, and then its held-out ones."""

    def penalty(self, members: nn.ModuleList) -> Tensor | float:
        return 0.0

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        start = earlier[self.start]
        models = tuned_models(work, self.start, start)
        train = EvidenceSet.of(work, "train", models, self.batch_frames)
        members = self.members(start)
        key = digest(train.key, self.recipe, work.seed, *code_digests(type(self.loss)))

        def build(folder: Path) -> None:
            head = LogLinear(models.basis, {}).to(work.device)
            lattices = stored(train.split(current_team().rank_info.size), head, self.loss)
            module = _Module(self, start, members.train(), replace(lattices, changing=[self.start]))
            module.run(name, work.device, work.stages.scratch("checkpoint"))
            write_tensors(folder / "members.safetensors", members.state_dict())
            (folder / "losses.json").write_text(json.dumps([t["loss"] for t in module.totals]))

        folder = work.stages.run(name, key, build)
        members.load_state_dict(load_file(folder / "members.safetensors"))
        model, *held_out = self.trained(start, members.eval().requires_grad_(False))
        rule = models.rules[self.start]
        return replace(start, key=key, model=model, held_out=held_out, scale=self.scale, rule=rule)


@dataclass(frozen=True)
class GmmSequenceStage(SequenceStage):
    """The keys of ``conf/acoustic/gmm_mpe.yaml``, which explains them.

    Changes are learned on top of the held-out GMMs, whose errors are like those on new speech.
    """

    changed: ClassVar[Change] = staticmethod(shifted)
    folds: int
    means_spread: float
    variances_spread: float

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        if not isinstance(stages[self.start], PlainGmm | SatStage):
            raise InputError(f"acoustic.{name}.start: {self.start} is not a GMM")

    def members(self, start: TrainedModel) -> nn.ModuleList:
        model, spreads = start.model, (self.means_spread, self.variances_spread)
        assert isinstance(model, Gmm)
        count = min(self.folds, len(start.held_out))
        return nn.ModuleList(GmmShift(model, *spreads) for _ in range(count))

    def learner(
        self, start: TrainedModel, members: nn.ModuleList, fold: int, member: int
    ) -> AcousticModel:
        return Shifted(start.held_out[fold], members[member], type(self).changed)

    def trained(self, start: TrainedModel, members: nn.ModuleList) -> list[AcousticModel]:
        changed = type(self).changed
        held_out = [changed(m, [members[k % len(members)]]) for k, m in enumerate(start.held_out)]
        return [changed(start.model, members), *held_out]

    def penalty(self, members: nn.ModuleList) -> Tensor:
        squares = torch.stack([offset.square().sum() for offset in members.parameters()]).sum()
        return squares / (2 * max(len(members) - 1, 1))


@dataclass(frozen=True)
class NetworkSequenceStage(SequenceStage):
    """The keys of ``conf/acoustic/hybrid_mpe.yaml``. Dropout stays on."""

    has_network: ClassVar[bool] = True

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        if not isinstance(stages[self.start], HybridStage | NetworkSequenceStage):
            raise InputError(f"acoustic.{name}.start: {self.start} is not a hybrid")

    def members(self, start: TrainedModel) -> nn.ModuleList:
        assert isinstance(start.model, Hybrid)
        return copy.deepcopy(start.model.networks).requires_grad_(True)

    def learner(
        self, start: TrainedModel, members: nn.ModuleList, fold: int, member: int
    ) -> AcousticModel:
        return self.trained(start, members)[1 + member]

    def trained(self, start: TrainedModel, members: nn.ModuleList) -> list[AcousticModel]:
        assert isinstance(start.model, Hybrid)
        model = start.model.of(members, range(len(members)))
        return [model, *map(model.alone, range(len(members)))]
