"""Brute-force oracles: every state path and every segmentation, one at a time."""

import itertools
import math
import random

import torch

from asrstruct.segmental.hmm_set import Hmm
from asrstruct.spaces.dense import DenseSpace


def random_hmm(rng: random.Random, pdfs: int) -> Hmm:
    """Any topology: skips, backward arcs, several entries and exits, shared pdfs, dead states."""
    states = range(rng.randint(1, 3))

    def some(share):
        return {state: -rng.random() for state in states if rng.random() < share}

    arcs = [(source, to, weight) for source in states for to, weight in some(0.6).items()]
    return Hmm([rng.randrange(pdfs) for _ in states], some(0.7), some(0.7), arcs)


def state_paths(hmm, emissions):
    """(states, log weight) for each path of ``hmm`` through all frames of ``emissions``."""
    arcs = {(source, to): weight for source, to, weight in hmm.arcs}
    for states in itertools.product(range(len(hmm.pdfs)), repeat=len(emissions)):
        weight = hmm.initial.get(states[0], -math.inf) + hmm.final.get(states[-1], -math.inf)
        weight += sum(arcs.get(pair, -math.inf) for pair in itertools.pairwise(states))
        weight += sum(float(emissions[t, hmm.pdfs[state]]) for t, state in enumerate(states))
        if weight > -math.inf:
            yield states, weight


def log_sum(weights):
    return float(torch.tensor(list(weights), dtype=torch.float64).logsumexp(0))


def segmentations(length, durations, units, start=0):
    """Each way to cover the frames with (unit, start, end) segments."""
    if start == length:
        yield []
        return
    for end in range(start + 1, min(start + durations, length) + 1):
        for rest in segmentations(length, durations, units, end):
            for unit in range(units):
                yield [(unit, start, end), *rest]


def random_space(seed, transcripts=((0, 1), (1, 1), ()), lengths=(5, 4, 3), durations=3):
    """Two words and silence under a bigram for each utterance; some segments are impossible."""
    generator = torch.Generator().manual_seed(seed)
    lm = torch.randn(len(lengths), 3, 3, generator=generator, dtype=torch.float64)
    space = DenseSpace.over(torch.tensor(lengths), max(lengths), durations, lm, transcripts)
    scores = 2 * torch.randn(space.scores.shape, generator=generator, dtype=torch.float64)
    scores[:, :, 1:, -1] = -torch.inf
    scores[:, :, 0, 0] = -torch.inf
    return space.weighted(scores, torch.tensor(0.7, dtype=torch.float64))


def weighted_paths(space, utterance):
    """(segments, the words among them, differentiable weight) for each path of a dense space."""
    silence = space.num_units - 1
    length, durations = int(space.lengths[utterance]), space.scores.shape[2]
    for path in segmentations(length, durations, space.num_units):
        words = [segment for segment in path if segment[0] != silence]
        units = [silence, *(unit for unit, _, _ in words), silence]
        weight = space.lm_weight * sum(
            space.lm[utterance, u, v] for u, v in itertools.pairwise(units)
        )
        weight = weight + path_sum(space.scores, utterance, path)
        if weight > -math.inf:
            yield path, words, weight


def path_sum(values, utterance, path):
    return sum(values[utterance, start, end - start - 1, unit] for unit, start, end in path)
