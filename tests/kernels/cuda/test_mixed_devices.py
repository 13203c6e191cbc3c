"""Catches tensors made on the wrong device, without a GPU.

Fake CUDA tensors have CUDA's rules but no values, and ``meta`` tensors add the backward pass. Code
that reads its values runs on the CPU with ``meta`` as the default device, so that whatever it makes
without naming a device is in the wrong place, as it would be beside CUDA inputs.
"""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._pytree import tree_leaves, tree_map_only
from toys import random_gmm, random_hybrid

from asrstruct.kernels.dispatch import body
from asrstruct.kernels.plain import alignment, chain, dag, matmul, segments
from asrstruct.kernels.structures import Chain, Dag, Segments
from asrstruct.segmental import HmmSet


def some_chain(device):
    shapes = ((2, 3, 2, 2), (2, 3), (2, 3, 3))
    weights = [torch.rand(shape, device=device) for shape in shapes]
    return Chain(*weights, torch.full((2,), 2, device=device))


FIXED_SHAPES = {
    "forward_tables": lambda c: chain.forward_tables(c, False),
    "backward_tables": lambda c: chain.backward_tables(c, True),
    "log_partition": chain.log_partition,
    "entropy": chain.entropy,
    "log_matmul": lambda c: matmul.log_matmul(c.transitions, c.transitions),
    "max_matmul": lambda c: matmul.max_matmul(c.transitions, c.transitions),
}
WITH_A_BACKWARD_PASS = {
    "marginals": chain.marginals,
    "expectation": lambda c: chain.expectation(c, c[:3]),
}


def devices(results):
    return {tensor.device.type for tensor in tree_leaves(results)}


@pytest.mark.parametrize("name", FIXED_SHAPES)
def test_plain_bodies_on_fake_cuda_tensors(name):
    with FakeTensorMode():
        assert devices(FIXED_SHAPES[name](some_chain("cuda"))) == {"cuda"}


def test_fake_cuda_tensors_get_the_plain_body():
    with FakeTensorMode():
        assert body("chain", torch.zeros(1, device="cuda")) is chain


@pytest.mark.parametrize("name", FIXED_SHAPES | WITH_A_BACKWARD_PASS)
def test_plain_gradients_on_meta_tensors(name):
    weights = some_chain("meta")
    weights.transitions.requires_grad_()
    results = tree_leaves((FIXED_SHAPES | WITH_A_BACKWARD_PASS)[name](weights))
    sum(result.sum() for result in results).backward()
    assert devices([results, weights.transitions.grad]) == {"meta"}


@pytest.mark.parametrize("make", [random_gmm, random_hybrid])
def test_models_on_fake_cuda_tensors(make):
    model = make()
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        state = tree_map_only(torch.Tensor, lambda x: x.to("cuda"), dict(model.state_dict()))
        inputs = torch.zeros(2, 7, 3, device="cuda"), torch.full((2,), 5, device="cuda")
        emissions = torch.func.functional_call(model, state, inputs)
        assert emissions.is_cuda and emissions.shape == (2, 7, model.inventory.num_pdfs)


@pytest.fixture
def reads_values():
    """Functions of no arguments, whose inputs are already on the CPU."""
    torch.manual_seed(0)
    emissions, lengths = torch.randn(2, 5, 4), torch.tensor([5, 3])
    hmms = HmmSet.left_to_right(2, 2).topology(torch.device("cpu"))
    listed = Segments(*torch.tensor([[0, 1], [1, 0], [2, 1], [1, 0]]))
    graph = Dag(*map(torch.tensor, ([0, 0, 1], [1, 2, 2], [0, 1, 3], [0], [2])), 3)
    weights, arcs = some_chain("cpu"), torch.randn(3)
    return {
        "all_scores": lambda: segments.all_scores(emissions, hmms, lengths, 7),
        "listed_scores": lambda: segments.listed_scores(emissions, hmms, lengths, listed),
        "state_sums": lambda: segments.state_sums(
            emissions, hmms.pdfs, emissions, hmms, lengths, 3
        ),
        "align": lambda: alignment.align(emissions, hmms, lengths),
        "dag": lambda: (dag.total(arcs, graph, True), dag.marginals(arcs, graph, False)),
        "backtrace": lambda: chain.backtrace(weights, chain.forward_tables(weights, True)),
    }


def assert_ignores_the_default_device(compute):
    with torch.device("meta"):
        found = compute()
    torch.testing.assert_close(found, compute())


@pytest.mark.parametrize(
    "name", ["all_scores", "listed_scores", "state_sums", "align", "dag", "backtrace"]
)
def test_plain_bodies_follow_their_inputs(reads_values, name):
    assert_ignores_the_default_device(reads_values[name])


@pytest.mark.parametrize("make", [random_gmm, random_hybrid])
def test_models_follow_their_inputs(make):
    model, features, lengths = make(), torch.randn(2, 7, 3), torch.tensor([7, 4])
    assert_ignores_the_default_device(lambda: (model(features, lengths), model.state_moments()))
