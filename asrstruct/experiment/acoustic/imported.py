"""What the stages share whose models were trained elsewhere."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm.forced_alignment import word_durations
from asrstruct.acoustic.hmm.inventory import WordPronunciations
from asrstruct.acoustic.model import AcousticModel
from asrstruct.cluster.cache import digest
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.derived import Retimed


@dataclass(frozen=True)
class ImportedStage(AcousticStage):
    """Beside other models, one takes their vocabulary and their frames."""

    stands_alone: ClassVar[bool] = True
    aligns: ClassVar[bool] = False

    def fitting(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> tuple[WordPronunciations, FrontEnd]:
        """The run's words as this model pronounces them, and its front end."""
        pronouncer = self.pronouncer(work.corpus)
        front_end = self.front_end(work.corpus, work.device)
        pronunciations = {word: pronouncer(word) for word in work.vocabulary.words}
        if missing := [word for word, variants in pronunciations.items() if not variants]:
            raise InputError(f"acoustic.{name}: cannot spell {len(missing)} words: {missing[:5]}")
        if (first := next(iter(earlier.values()), None)) is not None:
            return pronunciations, Retimed.to(first.model.front_end, front_end)
        return pronunciations, front_end

    def check_data(self, name: str, work: Workspace, frames: Mapping[str, Sequence[int]]) -> None:
        self.fitting(name, work, {})

    def timed(
        self,
        name: str,
        work: Workspace,
        model: AcousticModel,
        pronunciations: WordPronunciations,
        inputs: object,
    ) -> TrainedModel:
        """Nothing is learned but how long the words last. ``inputs`` identify the model."""
        inventory = model.inventory

        def align() -> dict[str, Any]:
            store, seen, too_short = work.features("train", model.front_end), defaultdict(list), []
            for row, utterance in enumerate(work.sets["train"]):
                words = work.vocabulary.encode(utterance.words)
                emissions = model(*store.batch([row]))[0, : store.lengths[row]]
                if (frames := word_durations(inventory, words, emissions)) is None:
                    too_short.append(utterance.id)
                for word, duration in zip(words, frames or (), strict=False):
                    seen[word].append(duration)
            return {"durations": asdict(Durations.estimate(inventory, seen)), "short": too_short}

        key = digest(work.key("train", model.front_end), pronunciations, inputs)
        found = work.stages.value(name, key, align)
        model.to(work.device)
        rest = (Durations(**found["durations"]), None, found["short"], self.scale)
        return TrainedModel(
            key, model, [model], work.folds(1), *rest, pronunciations=pronunciations
        )
