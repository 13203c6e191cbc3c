"""A small network that corrects a frozen CTC model's outputs, frame by frame."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import dropout, gelu, pad

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.neural.ctc import Ctc
from asrstruct.errors import InputError, require_positive
from asrstruct.frontend.base import FrontEnd

_LEAST_LOG_POSTERIOR, _LEAST_SEEN = -50.0, -20.0
# The CTC model's weight is stored in tenths, so that it learns ten times as fast as the others.
_START_WEIGHT, _WEIGHT_UNIT = 0.4, 10.0


@dataclass(frozen=True)
class FrameHeadSettings:
    """The keys of ``frame_head`` in ``conf/acoustic/pretrained.yaml``, which explains them."""

    folds: int
    epochs: int
    width: int
    layers: int
    dropout: float
    learning_rate: float
    batch_frames: int
    prior_scale: float

    def check(self, key: str) -> None:
        require_positive(key, self, "folds", "epochs", "width", "learning_rate", "batch_frames")
        if not (0 <= self.dropout < 1 and 0 <= self.layers <= 10 and 0 <= self.prior_scale <= 1):
            raise InputError(
                f"{key}: dropout must be from 0 to below 1, layers from 0 to 10, and prior_scale "
                "from 0 to 1"
            )


class Correction(nn.Module):
    """Residual layers, of which layer n, from 0, joins three frames that are 2 ** n apart."""

    def __init__(self, dim: int, pdfs: int, width: int, layers: int) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(dim, width), nn.Linear(width, pdfs)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(layers + 1))
        self.hidden = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(layers))
        self.weight = nn.Parameter(torch.tensor([_START_WEIGHT / _WEIGHT_UNIT]))
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, inputs: Tensor, own: Tensor, lengths: Tensor, dropped: float = 0.0) -> Tensor:
        """Logits, from the CTC model's ``own`` log-posteriors and the inputs.

        The utterances share the dropout's mask, so it is the same however ranks split them.
        """

        def thinned(values: Tensor) -> Tensor:
            return values * dropout(values.new_ones(values.shape[1:]), dropped)

        frames, values = inputs.shape[1], self.first(inputs)
        inside = (torch.arange(frames, device=inputs.device) < lengths[:, None])[..., None]
        for number, (norm, layer) in enumerate(zip(self.norms, self.hidden, strict=False)):
            gap = 2**number
            padded = pad(norm(values) * inside, (0, 0, gap, gap))
            taps = [padded[:, first : first + frames] for first in (0, gap, 2 * gap)]
            values = values + thinned(gelu(layer(torch.cat(taps, 2))))
        return self.last(thinned(self.norms[-1](values))) + _WEIGHT_UNIT * self.weight * own


class CtcWithFrameHead(Ctc):
    """The mean logits of its ``networks`` that are ``members``, less ``log_priors``."""

    log_priors: Tensor

    def __init__(
        self,
        inventory: Inventory,
        front_end: FrontEnd,
        columns: list[int],
        hidden: int,
        width: int,
        layers: int,
        networks: int,
    ) -> None:
        super().__init__(inventory, front_end, columns, hidden)
        self.options |= {"width": width, "layers": layers, "networks": networks}
        shape = (len(columns) + hidden, len(columns), width, layers)
        self.networks = nn.ModuleList(Correction(*shape) for _ in range(networks))
        self.members: Sequence[int] = range(networks)
        self.register_buffer("log_priors", torch.zeros(len(columns)))

    def alone(self, member: int) -> CtcWithFrameHead:
        """This model, sharing its parameters and buffers, with one of its networks in use."""
        other = copy.copy(self)
        other.members = [member]
        return other

    def inputs(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """What a network reads, and the CTC model's own log-posteriors."""
        own = super().forward(features, lengths).clamp(min=_LEAST_LOG_POSTERIOR)
        seen = 4 - 4 * own.clamp(min=_LEAST_SEEN) / _LEAST_SEEN
        hidden = self.standardise(features)[..., features.shape[-1] - self._hidden :]
        return torch.cat([seen - seen.mean(-1, keepdim=True), hidden], -1), own

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        inputs = self.inputs(features, lengths)
        logits = torch.stack([self.networks[m](*inputs, lengths) for m in self.members])
        return (logits.mean(0) - self.log_priors).log_softmax(2)
