"""The stage that trains an earlier model's states anew, on projected or tandem features."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from asrstruct.acoustic.gmm.baum_welch import BaumWelch, GaussianSettings, GmmResult
from asrstruct.acoustic.gmm.flat_start import retied
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.acoustic.neural.projections import Labelled, class_covariances, lda, semi_tied
from asrstruct.acoustic.neural.tandem import Tandem, shared_space
from asrstruct.cluster.cache import digest
from asrstruct.errors import InputError, require_positive
from asrstruct.experiment.acoustic.base import AcousticStage, FollowingStage
from asrstruct.experiment.acoustic.gmm_job import GmmJob
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.derived import Projection, splice
from asrstruct.io.sharding import cut

_SHARD_FRAMES, _MOST_SHARDS = 1_000_000, 64


@dataclass(frozen=True)
class ProjectionSettings:
    """The keys of ``projection`` in ``conf/acoustic/lda.yaml``, which explains them."""

    context: int
    size: int | None
    semi_tied: bool

    def __post_init__(self) -> None:
        if self.context < 0 or (self.size is not None and self.size < 1):
            raise InputError("projection: context cannot be negative, and size must be positive")

    def learn(self, name: str, work: Workspace, source: FrontEnd, start: TrainedModel) -> FrontEnd:
        classes, dim = start.model.inventory.num_pdfs, (2 * self.context + 1) * source.dim
        key = digest(start.key, work.key("train", source), self)

        def matrix() -> Tensor:
            store, targets = work.features("train", source), start.pdfs(work.sets["train"])
            shards = cut([*targets], [*map(len, targets.values())], _SHARD_FRAMES, _MOST_SHARDS)

            def read(shard: int) -> Iterator[tuple[Tensor, Tensor]]:
                return ((splice(store[row], self.context), targets[row]) for row in shards[shard])

            data = Labelled(read, len(shards), work.stages.sums(f"{name} covariances"))
            found = lda(data, classes, self.size) if self.size else torch.eye(dim).double()
            if self.semi_tied:
                found = semi_tied(*class_covariances(data, classes, found)) @ found
            return torch.nn.functional.pad(found, (0, 1))

        return Projection.of(
            source, self.context, work.stages.matrix(f"{name}-matrix", key, matrix), key
        )


@dataclass(frozen=True)
class ProjectedStage(FollowingStage):
    """The keys of ``conf/acoustic/lda.yaml`` and ``tandem.yaml``, which explain them."""

    network: str | None
    projection: ProjectionSettings | None
    model: GaussianSettings
    tied_states: int | None = None
    min_state_frames: float = 200

    @property
    def needs(self) -> dict[str, str]:
        return super().needs | ({"network": self.network} if self.network else {})

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        if self.network and not getattr(stages[self.network], "bottleneck", None):
            raise InputError(f"acoustic.{name}.network: {self.network} has no bottleneck")
        if self.tied_states is not None:
            require_positive(f"acoustic.{name}", self, "tied_states", "min_state_frames")
            if not self.is_cross_word(stages):
                raise InputError(f"acoustic.{name}.tied_states: {self.alignments} has no tree")

    def _tandem(self, name: str, work: Workspace, plain: FrontEnd, of: TrainedModel) -> FrontEnd:
        hybrid = of.model
        assert isinstance(hybrid, Hybrid)

        def maps() -> Tensor:
            store = work.features("train", hybrid.front_end)
            return shared_space(hybrid, (store[row] for row in range(len(store))))

        found = work.stages.matrix(f"{name}-bottleneck", of.key, maps)
        return Tandem.of(plain, hybrid, found, of.folds, digest(of.key, plain))

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        start = earlier[self.alignments]
        front_end: FrontEnd = self.features.at(work.corpus.sample_rate)
        if self.network:
            front_end = self._tandem(name, work, front_end, earlier[self.network])
        if self.projection:
            front_end = self.projection.learn(name, work, front_end, start)

        def train(passes: BaumWelch, folds: Sequence[int]) -> GmmResult:
            targets = start.pdfs(work.sets["train"])
            model = passes.from_alignments(start.model.inventory, front_end, targets)
            if self.tied_states:
                model = retied(passes, model, self.tied_states, self.min_state_frames)
            return passes.mix_up(model, folds)

        job = GmmJob(name, work, "train", front_end, self.model, self.folds, self.scale)
        inputs = (start.key, self.tied_states, self.min_state_frames)
        count = self.model.total_passes + bool(self.tied_states)
        return replace(job.run(inputs, train, count), pronunciations=start.pronunciations)
