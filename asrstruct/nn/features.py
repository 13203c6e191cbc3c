"""The recipes' features, with the settings that mean something on a user's own emissions.

A spread multiplies a block of a head's parameters. So it sets how fast those weights learn, and
how far ``LogLinear.penalty`` lets them stray. Zero holds them at zero.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from asrstruct.scorespace.features import (
    all_likelihoods,
    bias,
    derivatives,
    duration,
    likelihood,
    segment_network,
)


@dataclass(frozen=True)
class Likelihood(likelihood.Likelihood):
    """The segment's log-likelihood, under one weight for all units and one for each."""

    spread: float = 0.2
    unit_spread: float = 0.05


@dataclass(frozen=True)
class AllLikelihoods(all_likelihoods.AllLikelihoods):
    """The likelihood of the segment's frames under every unit, with weights for each own unit.

    With r the log-ratio to the best unit for each frame, floored at -2, a value is
    exp(``sharpness`` * r) if ``bounded``, and else r times the frames. Segments of one frame score
    zero.
    """

    spread: float = 0.3
    bounded: bool = True
    sharpness: float = 5.0


@dataclass(frozen=True)
class Bias(bias.Bias):
    """A bias for all units but silence, one for each of them, and one for a frame of silence."""

    spread: float = 1.0
    unit_spread: float = 0.5
    silence_spread: float = 0.05


@dataclass(frozen=True)
class Duration(duration.Duration):
    """A quadratic in the log-duration: one for all units but silence, and one for each."""

    spread: float = 0.5
    unit_spread: float = 0.3


@dataclass(frozen=True)
class Derivatives(derivatives.Derivatives):
    """The derivatives of the log-likelihood for a linear layer from ``hidden`` to the emissions.

    For each pdf, they are the sums of the hidden frames and of a one, weighted by the pdf's
    posterior within the segment. Those posteriors count as constants, so the gradient reaches the
    encoder through ``hidden``. With ``per_unit``, units that share a pdf each have weights for it.
    The sums are divided by the segment's frames to the power ``duration_power``.
    """

    spread: float = 0.03
    per_unit: bool = field(default=False, kw_only=True)
    duration_power: float = field(default=0.0, kw_only=True)
    means_spread: float = field(default=0.0, init=False, repr=False)
    variances_spread: float = field(default=0.0, init=False, repr=False)
    weights_spread: float = field(default=0.0, init=False, repr=False)
    output_spread: float = field(init=False, repr=False)
    pooled: bool = field(default=True, init=False, repr=False)
    fisher: bool = field(default=False, init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "output_spread", self.spread)


@dataclass(frozen=True)
class SegmentNetwork(segment_network.SegmentNetwork):
    """A network of one hidden layer, ``width`` wide, that scores a whole segment.

    It reads the means of ``hidden`` over ``parts`` equal parts of the segment, each projected to
    ``projection`` numbers; an embedding of the unit; and the segment's timing and likelihood.
    ``spread`` is for its output weights, and ``inner_spread`` for the others. Silence scores zero.
    """

    spread: float = 1.0
