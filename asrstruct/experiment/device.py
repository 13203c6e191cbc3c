"""Finding out at the start whether a run can compute on its device."""

from __future__ import annotations

import os

import torch

from asrstruct.cluster.ranks import RankInfo
from asrstruct.errors import InputError


def _try(device: torch.device) -> None:
    """A sum needs a kernel, as filling with zeros does not."""
    try:
        torch.ones(2, dtype=torch.float64, device=device).sum().item()
    except RuntimeError as error:
        if "no kernel image" not in str(error):
            raise
        major, minor = torch.cuda.get_device_capability(device)
        raise RuntimeError(
            f"PyTorch {torch.__version__} has no code for the {torch.cuda.get_device_name(device)} "
            f"(sm_{major}{minor}), only for {' '.join(torch.cuda.get_arch_list())}; "
            "install a build that has, from pytorch.org"
        ) from None


def _without_compiling() -> None:
    """Torch compiles a few operations, such as some ``bmm``, with Triton and a C compiler.

    It has no fallback for a node that lacks one. The variable is for the processes that we start.
    """
    os.environ["TORCH_DISABLE_NATIVE_JIT"] = "1"
    if (native := getattr(torch.backends, "python_native", None)) and native.triton.enabled:
        native.triton.enabled = False


def usable_device(name: str) -> torch.device:
    """The device of this name, once it has computed something. Each rank tries only its own GPU."""
    try:
        device = own = torch.device(name)
        if device.type == "cuda":
            if not torch.cuda.is_available():
                raise RuntimeError("PyTorch sees no GPU here; set device=cpu")
            if device.index is None:
                own = torch.device("cuda", RankInfo.given().local_rank % torch.cuda.device_count())
            _without_compiling()
        _try(own)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device={name} cannot be used: {str(error).splitlines()[0]}") from None
    return device
