"""Extreme, awkward and wrong inputs."""

import math
import subprocess
import sys

import pytest
import torch

from asrstruct.segmental import SegmentCRF
from asrstruct.semiring import KBestSemiring, LogSemiring


def everything(scores, transitions, lengths=None):
    """Each differentiable quantity, and the gradients of its sum."""
    inputs = [tensor.detach().requires_grad_() for tensor in (scores, transitions)]
    crf = SegmentCRF(*inputs, lengths)
    values = {
        "log_partition": crf.log_partition,
        "marginals": crf.marginals,
        "entropy": crf.entropy,
        "expectation": crf.expectation(torch.ones(()), torch.ones(())),
        "nbest": crf.nbest(2)[1],
        "log_prob": crf.log_prob(crf.best_path()),
    }
    return values, {name: torch.autograd.grad(v.sum(), inputs) for name, v in values.items()}


def all_finite(gradients):
    return all(each.isfinite().all() for pair in gradients.values() for each in pair)


@pytest.mark.parametrize("scale", [1e4, 1e12, 1e30])
def test_huge_scores_leave_one_path(kernels, scale):
    torch.manual_seed(0)
    scores, transitions = scale * torch.randn(2, 12, 4, 3), scale * torch.randn(3, 3)
    values, gradients = everything(scores, transitions)
    crf = SegmentCRF(scores, transitions)
    torch.testing.assert_close(values["log_partition"], values["nbest"][:, 0])
    for b, path in enumerate(crf.best_path()):
        marked = [[start, end - start - 1, unit] for unit, start, end in path]
        assert (values["marginals"][b] > 1e-6).nonzero().tolist() == marked
        assert values["expectation"][b].item() == pytest.approx(2 * len(path) - 1)
        assert crf.sample(2)[b] == [path, path]
    assert values["entropy"].abs().max() < 1e-6
    torch.testing.assert_close(gradients["log_partition"][0], values["marginals"])
    assert all_finite(gradients)


@pytest.mark.parametrize("score", [1e4, 1e30, -1e30])
def test_huge_scores_that_tie_share_the_probability(kernels, score):
    values, gradients = everything(torch.full((1, 100, 1, 4), score), torch.zeros(4, 4))
    assert values["log_partition"].item() == pytest.approx(100 * (score + math.log(4)))
    assert values["entropy"].item() == pytest.approx(100 * math.log(4))
    torch.testing.assert_close(values["marginals"], torch.full((1, 100, 1, 4), 0.25))
    assert gradients["entropy"][0].abs().max() < 1e-4
    assert all_finite(gradients)


def test_no_path_and_no_frames(kernels):
    scores = torch.zeros(3, 3, 2, 1)
    scores[0, :, 0], scores[2] = -math.inf, math.nan
    values, gradients = everything(scores, torch.zeros(1, 1), [3, 3, 0])
    assert values["entropy"].tolist() == pytest.approx([0, math.log(3), 0])
    assert values["expectation"].tolist() == pytest.approx([0, 11 / 3, 0])
    assert values["log_prob"].tolist() == pytest.approx([-math.inf, -math.log(3), 0])
    assert values["nbest"].tolist() == [[-math.inf, -math.inf], [0, 0], [0, -math.inf]]
    assert all_finite(gradients)
    assert not any(pair[0][::2].any() for pair in gradients.values())
    crf = SegmentCRF(scores, None, [3, 3, 0])
    assert crf.nbest(2)[0][::2] == [[], [[]]]
    assert crf.sample(2)[::2] == [[[], []]] * 2


@pytest.mark.parametrize("shape", [(0, 3, 2, 2), (2, 0, 2, 2)])
def test_empty_tensors(kernels, shape):
    values, gradients = everything(torch.zeros(shape), torch.zeros(2, 2))
    assert values["log_partition"].tolist() == values["entropy"].tolist() == [0] * shape[0]
    assert all_finite(gradients)
    crf = SegmentCRF(torch.zeros(shape))
    assert crf.sample() == [[[]]] * shape[0]
    assert crf.total(KBestSemiring(2)).shape == (shape[0], 2)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("which", [0, 1])
def test_undefined_weights_spoil_only_their_own_utterance(kernels, which, bad):
    weights = [torch.zeros(2, 4, 2, 2), torch.zeros(2, 2, 2)]
    weights[which][1, 1, 0] = bad
    crf = SegmentCRF(*weights)
    for value in (crf.log_partition, crf.entropy, crf.marginals.sum((1, 2, 3))):
        assert value.isnan().tolist() == [False, True]
    for decode in (crf.best_path, crf.sample, lambda: crf.nbest(2)):
        with pytest.raises(ValueError, match=r"utterances \[1\] have NaN or \+inf"):
            decode()


def test_any_strides():
    torch.manual_seed(0)
    scores = torch.randn(3, 4, 12, 1).permute(3, 2, 1, 0)[:, ::2].expand(2, -1, -1, -1)
    strided = (scores, torch.randn(3, 3).T, torch.tensor([6, 0, 4])[::2])
    torch.testing.assert_close(everything(*strided), everything(*(t.contiguous() for t in strided)))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_widened_under_autocast(kernels, dtype):
    torch.manual_seed(0)
    weights = [(torch.randn(2, 6, 3, 2) - 30000).to(dtype), torch.randn(2, 2).to(dtype)]
    values, gradients = everything(*(each.float() for each in weights))
    with torch.autocast("cpu", dtype):
        found = everything(*weights)
    torch.testing.assert_close(found[0], values, rtol=0, atol=0)
    assert found[1]["entropy"][0].dtype == dtype
    torch.testing.assert_close(found[1], gradients, check_dtype=False, rtol=1e-2, atol=1e-4)


def test_inside_torch_compile(kernels):
    graphs = []

    def backend(graph, inputs):
        graphs.append(len(graph.graph.nodes))
        return graph

    def step(scores, lengths):
        crf = SegmentCRF(2 * scores, None, lengths)
        loss = crf.log_partition + crf.entropy + crf.expectation(scores) + crf.total(LogSemiring())
        (gradient,) = torch.autograd.grad(loss.sum() + crf.marginals.square().sum(), scores)
        return loss, gradient, crf.best_path(), crf.nbest(2)

    torch.manual_seed(0)
    torch.compiler.reset()
    compiled = torch.compile(step, backend=backend)
    for frames in (9, 12):
        inputs = torch.randn(2, frames, 3, 2, requires_grad=True), torch.tensor([frames, 5])
        torch.testing.assert_close(compiled(*inputs), step(*inputs))
    assert 0 < sum(graphs) < 150


SCORES = torch.zeros(1, 3, 2, 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda _: SegmentCRF(SCORES[0]), ValueError, r"scores must be \(batch"),
        (lambda _: SegmentCRF(SCORES, [[0.0]]), TypeError, "transitions must be a tensor"),
        (lambda _: SegmentCRF(SCORES, SCORES[0, 0].long()), TypeError, "transitions .* floating"),
        (lambda _: SegmentCRF(SCORES, SCORES[0, 0].to("meta")), ValueError, "transitions .* cpu"),
        (lambda _: SegmentCRF(SCORES, None, [4]), ValueError, "lengths .* 0 and 3"),
        (lambda crf: crf.nbest(0), ValueError, "n must be at least 1"),
        (lambda crf: crf.sample(1.5), TypeError, "n must be an integer"),
        (lambda crf: crf.sample(1, 7), TypeError, "generator must be"),
        (lambda crf: crf.expectation(), TypeError, "needs segment_costs"),
        (lambda crf: crf.expectation(torch.ones(3)), ValueError, r"segment_costs .*\(1, 3, 2, 2\)"),
        (lambda crf: crf.expectation(None, SCORES), ValueError, r"transition_costs .*\(1, 2, 2\)"),
        (lambda crf: crf.total(LogSemiring), TypeError, "semiring must be a Semiring instance"),
        (lambda crf: crf.total(KBestSemiring(5), SCORES), ValueError, r"factors .*2, 5\)"),
        (lambda crf: crf.log_prob([(0, 0, 3)]), TypeError, "paths must hold"),
        (lambda crf: crf.log_prob([[], []]), ValueError, "paths must hold 1"),
        (lambda crf: crf.log_prob([[(2, 0, 3)]]), ValueError, r"paths\[0\] .* units 0 to 1"),
        (lambda crf: crf.log_prob([[(0, 1, 3)]]), ValueError, "from frame 0"),
        (lambda crf: crf.log_prob([[(0, 0, 2)]]), ValueError, "end at frame 3"),
        (lambda crf: crf.nbest(10**15), MemoryError, "TiB.*smaller n"),
        (lambda crf: crf.sample(10**15), MemoryError, "TiB.*smaller n"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(SegmentCRF(SCORES))


def test_a_segment_that_is_too_long_is_impossible():
    assert SegmentCRF(SCORES).log_prob([[(0, 0, 3)]]).item() == -math.inf


@pytest.mark.parametrize(
    "ask", [lambda crf: crf.marginals, SegmentCRF.best_path, lambda crf: crf.total(LogSemiring())]
)
def test_a_request_that_cannot_fit_is_refused(ask):
    with pytest.raises(MemoryError, match=r"TiB.*max_duration"):
        ask(SegmentCRF(torch.zeros(()).expand(10, 10**6, 10**6, 10)))


def test_the_import_is_light():
    heavy = "{'hydra', 'lightning', 'torchaudio', 'torch._dynamo'}"
    script = f"import sys, asrstruct.segmental; print(*{heavy} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", script]).strip()
