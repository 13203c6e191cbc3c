"""The log-linear head and its features, as modules on a user's own emissions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from asrstruct.heads import log_linear
from asrstruct.kernels.eager import eager
from asrstruct.kernels.structures import Segments
from asrstruct.nn.arc_segments import ArcSegments, ListedSegments
from asrstruct.nn.features import Derivatives, SegmentNetwork
from asrstruct.nn.head_arguments import segment_rows
from asrstruct.nn.head_units import Frames, HeadUnits
from asrstruct.nn.lattices import Lattices
from asrstruct.scorespace.base import Feature, PairFeature, Prior
from asrstruct.scorespace.evidence import Evidence
from asrstruct.segmental.hmm_set import HmmSet
from asrstruct.spaces.base import HypothesisSpace

Lengths = Tensor | Sequence[int] | None


class _Scorer(nn.Module):
    """A sum of features' scores, with the log-likelihood before them if ``_has_likelihood``."""

    _has_likelihood: bool

    def __init__(self, units: HeadUnits) -> None:
        super().__init__()
        self._units = units

    def _terms(self) -> list[FeatureScores]:
        raise NotImplementedError

    def _frames(self, emissions: Tensor, lengths: Lengths, hidden: Tensor | None) -> Frames:
        return self._units.frames(emissions, lengths, hidden, self._terms()[0].head.lm_offset)

    def _weighed(self, evidence: Evidence) -> HypothesisSpace:
        space = evidence.space
        if not self._has_likelihood:
            space = space.weighted(torch.zeros_like(space.scores), space.lm_weight)
        for term in self._terms():
            space = term.head.plus_features(space, evidence)
        return space

    @eager
    def forward(
        self, emissions: Tensor, lengths: Lengths = None, hidden: Tensor | None = None
    ) -> Tensor:
        """The score of every segment, as ``segment_scores`` lays them out.

        Args:
            emissions: log-likelihoods, (batch, frames, pdfs). Half precision is widened.
            lengths: (batch,) frame counts; by default all frames. Later frames are ignored.
            hidden: (batch, frames, hidden_size), if the head has a ``hidden_size``.

        Returns:
            (batch, frames, max_duration, units); ``[b, t, d, v]`` is for frames ``t .. t + d``.
        """
        evidence = self._units.all_segments(self._frames(emissions, lengths, hidden))
        return self._units.in_order(self._weighed(evidence).scores)

    @eager
    def arc_scores(
        self,
        emissions: Tensor,
        lattices: Lattices,
        words: Sequence[str],
        lengths: Lengths = None,
        hidden: Tensor | None = None,
    ) -> Tensor:
        """(arcs,) scores for one lattice after another, as ``LatticeBatch`` lists them.

        ``words[v]`` names unit ``v``. A word is the segment between its nodes' times, however long,
        and has -inf where its HMM does not fit. An arc with no word is its frames of silence.
        """
        frames, units = self._frames(emissions, lengths, hidden), self._units
        arcs = ArcSegments(lattices, words, units, frames.lengths)
        space = ListedSegments.of(arcs.segments, frames, units.basis.num_units, arcs)
        return arcs.on_arcs(self._weighed(units.evidence(frames, space)).scores)

    def weights(self) -> Tensor:
        """(size,) alpha: ``vectors(...) @ weights()`` are the segments' scores."""
        blocks = [x.flatten() for term in self._terms() for x in term._weights().values()]
        return torch.cat([blocks[0].new_ones(int(self._has_likelihood)), *blocks])

    def penalty(self) -> Tensor:
        """Half the parameters' sum of squares: the negative log-density of the recipes' prior."""
        return torch.stack([term.head.penalty() for term in self._terms()]).sum()

    @eager
    def vectors(
        self,
        emissions: Tensor,
        segments: Tensor | Sequence[Sequence[int]],
        lengths: Lengths = None,
        hidden: Tensor | None = None,
    ) -> Tensor:
        """(..., size): phi of ``segments`` (..., 4), each as (utterance, unit, start, end).

        The end is exclusive. A head's first column is the log-likelihood, which is -inf where no
        path fits, and the features follow in order. The result is differentiable in the frames.
        It takes one backward pass over an utterance for each segment.
        """
        frames = self._frames(emissions, lengths, hidden)
        batch, length, _ = frames.emissions.shape
        rows = segment_rows(segments, batch, length, self._units.count)
        utterance, unit, start, end = rows.reshape(-1, 4).T
        listed = torch.stack([start, end - start - 1, self._units.places[unit]])
        parts = [frames.emissions.new_zeros(0, len(self._spreads()) + self._has_likelihood)]
        for number in utterance.unique().tolist():
            own = listed[:, utterance == number]
            parts.append(self._summed_vectors(frames, number, own, [1] * own.shape[1]))
        found = torch.cat(parts)[utterance.argsort(stable=True).argsort().to(parts[0].device)]
        return found.view(*rows.shape[:-1], found.shape[1])

    def _priors(self) -> list[Prior]:
        for term in self._terms():
            if not term.feature.is_linear:
                raise ValueError(
                    f"{type(term.feature).__name__} is not linear in its weights, "
                    "so it has no feature vector"
                )
        return [prior for term in self._terms() for prior in term._blocks.values()]

    def _spreads(self) -> Tensor:
        """The spread of each of the features' weights."""
        blocks = [
            torch.full((math.prod(x.shape),), x.spread, dtype=torch.float64) for x in self._priors()
        ]
        return torch.cat(blocks)

    def _summed_vectors(
        self, frames: Frames, utterance: int, listed: Tensor, sizes: Sequence[int]
    ) -> Tensor:
        """(runs, size): the sums of phi over runs of ``sizes`` segments of one utterance.

        ``listed`` (3, segments) has their starts, extents and units, in the recipes' order.
        """
        keep = frames.emissions.requires_grad or frames.hidden.requires_grad
        basis, real = self._units.basis, frames.emissions
        with torch.inference_mode(False), torch.enable_grad():
            frames, listed = frames.alone(utterance), listed.to(real.device, copy=True)
            segments = Segments(torch.zeros_like(listed[0]), *listed)
            space = ListedSegments.of(segments, frames, basis.num_units)
            evidence = self._units.evidence(frames, space)
            total, leaves = space.scores, list[Tensor]()
            for term in self._terms():
                zeros = {
                    name: frames.emissions.new_zeros(x.shape) for name, x in term._blocks.items()
                }
                leaves += [block.requires_grad_() for block in zeros.values()]
                total = total + term.feature.scores(zeros, basis, evidence)
            rows = []
            runs = zip(
                total.split(list(sizes)), evidence.space.scores.split(list(sizes)), strict=True
            )
            for scores, likelihoods in runs:
                slopes = torch.autograd.grad(
                    scores.sum(),
                    leaves,
                    retain_graph=True,
                    create_graph=keep,
                    materialize_grads=True,
                )
                first = [likelihoods.sum()] if self._has_likelihood else []
                rows.append(torch.cat([x.flatten() for x in (*first, *slopes)]))
            return torch.stack(rows)


class FeatureScores(_Scorer):
    """One feature of a ``LogLinear``, with its parameters. It scores alpha . phi of that feature
    alone, which is finite, and zero until it is trained."""

    _has_likelihood = False

    def __init__(self, units: HeadUnits, feature: Feature, argument: str) -> None:
        super().__init__(units)
        if not isinstance(feature, Feature):
            raise ValueError(f"{argument} must be a Feature, such as Duration(), not {feature!r}")
        self.feature, self._name = feature, type(feature).__name__
        spans = feature.is_second_order or feature.splits_lattice or feature.history
        if spans or isinstance(feature, PairFeature):
            raise ValueError(f"{argument}, {self._name}, must score one segment at a time")
        if isinstance(feature, Derivatives | SegmentNetwork) and not units.hidden_size:
            raise ValueError(f"{argument}, {self._name}, needs the head's hidden_size")
        self.head = log_linear.LogLinear(units.basis, {self._name: feature})
        # The losses own the language model, and DDP would wait for this weight's gradient.
        del self.head.lm_offset
        self.head.register_buffer("lm_offset", torch.zeros(()), persistent=False)
        priors = self.head.priors[self._name]
        if not priors or not all(0 <= prior.spread < math.inf for prior in priors.values()):
            raise ValueError(f"{argument}, {feature}, must have weights, and no negative spread")
        blocks = (key.removeprefix(f"{self._name}/") for key in self.head.offsets)
        self._blocks = {block: priors[block] for block in blocks}

    def _terms(self) -> list[FeatureScores]:
        return [self]

    def _weights(self) -> dict[str, Tensor]:
        """In the order of the parameters."""
        weights = self.head.weights(self._name)
        return {block: weights[block] for block in self._blocks}

    def extra_repr(self) -> str:
        return repr(self.feature)


class LogLinear(_Scorer):
    """Scores each segment by its log-likelihood plus alpha . phi(segment).

    The parameters start at zero, where it equals ``segment_scores``. ``features[i]`` is a module
    with the parameters of feature ``i``, and the same methods, for that feature's share alone.

    Args:
        hmms: one HMM for each unit.
        max_duration: the most frames of a segment, except on lattices.
        features: such as ``Likelihood()`` and ``Duration()``, or your own ``extend.Feature``.
        silence: the unit whose segments of one frame make up pauses, if there is one.
        hidden_size: that of the hidden frames, which ``Derivatives`` and ``SegmentNetwork`` need.
        mean_durations: (units,) typical frames, about which durations are measured. By default
            they are those that the HMMs' transitions give.
        frame_rate: frames in a second, for the times of lattices and for ``SegmentNetwork``.
    """

    _has_likelihood = True

    def __init__(
        self,
        hmms: HmmSet,
        max_duration: int,
        features: Sequence[Feature],
        *,
        silence: int | None = None,
        hidden_size: int | None = None,
        mean_durations: Tensor | Sequence[float] | None = None,
        frame_rate: float = 100.0,
    ) -> None:
        units = HeadUnits(hmms, max_duration, silence, hidden_size, mean_durations, frame_rate)
        super().__init__(units)
        if not isinstance(features, Sequence) or not features:
            raise ValueError(f"features must be a list of one or more features, not {features!r}")
        self.features = nn.ModuleList(
            FeatureScores(units, feature, f"features[{i}]") for i, feature in enumerate(features)
        )

    def _terms(self) -> list[FeatureScores]:
        return cast(list[FeatureScores], list(self.features))
