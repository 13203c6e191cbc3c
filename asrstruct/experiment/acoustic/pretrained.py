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
from asrstruct.text.ctc_tokens import CtcTokens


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
    def _tokens(self) -> CtcTokens:
        assert self._features.tokens is not None
        return self._features.tokens

    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd:
        self._features.use(device)
        return self._features

    def pronouncer(self, corpus: Corpus) -> Pronouncer:
        tokens = self._tokens
        if tokens.units == "phones" and corpus.lexicon is None:
            raise InputError(
                f"{self.model}: its outputs are not letters, so corpus.lexicon must spell the "
                "words in them"
            )
        return Pronouncer(corpus.lexicon, tokens)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        tokens, (pronunciations, front_end) = self._tokens, self.fitting(name, work, earlier)
        has_delimiter = tokens.delimiter is not None
        inventory = CtcInventory.of_letters(pronunciations, [*tokens.outputs], has_delimiter)
        model = Ctc(inventory, front_end, tokens.columns, self._features.hidden)
        return self.timed(name, work, model, pronunciations, tokens.columns)
