"""Faults that are planted are caught, and those that were found stay mended."""

import contextlib
from unittest import mock

import pytest
import torch
from runs import call
from stand_in import driver, rules
from stand_in.memory import Memory
from stand_in.recipes import on_tones, small_network, train
from stand_in.rules import DeviceFault

from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.neural import user_network
from asrstruct.acoustic.neural.augmentation import Augmentation
from asrstruct.experiment.device import usable_device
from asrstruct.kernels.dispatch import body
from asrstruct.kernels.structures import Chain

pytestmark = pytest.mark.stand_in


def ones(*shape, device="cuda"):
    return torch.ones(shape, device=device)


def kernel_on_two_devices():
    chain = Chain(ones(1, 3, 2, 2), ones(1, 3), ones(1, 3, 3), torch.tensor([3]))
    body("chain", chain.scores).forward_tables(chain, True)


PLANTED = {
    "on the CPU and on a GPU": lambda: ones(2) + torch.ones(2),
    "index of": lambda: torch.ones(2)[ones(1).long()],
    "index_select of": lambda: ones(2).index_select(0, torch.tensor([0])),
    "on two GPUs": lambda: ones(2) * ones(2, device="cuda:1"),
    "generator is the CPU's": lambda: torch.rand(2, generator=torch.Generator(), device="cuda"),
    "no product of torch.int64": lambda: ones(2, 2).long() @ ones(2, 2).long(),
    "no C compiler": lambda: ones(2, 3, 1) @ ones(2, 1, 3),
    "to numpy": lambda: ones(2).numpy(),
    "got a tensor on cpu": kernel_on_two_devices,
}


def commit(fault):
    PLANTED[fault]()


@pytest.mark.parametrize("fault", PLANTED)
def test_what_cuda_refuses_is_refused(gpu, fault):
    with pytest.raises((DeviceFault, TypeError), match=fault):
        gpu(commit, fault)


def train_with_a_forgotten_device(out, overrides):
    forward = Gmm.forward

    def faulty(model, features, lengths):
        return forward(model, features, lengths) + torch.zeros(model.inventory.num_pdfs)

    with mock.patch.object(Gmm, "forward", faulty):
        train(out, overrides)


def test_a_fault_that_is_planted_in_a_recipe_stops_it(gpu, tones, tmp_path):
    with pytest.raises(DeviceFault, match="on the CPU and on a GPU"):
        gpu(train_with_a_forgotten_device, tmp_path, [*on_tones(tones), "acoustic=gmm"])


def read_a_copy_early():
    copy = ones(2).to("cpu", non_blocking=True)
    early = copy.tolist()
    torch.cuda.synchronize()
    return early, copy.tolist()


def test_a_copy_that_was_not_waited_for_holds_nonsense(gpu):
    early, late = gpu(read_a_copy_early)
    assert early != late == [1.0, 1.0]


def augment(settings):
    lengths, targets = torch.tensor([60, 50], device="cuda"), ones(2, 60).long()
    return Augmentation(**settings)(ones(2, 60, 8), lengths, targets, 4, 8)[0].shape[2]


@pytest.mark.parametrize("settings", [{"tempo": 0.1}, {"warp": 0.1, "tilt": 0.1}])
def test_augmentation_needs_no_c_compiler(gpu, settings):
    assert gpu(augment, settings) == 8


def outer_product_in_a_run():
    usable_device("cuda")
    return (ones(2, 3, 1) @ ones(2, 1, 3)).sum().item()


def test_nor_does_any_product_in_a_run(gpu):
    assert gpu(outer_product_in_a_run) == 18


def train_through_a_recurrent_network(out, overrides, mended):
    unmended = mock.patch.object(user_network, "_differentiable", contextlib.nullcontext)
    with contextlib.nullcontext() if mended else unmended:
        return train(out, overrides)


def test_the_gradient_goes_through_a_recurrent_network(gpu, tones, tmp_path):
    overrides = [*on_tones(tones), *small_network("hybrid", 1), "acoustic.gmm.tested=false"]
    overrides += ["acoustic.hybrid.network=stand_in.networks.Recurrent", "criterion=cml"]
    overrides += ["training.through_network=true", "scorespace=bias"]
    with pytest.raises(DeviceFault, match="only be called in training mode"):
        gpu(train_through_a_recurrent_network, tmp_path, overrides, False)
    found = gpu(train_through_a_recurrent_network, tmp_path, overrides, True)
    assert found["systems"]["hybrid+cml"]["loss_by_epoch"][0] > 0


def start_on_a_v100(overrides):
    def no_code(operation, *_):
        if operation.name not in ("zeros", "_local_scalar_dense"):  # which need no kernel
            raise RuntimeError("CUDA error: no kernel image is available for execution")

    with (
        mock.patch.multiple(driver.card, name="Tesla V100", major=7),
        mock.patch.object(rules.Operation, "check", no_code),
    ):
        return call("train", *overrides)


@pytest.mark.parametrize("device", ["cuda", "cuda:1"])
def test_a_card_that_torch_has_no_code_for_is_reported_at_the_start(gpu, tones, tmp_path, device):
    overrides = [*on_tones(tones), f"device={device}", f"out={tmp_path}/run"]
    status, _, err = gpu(start_on_a_v100, overrides)
    assert status == 1 and "has no code for the Tesla V100 (sm_70), only for sm_" in err
    assert not (tmp_path / "run").exists()


def gpus_that_the_second_rank_tries():
    place = {"RANK": "1", "LOCAL_RANK": "1", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    with mock.patch.dict("os.environ", place, TORCHELASTIC_RUN_ID="1"):
        Memory.devices.clear()
        return usable_device("cuda"), Memory.devices


def test_a_rank_tries_only_its_own_gpu(gpu):
    assert gpu(gpus_that_the_second_rank_tries) == (torch.device("cuda"), {torch.device("cuda:1")})
