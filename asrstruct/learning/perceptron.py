"""The averaged structured perceptron (Gales et al. 2012, section III-C)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from asrstruct.criteria.margin import Margin
from asrstruct.learning.mistake_driven import MistakeDriven
from asrstruct.learning.objective import Objective, Record


@dataclass(frozen=True)
class Perceptron(MistakeDriven):
    """After each batch, adds ``rate`` times the references' features less the best paths'.

    The mean of all the weights so far is what is tested. It takes the place of a prior.
    """

    rate: float
    loss_augmented: bool

    def epochs(self, objective: Objective) -> Iterator[Record]:
        base = objective.criterion
        assert isinstance(base, Margin)
        criterion = replace(base, margin=base.margin * self.loss_augmented, outlier_loss=None)
        offsets, total = self.iterates(objective)
        epoch = objective.memory.setdefault("epoch", np.array(0))
        while True:
            epoch += 1
            mistakes = 0
            for batch in objective.order(int(epoch)):
                objective.move_to(offsets)
                wrong, gradient = objective.mistakes(batch, criterion)
                offsets -= self.rate * gradient
                mistakes += wrong
                total += offsets
            objective.move_to(total / (epoch * len(objective.batches)))
            yield {"mistakes": mistakes}
