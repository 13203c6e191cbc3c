"""A system that a run has trained, with its development errors."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.heads.head import Head
from asrstruct.system.system import HeadSystem, System

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainedSystem:
    """``details`` go into ``results.json``, and hold the ``dev`` errors.

    ``without_fold`` trains the same head without a fold of cross-validation. A system that is
    ``made_of`` others has the first one's ``models`` and ``head``, and ``combine`` joins them.
    """

    name: str
    base: str | None
    key: str
    models: ModelSet
    head: Head
    details: dict[str, Any]
    without_fold: Callable[[int], Head] | None = None
    made_of: Sequence[TrainedSystem] = ()
    combine: Callable[[Sequence[HeadSystem]], System] = itemgetter(0)

    def __post_init__(self) -> None:
        _logger.info("%s: %.2f%% WER on development data", self.name, self.details["dev"]["wer"])

    @property
    def merit(self) -> float:
        """What systems are chosen by; lower is better."""
        return self.details["dev"]["smoothed_wer"]

    @property
    def is_hmm(self) -> bool:
        """Whether it is one acoustic model under its tuned rule, with no trained head."""
        return "rule" in self.details

    @property
    def members(self) -> Sequence[TrainedSystem]:
        return self.made_of or [self]

    def decoder(self, work: Workspace) -> System:
        """What decodes the test sets, and is saved as the run's model."""
        sources = ((m, m.models.source or work.source) for m in self.members)
        return self.combine(
            [HeadSystem(m.head, s.for_new_speech(m.models.base)) for m, s in sources]
        )
