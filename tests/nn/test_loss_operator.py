"""The losses under PyTorch's compiler, autocast, DDP, checkpointing and ``state_dict``."""

import copy
import pickle

import pytest
import torch
import torch.distributed as dist
from torch.utils.checkpoint import checkpoint

from asrstruct.nn import CmlLoss, MarginLoss, MbrLoss
from asrstruct.segmental import HmmSet

HMMS = HmmSet.left_to_right(4, [2, 2, 2, 1])
REST = (torch.tensor([[0, 1, 2], [2, 2, 0]]), torch.tensor([9, 6]), torch.tensor([3, 2]))
each_loss = pytest.mark.parametrize("kind", [CmlLoss, MarginLoss, MbrLoss])


class Model(torch.nn.Module):
    def __init__(self, kind):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.frames = torch.nn.Linear(5, 7), torch.randn(2, 9, 5)
        self.loss = kind(HMMS, 4, silence=3, bigram=torch.nn.Parameter(torch.randn(5, 5)))

    def forward(self, frames, *rest):
        return self.loss(self.encoder(frames), *rest)

    def results(self, run=None):
        self.zero_grad()
        value = (self if run is None else run)(self.frames, *REST)
        value.backward()
        return value.detach(), [parameter.grad for parameter in self.parameters()]


@each_loss
@pytest.mark.parametrize("wanted", [[True, True], [True, False]])
def test_opcheck(kind, wanted):
    loss = kind(HMMS, 4, pronunciations=[[[0]], [[1], [0, 3]], [[2]]])
    leaves = torch.randn(2, 9, 7), torch.randn(5, 5)
    arguments = (
        *map(torch.Tensor.requires_grad_, leaves, wanted), *REST,
        loss._tables, 4, None, loss._described, False, wanted,
    )  # fmt: skip
    outcomes = torch.library.opcheck(torch.ops.asrstruct.segmental_loss, arguments)
    assert set(outcomes.values()) == {"SUCCESS"}


@each_loss
@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_one_compiled_graph_serves_any_sizes_and_still_checks_values(kind, backend):
    torch.compiler.reset()
    model = Model(kind)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=backend)
    torch.testing.assert_close(model.results(compiled), model.results())
    other = torch.randn(3, 12, 5), torch.ones(3, 4).long(), *torch.tensor([[12, 8, 9], [4, 1, 2]])
    with torch._dynamo.config.patch(error_on_recompile=True):
        torch.testing.assert_close(compiled(*map(torch.clone, other)), model(*other))
    with pytest.raises(ValueError, match=r"lengths\[1\] is 10"):
        compiled(model.frames, REST[0], torch.tensor([9, 10]), REST[2])


@each_loss
def test_autocast_leaves_the_sums_in_float32(kind):
    model = Model(kind)
    with torch.autocast("cpu", torch.bfloat16):
        emissions = model.encoder(model.frames)
        value = model.loss(emissions, *REST)
        gradient = torch.autograd.grad(value, model.loss.bigram)
    expected = model.loss(emissions.float(), *REST)
    assert emissions.dtype == torch.bfloat16
    torch.testing.assert_close(value, expected, rtol=0, atol=0)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, model.loss.bigram))


@each_loss
def test_strided_input_checkpointing_and_inference_mode(kind):
    model = Model(kind)
    expected = model.results()

    def strided(frames, *rest):
        emissions = model.encoder(frames.transpose(0, 1).contiguous()).transpose(0, 1)
        return model.loss(emissions, *(x.int().repeat_interleave(2, -1)[..., ::2] for x in rest))

    torch.testing.assert_close(model.results(strided), expected)
    for reentrant in (False, True):
        model.frames.requires_grad_()
        found = model.results(lambda *x, r=reentrant: checkpoint(model, *x, use_reentrant=r))
        torch.testing.assert_close(found, expected)
    with torch.inference_mode():
        torch.testing.assert_close(model(model.frames, *REST), expected[0])


def test_ddp_takes_several_steps(tmp_path):
    dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        model = Model(CmlLoss)
        expected = model.results()
        wrapped = torch.nn.parallel.DistributedDataParallel(model)
        for _ in range(2):
            torch.testing.assert_close(model.results(wrapped), expected)
    finally:
        dist.destroy_process_group()


@pytest.mark.parametrize("wrap", [torch.nn.Parameter, torch.clone])
def test_the_bigram_is_the_state_and_casts_spare_the_hmms(wrap):
    emissions = torch.randn(2, 9, 7)
    loss = CmlLoss(HMMS, 4, bigram=wrap(torch.randn(5, 5).half().float()))
    other = CmlLoss(HMMS, 4, bigram=wrap(torch.zeros(5, 5)))
    other.load_state_dict(loss.state_dict())
    assert list(loss.state_dict()) == ["bigram"] and not CmlLoss(HMMS, 4).state_dict()
    for same in (other, copy.deepcopy(loss).half(), pickle.loads(pickle.dumps(loss))):
        assert same(emissions, *REST) == loss(emissions, *REST)


def test_lengths_may_be_lists_in_compiled_code():
    loss, emissions = CmlLoss(HMMS, 4, silence=3), torch.randn(2, 9, 7)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    assert compiled(emissions, REST[0], [9, 6], (3, 2)) == loss(emissions, *REST)
