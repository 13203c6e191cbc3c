"""The basis and the evidence of emissions that come from a model which is not ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import linear

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel, Information
from asrstruct.frontend.base import FrontEnd
from asrstruct.kernels.structures import Topology
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.features.keshet import frame_sums
from asrstruct.search.settings import DecisionRule
from asrstruct.spaces.base import HypothesisSpace

_NAME = "encoder"


@dataclass(frozen=True)
class _Units(Inventory):
    """HMMs of any topology, so with no chains."""

    given_hmms: Topology = field(kw_only=True)

    def topology(self, device: torch.device) -> Topology:
        return Topology(*(tensor.to(device) for tensor in self.given_hmms))


@dataclass(frozen=True)
class _HiddenFrames(FrontEnd):
    size: int
    rate: float

    @property
    def dim(self) -> int:
        return self.size

    @property
    def frame_rate(self) -> float:
        return self.rate

    @property
    def label(self) -> str:
        return "hidden"

    def compute(self, samples: NDArray) -> Tensor:
        raise TypeError("the hidden frames of your own encoder cannot be computed from samples")


class _Encoder(AcousticModel):
    """Its features are the encoder's hidden frames, which are taken to have unit power. Its
    derivatives are for a linear layer from those to the emissions."""

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        raise TypeError("your own encoder's emissions are those of Evidence.emissions")

    def information(self) -> dict[str, Information]:
        shape = (1, self.inventory.num_pdfs, self.front_end.dim + 1)
        return {"output": Information(self.centre.new_ones(()).expand(shape))}

    def tangents(
        self, direction: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        return linear(features, direction["output"][0, :, :-1], direction["output"][0, :, -1])

    def layer_sizes(self) -> dict[str, int]:
        return {"hidden": self.front_end.dim}

    def layer(self, name: str, features: Tensor, lengths: Tensor) -> Tensor:
        return {"hidden": features}[name]


def given_basis(
    hmms: Topology, words: Sequence[str], durations: Durations, hidden_size: int, frame_rate: float
) -> Basis:
    """``hmms`` are those of the ``words``, and then silence's. The rule is the likelihood alone."""
    pdfs = list(range(int(hmms.pdfs.max()) + 1))
    units = _Units(list(words), [], 0, pdfs, [], given_hmms=hmms)
    encoder = _Encoder(units, _HiddenFrames(0, hidden_size, frame_rate))
    return Basis({_NAME: encoder}, {_NAME: DecisionRule(1.0)}, durations)


def given_evidence(
    basis: Basis, space: HypothesisSpace, emissions: Tensor, hidden: Tensor
) -> Evidence:
    """For a ``given_basis``, and frames that are finite in the padding.

    The scores of its space are the log-likelihoods under ``emissions`` as they are. Features see
    both relative to each frame's best pdf, as they do with any other model.
    """
    like = basis.models[_NAME]
    encoder = _Encoder(like.inventory, like.front_end).to(emissions)
    likelihoods = space.likelihoods(emissions, like.inventory.topology(emissions.device))
    best = emissions.amax(2, keepdim=True).nan_to_num(neginf=0.0)
    evidence = Evidence(
        space.weighted(likelihoods, space.lm_weight),
        {_NAME: hidden},
        {_NAME: encoder},
        _emissions={_NAME: emissions - best},
        half_precision=False,
    )
    offsets = frame_sums(best, space.lengths.new_zeros(()), evidence)
    evidence.remember(_NAME, "likelihoods", lambda: likelihoods - offsets)
    return evidence
