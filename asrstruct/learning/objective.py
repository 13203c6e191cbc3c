"""What a head's trainer minimises, and the interface of trainers."""

from __future__ import annotations

import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, Protocol, TypeVar, runtime_checkable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.criteria.criterion import Criterion
from asrstruct.errors import InputError
from asrstruct.heads.head import Batches, Head
from asrstruct.heads.linearising import flat_gradient, flat_weights, set_weights
from asrstruct.io.sharding import SumShards, Tensors, cut, sum_in_turn, summed
from asrstruct.kernels.halving import in_pieces
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.scorespace.evidence import Evidence

Record = dict[str, float]
_Result = TypeVar("_Result")
_SHARD_BATCHES, _MOST_SHARDS = 4, 64


@runtime_checkable
class Divisible(Protocol):
    """Batches that can be read ahead, and of which some utterances can be had without the rest."""

    def rows(self, batch: int) -> Sequence[int]: ...
    def read(self, batch: int) -> Tensors: ...
    def evidence(self, batch: int, piece: slice, read: Tensors | None) -> Evidence: ...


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

    def batch_size(self, batch: int) -> int:
        """The most pieces that the batch can be cut into."""
        return len(self.batches.rows(batch)) if isinstance(self.batches, Divisible) else 1

    def read(self, batch: int) -> Tensors | None:
        return self.batches.read(batch) if isinstance(self.batches, Divisible) else None

    def evidence(self, batch: int, piece: slice, read: Tensors | None = None) -> Evidence:
        if not isinstance(self.batches, Divisible):
            return self.batches[batch]
        return self.batches.evidence(batch, piece, read)

    def in_pieces(self, batch: int, compute: Callable[[Evidence, slice], _Result]) -> list[_Result]:
        """``compute`` of the batch's evidence and rows: whole, if the device has the memory."""
        size = self.batch_size(batch)
        return in_pieces(lambda piece: compute(self.evidence(batch, piece), piece), size)

    def assess(
        self, evidence: Evidence, criterion: Criterion | None = None
    ) -> tuple[Tensor, Tensors]:
        """Losses (utterances,), under its own criterion or another, and their ``counts``."""
        flags = (criterion or self.criterion).assess(self.head(evidence))._asdict()
        return flags.pop("losses"), {name: flag.sum() for name, flag in flags.items()}

    def _count(self, batch: int, counts: Tensors) -> None:
        self._counts[batch] = {name: int(count) for name, count in counts.items()}

    def losses(self, batch: int, criterion: Criterion | None = None) -> Tensor:
        losses, counts = self.assess(self.batches[batch], criterion)
        self._count(batch, counts)
        return losses

    @torch.enable_grad()
    def mistakes(self, batch: int, criterion: Criterion) -> tuple[int, NDArray]:
        """How many utterances have a loss above zero, and the gradient of their sum."""

        def terms(evidence: Evidence, _: slice) -> Tensors:
            losses, counts = self.assess(evidence, criterion)
            return self._differentiated(losses[losses > 0], counts | {"wrong": (losses > 0).sum()})

        found = summed(self.in_pieces(batch, terms))
        _, gradient, wrong = (found.pop(name) for name in ("value", "gradient", "wrong"))
        self._count(batch, found)
        return int(wrong), gradient.numpy()

    def penalty(self) -> Tensor:
        if not self._recentre:
            return self.l2 * self.head.penalty()
        pairs = zip(self.head.parameters(), self.centres, strict=True)
        return self.l2 * torch.stack([(x - centre).square().sum() for x, centre in pairs]).sum() / 2

    def _differentiated(self, losses: Tensor, counts: Tensors) -> Tensors:
        gradient = torch.from_numpy(flat_gradient(losses.sum(), self.head))
        return moved({"value": losses.detach().sum().double(), "gradient": gradient} | counts, CPU)

    @torch.enable_grad()
    def _terms(self, batch: int | None) -> Tensors:
        """Of a batch's losses, or of the penalty."""
        if batch is None:
            return self._differentiated(self.penalty(), {})
        return summed(self.in_pieces(batch, lambda x, _: self._differentiated(*self.assess(x))))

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
