"""What the stages of CTC models share: a network's, and that of emissions from elsewhere."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.acoustic.neural.ctc import Ctc, CtcInventory
from asrstruct.acoustic.neural.frame_head import FrameHeadSettings
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.validation import check_vocabulary
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.acoustic.imported import ImportedStage
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.text.ctc_tokens import UNITS, CtcTokens


@dataclass(frozen=True)
class CtcStage(ImportedStage):
    """Its frames are the log-posteriors of its ``outputs``, and then any hidden values."""

    units: str | None = field(default=None, kw_only=True)
    frame_head: FrameHeadSettings | None = field(default=None, kw_only=True)

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        if self.units not in (None, *UNITS):
            raise InputError(f"acoustic.{name}.units is one of {', '.join(UNITS)}, or null")
        if self.frame_head is not None:
            self.frame_head.check(f"acoustic.{name}.frame_head")

    @abstractmethod
    def outputs(self) -> CtcTokens: ...

    def needs_lexicon(self, corpus: Corpus) -> bool:
        """Whether its outputs are phones. Then a lexicon that lacks most words is refused."""
        if self.outputs().units != "phones":
            return False
        problems: list[str] = []
        if corpus.lexicon is not None:
            check_vocabulary(corpus.train, corpus.lexicon, problems)
        if problems:
            raise InputError(problems)
        return True

    def pronouncer(self, corpus: Corpus) -> Pronouncer:
        tokens = self.outputs()
        if tokens.units == "phones" and corpus.lexicon is None:
            raise InputError(
                f"the CTC model's outputs are phones, such as {' '.join([*tokens.outputs][-5:])}, "
                "so corpus.lexicon must give the words in them. If they are pieces of written "
                "words, set the model's units=subwords"
            )
        return Pronouncer(corpus.lexicon, tokens)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        tokens = self.outputs()
        pronunciations, front_end = self.fitting(name, work, earlier)
        has_delimiter = tokens.delimiter is not None
        inventory = CtcInventory.of_letters(pronunciations, [*tokens.outputs], has_delimiter)
        model = Ctc(inventory, front_end, tokens.columns, front_end.dim - len(tokens.tokens))
        return self.timed(name, work, model, pronunciations, tokens.columns)


class _Common(Pronouncer):
    def __init__(self, first: Pronouncer, others: Sequence[Pronouncer]) -> None:
        super().__init__(first.lexicon)
        self._first, self._others = first, others

    def __call__(self, word: str) -> list[tuple[str, ...]]:
        return self._first(word) if all(other(word) for other in self._others) else []


def common_pronouncer(stages: Sequence[AcousticStage], corpus: Corpus) -> Pronouncer:
    """The first stage's, without the words that a later CTC model cannot spell."""
    others = [stage.pronouncer(corpus) for stage in stages[1:] if isinstance(stage, CtcStage)]
    first = stages[0].pronouncer(corpus)
    return _Common(first, others) if others else first
