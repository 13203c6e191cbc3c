"""The stage that takes its emissions from a pretrained CTC network."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from asrstruct.corpora.corpus import Corpus
from asrstruct.experiment.acoustic.ctc import CtcStage
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.ctc_network import Network
from asrstruct.frontend.hugging_face import model_source
from asrstruct.frontend.pretrained import PretrainedFeatures
from asrstruct.kernels.precision import has_bf16
from asrstruct.text.ctc_tokens import CtcTokens

_DEPTHS = (4 / 12, 7 / 12, 10 / 12)  # of the layers that a frame head reads


@dataclass(frozen=True)
class PretrainedStage(CtcStage):
    """The keys of ``conf/acoustic/pretrained.yaml``, which explains them."""

    model: str | Path
    revision: str | None
    hidden: bool | list[int] | None
    language: str | None = None
    bf16: bool = True

    @cached_property
    def _features(self) -> PretrainedFeatures:
        network = Network(model_source(self.model), self.revision, self.language)
        hidden = self.hidden
        if hidden is None:
            depth = network.module.config.num_hidden_layers
            wanted = _DEPTHS if self.frame_head and self.tested else ()
            hidden = sorted({round(share * depth) for share in wanted})
        return PretrainedFeatures.of(network, hidden, self.units)

    def outputs(self) -> CtcTokens:
        assert self._features.tokens is not None
        return self._features.tokens

    def front_end(self, corpus: Corpus, device: torch.device) -> FrontEnd:
        self._features.use(device)
        return self._features.in_bf16() if self.bf16 and has_bf16(device) else self._features
