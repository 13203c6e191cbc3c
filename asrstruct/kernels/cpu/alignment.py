"""Forward-backward over whole utterances."""

from __future__ import annotations

import numpy as np
import torch
from numba import njit
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.structures import Alignment, Topology

# Terms this far below a sum, and posteriors this small, are lost in float32 rounding.
_NEGLIGIBLE_LOG, _NEGLIGIBLE = -20.0, 1e-9


@njit(nogil=True, cache=True)
def _align(
    emissions: NDArray,
    hmms: tuple[NDArray, ...],
    arcs: NDArray,
    lengths: NDArray,
    out: tuple[NDArray, NDArray, NDArray],
    first: int,
    last: int,
) -> None:
    offsets, pdfs, initial, final, sources, _, weights = hmms
    totals, occupancies, arc_counts = out
    for utterance in range(first, last):
        base, length = offsets[utterance], lengths[utterance]
        states = offsets[utterance + 1] - base
        if length == 0:
            continue
        forward = np.empty((length, states))
        for time in range(length):
            for state in range(states):
                peak, rest = initial[base + state] if time == 0 else -np.inf, 0.0
                if time:
                    for arc in range(arcs[base + state], arcs[base + state + 1]):
                        term = forward[time - 1, sources[arc] - base] + weights[arc]
                        distance = -abs(term - peak)
                        ratio = np.exp(distance) if distance > _NEGLIGIBLE_LOG else 0.0
                        rest = (rest + 1) * ratio if term > peak else rest + ratio
                        peak = max(peak, term)
                if rest:
                    peak += np.log(1 + rest)
                forward[time, state] = peak + emissions[utterance, time, pdfs[base + state]]
        total = -np.inf
        for state in range(states):
            total = np.logaddexp(total, forward[length - 1, state] + final[base + state])
        totals[utterance] = total
        if total == -np.inf:
            continue

        now, before = np.zeros(states), np.zeros(states)
        for state in range(states):
            now[state] = np.exp(forward[length - 1, state] + final[base + state] - total)
        for time in range(length - 1, -1, -1):
            for state in range(states):
                posterior, now[state] = now[state], 0.0
                if posterior < _NEGLIGIBLE:
                    continue
                occupancies[utterance, time, state] = posterior
                if time:
                    arrived = forward[time, state] - emissions[utterance, time, pdfs[base + state]]
                    for arc in range(arcs[base + state], arcs[base + state + 1]):
                        source = sources[arc] - base
                        part = posterior * np.exp(
                            forward[time - 1, source] + weights[arc] - arrived
                        )
                        before[source] += part
                        arc_counts[arc] += part
            now, before = before, now


def align(emissions: Tensor, hmms: Topology, lengths: Tensor) -> Alignment:
    batch, frames, _ = emissions.shape
    states = hmms.offsets.diff()
    result = Alignment(
        torch.full((batch,), -torch.inf, dtype=torch.float64),
        emissions.new_zeros(batch, frames, int(states.max())),
        torch.zeros(len(hmms.weights), dtype=torch.float64),
    )
    arguments = (
        emissions.detach().contiguous().numpy(),
        tuple(tensor.contiguous().numpy() for tensor in hmms),
        np.searchsorted(hmms.targets.numpy(), np.arange(len(hmms.pdfs) + 1)),
        lengths.contiguous().numpy(),
        tuple(tensor.numpy() for tensor in result),
    )
    run_split(lambda first, last: _align(*arguments, first, last), (states * lengths).numpy() + 1)
    return result
