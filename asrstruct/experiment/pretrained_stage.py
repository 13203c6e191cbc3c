"""The stage that takes its emissions from a pretrained CTC network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from asrstruct.acoustic.ctc import Ctc, CtcInventory
from asrstruct.acoustic.spelling import Speller
from asrstruct.data.front_end import FrontEnd
from asrstruct.data.manifest import Corpus
from asrstruct.data.pretrained import Network, PretrainedFeatures
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import TrainedModel
from asrstruct.experiment.imported_stage import ImportedStage
from asrstruct.experiment.workspace import Workspace


@dataclass(frozen=True)
class PretrainedStage(ImportedStage):
    """The keys of ``conf/acoustic/pretrained.yaml``, which explains them."""

    model: str | Path
    revision: str | None
    hidden: bool

    @cached_property
    def _network(self) -> Network:
        folder = Path(self.model).expanduser()
        return Network(folder if folder.exists() else self.model, self.revision)

    @cached_property
    def _features(self) -> PretrainedFeatures:
        return PretrainedFeatures.of(self._network, self.hidden)

    @cached_property
    def _tokens(self) -> tuple[dict[str, int], int, int | None]:
        return self._network.tokens()

    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd:
        self._features.use(device)
        return self._features

    def speller(self, corpus: Corpus) -> Speller:
        tokens = self._tokens[0]
        if sum(len(token) > 1 for token in tokens) > len(tokens) / 2 and corpus.lexicon is None:
            raise InputError(
                f"{self.model}: its outputs are not letters, so corpus.lexicon must spell the "
                "words in them"
            )
        return Speller(corpus.lexicon, tokens)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        (tokens, blank, delimiter), letters = self._tokens, sorted(self._tokens[0])
        spellings, features = self.fitting(name, work, earlier)
        inventory = CtcInventory.of_letters(spellings, letters, delimiter is not None)
        columns = [blank, *([] if delimiter is None else [delimiter]), *map(tokens.get, letters)]
        model = Ctc(inventory, features, columns, self._features.hidden)  # type: ignore[arg-type]
        return self.timed(name, work, model, spellings, columns)
