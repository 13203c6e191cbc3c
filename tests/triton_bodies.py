"""Running the Triton bodies: on a GPU, or on the CPU under Triton's interpreter.

A test file that imports this is skipped where there is neither.
"""

import os
from importlib import import_module

import pytest
import torch

from asrstruct.kernels.structures import Topology
from asrstruct.segmental.hmm_set import pack

pytest.importorskip("triton", reason="Triton is not installed; it has wheels for Linux")
INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = torch.device("cpu" if INTERPRETED else "cuda")
if not INTERPRETED and not torch.cuda.is_available():
    pytest.skip("no GPU; test_interpreter.py runs these tests on the CPU", allow_module_level=True)

# The interpreter uses NumPy, which remarks on log(0) and on the unused side of a where.
NUMPY_REMARKS = pytest.mark.filterwarnings(
    "ignore:(divide by|invalid value|overflow|All-NaN):RuntimeWarning"
)


def body(kind, kernel):
    return import_module(f"asrstruct.kernels.{kind}.{kernel}")


def weights(*shape, impossible=0.1):
    """Not contiguous: the axes are stored in reverse order."""
    values = torch.randn(shape[::-1], dtype=torch.float64).permute(*reversed(range(len(shape))))
    return values.masked_fill_(torch.rand(shape) < impossible, -torch.inf).to(DEVICE)


def integers(values):
    return torch.tensor(values, dtype=torch.long, device=DEVICE)


def topology(hmms):
    return Topology(*(tensor.to(DEVICE) for tensor in pack(hmms)))


def agree(kernel, compute, *inputs, order=1, dtype=torch.float64, tolerance=1e-9):
    """Compare ``compute(body, *inputs)`` and its derivatives with the plain body's in float64."""

    def results(kind, dtype):
        leaves = [tensor.detach().to(dtype).requires_grad_() for tensor in inputs]
        found = [compute(body(kind, kernel), *leaves)]
        for left in reversed(range(order)):
            output = found[-1]
            seed = torch.arange(output.numel(), device=DEVICE).view(output.shape).double().cos()
            gradients = torch.autograd.grad(
                output, leaves, seed.to(output.dtype), create_graph=left > 0, materialize_grads=True
            )
            found.append(torch.cat([gradient.flatten() for gradient in gradients]))
        return [result.double() for result in found]

    found = results("cuda", dtype)
    expected = results("plain", torch.float64)
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)
    return found
