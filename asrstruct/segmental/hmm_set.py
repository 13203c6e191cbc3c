"""A set of HMMs, one for each unit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from numbers import Integral, Real

import torch

from asrstruct.kernels.structures import Topology
from asrstruct.semiring.base import checked_count


@dataclass
class Hmm:
    """One unit's HMM, of any topology. States are counted from zero within the unit.

    Weights are natural logarithms and need not be normalised. Every state emits.

    Attributes:
        pdfs: the column of the emissions that each state reads. States and units may share them.
        initial: the weight of starting in a state, for the states where a path may start.
        final: the weight of ending in a state, for the states where a path may end.
        arcs: (source, target, weight) for each transition, self-loops included.
    """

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


def _check(name: str, hmm: Hmm) -> None:
    if not isinstance(hmm, Hmm):
        raise TypeError(f"{name} must be an Hmm, not {type(hmm).__name__}")
    if not len(hmm.pdfs) or not all(isinstance(pdf, Integral) and pdf >= 0 for pdf in hmm.pdfs):
        raise ValueError(f"{name}.pdfs must be one or more integers from 0 up, not {hmm.pdfs}")
    entries: list[tuple[str, Sequence[object], object]] = []
    for part, weights in (("initial", hmm.initial), ("final", hmm.final)):
        if not isinstance(weights, Mapping):
            raise TypeError(f"{name}.{part} must map states to log weights, not {weights!r}")
        entries += [(part, [state], weight) for state, weight in weights.items()]
    for arc in hmm.arcs:
        if not isinstance(arc, Sequence) or len(arc) != 3:
            raise ValueError(f"{name}.arcs must hold (source, target, log weight), not {arc!r}")
        entries.append(("arcs", arc[:2], arc[2]))
    seen, last = set(), len(hmm.pdfs) - 1
    for part, states, weight in entries:
        for state in states:
            if not isinstance(state, Integral) or not 0 <= int(state) <= last:
                raise ValueError(f"{name}.{part} must name states 0 to {last}, not {state!r}")
        if not isinstance(weight, Real) or not float(weight) < math.inf:
            raise ValueError(
                f"{name}.{part} must have numbers below inf as weights, not {weight!r}"
            )
        if (part, *states) in seen:
            raise ValueError(f"{name}.{part} has {tuple(states)} twice; give one summed weight")
        seen.add((part, *states))


def pack(hmms: Sequence[Hmm]) -> Topology:
    """Join HMMs into the flat tensors that the kernels read."""
    offsets, pdfs, initial, final, arcs = [0], [], [], [], []
    for hmm in hmms:
        base, states = offsets[-1], range(len(hmm.pdfs))
        offsets.append(base + len(states))
        pdfs += [int(pdf) for pdf in hmm.pdfs]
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
    """The HMMs of all units: unit ``v`` is ``hmms[v]``, as it was when the set was made.

    It has no parameters, and follows the emissions to their device.
    """

    def __init__(self, hmms: Sequence[Hmm]) -> None:
        if not isinstance(hmms, Sequence) or not hmms:
            raise ValueError(f"hmms must be a list of one or more Hmm, not {hmms!r}")
        for unit, hmm in enumerate(hmms):
            _check(f"hmms[{unit}]", hmm)
        with torch.device("cpu"):
            self._topology = pack(hmms)
        self.num_units = len(hmms)
        self.num_pdfs = int(self._topology.pdfs.max()) + 1

    @classmethod
    def left_to_right(
        cls, num_units: int, num_states: int | list[int], self_loop: float = 0.6
    ) -> HmmSet:
        """Units of ``num_states`` states each, with no skips. A list gives each unit's own number.

        Each state has a pdf, in order: with one number, state ``s`` of unit ``v`` emits pdf
        ``v * num_states + s``. Each state stays with probability ``self_loop``; leaving the last
        state costs ``1 - self_loop``, like any other.
        """
        num_units = checked_count("num_units", num_units)
        sizes = num_states if isinstance(num_states, list | tuple) else [num_states] * num_units
        if len(sizes) != num_units:
            raise ValueError(f"num_states must list {num_units} units, not {len(sizes)}")
        bounds = [0, *accumulate(checked_count("num_states", size) for size in sizes)]
        if not 0 <= self_loop < 1:
            raise ValueError(f"self_loop must be a probability below 1, not {self_loop}")
        hmms = [Hmm() for _ in range(num_units)]
        for unit, hmm in enumerate(hmms):
            pdfs = range(bounds[unit], bounds[unit + 1])
            first, last, leave = hmm.add_chain(pdfs, [self_loop] * len(pdfs))
            hmm.initial[first], hmm.final[last] = 0.0, leave
        return cls(hmms)

    def topology(self, device: torch.device) -> Topology:
        """The flat form that the kernels read."""
        return Topology(*(tensor.to(device) for tensor in self._topology))
