"""The stages whose models adapt to what they recognise: to the speaker, or to the noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import TypeVar

from torch import Tensor

from asrstruct.acoustic.adaptation.cmllr import CmllrSettings
from asrstruct.acoustic.adaptation.sat import Adapted, train_adaptively, training_space
from asrstruct.acoustic.adaptation.state_bigram import TwoPass, count_steps
from asrstruct.acoustic.adaptation.vts import Vts, WithNoise
from asrstruct.acoustic.gmm.baum_welch import BaumWelch, GaussianSettings, GmmResult
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.model import AcousticModel
from asrstruct.cluster.cache import digest
from asrstruct.errors import InputError, require_positive
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.acoustic.gmm import GmmStage, TriphoneStage
from asrstruct.experiment.acoustic.gmm_job import GmmJob
from asrstruct.experiment.acoustic.tandem import ProjectedStage
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace

_FrontEnd = TypeVar("_FrontEnd", bound=TwoPass)
PlainGmm = GmmStage | TriphoneStage | ProjectedStage


def _gmm(model: AcousticModel) -> Gmm:
    assert isinstance(model, Gmm)
    return model


def _listening(front_end: _FrontEnd, trained: TrainedModel, work: Workspace) -> _FrontEnd:
    """The front end with this model as its first pass."""
    model, held_out = _gmm(trained.model).on_cpu(), [_gmm(m).on_cpu() for m in trained.held_out]
    aligned = trained.pdfs(work.sets["train"]) or trained.pdfs(work.sets[work.cleanest])
    steps = count_steps(aligned.values(), model.inventory.num_pdfs)
    return front_end.using(model, steps, {g: held_out[fold] for g, fold in trained.folds.items()})


@dataclass(frozen=True)
class _TwoPassStage(AcousticStage):
    start: str
    first_pass_scale: float
    iterations: int

    @property
    def needs(self) -> dict[str, str]:
        return {"start": self.start}

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        require_positive(f"acoustic.{name}", self, "first_pass_scale", "iterations")
        if not isinstance(stages[self.start], PlainGmm):
            raise InputError(f"acoustic.{name}.start: {self.start} is not a plain GMM")


@dataclass(frozen=True)
class SatStage(_TwoPassStage):
    """The keys of ``conf/acoustic/sat.yaml``, which explains them."""

    rounds: int
    transform: CmllrSettings

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        if self.rounds < 0:
            raise InputError(f"acoustic.{name}.rounds cannot be negative")

    def _adaptively(self, name: str, work: Workspace, start: TrainedModel) -> TrainedModel:
        model, utterances = _gmm(start.model), work.sets["train"]
        assert start.mixtures is not None
        settings: GaussianSettings = start.mixtures

        def train(passes: BaumWelch, folds: Sequence[int]) -> GmmResult:
            known = (start.pdfs(utterances), [u.speaker for u in utterances])
            return train_adaptively(passes, model, self.transform, *known, self.rounds, folds)

        job = GmmJob(
            name, work, "train", model.front_end, settings, len(start.held_out), self.scale
        )
        inputs, passes = (start.key, self.rounds, self.transform), self.rounds * settings.passes + 1
        return replace(job.run(inputs, train, passes), pronunciations=start.pronunciations)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        found = earlier[self.start]
        if self.rounds:
            found = self._adaptively(name, work, found)
        source, key = found.model.front_end, digest(found.key, self.recipe)
        passes = (self.first_pass_scale, self.iterations)
        bare = Adapted(source.sample_rate, source.dim, key, *passes, astuple(self.transform))

        def space() -> Tensor:
            store, utterances = work.features("train", source), work.sets["train"]
            known = (found.pdfs(utterances), [u.speaker for u in utterances])
            model, total = _gmm(found.model).on_cpu(), work.stages.sums(f"{name} speakers")
            return training_space(model, self.transform, store, *known, total)

        bare = bare.holding(space=work.stages.matrix(f"{name}-speakers", key, space))
        front_end = _listening(bare, found, work)
        model, *held_out = (m.with_front_end(front_end) for m in (found.model, *found.held_out))
        return replace(found, key=key, model=model, held_out=held_out, scale=self.scale)


@dataclass(frozen=True)
class VtsStage(_TwoPassStage):
    """The keys of ``conf/acoustic/vts.yaml``, which explains them."""

    components: int
    phase: float

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        require_positive(f"acoustic.{name}", self, "components")
        if self.phase < 0:
            raise InputError(f"acoustic.{name}.phase cannot be negative")
        start = stages[self.start]
        if not (
            isinstance(start, GmmStage | TriphoneStage)
            and start.features.kind == "mfcc"
            and start.features.normalize in ("level", "none")
        ):
            raise InputError(
                f"acoustic.{name}.start: {self.start} must have plain MFCCs, with normalize set "
                "to level or none"
            )

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        clean = earlier[self.start]
        cepstra, key = clean.model.front_end, digest(clean.key, self.recipe)
        size = WithNoise.size_for(cepstra, self.components)  # type: ignore[arg-type]
        settings = (self.first_pass_scale, self.iterations, self.components, self.phase)
        front_end = _listening(WithNoise(cepstra.sample_rate, size, key, *settings), clean, work)
        model, *held_out = (Vts.of(_gmm(m), front_end) for m in (clean.model, *clean.held_out))
        return replace(clean, key=key, model=model, held_out=[*held_out], scale=self.scale)
