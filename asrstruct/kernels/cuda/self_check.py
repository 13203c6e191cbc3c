"""Small cases on which a Triton body must agree with the plain one before it is used.

They have padding, -inf entries and an utterance with no path, and are large enough to span several
warps and blocks. Each yields values and gradients by name. Nothing here imports Triton.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, zip_longest
from typing import Any

import torch
from torch import Tensor

from asrstruct.kernels.structures import Chain, Dag, Segments, Topology, UnitGraph

_Results = Iterator[tuple[str, Tensor]]
_TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-8}


class Numbers:
    """The same numbers for every device and dtype, from a generator of their own."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self._generator = torch.Generator().manual_seed(0)

    def normal(self, *shape: int, impossible: float = 0.0) -> Tensor:
        """Normal values, of which the share ``impossible`` is -inf."""
        values = torch.empty(shape, dtype=torch.float32, device="cpu")
        chances = torch.empty_like(values).uniform_(generator=self._generator)
        values.normal_(generator=self._generator)
        return values.masked_fill(chances < impossible, -torch.inf).to(self.device, self.dtype)

    def integers(self, values: Sequence[int]) -> Tensor:
        return torch.tensor(values, device=self.device)

    def with_gradients(self, name: str, output: Tensor, inputs: Sequence[Tensor]) -> _Results:
        yield name, output
        seed = self.normal(*output.shape).to(output.dtype).masked_fill(output == -torch.inf, 0.0)
        for index, gradient in enumerate(torch.autograd.grad(output, inputs, seed)):
            yield f"gradient {index} of {name}", gradient


def _hmms(numbers: Numbers, states: int) -> Topology:
    """A unit of two states and one of the rest, with loops, skips and backward arcs."""
    offsets = [0, 2, states]
    arcs = [
        (source, target)
        for first, last in pairwise(offsets)
        for target in range(first, last)
        for source in (target - 2, target, target + 1)
        if first <= source < last
    ]
    sources, targets = (numbers.integers(ends) for ends in zip(*arcs, strict=True))
    return Topology(
        numbers.integers(offsets),
        numbers.integers([state % 5 for state in range(states)]),
        numbers.normal(states, impossible=0.3),
        numbers.normal(states, impossible=0.3),
        sources,
        targets,
        numbers.normal(len(arcs)),
    )


def _segments(body: Any, numbers: Numbers) -> _Results:
    """A small unit and a large one, as their states change threads by different means."""
    emissions = numbers.normal(2, 34, 5, impossible=0.05).requires_grad_()
    small, large = _hmms(numbers, 11), _hmms(numbers, 120)
    scores = body.all_scores(emissions, small, numbers.integers([34, 3]), 4)
    yield from numbers.with_gradients("all_scores", scores, [emissions])
    listed = ([0, 0, 0, 1, 1], [5, 5, 2, 0, 2], [2, 2, 1, 1, 1], [1, 1, 0, 1, 0])
    segments = Segments(*map(numbers.integers, listed))
    lengths = numbers.integers([8, 3])
    scores = body.listed_scores(emissions[:, :8], large, lengths, segments)
    yield from numbers.with_gradients("listed_scores", scores, [emissions])
    values, columns = numbers.normal(2, 8, 3).requires_grad_(), small.pdfs % 3
    sums = body.state_sums(values, columns, emissions[:, :8], small, lengths, segments)
    yield from numbers.with_gradients("state_sums", sums, [values])


def _chain(body: Any, numbers: Numbers) -> _Results:
    weights = [
        numbers.normal(*shape, impossible=0.2) for shape in ((2, 4, 3, 17), (2, 4), (2, 18, 18))
    ]
    weights[0][1], weights[1][1] = -torch.inf, -torch.inf
    chain = Chain._make([*weights, numbers.integers([3, 1])])
    for name in ("forward_tables", "backward_tables"):
        for maximum in (False, True):
            yield f"{name}(maximum={maximum})", torch.stack(getattr(body, name)(chain, maximum))
    yield "backtrace", body.backtrace(chain, body.forward_tables(chain, True))
    for weight in weights:
        weight.requires_grad_()
    yield from numbers.with_gradients("log_partition", body.log_partition(chain), weights)
    counts = torch.cat([each.flatten() for each in body.counts(chain)])
    yield from numbers.with_gradients("counts", counts, weights)


def _matmul(body: Any, numbers: Numbers) -> _Results:
    left = numbers.normal(3, 19, 5, impossible=0.4).requires_grad_()
    right = numbers.normal(3, 18, 5, impossible=0.4).requires_grad_()
    for name in ("log_matmul", "max_matmul"):
        yield from numbers.with_gradients(name, getattr(body, name)(left, right.mT), [left, right])


def _lattices(numbers: Numbers, widths: Sequence[Sequence[int]]) -> Dag:
    """Utterance ``u`` has ``widths[u][level]`` nodes at each level, and one at the first and last.

    The first node of a level is reached from all earlier nodes, and the others from a few.
    """
    earlier: list[list[int]] = [[] for _ in widths]
    arcs: list[tuple[int, int]] = []
    levels, count = [], 0
    for level in zip_longest(*widths, fillvalue=0):
        for seen, width in zip(earlier, level, strict=True):
            for rank in range(width):
                sources = seen[rank % len(seen) :: 1 + 7 * rank] if seen else []
                arcs += [(source, count + rank) for source in sources]
            seen += range(count, count + width)
            count += width
        levels.append(len(arcs))
    ends = ([seen[0] for seen in earlier], [seen[-1] for seen in earlier])
    return Dag._make([*map(numbers.integers, (*zip(*arcs, strict=True), levels, *ends)), count])


def _dag(body: Any, numbers: Numbers) -> _Results:
    dag = _lattices(numbers, [(1, 70, 9, 1), (1, 3, 1), (1, 1)])
    weights = numbers.normal(len(dag.sources), impossible=0.1)
    weights = weights.masked_fill(dag.targets == dag.finals[2], -torch.inf).requires_grad_()
    yield "best totals", body.total(weights, dag, True)
    yield "best paths", body.marginals(weights, dag, True)
    yield from numbers.with_gradients("total", body.total(weights, dag, False), [weights])
    yield from numbers.with_gradients("marginals", body.marginals(weights, dag, False), [weights])


def _alignment(body: Any, numbers: Numbers) -> _Results:
    emissions = numbers.normal(2, 5, 5, impossible=0.05)
    emissions[0, 1] = -torch.inf
    found = body.align(emissions, _hmms(numbers, 300), numbers.integers([2, 4]))
    yield from zip(found._fields, found, strict=True)


def _unit_graph(body: Any, numbers: Numbers) -> _Results:
    states = range(300)
    arcs = [(source, target) for target in states for source in states[target % 7 :: 20 + target]]
    graph = UnitGraph._make(
        [
            *(numbers.integers([state % pdfs for state in states]) for pdfs in (5, 3)),
            numbers.normal(len(states)).softmax(0),
            *map(numbers.integers, zip(*arcs, strict=True)),
            numbers.normal(len(arcs)).exp(),
            0.1,
        ]
    )
    found = body.occupancies(-numbers.normal(3, 3, 5).abs(), graph, numbers.integers([3, 0, 2]))
    yield from zip(("totals", "occupancies"), found, strict=True)


CASES: dict[str, Callable[[Any, Numbers], _Results]] = {
    "segments": _segments,
    "chain": _chain,
    "matmul": _matmul,
    "dag": _dag,
    "alignment": _alignment,
    "unit_graph": _unit_graph,
}


def check(kernel: str, body: Any, plain: Any, device: torch.device, dtype: torch.dtype) -> None:
    """Raise unless ``body`` on ``device`` agrees with ``plain`` on the CPU in float64.

    The check has a thread of its own, out of reach of the caller's grad mode, inference mode,
    autocast and saved-tensor hooks. Its backward passes stay on that thread: the device's autograd
    thread may be the very caller that is waiting.
    """

    def compare() -> None:
        tolerance = _TOLERANCES[dtype]
        with torch.autograd.set_multithreading_enabled(False):
            wanted = dict(CASES[kernel](plain, Numbers(torch.device("cpu"), torch.float64)))
            for name, found in CASES[kernel](body, Numbers(device, dtype)):
                found = found.detach().to("cpu", torch.float64)
                expected = wanted[name].double()
                same_shape = found.shape == expected.shape
                if not (same_shape and torch.allclose(found, expected, tolerance, tolerance)):
                    raise ArithmeticError(f"{name} differs from the plain body's")

    with ThreadPoolExecutor(1) as thread, warnings.catch_warnings():
        # Where warnings are errors, a deprecation inside torch must not count as a failure.
        warnings.simplefilter("ignore")
        thread.submit(compare).result()
