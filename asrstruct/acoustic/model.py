"""The one interface of acoustic models."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.frontend.base import FrontEnd, describe_front_end, restore_front_end
from asrstruct.io.registry import class_name, find_class
from asrstruct.kernels.plain.forward_mode import directional
from asrstruct.kernels.transfers import moved


class Information(NamedTuple):
    """The diagonal Fisher information of a block of parameters, in one frame of each pdf.

    ``diagonal`` is (members, pdfs, size), where the members are Gaussians or networks. If they
    can be pooled, ``shares`` (members, pdfs, 1) holds each one's share of its pdf's frames.
    """

    diagonal: Tensor
    shares: Tensor | None = None


class AcousticModel(nn.Module, ABC):
    """Maps features (batch, frames, dim) and lengths (batch,) to emissions (batch, frames, pdfs).

    Emissions are log-likelihoods up to a constant for each frame. An utterance's emissions do not
    depend on the padding or on the rest of the batch. ``options`` are the further arguments of
    the constructor, for saving. ``centre`` and ``deviation`` (dim,) standardise the features.
    """

    inventory_type: ClassVar[type[Inventory]] = Inventory
    centre: Tensor
    deviation: Tensor

    def __init__(self, inventory: Inventory, front_end: FrontEnd, **options: Any) -> None:
        super().__init__()
        self.inventory, self.front_end, self.options = inventory, front_end, options
        self.register_buffer("centre", torch.zeros(front_end.dim))
        self.register_buffer("deviation", torch.ones(front_end.dim))

    def with_inventory(self, inventory: Inventory) -> AcousticModel:
        """This model, sharing its parameters, with other units made of the same pdfs."""
        other = copy.copy(self)
        other.inventory = inventory
        return other

    def with_front_end(self, front_end: FrontEnd) -> AcousticModel:
        """This model, sharing its parameters, behind another front end of the same kind."""
        other = copy.copy(self)
        other.front_end = front_end
        return other

    def standardise(self, features: Tensor) -> Tensor:
        return (features - self.centre) / self.deviation

    def statistics(self, features: Tensor) -> Tensor:
        """(..., 1 + 2 * dim): a one, the standardised features, and their squares."""
        values = self.standardise(features)
        return torch.cat([torch.ones_like(values[..., :1]), values, values.square()], -1)

    @abstractmethod
    def forward(self, features: Tensor, lengths: Tensor) -> Tensor: ...

    def state_moments(self) -> tuple[Tensor, Tensor] | None:
        """Each pdf's mean and deviation (pdfs, dim) of standardised features, if it has them."""
        return None

    def information(self) -> dict[str, Information]:
        """The blocks of parameters that derivatives can be taken for, by name."""
        return {}

    def moved(
        self, changes: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        """Emissions (batch, frames, columns) of the listed ``pdfs``, with parameters changed.

        A change is (members, columns, size), and alters only its own column.
        """
        return self(features, lengths)[..., pdfs]

    def tangents(
        self, direction: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        """The derivative of ``moved`` along ``direction``, by forward-mode autograd."""
        origin = {block: torch.zeros_like(change) for block, change in direction.items()}
        return directional(lambda x: self.moved(x, pdfs, features, lengths), origin, direction)

    def layer_sizes(self) -> dict[str, int]:
        """The inner values that ``layer`` offers, by name."""
        return {}

    def layer(self, name: str, features: Tensor, lengths: Tensor) -> Tensor:
        """(batch, frames, size)."""
        raise KeyError(name)


FrameFunction = Callable[[AcousticModel, Tensor, Tensor], Tensor]


def by_utterance_model(
    function: FrameFunction, models: Sequence[AcousticModel], features: Tensor, lengths: Tensor
) -> Tensor:
    """``function(model, features, lengths)`` for a batch in which utterance b has ``models[b]``."""
    groups = [[b for b, m in enumerate(models) if m is model] for model in dict.fromkeys(models)]
    if len(groups) == 1:
        return function(models[0], features, lengths)
    order = moved(torch.tensor([row for rows in groups for row in rows]), lengths.device)
    parts = [
        function(models[group[0]], features[rows], lengths[rows])
        for group, rows in zip(groups, order.split([*map(len, groups)]), strict=True)
    ]
    return torch.cat(parts).index_select(0, order.argsort())


def describe(model: AcousticModel) -> dict[str, Any]:
    """Everything but the model's tensors, as JSON values."""
    return {
        "class": class_name(model),
        "inventory": model.inventory.described(),
        "inventory_class": class_name(model.inventory),
        **describe_front_end(model.front_end),
        "options": model.options,
    }


def restore(
    description: Mapping[str, Any],
    tensors: Mapping[str, Tensor],
    front_end: FrontEnd | Path | None = None,
) -> AcousticModel:
    """The model that gave this description and this ``state_dict``.

    ``front_end`` is its own, or the folder that that was saved in.
    """
    if not isinstance(front_end, FrontEnd):
        front_end = restore_front_end(description, front_end)
    kind, name = find_class(description["class"], AcousticModel), description.get("inventory_class")
    inventory = find_class(name, Inventory) if name else kind.inventory_type
    model = kind(inventory(**description["inventory"]), front_end, **description["options"])
    model.load_state_dict(tensors)
    return model.eval().requires_grad_(False)
