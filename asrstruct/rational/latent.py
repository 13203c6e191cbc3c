"""The transducer form of continuous rational kernels (Layton and Gales 2007, section 4)."""

from __future__ import annotations

from itertools import product
from typing import Any

import torch
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.kernels.plain.logspace import log_sum
from asrstruct.rational.gaussian_hmm import GaussianHmm, padded
from asrstruct.rational.transducer import Transducer
from asrstruct.semiring import RealSemiring, Semiring, VectorSemiring


def _labels(model: GaussianHmm) -> list[tuple[int, int]]:
    return [*product(*map(range, model.weights.shape))]  # type: ignore[list-item]


def latent_acceptor(
    model: GaussianHmm, frames: Tensor, viterbi: bool = False, semiring: Semiring | None = None
) -> Transducer:
    """The (state, Gaussian) sequences of a segment (frames, dim), weighted by their posteriors.

    With ``viterbi``, the likeliest sequence alone. The weights are lifted into ``semiring``, by
    default the real one.
    """
    densities = model.log_densities(padded([frames], model.means.shape[-1])[0])[0]
    steps = model.log_transitions()
    states = len(model.weights)
    semiring = semiring or RealSemiring()
    # The weights of each frame's choice (state before, state, Gaussian), given all that follows.
    after, choices = steps[:, -1], []
    for time in reversed(range(len(densities))):
        entries = steps[:, :-1] if time else torch.eye(states).double()[:1].log()
        joint = entries[..., None] + densities[time] + after[:, None]
        after = joint.flatten(1).amax(1) if viterbi else log_sum(joint.flatten(1), 1)
        choices.append((joint - after[:, None, None]).nan_to_num(-torch.inf, neginf=-torch.inf))
    if after[0] == -torch.inf:
        raise InputError(f"a segment of {len(densities)} frames has no path through the model")
    arcs, alive = list[tuple[Any, ...]](), [0]
    for time, choice in enumerate(reversed(choices)):
        reached = set()
        for before in alive:
            scores = choice[before]
            is_open = scores > -torch.inf
            if viterbi:
                is_open = (torch.arange(scores.numel()) == scores.argmax()).view_as(scores)
            weights = semiring.lift(scores[is_open])
            for (state, gaussian), weight in zip(is_open.nonzero().tolist(), weights, strict=True):
                label, target = (state, gaussian), (time + 1) * states + state
                arcs.append((time * states + before, target, label, label, weight))
                reached.add(state)
        alive = sorted(reached)
    finals, labels = [len(densities) * states + state for state in alive], _labels(model)
    return Transducer.of(arcs, finals, semiring, labels, labels)


def _weights(model: GaussianHmm) -> Transducer:
    """Eq. 13: a Gaussian's count over its weight, less its state's count."""
    labels, arcs = _labels(model), list[tuple[Any, ...]]()
    for state, gaussian in labels:
        arcs += [(end, end, (state, gaussian), None) for end in (0, 1)]
        for other, weight in enumerate(model.weights[state].tolist()):
            share = 1 / weight if other == gaussian and weight else 0.0
            arcs.append((0, 1, (state, gaussian), (state, other), share - 1))
    return Transducer.of(arcs, [1], outputs=labels)


def _transitions(model: GaussianHmm) -> Transducer:
    """Eq. 16: a step's count over its probability, less the count of the state that it leaves."""
    labels, (states, successors) = _labels(model), model.transitions.shape
    arcs: list[tuple[Any, ...]] = [(end, end, label, None) for label in labels for end in (0, 1)]
    # State 2 has no arcs out, so it is for the step that ends a segment. State 3 + j awaits j.
    for label, to in product(labels, range(successors)):
        step = (label[0], to)
        arcs.append((0, 1, label, step, -1.0))
        if probability := float(model.transitions[step]):
            arcs.append((0, 2 if to == states else 3 + to, label, step, 1 / probability))
    arcs += [(3 + label[0], 1, label, None) for label in labels]
    return Transducer.of(arcs, [1, 2], outputs=product(range(states), range(successors)))


def _fisher(model: GaussianHmm, block: str, frames: Tensor) -> Transducer:
    """Eq. 17: the unigram transducer, unrolled in time, weighted by each frame's derivatives."""
    points = padded([frames], model.means.shape[-1])[0][0, :, None, None]
    slopes = (points - model.means) / model.variances
    if block == "variances":
        slopes = (slopes.square() - 1 / model.variances) / 2
    labels, last = _labels(model), len(frames)
    arcs: list[tuple[Any, ...]] = [(last, last, label, None) for label in labels]
    for time, label in product(range(last), labels):
        arcs += [(time, time + 1, label, None)] * (time + 1 < last)
        arcs.append((time, last, label, label, slopes[time][label]))
    return Transducer.of(arcs, [last], VectorSemiring(model.means.shape[-1]))


def derivative_transducer(
    model: GaussianHmm, block: str, frames: Tensor | None = None
) -> Transducer:
    """What turns a ``latent_acceptor`` into the log-likelihood's derivatives for a ``block``.

    That of ``means`` or ``variances`` is for one segment's ``frames``, over the vector semiring.
    """
    if block in ("weights", "transitions"):
        return _weights(model) if block == "weights" else _transitions(model)
    if block not in ("means", "variances") or frames is None:
        raise InputError("block must be weights or transitions; or means or variances, with frames")
    return _fisher(model, block, frames)
