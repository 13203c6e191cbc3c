"""The choice of bodies and the self-check, with stand-ins for the Triton bodies on CPU tensors."""

import subprocess
import sys
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from asrstruct.kernels import dispatch
from asrstruct.kernels.dispatch import KernelFallbackWarning, body, cuda_body, plain_kernels
from asrstruct.kernels.plain import matmul, segments

pytestmark = pytest.mark.filterwarnings("error::asrstruct.kernels.dispatch.KernelFallbackWarning")

DATA = torch.zeros(1, 2, 2)
ON_A_GPU = SimpleNamespace(device=torch.device("cuda", 0), dtype=torch.float32)


@pytest.fixture(autouse=True)
def first_use(monkeypatch):
    monkeypatch.setattr(dispatch, "_chosen", {})
    monkeypatch.setattr(dispatch, "_failed", set())
    monkeypatch.setattr(dispatch, "find_spec", lambda name: object())


@pytest.fixture
def install(monkeypatch):
    """Puts a function in the place of the Triton ``log_matmul``; gives the list of its calls."""

    def install(function):
        calls = []

        def log_matmul(left, right):
            calls.append(left.dtype)
            return function(left, right)

        module = SimpleNamespace(__all__=["log_matmul"], log_matmul=log_matmul)
        monkeypatch.setitem(sys.modules, "asrstruct.kernels.cuda.matmul", module)
        return calls

    return install


def wrong_values(left, right):
    return matmul.log_matmul(left, right) + 0.01


def wrong_gradient(left, right):
    return matmul.log_matmul(left, right.detach() + 0 * right.nan_to_num())


def finite_zero(left, right):
    return matmul.log_matmul(left, right).clamp(min=-1e30)


def wrong_shape(left, right):
    return matmul.log_matmul(left, right)[None]


def no_launch(left, right):
    raise RuntimeError("out of shared memory")


def test_a_sound_body_is_checked_once_for_each_dtype_and_completed_by_the_plain_one(install):
    calls = install(matmul.log_matmul)
    for data in (DATA, DATA, DATA.double()):
        chosen = cuda_body("matmul", data)
    assert calls == [torch.float32, torch.float64]
    assert chosen.max_matmul is matmul.max_matmul
    chosen.log_matmul(DATA, DATA)
    assert len(calls) == 3


@pytest.mark.parametrize(
    ("broken", "reason"),
    [
        (wrong_values, ": log_matmul differs"),
        (wrong_gradient, "gradient 1 of log_matmul differs"),
        (finite_zero, ": log_matmul differs"),
        (wrong_shape, ": log_matmul differs"),
        (no_launch, "out of shared memory"),
    ],
)
def test_a_broken_body_warns_once_and_gives_way(install, broken, reason):
    install(broken)
    with pytest.warns(KernelFallbackWarning, match=reason) as caught:
        chosen = [cuda_body("matmul", data) for data in (DATA, DATA, DATA.double())]
    assert len(caught) == 1 and chosen == [matmul] * 3


def test_a_body_that_cannot_be_imported_gives_way(monkeypatch):
    monkeypatch.setitem(sys.modules, "asrstruct.kernels.cuda.matmul", None)
    with pytest.warns(KernelFallbackWarning, match="ModuleNotFoundError"):
        assert cuda_body("matmul", DATA) is matmul


@contextmanager
def warnings_as_errors():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield


@pytest.mark.parametrize(
    "mode",
    [
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu"),
        lambda: torch.device("meta"),
        warnings_as_errors,
    ],
)
def test_the_check_is_the_same_in_any_mode_and_draws_no_global_random_numbers(install, mode):
    def through_a_product(left, right):
        warnings.warn("deprecated", FutureWarning, stacklevel=1)
        return matmul.log_matmul(left, right) * (
            torch.ones(1, 1) @ torch.full((1, 1), 1.003) / 1.003
        )

    install(through_a_product)
    state = torch.get_rng_state()
    with mode():
        assert cuda_body("matmul", DATA) is not matmul
    assert torch.equal(torch.get_rng_state(), state)


def test_first_use_inside_a_checkpoint_leaves_its_recomputation_alone(install):
    install(matmul.log_matmul)
    left = DATA.clone().requires_grad_()
    product = checkpoint(
        lambda x: cuda_body("matmul", x).log_matmul(x, DATA), left, use_reentrant=False
    )
    product.sum().backward()
    torch.testing.assert_close(left.grad, torch.ones_like(left))


def test_without_triton_the_plain_body_runs_quietly(monkeypatch):
    monkeypatch.setattr(dispatch, "find_spec", lambda name: None)
    assert body("matmul", ON_A_GPU) is matmul


def test_what_has_no_triton_body_gets_the_plain_one(install):
    calls = install(no_launch)
    assert cuda_body("matmul", DATA.half()) is matmul
    assert body("matmul", DATA.to("meta")) is matmul
    with plain_kernels():
        assert body("matmul", ON_A_GPU) is matmul
    assert not calls


def test_transforms_and_forward_mode_get_the_plain_body(install):
    calls = install(no_launch)
    products = torch.vmap(lambda x: body("matmul", ON_A_GPU).log_matmul(x, x))(DATA[None])
    torch.testing.assert_close(products[0], matmul.log_matmul(DATA, DATA))
    with torch.autograd.forward_ad.dual_level():
        assert cuda_body("matmul", DATA) is matmul
    assert not calls


def test_deterministic_mode_avoids_atomic_additions(monkeypatch):
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    assert body("segments", ON_A_GPU) is segments


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_a_device_that_does_not_work_is_a_failed_check():
    with pytest.warns(KernelFallbackWarning, match="matmul kernel .* on cuda:0"):
        assert body("matmul", ON_A_GPU) is matmul


def test_cpu_tensors_do_not_load_triton():
    script = (
        "import sys, torch\n"
        "from asrstruct.kernels.dispatch import body\n"
        "for kernel in ('segments', 'chain', 'matmul', 'dag'): body(kernel, torch.zeros(1))\n"
        "print('triton' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
