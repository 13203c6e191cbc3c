"""Explicit feature vectors of chosen paths, for heads whose score-spaces never build any."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from asrstruct.heads.head import Head
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.scorespace.evidence import Evidence, Tap


def flat_weights(head: Head) -> NDArray:
    """A copy of the head's parameters as one float64 vector."""
    return torch.cat([x.detach().flatten() for x in head.parameters()]).double().cpu().numpy()


@torch.no_grad()
def set_weights(head: Head, weights: NDArray) -> None:
    parameters = list(head.parameters())
    whole = moved(torch.from_numpy(weights), parameters[0].device)
    parts = whole.split([x.numel() for x in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.copy_(part.view_as(parameter))


def flat_gradient(value: Tensor, head: Head, keep: bool = False) -> NDArray:
    """Shaped as ``flat_weights``. ``keep`` leaves the graph for another use."""
    parameters = list(head.parameters())
    parts = torch.autograd.grad(value, parameters, retain_graph=keep, materialize_grads=True)
    return torch.cat([part.flatten() for part in parts]).double().cpu().numpy()


def _gradients(output: Tensor, inputs: Sequence[Tensor], seed: Tensor | None = None) -> Sequence:
    if not inputs or not output.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(output, inputs, seed, retain_graph=True, allow_unused=True)


class Linearised:
    """``space`` is the head's, and ``rows`` differentiates values that are computed from it."""

    def __init__(self, head: Head, evidence: Evidence) -> None:
        self._weights, self._taps = list(head.parameters()), list[Tap]()
        self._edges = np.cumsum([0, *(x.numel() for x in self._weights)])
        self.space = head(replace(evidence, taps=self._taps))

    def _add(self, row: NDArray, output: Tensor, seed: Tensor | None = None) -> None:
        for block, gradient in enumerate(moved((*_gradients(output, self._weights, seed),), CPU)):
            if gradient is not None:
                row[self._edges[block] : self._edges[block + 1]] += gradient.flatten().numpy()

    def rows(
        self, values: Sequence[Tensor], owners: Sequence[int], least: float = 0.0
    ) -> csr_array:
        """(values, weights): the gradient of each value, which depends on one utterance.

        Entries no larger than ``least`` are dropped. The segment kernels run backwards once for a
        value of every utterance, and the work on frames once for each value's own utterance.
        """
        rounds, taken = defaultdict(list), defaultdict[int, int](int)
        for number, owner in enumerate(owners):
            rounds[taken[owner]].append(number)
            taken[owner] += 1
        columns, entries = [np.zeros(0, np.int32)] * len(values), [np.zeros(0, "f4")] * len(values)
        for numbers in rounds.values():
            together = torch.stack([values[number] for number in numbers]).sum()
            seeds = _gradients(together, [tap.batch for tap in self._taps])
            for number in numbers:
                row, owner = np.zeros(self._edges[-1], np.float32), owners[number]
                self._add(row, values[number])
                for tap, seed in zip(self._taps, seeds, strict=True):
                    if seed is not None:
                        frames = tap.utterances[owner]
                        self._add(row, frames, seed[owner, : len(frames)])
                columns[number] = np.flatnonzero(np.abs(row) > least).astype(np.int32)
                entries[number] = row[columns[number]]
        shape = (len(values), int(self._edges[-1]))
        if not len(values):
            return csr_array(shape, dtype=np.float32)
        offsets = np.cumsum([0, *map(len, columns)]).astype(np.int32)
        return csr_array((np.concatenate(entries), np.concatenate(columns), offsets), shape)


@contextmanager
def linearised(head: Head, evidence: Evidence) -> Iterator[Linearised]:
    """Gradients are recorded inside, whatever the mode outside."""
    with torch.enable_grad():
        yield Linearised(head, evidence)
