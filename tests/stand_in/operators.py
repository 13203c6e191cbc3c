"""Running torch's operators on the stand-in's tensors: checked, counted, and done by the CPU."""

import torch
from stand_in.counts import count, finish_later, synchronise
from stand_in.memory import (
    as_device,
    as_host,
    device_storage,
    is_pinned,
    mapped,
    pin,
    tensors_in,
)
from stand_in.rules import DeviceFault, is_on_device, operation
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten


def indexed(device):
    """A bare ``cuda`` is this thread's current GPU."""
    device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    return device if device.index is not None else torch.device("cuda", torch.cuda.current_device())


def _upload(source, non_blocking):
    """Only a copy from pinned memory is sure not to wait for the device."""
    count("bytes to device", source.nbytes)
    if source.numel() and not (non_blocking and is_pinned(source)):
        synchronise()


def _download(target, values, non_blocking):
    """A copy that does not wait leaves nonsense in ``target`` until the host has waited."""
    count("bytes to host", values.nbytes)
    if non_blocking and is_pinned(target):
        values, alias = values.clone(), torch.empty(0, dtype=target.dtype).set_(target)
        alias.fill_(torch.nan if target.is_floating_point() else 111)
        finish_later(lambda: alias.copy_(values))
        return target
    if values.numel():
        synchronise()
    return target.copy_(values)


def _between_host_and_device(function, arguments, options):
    """The result if this is a copy between the two, or else None."""
    if function is aten.copy_.default and arguments[0].is_cuda != arguments[1].is_cuda:
        target, source, non_blocking = (*arguments, options.get("non_blocking", False))[:3]
        if source.is_cuda:
            return _download(target, as_host(source), non_blocking)
        _upload(source, non_blocking)
        as_host(target).copy_(source)
        return target
    device = options.get("device")
    if function is not aten._to_copy.default or device is None:
        return None
    if (source := arguments[0]).is_cuda == (device.type == "cuda"):
        return None
    non_blocking = options.get("non_blocking", False)
    options = options | {"device": torch.device("cpu"), "pin_memory": False}
    if source.is_cuda:
        values = function(as_host(source), **options)
        target = torch.empty_like(values)
        return _download(pin(target) if non_blocking else target, values, non_blocking)
    _upload(source, non_blocking)
    return as_device(function(source, **options), indexed(device))


def _on_host(function, arguments, options):
    if (generator := options.get("generator")) is not None and is_on_device(generator):
        raise DeviceFault(f"{function} on the CPU was given a GPU's generator")
    if function is aten.is_pinned.default:
        return is_pinned(arguments[0])
    if function is aten._pin_memory.default:
        return pin(arguments[0].clone())
    if options.get("pin_memory"):
        return pin(function(*arguments, **options | {"pin_memory": False}))
    return function(*arguments, **options)


def _on_aliases(function, arguments, options, device):
    originals = {}

    def alias(tensor):
        host = as_host(tensor) if tensor.is_cuda else tensor
        originals[id(host)] = tensor, host
        return host

    def result(host):
        if id(host) not in originals:
            return as_device(host, device)
        tensor = originals[id(host)][0]
        if tensor.is_cuda and tensor.shape != host.shape:  # resized, as an ``out`` may be
            storage = device_storage(host.untyped_storage(), tensor.device)
            tensor.set_(storage, host.storage_offset(), host.shape, host.stride())
        return tensor

    if options.get("device") is not None:
        options = options | {"device": torch.device("cpu")}
    return mapped(result, function(*mapped(alias, arguments), **mapped(alias, options)))


def _python_keys():
    """A dispatch mode runs with autograd shut out, but the body of our operator uses it."""
    keys = torch._C.DispatchKeySet
    excluded = keys(torch._C.DispatchKey.AutocastCPU) | keys(torch._C.DispatchKey.AutocastCUDA)
    return torch._C._dispatch_tls_local_include_set(), excluded


class Operators(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and keeping the compiler out is slow.

    def __torch_dispatch__(self, function, _, arguments=(), options=None):
        options = options or {}
        tensors, device = tensors_in((arguments, options)), options.get("device")
        first = next((tensor for tensor in tensors if tensor.is_cuda), None)
        known = operation(function)
        # Ours are written in Python, and a composite comes whole in inference mode.
        ours = torch._library.custom_ops.OPDEFS.get(function.name())
        if ours or known.is_composite:
            torch._C._push_on_torch_dispatch_stack(self)
            try:
                if ours is None:
                    return function.decompose(*arguments, **options)
                with torch._C._ForceDispatchKeyGuard(*_python_keys()):
                    return ours._init_fn(*arguments, **options)
            finally:
                torch._C._pop_torch_dispatch_stack(None)
        if first is None and (device is None or device.type != "cuda"):
            return _on_host(function, arguments, options)
        if known.name in ("_use_cudnn_ctc_loss", "_use_miopen_ctc_loss"):
            return False  # as on a GPU, for targets of 64 bits
        if known.is_view:
            return function(*arguments, **options)
        if (copied := _between_host_and_device(function, arguments, options)) is not None:
            return copied
        if device is not None and device.type != "cuda":  # such as zeros_like(x, device="cpu")
            return _on_host(function, mapped(as_host, arguments), options)
        known.check(arguments, options, tensors)
        for index in known.host_indices(arguments):
            _upload(index, non_blocking=False)
        if known.waits(arguments, options):
            synchronise()
        if function is aten._local_scalar_dense.default:
            count("bytes to host", first.nbytes)
        elif not known.only_allocates:
            count("launches")
        device = first.device if device is None else indexed(device)
        found = _on_aliases(function, arguments, options, device)
        if known.only_allocates:  # Host code may index by what a kernel should have written here.
            as_host(found).untyped_storage().fill_(0)
        return found
