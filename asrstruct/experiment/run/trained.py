"""An acoustic model of a run, with what its training found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from safetensors.torch import load_file
from torch import Tensor

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm.baum_welch import GaussianSettings
from asrstruct.acoustic.hmm.inventory import WordPronunciations
from asrstruct.acoustic.hmm.lexicon_counts import LexiconCounts
from asrstruct.acoustic.model import AcousticModel
from asrstruct.data.manifest import Utterance
from asrstruct.scorespace.ties import Ties
from asrstruct.search.first_pass import FirstPass
from asrstruct.search.settings import DecisionRule


@dataclass(frozen=True)
class TrainedModel:
    """A model, and for each training group the one of ``held_out`` that has not seen it.

    ``alignments`` is a tensor file of each frame's pdf, by the id of the utterance that was
    aligned; it lacks the ``too_short`` ones. ``scale`` weighs the HMMs' transitions in a decoding
    graph. ``mixtures`` trained a GMM. ``pronunciations`` are the model's, where they are not the
    vocabulary's. Tuning starts at ``rule``. ``first_pass`` and ``ties`` are added for a first
    pass's lattices. If only some groups have a model that has not seen them, ``unseen`` lists
    those, and heads train on them alone.
    """

    key: str
    model: AcousticModel
    held_out: list[AcousticModel]
    folds: Mapping[str, int]
    durations: Durations
    alignments: Path | None
    too_short: list[str]
    scale: float
    mixtures: GaussianSettings | None = None
    pronunciations: WordPronunciations | None = None
    rule: DecisionRule | None = None
    first_pass: FirstPass | None = None
    ties: Ties | None = None
    unseen: Sequence[str] | None = None
    lexicon_counts: LexiconCounts | None = None

    def pdfs(self, utterances: Sequence[Utterance]) -> dict[int, Tensor]:
        """The alignments of these training utterances or of their clean twins, by position."""
        assert self.alignments is not None
        aligned = load_file(self.alignments)
        found = (aligned.get(u.id, aligned.get(u.clean or "")) for u in utterances)
        return {row: pdfs.long() for row, pdfs in enumerate(found) if pdfs is not None}
