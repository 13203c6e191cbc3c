"""The one interface of acoustic models."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from asrstruct.acoustic.inventory import Inventory
from asrstruct.data.features import FeatureConfig
from asrstruct.formats.class_names import class_name, find_class


class AcousticModel(nn.Module, ABC):
    """Maps features (batch, frames, dim) and lengths (batch,) to emissions (batch, frames, pdfs).

    Emissions are log-likelihoods up to a constant for each frame. An utterance's emissions do not
    depend on the padding or on the rest of the batch. ``options`` are the further arguments of
    the constructor, for saving. ``centre`` and ``deviation`` (dim,) standardise the features.
    """

    centre: Tensor
    deviation: Tensor

    def __init__(self, inventory: Inventory, features: FeatureConfig, **options: Any) -> None:
        super().__init__()
        self.inventory, self.features, self.options = inventory, features, options
        self.register_buffer("centre", torch.zeros(features.dim))
        self.register_buffer("deviation", torch.ones(features.dim))

    def standardise(self, features: Tensor) -> Tensor:
        return (features - self.centre) / self.deviation

    @abstractmethod
    def forward(self, features: Tensor, lengths: Tensor) -> Tensor: ...

    def state_moments(self) -> tuple[Tensor, Tensor] | None:
        """Each pdf's mean and deviation (pdfs, dim) of standardised features, if it has them."""
        return None


def held_out_emissions(
    members: Sequence[AcousticModel], folds: Sequence[int], features: Tensor, lengths: Tensor
) -> Tensor:
    """Score utterance ``b`` with ``members[folds[b]]``, the model that has not seen it."""
    emissions = features.new_zeros(*features.shape[:2], members[0].inventory.num_pdfs)
    for fold in sorted(set(folds)):
        rows = [row for row, own in enumerate(folds) if own == fold]
        emissions[rows] = members[fold](features[rows], lengths[rows])
    return emissions


def describe(model: AcousticModel) -> dict[str, Any]:
    """Everything but the model's tensors, as JSON values."""
    return {
        "class": class_name(model),
        "inventory": asdict(model.inventory),
        "features": asdict(model.features),
        "options": model.options,
    }


def restore(description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> AcousticModel:
    """The model that gave this description and this ``state_dict``."""
    inventory = Inventory(**description["inventory"])
    features = FeatureConfig(**description["features"])
    kind = find_class(description["class"], AcousticModel)
    model = kind(inventory, features, **description["options"])
    model.load_state_dict(tensors)
    return model.eval().requires_grad_(False)
