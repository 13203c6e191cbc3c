"""Tensors that say ``cuda`` and live in host memory, and how much of that they hold."""

import contextlib
import math

import torch


class Memory:
    """The bytes that the device holds, the most that it has held, and the most that it can.

    The GPUs share these. ``devices`` are those that have held anything.
    """

    used, peak, limit, devices = 0, 0, math.inf, set()


class _Allocation:
    """A device storage's bytes, which count as used for as long as that storage lives."""

    size = 0

    def __init__(self, host):
        if Memory.used + host.nbytes() > Memory.limit:
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {host.nbytes()} B")
        self.host, self.size = host, host.nbytes()
        Memory.used += self.size
        Memory.peak = max(Memory.peak, Memory.used)

    def __del__(self, memory=Memory):
        memory.used -= self.size


@contextlib.contextmanager
def room_for(size):
    """Within the block, the device has only so many bytes free."""
    Memory.limit = Memory.used + size
    try:
        yield
    finally:
        Memory.limit = math.inf


def bytes_needed(function):
    """The most further bytes that the device held during the call."""
    Memory.peak = before = Memory.used
    function()
    return Memory.peak - before


def device_storage(host, device):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), device, host.nbytes())
    storage.allocation = _Allocation(host)
    Memory.devices.add(device)
    return storage


def as_device(tensor, device):
    """The same bytes as a tensor of ``device``."""
    layout = {"size": tensor.shape, "stride": tensor.stride(), "dtype": tensor.dtype}
    place = {
        "device": device,
        "storage_offset": tensor.storage_offset(),
        "data_ptr": 0,
        "nbytes": 0,
    }
    storage = device_storage(tensor.untyped_storage(), device)
    with torch._C._DisableTorchDispatch():
        return torch._C._construct_CUDA_Tensor_From_Storage_And_Metadata(layout | place, storage)


def as_host(tensor):
    """The same bytes as a CPU tensor."""
    storage = tensor.untyped_storage()
    host = storage.allocation.host if storage.nbytes() else torch.UntypedStorage(0)
    with torch._C._DisableTorchDispatch():
        alias = torch.empty(0, dtype=tensor.dtype)
        return alias.set_(host, tensor.storage_offset(), tensor.shape, tensor.stride())


def pin(tensor):
    tensor.untyped_storage().pinned = True
    return tensor


def is_pinned(tensor):
    return getattr(tensor.untyped_storage(), "pinned", False)


def mapped(function, value):
    """``value`` with ``function`` applied to each tensor in its tuples, lists and dicts."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) is dict:
        return {name: mapped(function, item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)([mapped(function, item) for item in value])
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make([mapped(function, item) for item in value])
    return value


def tensors_in(value):
    found = []
    mapped(found.append, value)
    return found


class _Across(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor, device):
        ctx.device = tensor.device
        return as_host(tensor) if device.type == "cpu" else as_device(tensor, device)

    @staticmethod
    def backward(ctx, seed):
        return _Across.apply(seed, ctx.device), None


def by_host(function, device, *arguments, **options):
    """``function`` of device tensors, computed on the CPU with no copy. Gradients pass through."""

    def to_host(tensor):
        return _Across.apply(tensor, torch.device("cpu")) if tensor.is_cuda else tensor

    found = function(*mapped(to_host, arguments), **mapped(to_host, options))
    return mapped(lambda tensor: _Across.apply(tensor, device), found)
