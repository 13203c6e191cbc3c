"""The oracle for derivative score-spaces: a forward pass in the expectation semiring."""

import math

import torch


def expectation(hmm, emissions, on_state, on_arc=None):
    """A segment's log-likelihood, and the mean and variance of a vector summed along its paths.

    ``on_state(frame, state)`` and ``on_arc(source, target)`` give the terms; a target of None is
    the exit. An element is (p, p * sum, p * sum ** 2).
    """
    zero = torch.zeros_like(on_state(0, 0))

    def lift(weight, term):
        return math.exp(weight), math.exp(weight) * term, math.exp(weight) * term**2

    def times(a, b):
        return a[0] * b[0], a[0] * b[1] + a[1] * b[0], a[0] * b[2] + 2 * a[1] * b[1] + a[2] * b[0]

    def total(elements):
        return tuple(map(sum, zip(lift(-math.inf, zero), *elements, strict=True)))

    def along(row, source, target, weight):
        return times(row[source], lift(weight, on_arc(source, target) if on_arc else zero))

    states = range(len(hmm.pdfs))
    row = [lift(hmm.initial.get(state, -math.inf), zero) for state in states]
    for frame, emitted in enumerate(emissions.tolist()):
        if frame:
            row = [total(along(row, *arc) for arc in hmm.arcs if arc[1] == s) for s in states]
        row = [times(row[s], lift(emitted[hmm.pdfs[s]], on_state(frame, s))) for s in states]
    mass, first, second = total(along(row, s, None, weight) for s, weight in hmm.final.items())
    if not mass:
        return -math.inf, zero, zero
    return math.log(mass), first / mass, second / mass - (first / mass) ** 2
