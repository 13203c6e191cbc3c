"""The stage that imports an HTK model set."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from asrstruct.acoustic.gmm.htk import import_models
from asrstruct.acoustic.gmm.mmf import HtkModels, read_mmf
from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.acoustic.imported import ImportedStage
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.htk import HtkFeatures
from asrstruct.text.lexicon import Lexicon, read_lexicon


def _path(value: str | Path | None) -> Path | None:
    return None if value is None else Path(value).expanduser()


class _HtkSpeller(Pronouncer):
    """Leaves out the output symbols and the pauses that HTK's dictionaries hold."""

    def __init__(self, lexicon: Lexicon, silence: str) -> None:
        super().__init__(lexicon)
        self._pauses = (silence, "sp")

    def __call__(self, word: str) -> list[tuple[str, ...]]:
        variants = (
            tuple(p for p in phones if p not in self._pauses and p[0] != "[" and not p[0].isdigit())
            for phones in super().__call__(word)
        )
        return [phones for phones in dict.fromkeys(variants) if phones]


@dataclass(frozen=True)
class HtkStage(ImportedStage):
    """The keys of ``conf/acoustic/htk.yaml``, which explains them."""

    models: list[str]
    tied_list: str | Path | None
    config: str | Path | None
    lexicon: str | Path | None
    sample_rate: int | None
    silence: str

    @cached_property
    def _models(self) -> HtkModels:
        return read_mmf([Path(path).expanduser() for path in self.models], _path(self.tied_list))

    @cached_property
    def _lexicon(self) -> Lexicon | None:
        return None if self.lexicon is None else read_lexicon(Path(self.lexicon).expanduser())

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        if not self.models:
            raise InputError(f"acoustic.{name}.models must list HTK's model files")
        HtkFeatures.read(_path(self.config), self.sample_rate or 16000, self._models.kind)

    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd:
        rate = self.sample_rate or corpus.sample_rate
        return HtkFeatures.read(_path(self.config), rate, self._models.kind)

    def pronouncer(self, corpus: Corpus) -> Pronouncer:
        if (lexicon := self._lexicon or corpus.lexicon) is None:
            raise InputError("HTK models need a lexicon in their phones: set acoustic.htk.lexicon")
        return _HtkSpeller(lexicon, self.silence)

    def check_data(self, name: str, work: Workspace, frames: Mapping[str, Sequence[int]]) -> None:
        pronunciations, front_end = self.fitting(name, work, {})
        import_models(self._models, pronunciations, self.silence, front_end)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        pronunciations, front_end = self.fitting(name, work, earlier)
        model = import_models(self._models, pronunciations, self.silence, front_end)
        values = b"".join(tensor.numpy().tobytes() for tensor in model.state_dict().values())
        inputs = (hashlib.sha256(values).hexdigest(), model.inventory)
        return self.timed(name, work, model, pronunciations, inputs)
