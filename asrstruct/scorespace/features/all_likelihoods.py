"""The log-likelihoods of a segment under all units (Gales et al. 2012, eq. 36)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from asrstruct.scorespace.base import Basis, Feature, Prior, by_unit
from asrstruct.scorespace.evidence import Evidence
from asrstruct.segmental.sparse import select_units

_WORST_PER_FRAME = -2.0


@dataclass(frozen=True)
class AllLikelihoods(Feature):
    """For each acoustic model, a (units, units) matrix on the ratios to the span's best unit.

    Ratios are scaled as in the model's decision rule, and floored, since some units cannot fit a
    span at all. ``bounded`` maps them to exp(``sharpness`` * ratio / duration), in [0, 1].
    Where weights are tied, only the frequent words and silence have ratios.
    """

    spread: float
    bounded: bool
    sharpness: float

    def priors(self, basis: Basis) -> dict[str, Prior]:
        rivals = basis.num_units if basis.ties is None else len(basis.ties.frequent) + 1
        shape = (basis.word_weights + 1, rivals)
        return {model: Prior(shape, self.spread) for model in basis.models}

    def _vectors(self, model: str, basis: Basis, evidence: Evidence) -> Tensor:
        evidence = evidence.at_rate_of(model)
        hmms = evidence.hmms(model)
        if basis.ties is not None:
            rivals = pad(basis.ties.frequent, (0, 1), value=basis.num_units - 1)
            hmms = select_units(hmms, rivals.to(hmms.pdfs.device))[0]
        spans, durations = evidence.space.span_likelihoods(evidence.emissions(model), hmms)
        spans = spans.clamp(min=-1e30)
        ratios = (spans - spans.amax(-1, keepdim=True)) * basis.rules[model].scale
        per_frame = (ratios / durations).clamp(min=_WORST_PER_FRAME)
        vectors = (self.sharpness * per_frame).exp() if self.bounded else per_frame * durations
        # Single frames are silence, which would collect these weights once for every frame.
        return evidence.compact(vectors * (durations > evidence.stretch))

    def scores(self, weights: Mapping[str, Tensor], basis: Basis, evidence: Evidence) -> Tensor:
        terms = []
        for model, matrix in weights.items():
            compute = partial(self._vectors, model, basis, evidence)
            vectors = evidence.remember(model, f"ratios {self.bounded} {self.sharpness}", compute)
            table, _, columns = by_unit(matrix.T, basis, evidence)
            terms.append(evidence.space.from_spans(vectors.to(matrix.dtype) @ table, columns))
        return sum(terms[1:], terms[0])
