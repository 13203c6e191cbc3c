"""Passive-aggressive training with the Levenshtein cost (Keshet 2007, eqs. 18 to 21)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.evaluation.word_errors import count_errors
from asrstruct.heads.head import Head
from asrstruct.heads.linearising import flat_gradient
from asrstruct.learning.mistake_driven import MistakeDriven
from asrstruct.learning.objective import Objective, Record
from asrstruct.scorespace.evidence import Evidence


@torch.enable_grad()
def _lead(head: Head, evidence: Evidence) -> tuple[int, float, NDArray | float]:
    """The word errors, how far the references of the wrong utterances lead, and its gradient."""
    space = head(evidence)
    reference = space.reference()
    errors = [
        0
        if said is None
        else count_errors(*([str(w[0]) for w in p] for p in (said, found or ()))).errors
        for said, found in zip(reference.best_words(), space.best_words(), strict=True)
    ]
    if not (wrong := [row for row, count in enumerate(errors) if count]):
        return 0, 0.0, 0.0
    lead = (reference.total(maximum=True)[wrong] - space.total(maximum=True)[wrong]).sum()
    return sum(errors), lead.item(), flat_gradient(lead, head)


@dataclass(frozen=True)
class PassiveAggressive(MistakeDriven):
    """Takes the least step, up to ``aggressiveness``, after which the reference beats the words
    that were recognised by the criterion's margin for each error. A batch is one constraint.

    An epoch is one of the ``parts`` of a pass, so development data can choose among the iterates.
    """

    aggressiveness: float
    average: bool
    parts: int

    def step(self, objective: Objective, batch: int) -> tuple[NDArray | float, int]:
        """The change of offsets, and the batch's word errors."""
        pieces = objective.in_pieces(batch, lambda evidence, _: _lead(objective.head, evidence))
        errors, lead, direction = map(sum, zip(*pieces, strict=True))
        loss = objective.criterion.per_error * errors - lead
        square = np.square(direction).sum()
        return min(self.aggressiveness, loss / square) * direction if square else 0.0, errors

    def epochs(self, objective: Objective) -> Iterator[Record]:
        offsets, total = self.iterates(objective)
        done = objective.memory.setdefault("done", np.zeros(2, np.int64))  # epochs, and steps
        while True:
            (passes, part), errors = divmod(int(done[0]), self.parts), 0
            for batch in objective.order(passes + 1)[part :: self.parts]:
                objective.move_to(offsets)
                change, count = self.step(objective, batch)
                offsets += change
                total += offsets
                errors, done[1] = errors + count, done[1] + 1
            done[0] += 1
            objective.move_to(total / max(done[1], 1) if self.average else offsets)
            yield {"errors": errors}
