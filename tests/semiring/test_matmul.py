import math
import weakref

import pytest
import torch
from example_semirings import SEMIRINGS, Reachable, random_elements
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from asrstruct.kernels.cpu import matmul as cpu
from asrstruct.kernels.plain import matmul as plain
from asrstruct.semiring import KBestSemiring, LogSemiring, RealSemiring, TropicalSemiring, matmul

each_semiring = pytest.mark.parametrize("semiring", SEMIRINGS.values(), ids=SEMIRINGS)
LOG = LogSemiring()


@pytest.fixture(autouse=True)
def seeded_with_small_blocks(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(plain, "_CPU_BLOCK", 1)


@pytest.mark.parametrize("semiring", [*SEMIRINGS.values(), Reachable()], ids=[*SEMIRINGS, "bool"])
@pytest.mark.parametrize(("n", "k", "m"), [(5, 2, 4), (2, 0, 3), (0, 2, 3), (1, 3, 1)])
def test_matches_the_definition(kernels, semiring, n, k, m):
    left, right = random_elements(semiring, 2, 1, n, k), random_elements(semiring, 3, k, m)
    expected = semiring.zero(left).expand(2, 3, n, m, *semiring.shape)
    for i in range(k):
        term = semiring.times(left[:, :, :, i, None], right[None, :, None, i])
        expected = semiring.plus(expected, term)
    assert_close(matmul(left, right, semiring), expected)


@each_semiring
def test_first_and_second_derivatives(kernels, semiring):
    absent = torch.zeros(2, 2, 3, 3, dtype=torch.float64)
    absent[0, 0, 1] = absent[1, 1, 2, 0] = -math.inf

    def product(weights):
        left, right = semiring.lift(weights + absent)
        cubed = matmul(left, matmul(left, right, semiring), semiring)
        return matmul(cubed, cubed, semiring).nan_to_num(neginf=0.0)

    weights = (torch.randn_like(absent) / 2).requires_grad_()
    assert torch.autograd.gradcheck(product, weights, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(product, weights, fast_mode=True)
    first = [
        torch.autograd.grad(product(weights).sum(), weights, create_graph=c) for c in (False, True)
    ]
    assert_close(*first)


@pytest.mark.parametrize("name", ["log_matmul", "max_matmul"])
@pytest.mark.parametrize("shape", [(1, 9, 21, 37), (35, 4, 5, 3), (32, 1, 3, 3), (2, 70, 99, 80)])
@pytest.mark.parametrize("spread", [1, 300])
def test_float32_kernel_matches_its_twin(name, shape, spread):
    batch, n, k, m = shape
    left, right = spread * torch.randn(batch, k, n).mT, spread * torch.randn(batch, k, m)
    left[torch.rand(left.shape) < 0.3] = right[:, :, 1] = -math.inf
    seed, results = torch.randn(batch, n, m), []
    for module in (cpu, plain):
        pair = left.clone().requires_grad_(), right.clone().requires_grad_()
        product = getattr(module, name)(*pair)
        results.append((product, *torch.autograd.grad(product, pair, seed)))
    assert_close(*results, rtol=1e-5, atol=2e-5 * spread)


def test_terms_far_below_their_rows_and_columns_survive(kernels):
    left = torch.tensor([[0.0, -1e4]], requires_grad=True)
    product = matmul(left, torch.tensor([[-1e4], [0.0]]), LOG)
    assert product.item() == pytest.approx(-1e4 + math.log(2), abs=1e-3)
    assert_close(torch.autograd.grad(product, left)[0], torch.full((1, 2), 0.5), atol=1e-3, rtol=0)


@pytest.mark.parametrize("semiring", [LOG, TropicalSemiring()])
def test_nan_is_passed_on(kernels, semiring):
    product = matmul(torch.tensor([[0.0, math.nan], [0.0, 0.0]]), torch.zeros(2, 2), semiring)
    assert product.isnan().tolist() == [[True, True], [False, False]]


def test_a_tie_gives_its_gradient_to_one_term(kernels):
    left = torch.zeros(1, 3, requires_grad=True)
    matmul(left, torch.zeros(3, 1), TropicalSemiring()).backward()
    assert left.grad.tolist() == [[1, 0, 0]]


class PeakMemory(TorchDispatchMode):
    """The most bytes that the results of operations hold at once."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        results = function(*args, **kwargs or {})
        for result in results if isinstance(results, (tuple, list)) else [results]:
            if isinstance(result, torch.Tensor):
                self.live[result.untyped_storage()] = result.untyped_storage().nbytes()
        self.peak = max(self.peak, sum(self.live.values()))
        return results


@pytest.mark.parametrize("name", ["log", "tropical", "entropy"])
def test_memory_is_quadratic_up_to_the_second_derivative(name):
    semiring, peaks = SEMIRINGS[name], []
    for size in (6, 18):
        matrix = random_elements(semiring, size, size, absent=0).requires_grad_()
        with PeakMemory() as memory:
            total = matmul(matrix, matrix, semiring).square().sum()
            torch.autograd.grad(total, matrix, create_graph=True)[0].square().sum().backward()
        peaks.append(memory.peak)
    assert peaks[1] < 10 * peaks[0]


def test_function_transforms():
    def cubic(left, right, semiring):
        return (left[:, :, None] + right).logsumexp(1)

    def transformed(product):
        hessian = torch.func.hessian(lambda matrix: product(matrix, matrix, LOG).square().sum())
        return torch.vmap(hessian)(matrices)

    matrices = torch.randn(2, 3, 3, dtype=torch.float64)
    assert_close(transformed(matmul), transformed(cubic))


def test_a_parameter_inside_a_semiring_gets_its_gradient():
    temperature = torch.tensor(2.0, requires_grad=True)

    class Tempered(LogSemiring):
        def sum(self, values, dim):
            return temperature * (values / temperature).logsumexp(dim)

    matmul(torch.zeros(3, 4, requires_grad=True), torch.zeros(4, 3), Tempered()).sum().backward()
    assert temperature.grad.item() == pytest.approx(9 * math.log(4))


@each_semiring
def test_meta_tensors(semiring):
    matrix = torch.empty(2, 3, 3, *semiring.shape, device="meta", requires_grad=True)
    matmul(matrix, matrix, semiring).sum().backward()
    assert matrix.grad.is_meta


@pytest.mark.parametrize("semiring", [LOG, RealSemiring()])
def test_autocast_changes_nothing(semiring):
    matrix = torch.randn(5, 5).bfloat16()
    with torch.autocast("cpu"):
        product = matmul(matrix, matrix, semiring)
    assert_close(product, matmul(matrix.float(), matrix.float(), semiring))


@pytest.mark.parametrize(
    ("right", "semiring", "message"),
    [
        (torch.zeros(4, 2), LOG, "right must have 3 rows"),
        (torch.zeros(3), LOG, r"right must be \(..., k, m\)"),
        (torch.zeros(5, 3, 2), LOG, "leading axes of right"),
        (torch.zeros(3, 2).double(), LOG, "right must be torch.float32"),
        (torch.zeros(3, 2).long(), LOG, "right must be a floating-point"),
        (torch.zeros(3, 2, device="meta"), LOG, "right must be on cpu"),
        ([[0.0]], LOG, "right must be a tensor"),
        (torch.zeros(3, 2), KBestSemiring(2), r"left must be \(..., n, k, 2\)"),
        (torch.zeros(3, 2), "log", "semiring must be a Semiring"),
        (torch.zeros(1, 1).expand(3, 10**13), LOG, "needs .* TiB .* fewer or smaller"),
    ],
)
def test_bad_arguments_are_named(right, semiring, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        matmul(torch.zeros(2, 4, 3), right, semiring)
