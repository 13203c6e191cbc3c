"""The kernel form of Keshet's recogniser (2007, eq. 23)."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from asrstruct.acoustic.neural.networks import with_edges
from asrstruct.errors import InputError
from asrstruct.heads.head import Batches
from asrstruct.heads.log_linear import LogLinear
from asrstruct.heads.nystrom import whitening
from asrstruct.scorespace.base import Basis, Feature, by_unit
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.features.keshet import frame_sums
from asrstruct.spaces.base import HypothesisSpace

_LEAST_EIGENVALUE = 1e-6


class FrameKernel(LogLinear):
    """Adds a kernel between two hypotheses: the sum of k(x, y) over the pairs of their frames that
    have the same unit, where k is Gaussian. It is a sum over segments, so the search stays exact.

    The weights are those of Nystrom's features on a ``budget`` of training frames. A trainer that
    adds multiples of feature vectors so works in the kernel's own space, exactly if the budget
    holds every frame. The other keys are explained in ``conf/head/frame_kernel.yaml``.
    """

    supports: Tensor
    whitening: Tensor

    def __init__(
        self,
        basis: Basis,
        features: Mapping[str, Feature],
        lm_spread: float = 0.0,
        start: str = "hmm",
        context: int = 0,
        width: float = 1.0,
        budget: int = 1000,
        spread: float = 1.0,
    ) -> None:
        super().__init__(basis, features, lm_spread, start)
        self.options |= {"context": context, "width": width, "budget": budget, "spread": spread}
        self.check(features, **self.options)
        dim = basis.models[basis.base].front_end.dim * (3 if context else 1)
        self.register_buffer("supports", torch.zeros(budget, dim))
        self.register_buffer("whitening", torch.zeros(budget, budget))
        self.coefficients = nn.Parameter(torch.zeros(budget, basis.word_weights + 1))

    @classmethod
    def check(cls, features: Mapping[str, Feature], **options: object) -> None:
        super().check(features, **options)
        for name, least in {"context": 0, "width": 1e-6, "budget": 1, "spread": 0}.items():
            if isinstance(value := options.get(name), int | float) and not value >= least:
                raise InputError(f"head.{name} must be at least {least}, not {value}")

    def points(self, evidence: Evidence) -> Tensor:
        """(batch, frames, dim), scaled so that k is exp(-|x - y|^2 / 2)."""
        base, context = self.basis.base, self.options["context"]
        frames = self.basis.models[base].standardise(evidence.features[base])
        if context:
            wide = with_edges(frames, evidence.space.lengths, context, context)
            frames = torch.cat([wide[:, : -2 * context], frames, wide[:, 2 * context :]], 2)
        return frames / (self.options["width"] * frames.shape[2] ** 0.5)

    @staticmethod
    def gram(points: Tensor, others: Tensor) -> Tensor:
        squares = points.square().sum(-1, keepdim=True) + others.square().sum(1)
        return (points @ others.T - squares / 2).clamp(-30, 0).exp()

    @torch.no_grad()
    def prepare(self, batches: Batches, seed: int) -> None:
        random = np.random.default_rng(seed)
        drawn = self.supports.new_zeros(0, 1 + self.supports.shape[1])
        for batch in range(len(batches)):
            evidence = batches[batch]
            rows = zip(self.points(evidence), evidence.space.lengths.tolist(), strict=True)
            points = torch.cat([frames[:length] for frames, length in rows])
            keys = points.new_tensor(random.random((len(points), 1)))
            drawn = torch.cat([drawn, torch.cat([keys, points], 1)])
            drawn = drawn[drawn[:, 0].topk(min(len(self.supports), len(drawn))).indices]
        supports, count = drawn[:, 1:], len(drawn)
        gram = self.gram(supports.double(), supports.double())
        self.supports[:count] = supports
        self.whitening[:count, :count] = whitening(gram, _LEAST_EIGENVALUE)

    def forward(self, evidence: Evidence) -> HypothesisSpace:
        weights = self.options["spread"] * self.coefficients
        table, _, columns = by_unit(weights, self.basis, evidence)
        frames = self.gram(self.points(evidence), self.supports) @ (self.whitening @ table)
        return super().forward(evidence).plus(frame_sums(frames, columns, evidence))
