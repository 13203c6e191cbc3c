"""A head with a kernel on each word's segments (Gales et al. 2012, eqs. 20 and 21)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from asrstruct.errors import InputError
from asrstruct.heads.head import Batches
from asrstruct.heads.log_linear import LogLinear
from asrstruct.heads.nystrom import whitening
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.scorespace.base import Basis, Feature, PairFeature
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.sketch import sketch
from asrstruct.search.decision_rule import apply_rule
from asrstruct.spaces.base import HypothesisSpace

_DRAWN_PER_SUPPORT = 4
_TEMPERATURE = 4.0  # lets near misses be support vectors too
_LEAST_EIGENVALUE = 1e-4
_CHUNK = 1 << 16


class Kernel(LogLinear):
    """The log-linear head, plus sum_m beta[word, m] k(z, z[word, m]) for each word's segment.

    z is the segment's ``sketch``, standardised for its word so that all features count equally.
    The z[word, m] are a ``budget`` of training segments. The weights are those of Nystrom's
    features, so their Gaussian prior is the kernel's own norm. Where weights are tied, only the
    frequent words have a kernel. The other keys are explained in ``conf/head/kernel.yaml``.
    """

    centres: Tensor
    scales: Tensor
    supports: Tensor
    whitening: Tensor

    def __init__(
        self,
        basis: Basis,
        features: Mapping[str, Feature],
        lm_spread: float = 0.0,
        kind: str = "rbf",
        degree: int = 2,
        width: float = 1.0,
        budget: int = 64,
        projections: int = 8,
        spread: float = 1.0,
        start: str = "hmm",
    ) -> None:
        super().__init__(basis, features, lm_spread, start)
        self.options |= {"kind": kind, "degree": degree, "width": width, "budget": budget}
        self.options |= {"projections": projections, "spread": spread}
        self.check(features, **self.options)
        self._sketched = {n: f for n, f in features.items() if not isinstance(f, PairFeature)}
        tied = basis.ties
        self._words = [*range(len(basis.words))] if tied is None else tied.frequent.tolist()
        words, dim = len(self._words), projections * len(self._sketched)
        self.register_buffer("centres", torch.zeros(words, dim))
        self.register_buffer("scales", torch.zeros(words, dim))
        self.register_buffer("supports", torch.zeros(words, budget, dim))
        self.register_buffer("whitening", torch.zeros(words, budget, budget))
        self.coefficients = nn.Parameter(torch.zeros(words, budget))

    @classmethod
    def check(cls, features: Mapping[str, Feature], **options: object) -> None:
        super().check(features, **options)
        if (kind := options.get("kind", "rbf")) not in ("rbf", "polynomial"):
            raise InputError(f"head.kind must be rbf or polynomial, not {kind}")
        for name in ("degree", "width", "budget", "projections", "spread"):
            if isinstance(value := options.get(name), int | float) and not value > 0:
                raise InputError(f"head.{name} must be positive, not {value}")
        if all(isinstance(feature, PairFeature) for feature in features.values()):
            raise InputError("head=kernel needs a feature of segments in the score-space")

    @property
    def stored_settings(self) -> object:
        return [self.options["projections"], [*self._sketched.values()], super().stored_settings]

    def gram(self, points: Tensor, others: Tensor) -> Tensor:
        """The kernel between two sets of standardised points. It is 1 for a point and itself."""
        points, others = points / self.options["width"], others / self.options["width"]
        products = points @ others.T
        left, right = points.square().sum(1, keepdim=True), others.square().sum(1)
        if self.options["kind"] == "rbf":
            return (products - (left + right) / 2).clamp(max=0).exp()
        return ((1 + products) / ((1 + left) * (1 + right)).sqrt()) ** self.options["degree"]

    def _by_word(self, evidence: Evidence) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Each word's number here, the places of its segments, and their sketches."""
        count, features = self.options["projections"], self._sketched.items()
        points = torch.cat([sketch(n, f, self.basis, evidence, count) for n, f in features], -1)
        # Units vary along the last axis of the segments alone.
        units, points = evidence.space.segments.unit.flatten(), points.flatten(0, -2)
        firsts = torch.arange(0, len(points), max(len(units), 1), device=units.device)[:, None]
        present, counts = moved(units.unique(return_counts=True), CPU)
        parts = units.argsort(stable=True).split(counts.tolist())
        columns = dict(zip(present.tolist(), parts, strict=False))
        for number, word in enumerate(self._words):
            if word in columns:
                places = (firsts + columns[word]).flatten()
                yield number, places, points[places].to(self.centres.dtype)

    def _likely_segments(self, batches: Batches, seed: int) -> dict[int, Tensor]:
        """For each word, sketches drawn by their posteriors under the HMM, without replacement."""
        random, base = np.random.default_rng(seed), self.basis.base
        drawn, most = dict[int, Tensor](), self.options["budget"] * _DRAWN_PER_SUPPORT
        for batch in range(len(batches)):
            evidence = batches[batch]
            space = apply_rule(evidence.space, evidence.likelihoods(base), self.basis.rules[base])
            with torch.enable_grad():
                scores = space.scores.detach().requires_grad_()
                totals = space.weighted(scores, space.lm_weight).tempered(_TEMPERATURE).total()
                posteriors = torch.autograd.grad(totals.nan_to_num().sum(), scores)[0].flatten()
            for number, places, points in self._by_word(evidence):
                keys = posteriors[places].log() + points.new_tensor(random.gumbel(size=len(places)))
                rows = torch.cat([keys[:, None], points], 1)[keys > -torch.inf]
                rows = torch.cat([drawn.get(number, rows[:0]), rows])
                drawn[number] = rows[rows[:, 0].topk(min(most, len(rows))).indices]
        return {number: rows[:, 1:] for number, rows in drawn.items() if len(rows)}

    @torch.no_grad()
    def prepare(self, batches: Batches, seed: int) -> None:
        for number, points in self._likely_segments(batches, seed).items():
            self.centres[number] = points.mean(0)
            variances = points.var(0, correction=0).view(len(self._sketched), -1)
            totals = variances.sum(1, keepdim=True).expand_as(variances).flatten()
            varies = totals > 1e-8
            features = varies.sum() / self.options["projections"]
            self.scales[number] = (totals * features).rsqrt().where(varies, 0.0)
            supports = (points[: self.options["budget"]] - points.mean(0)) * self.scales[number]
            gram, count = self.gram(supports.double(), supports.double()), len(supports)
            self.supports[number, :count] = supports
            self.whitening[number, :count, :count] = whitening(gram, _LEAST_EIGENVALUE)

    def _expansion(self, number: int, points: Tensor, beta: Tensor) -> Tensor:
        standard = (points - self.centres[number]) * self.scales[number]
        return self.gram(standard, self.supports[number]) @ beta

    def forward(self, evidence: Evidence) -> HypothesisSpace:
        space = super().forward(evidence)
        betas = self.options["spread"] * (self.whitening @ self.coefficients[..., None])[..., 0]
        places, values = [], []
        for number, rows, points in self._by_word(evidence):
            expansion = partial(self._expansion, number)
            if len(rows) > _CHUNK:  # a dense space's kernel values are too many to keep
                expansion = partial(checkpoint, expansion, use_reentrant=False)
            places.append(rows)
            values += [expansion(chunk, betas[number]) for chunk in points.split(_CHUNK)]
        if not places:
            return space
        scores = betas.new_zeros(space.scores.numel())
        scores = scores.index_copy(0, torch.cat(places), torch.cat(values))
        return space.plus(scores.view_as(space.scores))
