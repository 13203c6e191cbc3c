"""The stage that takes its emissions from a pretrained CTC network."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch

from asrstruct.acoustic.ctc import Ctc, CtcInventory
from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.forced_alignment import word_durations
from asrstruct.acoustic.spelling import Speller
from asrstruct.data.front_end import FrontEnd
from asrstruct.data.manifest import Corpus
from asrstruct.data.pretrained import Network, PretrainedFeatures
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import AcousticStage, TrainedModel, require_positive
from asrstruct.experiment.stages import digest
from asrstruct.experiment.workspace import Workspace


@dataclass(frozen=True)
class PretrainedStage(AcousticStage):
    """The keys of ``conf/acoustic/pretrained.yaml``, which explains them."""

    stands_alone: ClassVar[bool] = True
    aligns: ClassVar[bool] = False
    model: str | Path
    revision: str | None
    hidden: bool

    def __post_init__(self) -> None:
        require_positive("acoustic.pretrained", self, "scale")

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
        """Nothing is learned but how long the words last."""
        (tokens, blank, delimiter), vocabulary = self._tokens, work.vocabulary
        letters = sorted(tokens)
        inventory = CtcInventory.of_letters(vocabulary.spellings, letters, delimiter is not None)
        columns = [
            blank,
            *([] if delimiter is None else [delimiter]),
            *(tokens[x] for x in letters),
        ]
        model = Ctc(inventory, self._features, columns, self._features.hidden)

        def align() -> dict[str, Any]:
            store, seen, too_short = work.features("train", self._features), defaultdict(list), []
            for row, utterance in enumerate(work.sets["train"]):
                words = vocabulary.encode(utterance.words)
                frames = word_durations(
                    inventory, words, model(*store.batch([row]))[0, : store.lengths[row]]
                )
                if frames is None:
                    too_short.append(utterance.id)
                for word, duration in zip(words, frames or (), strict=False):
                    seen[word].append(duration)
            return {"durations": asdict(Durations.estimate(inventory, seen)), "short": too_short}

        key = digest(work.key("train", self._features), vocabulary.spellings, columns)
        found = work.stages.value("pretrained", key, align)
        model.to(work.device)
        durations = Durations(**found["durations"])
        return TrainedModel(
            key, model, [model], work.folds(1), durations, None, found["short"], self.scale
        )
