"""What a head's trainer minimises, and the interface of trainers."""

from __future__ import annotations

import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.criteria.criterion import Criterion
from asrstruct.errors import InputError
from asrstruct.heads.head import Batches, Head
from asrstruct.heads.linearising import flat_gradient, flat_weights, set_weights
from asrstruct.io.sharding import SumShards, Tensors, cut, sum_in_turn, summed

Record = dict[str, float]
_SHARD_BATCHES, _MOST_SHARDS = 4, 64


class Penalties(Protocol):
    @property
    def l1(self) -> float: ...
    @property
    def l2(self) -> float: ...


class Objective:
    """The criterion's sum over the batches, plus ``l2`` times the head's penalty, plus ``l1``
    times the sum of its absolute offsets. Those are measured from the weights that it has now.

    With ``recentre``, the penalty is a standard Gaussian's about those weights. ``total`` shares
    out a pass over the batches. ``memory`` is what a sequential solver carries between epochs.
    """

    def __init__(
        self,
        head: Head,
        criterion: Criterion,
        batches: Batches,
        penalties: Penalties,
        seed: int = 0,
        recentre: bool = False,
    ) -> None:
        self.head, self.criterion, self.batches = head, criterion, batches
        self.l1, self.l2, self.seed, self._recentre = penalties.l1, penalties.l2, seed, recentre
        self.centres = [parameter.detach().clone() for parameter in head.parameters()]
        self._origin = flat_weights(head)
        self._counts: dict[int, dict[str, int]] = {}
        self.total: SumShards = sum_in_turn
        self.memory: dict[str, NDArray] = {}

    @property
    def counts(self) -> dict[str, int]:
        """The utterances that the last pass skipped, and that it marked inexactly."""
        names = next(iter(self._counts.values()), {})
        return {name: sum(batch[name] for batch in self._counts.values()) for name in names}

    @property
    def offsets(self) -> NDArray:
        return flat_weights(self.head) - self._origin

    def move_to(self, offsets: NDArray) -> None:
        set_weights(self.head, self._origin + offsets)

    def order(self, epoch: int) -> list[int]:
        count = len(self.batches)
        return random.Random(self.seed + epoch).sample(range(count), count)

    def assess(
        self, batch: int, criterion: Criterion | None = None
    ) -> tuple[Tensor, dict[str, int]]:
        """Losses (utterances,), under its own criterion or another, and their ``counts``."""
        flags = (criterion or self.criterion).assess(self.head(self.batches[batch]))._asdict()
        return flags.pop("losses"), {name: int(flag.sum()) for name, flag in flags.items()}

    def losses(self, batch: int, criterion: Criterion | None = None) -> Tensor:
        losses, self._counts[batch] = self.assess(batch, criterion)
        return losses

    def penalty(self) -> Tensor:
        if not self._recentre:
            return self.l2 * self.head.penalty()
        pairs = zip(self.head.parameters(), self.centres, strict=True)
        return self.l2 * torch.stack([(x - centre).square().sum() for x, centre in pairs]).sum() / 2

    @torch.enable_grad()
    def _terms(self, batch: int | None) -> Tensors:
        """Of a batch's losses, or of the penalty."""
        losses, counts = (self.penalty(), {}) if batch is None else self.assess(batch)
        gradient = torch.from_numpy(flat_gradient(losses.sum(), self.head))
        terms = {"value": losses.detach().sum().double(), "gradient": gradient}
        return terms | {name: torch.tensor(count) for name, count in counts.items()}

    def without_l1(self, offsets: NDArray) -> tuple[float, NDArray]:
        """The value and the gradient at these offsets, by one pass over the batches."""
        self.move_to(offsets)
        count = len(self.batches)
        shards = cut(range(count), [1] * count, _SHARD_BATCHES, _MOST_SHARDS)
        found = self.total(len(shards), lambda n: summed(map(self._terms, shards[n])))
        found = summed([self._terms(None), found])
        value, gradient = found.pop("value").item(), found.pop("gradient").numpy()
        self._counts = {0: {name: int(count) for name, count in found.items()}}
        return value, gradient

    def __getstate__(self) -> dict[str, object]:
        """A copy in another process works on the shards that it is given."""
        return vars(self) | {"total": sum_in_turn}

    def with_l1(self, value: float, offsets: NDArray) -> float:
        return float(value + self.l1 * np.abs(offsets).sum())


class Solver(ABC):
    """A way to fit a head other than Adam. Subclasses are dataclasses of plain settings.

    One that ``is_sequential`` cannot share its passes out among processes. One that
    ``needs_linear`` takes a path's weight to be linear in the head's.
    """

    is_sequential: ClassVar[bool] = False
    needs_linear: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, bool) and not value > 0:
                raise InputError(f"trainer.{name} must be positive, not {value}")

    def objection(self, criterion: Criterion, penalties: Penalties, dense: bool) -> str | None:
        """What this solver needs and does not have, if anything."""
        return None

    def check(self, criterion: Criterion, penalties: Penalties, dense: bool) -> None:
        if needed := self.objection(criterion, penalties, dense):
            raise InputError(f"this trainer needs {needed}")

    @abstractmethod
    def epochs(self, objective: Objective) -> Iterator[Record]:
        """Endless. At each record, the head has the weights that are to be tested."""
