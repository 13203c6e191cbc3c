"""The benchmark's comparisons: with eager torch, with other libraries, and with shorter inputs."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from benchmark_baselines import SELF_LOOP, eager_scores, eager_total
from benchmark_harness import (
    SHAPES,
    Bench,
    Row,
    Shape,
    Skipped,
    agree,
    case,
    compared,
    peer,
    with_gradients,
)
from torch import Tensor
from torch.nn.functional import pad

from asrstruct import segmental
from asrstruct.segmental import HmmSet, SegmentCRF

FRAMES_PER_SECOND = 100


def inputs_of_scores(bench: Bench, shape: Shape) -> tuple[Tensor, HmmSet]:
    emissions = bench.random(shape.batch, shape.frames, shape.units * shape.states)
    return emissions, HmmSet.left_to_right(shape.units, shape.states, SELF_LOOP)


def inputs_of_crf(bench: Bench, shape: Shape) -> tuple[Tensor, Tensor]:
    return bench.random(*shape[:4]), bench.random(shape.units, shape.units)


def our_total(scores: Tensor, transitions: Tensor) -> Tensor:
    return SegmentCRF(scores, transitions).log_partition


@case(*SHAPES)
def segment_scores(bench: Bench, shape: Shape) -> Iterator[Row]:
    """Forward and backward, against an eager torch recursion."""
    emissions, hmms = inputs_of_scores(bench, shape)

    def our_scores(emissions: Tensor) -> Tensor:
        return segmental.segment_scores(emissions, hmms, None, shape.durations)

    def their_scores(emissions: Tensor) -> Tensor:
        return eager_scores(emissions, shape.units, shape.states, shape.durations)

    seed = torch.rand(shape[:4], device=bench.device) * our_scores(emissions.detach()).isfinite()
    ours = bench.measure(with_gradients(our_scores, [emissions], seed))
    yield ours.row("asrstruct")
    theirs = bench.measure(with_gradients(their_scores, [emissions], seed))
    yield compared("eager torch", ours, theirs)


@case("words", "phones")
def derivatives(bench: Bench, shape: Shape) -> Iterator[Row]:
    """The log-likelihood and a derivative score-space, against the log-likelihood alone.

    Both run forward and backward, with gradients for the emissions and for their tangents.
    """
    (emissions, hmms), (tangents, _) = (inputs_of_scores(bench, shape) for _ in range(2))

    def likelihoods(emissions: Tensor) -> Tensor:
        return segmental.segment_scores(emissions, hmms, None, shape.durations)

    def slopes(tangents: Tensor) -> Tensor:
        return segmental.segment_derivatives(emissions, tangents, hmms, None, shape.durations)

    seed = torch.rand(shape[:4], device=bench.device) * likelihoods(emissions.detach()).isfinite()
    first, second = (
        with_gradients(function, [data], seed)
        for function, data in ((likelihoods, emissions), (slopes, tangents))
    )
    alone, both = bench.measure(first), bench.measure(lambda: (first(), second()))
    # The derivative's gradient for the tangents is the likelihood's for the emissions.
    found, transposed = both.result[1]
    expected = [(alone.result[1] * tangents.detach()).double().sum(), alone.result[1]]
    agrees = agree([(found * seed).double().sum(), transposed], expected)
    yield alone.row("log-likelihood")
    yield both.row("with derivatives", f"{both.seconds / alone.seconds:.1f} times the time", agrees)


@case(*SHAPES)
def log_partition(bench: Bench, shape: Shape) -> Iterator[Row]:
    """Forward and backward, against an eager torch loop."""
    inputs = inputs_of_crf(bench, shape)
    ours = bench.measure(with_gradients(our_total, inputs))
    yield ours.row("asrstruct")
    yield compared("eager torch", ours, bench.measure(with_gradients(eager_total, inputs)))


def _normalised(transitions: Tensor) -> Tensor:
    """Both peers sum over a unit before the first; with these transitions, that sum is one."""
    return transitions.log_softmax(0)


@case("words", "phones")
def flash_semicrf(bench: Bench, shape: Shape) -> Iterator[Row]:
    """log_partition, forward and backward, against flash-semicrf.

    Its model sums frame scores and a duration bias. The comparison is from those inputs, so our
    time includes building the dense scores; our first row shows what is left without that.
    """
    streaming = peer("flash_semicrf.streaming")
    batch, frames, durations, units, _ = shape
    lengths = torch.full((batch,), frames, device=bench.device)
    sizes = ((batch, frames, units), (durations, units), (units, units))
    inputs = [bench.random(*size) for size in sizes]

    def running_sums(frame_scores: Tensor) -> Tensor:
        return pad(frame_scores.cumsum(1), (0, 0, 1, 0))

    def dense(frame_scores: Tensor, bias: Tensor) -> Tensor:
        sums = running_sums(frame_scores)
        ends = pad(sums[:, 1:], (0, 0, 0, durations - 1)).flatten(1)
        ends = ends.unfold(1, durations * units, units).unflatten(2, (durations, units))
        return (ends - sums[:, :-1, None]).add_(bias)

    def from_frames(frame_scores: Tensor, bias: Tensor, transitions: Tensor) -> Tensor:
        return our_total(dense(frame_scores, bias), _normalised(transitions))

    def their_total(frame_scores: Tensor, bias: Tensor, transitions: Tensor) -> Tensor:
        return streaming.semi_crf_streaming_forward(
            running_sums(frame_scores), _normalised(transitions), bias, lengths, durations
        ).float()

    given = [
        each.detach().requires_grad_() for each in (dense(*inputs[:2]), _normalised(inputs[2]))
    ]
    alone = bench.measure(with_gradients(our_total, given))
    ours = bench.measure(with_gradients(from_frames, inputs))
    theirs = bench.measure(with_gradients(their_total, inputs), once=bench.device.type == "cpu")
    lead = f"flash-semicrf takes {theirs.seconds / alone.seconds:,.0f} times as long"
    yield alone.row("asrstruct, given dense scores", lead)
    yield ours.row("asrstruct, building them")
    yield compared("flash-semicrf", ours, theirs)


def _torch_struct_bytes(shape: Shape) -> int:
    """Its scan multiplies square matrices through a cubic tensor, and autograd keeps each level."""
    leaves = 1 << (shape.frames - 1).bit_length()
    return 9 * shape.batch * leaves * (shape.durations * shape.units) ** 3


@case("words")
def torch_struct(bench: Bench, shape: Shape) -> Iterator[Row]:
    """log_partition, forward and backward, against torch-struct at the largest size it can hold.

    The batch shrinks first, then the durations, until its estimated need fits ``--memory``.
    """
    library, asked = peer("torch_struct"), shape
    while _torch_struct_bytes(shape) > bench.peer_bytes:
        if shape.batch > 1:
            shape = shape._replace(batch=shape.batch - 1)
        elif shape.durations > 1:
            shape = shape._replace(durations=shape.durations - 1)
        else:
            raise Skipped(f"{shape} would need {_torch_struct_bytes(shape) / 2**30:,.1f} GiB")

    def their_total(scores: Tensor, transitions: Tensor) -> Tensor:
        edges = pad(scores[..., None] + _normalised(transitions).T, (0, 0, 0, 0, 1, 0))
        return library.SemiMarkov(library.LogSemiring).sum(edges)

    inputs = inputs_of_crf(bench, shape)
    ours = bench.measure(with_gradients(lambda s, t: our_total(s, _normalised(t)), inputs))
    theirs = bench.measure(with_gradients(their_total, inputs), once=bench.device.type == "cpu")
    yield ours.row("asrstruct")._replace(shape=shape)
    yield compared("torch-struct", ours, theirs)._replace(shape=shape)
    if shape != asked:
        need = f"would need about {_torch_struct_bytes(asked) / 2**30:,.0f} GiB"
        yield Row("torch-struct", finding=f"{need}; it was given {bench.peer_bytes / 2**30:.1f}")


@case("words")
def decoding(bench: Bench, shape: Shape) -> Iterator[Row]:
    """The best path over all segmentations, from emissions, against real time."""
    emissions, hmms = inputs_of_scores(bench, shape)
    emissions, transitions = emissions.detach(), bench.random(shape.units, shape.units).detach()

    def crf() -> SegmentCRF:
        scores = segmental.segment_scores(emissions, hmms, None, shape.durations)
        return SegmentCRF(scores, transitions)

    def best_weight() -> Tensor:
        scores = eager_scores(emissions, shape.units, shape.states, shape.durations)
        return eager_total(scores, transitions, torch.amax)

    ours, theirs = bench.measure(lambda: crf().best_path()), bench.measure(best_weight)
    found = crf().log_prob(ours.result) + crf().log_partition
    speech = shape.batch * shape.frames / FRAMES_PER_SECOND
    yield ours.row("asrstruct", f"{speech / ours.seconds:,.0f} times real time")
    yield theirs.row(
        "eager torch, with no backtrace",
        f"{speech / theirs.seconds:,.0f} times real time",
        agree([found], [theirs.result]),
    )


@case("words", "phones")
def scaling(bench: Bench, shape: Shape) -> Iterator[Row]:
    """From emissions to log_partition and back, with ten times the frames."""

    def measure(shape: Shape):
        emissions, hmms = inputs_of_scores(bench, shape)

        def total(emissions: Tensor, transitions: Tensor) -> Tensor:
            scores = segmental.segment_scores(emissions, hmms, None, shape.durations)
            return our_total(scores, transitions)

        transitions = bench.random(shape.units, shape.units)
        return bench.measure(with_gradients(total, [emissions, transitions]))

    longer = shape._replace(frames=10 * shape.frames)
    short, long = measure(shape), measure(longer)
    finding = f"{long.seconds / short.seconds:.1f} times the time"
    if long.peak_bytes and short.peak_bytes:
        finding += f", {long.peak_bytes / short.peak_bytes:.1f} times the memory"
    finding += f", for {count_segments(longer) / count_segments(shape):.1f} times the segments"
    yield short.row("asrstruct")
    yield long.row("asrstruct", finding)._replace(shape=longer)


def count_segments(shape: Shape) -> int:
    """The (utterance, start, extent, unit) that end within their utterance."""
    spans = sum(shape.frames - extent for extent in range(min(shape.durations, shape.frames)))
    return shape.batch * spans * shape.units
