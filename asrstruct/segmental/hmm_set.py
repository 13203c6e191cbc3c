"""A set of HMMs, one for each unit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from asrstruct.kernels.structures import Topology


@dataclass
class Hmm:
    """One unit's HMM, in log weights. States are counted from zero within the unit."""

    pdfs: list[int] = field(default_factory=list)
    initial: dict[int, float] = field(default_factory=dict)
    final: dict[int, float] = field(default_factory=dict)
    arcs: list[tuple[int, int, float]] = field(default_factory=list)

    def add_chain(self, pdfs: Sequence[int], self_loops: Sequence[float]) -> tuple[int, int, float]:
        """Append left-to-right states; return the first, the last, and the weight of leaving."""
        first, leave = len(self.pdfs), 0.0
        for state, (pdf, self_loop) in enumerate(zip(pdfs, self_loops, strict=True), first):
            self.pdfs.append(pdf)
            if state > first:
                self.arcs.append((state - 1, state, leave))
            if self_loop > 0:
                self.arcs.append((state, state, math.log(self_loop)))
            leave = math.log1p(-self_loop)
        return first, len(self.pdfs) - 1, leave


def pack(hmms: Sequence[Hmm]) -> Topology:
    """Join HMMs into the flat tensors that the kernels read."""
    offsets, pdfs, initial, final, arcs = [0], [], [], [], []
    for hmm in hmms:
        base, states = offsets[-1], range(len(hmm.pdfs))
        offsets.append(base + len(states))
        pdfs += hmm.pdfs
        initial += [hmm.initial.get(state, -math.inf) for state in states]
        final += [hmm.final.get(state, -math.inf) for state in states]
        arcs += sorted((base + to, base + source, weight) for source, to, weight in hmm.arcs)
    targets, sources, weights = zip(*arcs, strict=True) if arcs else ((), (), ())
    return Topology(
        torch.tensor(offsets),
        torch.tensor(pdfs),
        torch.tensor(initial, dtype=torch.float64),
        torch.tensor(final, dtype=torch.float64),
        torch.tensor(sources, dtype=torch.long),
        torch.tensor(targets, dtype=torch.long),
        torch.tensor(weights, dtype=torch.float64),
    )


class HmmSet:
    """The HMMs of all units. It has no parameters, and follows the emissions to their device."""

    def __init__(self, hmms: Sequence[Hmm]) -> None:
        self._topology = pack(hmms)
        self.num_units = len(hmms)
        self.num_pdfs = int(self._topology.pdfs.max()) + 1

    @classmethod
    def left_to_right(cls, num_units: int, num_states: int, self_loop: float = 0.6) -> HmmSet:
        """Units of ``num_states`` states each, with no skips.

        State ``s`` of unit ``v`` emits pdf ``v * num_states + s``. Each state stays with
        probability ``self_loop``; leaving the last state costs ``1 - self_loop``, like any other.
        """
        for name, count in (("num_units", num_units), ("num_states", num_states)):
            if count < 1:
                raise ValueError(f"{name} must be at least 1, not {count}")
        if not 0 <= self_loop < 1:
            raise ValueError(f"self_loop must be a probability below 1, not {self_loop}")
        hmms = [Hmm() for _ in range(num_units)]
        for unit, hmm in enumerate(hmms):
            pdfs = range(unit * num_states, (unit + 1) * num_states)
            first, last, leave = hmm.add_chain(pdfs, [self_loop] * num_states)
            hmm.initial[first], hmm.final[last] = 0.0, leave
        return cls(hmms)

    def topology(self, device: torch.device) -> Topology:
        """The flat form that the kernels read."""
        return Topology(*(tensor.to(device) for tensor in self._topology))
