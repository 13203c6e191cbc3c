"""The stage that takes its emissions from a pretrained CTC network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.acoustic.neural.ctc import Ctc, CtcInventory
from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.imported import ImportedStage
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.pretrained import Network, PretrainedFeatures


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

    def pronouncer(self, corpus: Corpus) -> Pronouncer:
        tokens = self._tokens[0]
        if sum(len(token) > 1 for token in tokens) > len(tokens) / 2 and corpus.lexicon is None:
            raise InputError(
                f"{self.model}: its outputs are not letters, so corpus.lexicon must spell the "
                "words in them"
            )
        return Pronouncer(corpus.lexicon, tokens)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        (tokens, blank, delimiter), letters = self._tokens, sorted(self._tokens[0])
        pronunciations, front_end = self.fitting(name, work, earlier)
        inventory = CtcInventory.of_letters(pronunciations, letters, delimiter is not None)
        columns = [blank, *([] if delimiter is None else [delimiter]), *map(tokens.get, letters)]
        model = Ctc(inventory, front_end, columns, self._features.hidden)  # type: ignore[arg-type]
        return self.timed(name, work, model, pronunciations, columns)
