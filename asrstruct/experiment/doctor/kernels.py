"""Each kernel's fast body against its plain one: on the self-check, and then at a recipe's size.

The larger cases keep many warps busy for many steps, so a race has its chance to show.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from asrstruct.experiment.doctor.devices import timed
from asrstruct.experiment.doctor.verdicts import Failure
from asrstruct.kernels.cuda.self_check import Numbers, check
from asrstruct.kernels.dispatch import KernelFallbackWarning, body
from asrstruct.kernels.structures import Chain, Dag, UnitGraph
from asrstruct.segmental import HmmSet

_Work = Callable[[Any], Sequence[Tensor]]
_BATCH, _FRAMES, _REPEATS, _TOLERANCE = 8, 200, 3, 2e-3


def _with_gradients(output: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
    return output, *torch.autograd.grad(output, inputs, output.isfinite().to(output.dtype))


def _lengths(numbers: Numbers) -> Tensor:
    return numbers.integers(range(_FRAMES, _FRAMES - 3 * _BATCH, -3))


def _segments(numbers: Numbers) -> _Work:
    hmms, lengths = HmmSet.left_to_right(12, 3).topology(numbers.device), _lengths(numbers)
    emissions = numbers.normal(_BATCH, _FRAMES, 36).requires_grad_()
    return lambda body: _with_gradients(body.all_scores(emissions, hmms, lengths, 30), emissions)


def _chain(numbers: Numbers) -> _Work:
    shapes = ((_BATCH, _FRAMES, 30, 40), (_BATCH, _FRAMES), (_BATCH, 41, 41))
    weights = [numbers.normal(*shape).requires_grad_() for shape in shapes]
    chain = Chain._make([*weights, _lengths(numbers)])
    return lambda body: _with_gradients(body.log_partition(chain), *weights)


def _matmul(numbers: Numbers) -> _Work:
    left, right = (numbers.normal(_BATCH, 96, 96).requires_grad_() for _ in range(2))
    return lambda body: _with_gradients(body.log_matmul(left, right), left, right)


def _dag(numbers: Numbers) -> _Work:
    """Each utterance has ten nodes at every level, all joined to those at the next."""
    width, level = 10, 10 * _BATCH
    arcs = torch.arange(_FRAMES * level * width, device=numbers.device)
    targets = level + arcs // width
    sources = (targets - level) // width * width + arcs % width
    starts = numbers.integers(range(0, level, width))
    levels = numbers.integers(range(0, len(arcs) + 1, level * width))
    dag = Dag(sources, targets, levels, starts, starts + _FRAMES * level, (_FRAMES + 1) * level)
    weights = numbers.normal(len(arcs)).requires_grad_()
    return lambda body: _with_gradients(body.total(weights, dag, False), weights)


def _alignment(numbers: Numbers) -> _Work:
    hmms, lengths = HmmSet.left_to_right(_BATCH, 120).topology(numbers.device), _lengths(numbers)
    emissions = numbers.normal(_BATCH, _FRAMES, len(hmms.pdfs))
    return lambda body: body.align(emissions, hmms, lengths)


def _unit_graph(numbers: Numbers) -> _Work:
    states, arcs = (torch.arange(size, device=numbers.device) for size in (1200, 24_000))
    graph = UnitGraph(
        states % 600, 600 + states % 600, numbers.normal(1200).softmax(0),
        arcs * 7 % 1200, arcs // 20, numbers.normal(len(arcs)).exp() / 20, 0.1,
    )  # fmt: skip
    emissions, lengths = -numbers.normal(80, 16, 1200).abs(), numbers.integers(range(65, 81))
    return lambda body: body.occupancies(emissions, graph, lengths)


WORKLOADS: dict[str, Callable[[Numbers], _Work]] = {
    "segments": _segments,
    "chain": _chain,
    "matmul": _matmul,
    "dag": _dag,
    "alignment": _alignment,
    "unit_graph": _unit_graph,
}


def _checked_body(kernel: str, plain: Any, device: torch.device) -> Any:
    """The body that a run would get. On CUDA, asking for it runs the self-check."""
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always", KernelFallbackWarning)
        fast = body(kernel, torch.zeros(1, device=device))
    if fast is plain:
        causes = [each.message for each in remarks if each.category is KernelFallbackWarning]
        raise Failure(causes[0] if causes else "a run would use the plain body, which is slow")
    if device.type == "cpu":
        check(kernel, fast, plain, device, torch.float32)
    return fast


def compare(kernel: str, device: torch.device) -> str:
    plain = import_module(f"asrstruct.kernels.plain.{kernel}")
    fast, name = _checked_body(kernel, plain, device), "Numba" if device.type == "cpu" else "Triton"
    work = WORKLOADS[kernel](Numbers(device, torch.float32))
    runs = [timed(lambda: work(fast), device) for _ in range(_REPEATS)]
    plain_runs = [timed(lambda: work(plain), device) for _ in range(2)]
    for results, _ in runs:
        for found, wanted in zip(results, plain_runs[0][0], strict=True):
            if not torch.allclose(found.double(), wanted.double(), _TOLERANCE, _TOLERANCE):
                raise Failure(f"{name} differs from the plain body on a large case; report this")
    ours, theirs = (min(time for _, time in each) for each in (runs, plain_runs))
    return f"{name} {ours:.2f} ms, plain {theirs:.1f} ms"
