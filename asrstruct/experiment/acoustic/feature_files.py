"""The acoustic stages of a run whose corpus has feature files in place of audio."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace

import torch

from asrstruct.audio.htk_parameters import ParameterKind
from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.base import AcousticStage, FeatureSettings, TrainedStage
from asrstruct.experiment.acoustic.htk import HtkStage
from asrstruct.experiment.acoustic.hybrid import HybridStage
from asrstruct.experiment.acoustic.pretrained import PretrainedStage
from asrstruct.experiment.acoustic.sat_vts import VtsStage
from asrstruct.experiment.acoustic.tdnnf import TdnnfStage
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.htk import HtkFeatures
from asrstruct.frontend.precomputed import GivenFeatures


@dataclass(frozen=True, kw_only=True)
class _GivenSettings(FeatureSettings):
    given: ParameterKind

    def at(self, sample_rate: int) -> GivenFeatures:  # type: ignore[override]
        return GivenFeatures.of(self.given, self.deltas, self.normalize)


@dataclass(frozen=True)
class _GivenHtkStage(HtkStage):
    """As in HTK, derivatives and mean subtraction are added to what the files hold."""

    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd:
        assert corpus.features is not None
        taken = HtkFeatures.read(self.config, self.sample_rate or 16000, self._models.kind)
        wanted, held = ({*name.split("_")} for name in (taken.kind, corpus.features.name))
        added = wanted - held - {*"CK"}
        windows = {taken.deltawindow, taken.accwindow, taken.thirdwindow}
        can_add = {*"DAT" * (windows == {2}), *"Z" * ("E" not in wanted)}
        if added - can_add or held - wanted - {*"DAT"}:
            raise InputError(
                f"the HTK models take {taken.kind}, but the corpus has {corpus.features}; "
                "convert its files with HCopy"
            )
        normalize = "mean" if "Z" in added else "none"
        return GivenFeatures.of(corpus.features, len(wanted & {*"DAT"}), normalize)


def on_feature_files(
    stages: Mapping[str, AcousticStage], kind: ParameterKind
) -> dict[str, AcousticStage]:
    """The same stages, reading features of this kind. Whatever needs the audio is refused."""
    problems = [
        f"acoustic.{name}{reason}, but the corpus has only features, {kind}"
        for name, stage in stages.items()
        for reason in _needs_of_audio(stage)
    ]
    if problems:
        raise InputError(problems)
    return {name: _reading(stage, kind) for name, stage in stages.items()}


def _needs_of_audio(stage: AcousticStage) -> Iterator[str]:
    if isinstance(stage, PretrainedStage):
        yield ": a pretrained network reads the audio"
    if isinstance(stage, VtsStage):
        yield ": noise compensation needs to know the filters behind the cepstra"
    if isinstance(stage, TrainedStage) and stage.features.normalize == "level":
        yield ".features.normalize=level measures the loudness of the audio"
    if isinstance(stage, HybridStage | TdnnfStage):
        if stage.copies.speeds or stage.copies.noise is not None:
            yield ".copies: other speeds and noises are made from the audio"
        if stage.augmentation.changes_spectrum:
            yield ".augmentation: warp, tilt and masked_filters need a filterbank of the audio"


def _reading(stage: AcousticStage, kind: ParameterKind) -> AcousticStage:
    if isinstance(stage, HtkStage):
        return _GivenHtkStage(**{one.name: getattr(stage, one.name) for one in fields(stage)})
    if isinstance(stage, TrainedStage):
        return replace(stage, features=_GivenSettings(**vars(stage.features), given=kind))
    return stage
